"""OSQP and PIQP on a quadratic programme, at the loosest tolerance that meets the target."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from benchmarks.harness.timing import Entry, loosest
from benchmarks.problems.maros_meszaros import Programme


def _entry(qp: Programme, cap: float, solve: Callable[[float], np.ndarray]) -> Entry:
    tol = loosest(solve, lambda x: qp.residual(x) <= qp.target, cap)
    return Entry(lambda: solve(tol), note=f"tolerance {tol:.0e}")


def osqp(qp: Programme, cap: float) -> Entry:
    from osqp import OSQP

    P, A = sparse.csc_matrix(sparse.triu(qp.P)), sparse.csc_matrix(qp.A)

    def solve(tol: float) -> np.ndarray:
        solver, limits = OSQP(), {"max_iter": 10**9, "time_limit": 1.1 * cap}
        solver.setup(
            P, qp.q, A, qp.lower, qp.upper, eps_abs=tol, eps_rel=tol, verbose=False, **limits
        )
        return np.asarray(solver.solve(raise_error=False).x, float)

    return _entry(qp, cap, solve)


def piqp(qp: Programme, cap: float) -> Entry:
    from piqp import SparseSolver

    n = len(qp.q)
    rows, lower, upper = qp.A[:-n], qp.lower[:-n], qp.upper[:-n]
    equal = lower == upper
    P, A, G = map(sparse.csc_matrix, (qp.P, rows[equal], rows[~equal]))

    def solve(tol: float) -> np.ndarray:
        solver = SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = tol
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tol
        limits = lower[~equal], upper[~equal], qp.lower[-n:], qp.upper[-n:]
        solver.setup(P, qp.q, A, lower[equal], G, *limits)
        solver.solve()
        return np.array(solver.result.x)

    return _entry(qp, cap, solve)
