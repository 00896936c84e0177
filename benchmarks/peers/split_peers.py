"""jadmm's peers on the split workloads. Each ADMM is timed for exactly the steps that it needs."""

import contextlib
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.harness import cache
from benchmarks.harness.timing import Budget, Entry, Failed, OverTheCap, once
from benchmarks.peers.textbook import gradient, gradient_adjoint
from benchmarks.peers.tuning import Setting, best_textbook, walk
from benchmarks.problems.split_workloads import Split, TotalVariation

TOLERANCES = 10.0 ** -np.arange(0.5, 12.1, 0.5)
_LSQR_STEPS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 100)
_FIRST_LSQR_STEPS = 2  # where the search begins: with a warm start, few are best
_OUTER_WORK = 2  # products with the stacked operator that an iteration makes around LSQR's own
_MOST_WORK = 20_000  # such products in one trial: about a minute at 256 × 256
_SCICO_STARTUP = 120  # seconds to import and compile, which the cap does not count


def _reached(best: Setting) -> Setting:
    if math.isinf(best.cost):
        raise Failed(f"at best {best.residual:.0e} after {best.steps} iterations")
    return best


def _entry(run: Callable, steps: int, cap: float) -> Entry:
    first, _ = once(run)
    if first > cap:
        raise OverTheCap
    return Entry(run, steps, first=first)


def textbook(workload: Split, budget: Budget) -> tuple[Entry, str]:
    best = _reached(best_textbook(workload))

    def run():
        return next(islice(workload.admm(best.rho, best.option), best.steps - 1, None))[0]

    return _entry(run, best.steps, budget.cap), f"ρ {best.rho:.3g}, relaxation {best.option:g}"


def clarabel(workload: Split, budget: Budget) -> dict:
    """The solver's own time, without CVXPY's, at the loosest tolerance that closes the gap."""
    from cvxpy import SolverError

    def solve(tol):
        program, x = workload.program()
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        try:
            program.solve("CLARABEL", time_limit=budget.cap, **options)
        except SolverError as error:
            raise Failed(f"a solver error at tol {tol:.0e}") from error
        return program.solver_stats, x.value

    for tol in TOLERANCES:
        stats, x = solve(tol)
        if x is not None and (gap := workload.residual(x)) <= workload.target:
            times = [solve(tol)[0].solve_time for _ in range(budget.repeats)]
            return {
                "seconds": float(np.median(times)),
                "spread": float(np.ptp(times)),
                "first": stats.solve_time,
                "steps": stats.num_iters,
                "objective": workload.objective(x),
                "residual": gap,
                "note": f"tol {tol:.0e}",
            }
        if stats.solve_time >= budget.cap:
            raise OverTheCap
    raise Failed("no tolerance closes the gap")


def _admml2(image: TotalVariation, rho: float, inner: int, steps: int, watch=None) -> np.ndarray:
    from pylops import FunctionOperator
    from pyproximal import L1
    from pyproximal.optimization.primal import ADMML2

    shape, n = image.b.shape, image.b.size

    def flat(fn, *shape):
        return lambda v: fn(v.reshape(shape)).ravel()

    # PyLops's own differences and convolutions are not periodic.
    K = FunctionOperator(flat(image.blur, *shape), flat(image.blur, *shape), n, n)
    D = FunctionOperator(flat(gradient, *shape), flat(gradient_adjoint, 2, *shape), 2 * n, n)
    arguments = L1(image.weight), K, image.b.ravel(), D, image.start.ravel(), 1 / rho, steps
    x, _ = ADMML2(*arguments, callback=watch, iter_lim=inner, atol=0, btol=0)
    return x.reshape(shape)


class _Reached(Exception):
    pass


def pyproximal(image: TotalVariation, budget: Budget) -> tuple[Entry, str]:
    """Its ADMM has no relaxation, and its x step is warm-started LSQR, whose length is tuned."""

    def trial(rho: float, inner: int, most: float) -> Setting:
        gaps, work = [], inner + _OUTER_WORK

        def watch(x):
            gaps.append(image.residual(x.reshape(image.b.shape)))
            if gaps[-1] <= image.target:
                raise _Reached

        with contextlib.suppress(_Reached):
            _admml2(image, rho, inner, math.ceil(min(most, _MOST_WORK) / work), watch)
        cost = len(gaps) * work if gaps[-1] <= image.target else math.inf
        return Setting(cost, gaps[-1], len(gaps), rho, inner)

    def search() -> Setting:
        return walk(trial, best_textbook(image).rho, _LSQR_STEPS, _FIRST_LSQR_STEPS, fine=False)

    key = (*image.data, image.target, _LSQR_STEPS, _MOST_WORK)
    if budget.quick:  # the search alone would take longer than a quick run may
        best = _reached(trial(best_textbook(image).rho, _FIRST_LSQR_STEPS, math.inf))
    else:
        best = _reached(Setting(*cache.remembered("PyProximal", key, search)))
    entry = _entry(
        lambda: _admml2(image, best.rho, best.option, best.steps), best.steps, budget.cap
    )
    return entry, f"ρ {best.rho:.3g}, {best.option} LSQR steps" + ", not tuned" * budget.quick


def scico(image: TotalVariation, budget: Budget) -> dict:
    """With its FFT x step it is the textbook's iteration, so the same setting is its best.

    SCICO pins an older jax, so it runs under the interpreter named by SCICO_PYTHON.
    """
    python = os.environ.get("SCICO_PYTHON")
    if python is None:
        return {"note": "SCICO_PYTHON is not set"}
    best = _reached(best_textbook(image))
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.npz"), Path(folder, "answer.npz")
        data = {"b": image.b, "taps": image.taps, "weight": image.weight}
        np.savez(given, **data, **best._asdict(), repeats=budget.repeats, cap=budget.cap)
        command = [python, "-P", Path(__file__).with_name("scico_imaging.py"), given, answer]
        limit = _SCICO_STARTUP + (budget.repeats + 1) * budget.cap
        try:
            subprocess.run(command, capture_output=True, check=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            raise OverTheCap from None
        except subprocess.CalledProcessError as error:
            raise Failed(error.stderr.strip().rpartition("\n")[2]) from error
        with np.load(answer) as found:
            x, (first, *times) = found["x"], found["times"].tolist()
    if (gap := image.residual(x)) > image.target:
        raise Failed(f"a gap of {gap:.0e} after {best.steps} iterations")
    if min(times) > budget.cap:
        raise OverTheCap
    return {
        "seconds": float(np.median(times)),
        "spread": float(np.ptp(times)),
        "first": first,
        "steps": best.steps,
        "objective": image.objective(x),
        "residual": gap,
        "note": f"ρ {best.rho:.3g}, relaxation {best.option:g}",
    }
