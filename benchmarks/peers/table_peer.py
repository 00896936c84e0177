"""SciPy's L-BFGS-B on a fit to a table: on standardised columns, with a jitted gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.problems.tables import Fit
from benchmarks.problems.workloads import Regression, soft_threshold

_RESTART_STEPS, _RESTART_MEMORY = 300, 30


class Standardised(Regression):
    """An L1 fit as `contenders.lbfgsb` takes it."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.name, *fit.rows(raw=False), fit.loss, fit.weights(raw=False))
        self._data = jax.device_put((self.features, self.targets))
        self._gradient = jax.jit(jax.grad(self.smooth))

    def _mapping(self, x: np.ndarray) -> float:
        gradient = np.asarray(self._gradient(x, *self._data))
        return np.linalg.norm(x - soft_threshold(x - gradient, self.weight))


def gain_of_restart(fit: Fit, x: np.ndarray) -> float:
    """How far it lowers the objective from jadmm's x, as a share of the larger of that and 1."""
    data, x = jax.device_put(fit.rows(raw=False)), fit.standardised(x)

    @jax.jit
    @jax.value_and_grad
    def objective(pq, data):
        p, q = pq.reshape(2, *fit.shape)
        return jnp.mean(jax.vmap(fit.loss, (None, 0))(p - q, data)) + fit.penalty_of(p + q)

    def evaluate(pq):
        value, gradient = objective(pq, data)
        return float(value), np.asarray(gradient)

    start = np.maximum(np.stack([x, -x]), 0).ravel()
    upper = np.tile(np.repeat(fit.bounds, x.size // len(x)), 2)
    options = {"maxcor": _RESTART_MEMORY, "maxiter": _RESTART_STEPS, "ftol": 0, "gtol": 0}
    settings = {"jac": True, "bounds": Bounds(0, upper), "options": options}
    value = evaluate(start)[0]
    return (value - minimize(evaluate, start, method="L-BFGS-B", **settings).fun) / max(
        abs(value), 1
    )
