"""The corpus of real tables against L-BFGS-B: `python -m benchmarks tables`."""

from collections.abc import Iterator

import jax
import numpy as np

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.harness.timing import Budget, Entry, Failed, contest, once
from benchmarks.peers import contenders
from benchmarks.peers.table_peer import Standardised, gain_of_restart
from benchmarks.problems.tables import Fit, corpus

_LIMIT = 300  # iterations
_GAIN = {np.float64: 1e-6, np.float32: 1e-4}  # that a restart of the peer may make
_QUICK = 2  # tables


def _judged(fit: Fit, found: jadmm.Solution) -> Outcome:
    converged = bool(found.converged)
    solved = converged and bool(gain_of_restart(fit, found.x) < _GAIN[fit.dtype])
    figures = int(found.iterations), float(found.objective)
    return Outcome(fit.name, found.status.name, solved, converged and not solved, *figures)


def outcomes(part: Part) -> Iterator[Outcome]:
    for fit in map(corpus().get, part.of(list(corpus()))):
        yield _judged(fit, jadmm.solve(*fit.problem(), max_iters=_LIMIT))
        jax.clear_caches()


def tables(budget: Budget) -> Iterator[dict]:
    """jadmm has its default tolerance, which goes far beyond the peer's target."""
    fits = [fit for fit in corpus().values() if not fit.is_variation]
    for fit in fits[:_QUICK] if budget.quick else fits:

        def ours(workload: Standardised, cap: float, fit: Fit = fit) -> Entry:
            problem, start = fit.problem()
            first, found = once(lambda: jadmm.solve(problem, start, max_iters=_LIMIT))
            if not _judged(fit, found).solved:
                raise Failed(found.status.name)

            def run() -> np.ndarray:
                return jadmm.solve(problem, start, max_iters=_LIMIT).x

            return Entry(run, int(found.iterations), first=first, shown=fit.standardised)

        workload, large = Standardised(fit), {"large": fit.is_large}
        yield contest(workload, "jadmm", ours, budget) | large
        yield contest(workload, "L-BFGS-B", contenders.lbfgsb, budget) | large
        jax.clear_caches()
