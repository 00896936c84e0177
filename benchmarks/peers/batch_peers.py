"""Other solvers on one member of a batch, and on a small problem. Each returns x."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import small
from benchmarks.problems.batches import CURVE_START, Controller, misfit


def programme(state) -> tuple:
    """That of a controller: P, q, G and h."""
    controller = Controller.of_two_masses()
    return controller.P, controller.F @ state, *controller.inequalities(state)


def qpax(member, tol: float):
    """Of a programme, or of the state of a controller."""
    from qpax import solve_qp_primal

    P, q, G, h = member if isinstance(member, tuple) else programme(member)
    given = P, q, jnp.zeros((0, len(q))), jnp.zeros(0), G, h
    return solve_qp_primal(*map(jnp.asarray, given), solver_tol=tol, target_kappa=tol)


def reference(P: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """By PIQP, far beyond the target."""
    import piqp

    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(np.asfortranarray(P), q, G=np.asfortranarray(G), h_u=np.array(h))
    solver.solve()
    return solver.result.x.copy()


def jaxopt_lasso():
    import jaxopt

    def loss(w, X, y):
        return jnp.mean((X @ w - y) ** 2) / 2

    run = jax.jit(jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=1e-6).run)
    X, y = small.table()
    return lambda: run(np.zeros(X.shape[1]), small.LASSO_WEIGHT, X, y).params


def optimistix(samples, tol: float):
    import optimistix as optx

    solver = optx.LevenbergMarquardt(rtol=tol, atol=tol)
    return optx.least_squares(misfit, solver, np.asarray(CURVE_START), samples, throw=False).value
