"""Sharing problems: `python -m benchmarks charging features`."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, Entry, OverTheCap, contest, loosest, once
from benchmarks.peers import contenders
from benchmarks.problems.workloads import Charging, feature_split

_TOLERANCES = {"CLARABEL": ("tol_gap_rel", "tol_feas"), "OSQP": ("eps_abs", "eps_rel")}


class _Fleet(Charging):
    """The residual here is the relative gap to a tight solve by Clarabel."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.name = f"charging, {count} vehicles"
        self.least = self.program().solve("CLARABEL", tol_gap_rel=1e-11)

    def residual(self, x) -> float:
        return abs(self.objective(x) / self.least - 1)


def _ours(fleet: _Fleet, cap: float) -> Entry:
    problem, start = fleet.problem(), jax.device_put(fleet.start)
    first, _ = once(lambda: jadmm.solve(problem, start, tol=1e-4))

    def solve(tol):
        return jadmm.solve(problem, start, tol=tol)

    tol = loosest(lambda tol: solve(tol).x, lambda x: fleet.residual(x) <= 1e-6, cap)
    return Entry(lambda: solve(tol).x, int(solve(tol).iterations), first=first)


def _through_cvxpy(fleet: _Fleet, solver: str, budget: Budget) -> dict:
    """The solver's own time, without CVXPY's, at the loosest tolerance that closes the gap."""
    row = {"workload": fleet.name, "solver": solver}
    for tol in 10.0 ** -np.arange(3, 10):
        program = fleet.program()
        program.solve(solver, time_limit=budget.cap, **dict.fromkeys(_TOLERANCES[solver], tol))
        gap, stats = abs(program.value / fleet.least - 1), program.solver_stats
        if gap <= 1e-6:
            found = {"objective": program.value, "residual": gap, "steps": stats.num_iters}
            return row | found | {"seconds": stats.solve_time}
        if stats.solve_time >= budget.cap:
            break
    raise OverTheCap


def charging(budget: Budget) -> Iterator[dict]:
    fleet = _Fleet(100 if budget.quick else 2000)
    yield contest(fleet, "jadmm", _ours, budget)
    for solver in _TOLERANCES:
        try:
            yield _through_cvxpy(fleet, solver, budget)
        except OverTheCap:
            yield {"workload": fleet.name, "solver": solver, "note": "over the cap"}


def features(budget: Budget) -> Iterator[dict]:
    for name, blocks in [("mnist", 16), ("NCI60", 683)][: 1 if budget.quick else 2]:
        by_rows, problem, start = feature_split(name, blocks, rows=1000 if budget.quick else None)
        ours = partial(contenders.ours, problem=problem, start=start)
        yield contest(by_rows, "jadmm", ours, budget)
        yield contest(by_rows, "L-BFGS-B", contenders.lbfgsb, budget)
