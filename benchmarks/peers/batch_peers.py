"""Other solvers on one member of a batch, and on a small problem. Each returns x."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import small
from benchmarks.problems.batches import CURVE_START, Controller, misfit


def qpax(state, tol: float):
    from qpax import solve_qp_primal

    controller = Controller.of_two_masses()
    equations = jnp.zeros((0, len(controller.P))), jnp.zeros(0)
    given = controller.P, controller.F @ state, *equations, *controller.inequalities(state)
    return solve_qp_primal(*map(jnp.asarray, given), solver_tol=tol, target_kappa=tol)


def reference_inputs(state: np.ndarray) -> np.ndarray:
    """By PIQP, far beyond the target."""
    import piqp

    controller, solver = Controller.of_two_masses(), piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    G, h = map(np.asfortranarray, controller.inequalities(state))
    solver.setup(np.asfortranarray(controller.P), controller.F @ state, G=G, h_u=h)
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
