"""Maros and Mészáros's QPs against OSQP and PIQP: `python -m benchmarks qps --folder <files>`."""

from collections.abc import Iterator

import jax

import jadmm
from benchmarks.harness import baseline
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.harness.timing import (
    Budget,
    Entry,
    Failed,
    OverTheCap,
    contest,
    isolated,
    loosest,
    once,
)
from benchmarks.peers import qp_peers
from benchmarks.problems.maros_meszaros import Programme, optima

_SECONDS = 60  # for a first call
_START_UP = 5  # seconds that a new process may take to import jadmm and read the file
_QUICK = 25  # every n-th problem


def _first_call(qp: Programme) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    seconds, found = once(lambda: jadmm.solve(*qp.problem()))
    status, right = found.status.name, qp.residual(found.x) <= qp.target
    # Every problem has a minimiser.
    wrong = status in ("DIVERGED", "INFEASIBLE") or (status == "CONVERGED" and not right)
    solved = status == "CONVERGED" and right and seconds <= _SECONDS
    return Outcome(qp.name, status, solved, wrong, int(found.iterations), qp.objective(found.x))


def _outcome(qp: Programme) -> Outcome:
    try:
        return isolated(_first_call, qp, seconds=_SECONDS + _START_UP)
    except OverTheCap:
        return Outcome(qp.name, "OUT_OF_TIME", False, False, 0, float("nan"))


def outcomes(part: Part) -> Iterator[Outcome]:
    for name in part.of(list(optima(part.folder))):
        yield _outcome(Programme.load(part.folder, name))


def _ours(qp: Programme, cap: float) -> Entry:
    known = baseline.read(baseline.FOLDER / "qps.csv").get(qp.name)
    if known is not None and not known.solved:  # it might run for hours
        raise Failed(f"{known.status} in the baseline")
    jax.clear_caches()
    first, outcome = once(lambda: _first_call(qp))
    if not outcome.solved:
        raise Failed(outcome.status)
    given = qp.problem()
    tol = loosest(
        lambda tol: jadmm.solve(*given, tol=tol).x, lambda x: qp.residual(x) <= qp.target, cap
    )
    note = f"tolerance {tol:.0e}; {outcome.iterations} iterations at the default"
    return Entry(lambda: jadmm.solve(*given, tol=tol).x, first=first, note=note)


def qps(budget: Budget) -> Iterator[dict]:
    entries = {"jadmm": _ours, "OSQP": qp_peers.osqp, "PIQP": qp_peers.piqp}
    for name in list(optima(budget.folder))[:: _QUICK if budget.quick else 1]:
        qp = Programme.load(budget.folder, name)
        yield from (contest(qp, *entry, budget) for entry in entries.items())
