"""Other solvers on networks. Each returns a run, which solves from the start again."""

from collections.abc import Callable

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

Run = Callable[[], float]  # returns the objective

_REDUCTION = 1e-8  # of the gradient, which is jadmm's default tol
_MOST_STEPS = 10_000


def newton(A, cost, data, ridge: np.ndarray, centre: np.ndarray) -> Run:
    """Newton's method with backtracking on Σ cost((Ax)ᵢ, dataᵢ) + ½Σ ridge·(x − centre)².

    It starts at the centre, and SuperLU factorises with a symmetric ordering and no pivoting.
    """
    orders = cost, jax.grad(cost), jax.grad(jax.grad(cost))
    values, slopes, bends = (jax.jit(jax.vmap(order)) for order in orders)
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def objective(x):
        return np.sum(np.asarray(values(A @ x, data))) + ridge @ (x - centre) ** 2 / 2

    def run():
        x, first = centre, None
        for _ in range(_MOST_STEPS):
            gradient = np.asarray(slopes(A @ x, data)) @ A + ridge * (x - centre)
            first, value = first or np.linalg.norm(gradient), objective(x)
            if np.linalg.norm(gradient) <= _REDUCTION * first:
                break
            weights = sparse.diags_array(np.asarray(bends(A @ x, data)))
            hessian = (A.T @ weights @ A + sparse.diags_array(ridge)).tocsc()
            step = splu(hessian, "MMD_AT_PLUS_A", **symmetric).solve(gradient)
            while objective(x - step) > value * (1 + 1e-14) - 1e-4 * gradient @ step:
                step /= 2
            x = x - step
        return value

    return run


def clarabel(problem) -> Run:
    """Of a CVXPY problem. Stating it is not timed."""
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts={})
    return lambda: chain.invert(chain.solve_via_data(problem, data), inverse).opt_val


def alternating(places: tuple, entries: np.ndarray, start: tuple, ridge: float) -> Run:
    """Least squares for each factor in turn, until the gradient is as small as jadmm's."""
    ones = np.ones(len(entries))
    owners = [
        sparse.csr_array((ones, (own, np.arange(len(ones)))), (len(factor), len(ones)))
        for own, factor in zip(places, start, strict=True)
    ]

    def run():
        factors, rank, first = list(start), start[0].shape[1], None
        for step in range(_MOST_STEPS):
            side = step % 2
            others = factors[1 - side][places[1 - side]]
            squares = (others[:, :, None] * others[:, None]).reshape(len(ones), -1)
            gram = (owners[side] @ squares).reshape(-1, rank, rank) + ridge * np.eye(rank)
            rhs = (owners[side] @ (entries[:, None] * others))[..., None]
            slope = np.linalg.norm(gram @ factors[side][..., None] - rhs)
            if slope <= _REDUCTION * (first := first or slope):
                break
            factors[side] = np.linalg.solve(gram, rhs)[..., 0]
        misfits = np.sum(factors[0][places[0]] * factors[1][places[1]], axis=1) - entries
        return (misfits @ misfits + ridge * sum(np.sum(factor**2) for factor in factors)) / 2

    return run


def _by_gtsam(graph, values) -> Run:
    import gtsam

    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(_REDUCTION)
    settings.setAbsoluteErrorTol(0)
    return lambda: graph.error(
        gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
    )


def pose_graph(edges: np.ndarray, measured: np.ndarray, values) -> Run:
    import gtsam

    graph, unit = gtsam.NonlinearFactorGraph(), gtsam.noiseModel.Unit.Create(3)
    for pair, pose in zip(edges.tolist(), measured, strict=True):
        graph.add(gtsam.BetweenFactorPose2(*pair, gtsam.Pose2(*pose), unit))
    return _by_gtsam(graph, values)


def bundle(data) -> Run:
    import gtsam

    graph = data.generalSfmFactors(gtsam.noiseModel.Isotropic.Sigma(2, 1.0))
    return _by_gtsam(graph, gtsam.initialCamerasAndPointsEstimate(data))


def pypower(case: dict) -> Run:
    from pypower.opf import opf
    from pypower.ppoption import ppoption

    def run():
        found = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        return found["f"] if found["success"] else np.nan

    return run
