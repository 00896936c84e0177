"""A dense metric that stays as it was built, M = RᵀR, and so is a change of variables z = Rx.

It is |H| for a Hessian H, as in `dense.py`, with a floor under its eigenvalues. Its prox is solved
accurately, because the paper's theorems assume an exact x₀ step. Stored runs resume exactly, so
these numbers never change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jadmm._linalg.definite import absolute, top_eigenvalue, units_of
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import all_finite, epsilon, norm, rounding
from jadmm._solvers.metrics.dense import Dense
from jadmm._solvers.metrics.inner_admm import WIDEST_SPECTRUM, by_admm, tuned_penalty
from jadmm._solvers.metrics.metric import Budget, Model

_FLOORS = 1 / WIDEST_SPECTRUM, 1e-3  # the least and the most, beside the mean eigenvalue
_MOST_ITERATIONS, _BATCH = 10_000, 20  # of the inner ADMM; and between its tests, if h is entrywise
_MOST_UNROLLED = 500  # reverse-mode autodiff stores every iteration that might be taken


class Factored(NamedTuple):
    """The fields' names are those in checkpoints, and never change."""

    root: Array  # R
    inverse_root: Array
    matrix: Array  # M
    resolvent: Array  # (M + diag(shift))⁻¹
    shift: Array  # the penalty of the inner ADMM
    bound: Array  # a diagonal metric at least as large as M

    @staticmethod
    def identity(x: Array) -> "Factored":
        eye, one = jnp.eye(x.size, dtype=x.dtype), jnp.ones_like(x)
        return Factored(eye, eye, eye, eye / 2, one, one)

    def rebuilt(self, model: Model, hessian: Array, guess: Array) -> "Factored":
        """For the Hessian at the model's x; or the same, if rounding defeats the factorisation."""
        units = units_of(hessian, guess)
        scaled = hessian / units / units[:, None]
        matrix = absolute(scaled)
        top, typical = top_eigenvalue(matrix), jnp.maximum(jnp.mean(jnp.diagonal(matrix)), 1)
        # The floor follows the negative curvature, since the small eigenvalues are about to change.
        negative = norm(matrix - scaled) / 2
        floor = jnp.clip(negative, _FLOORS[0] * typical + rounding(top), _FLOORS[1] * typical)
        matrix, top = matrix + floor * jnp.eye(len(units), dtype=units.dtype), top + floor
        penalty = tuned_penalty(matrix, top, units**2, model)
        built = Dense.identity(model.x).holding(units, matrix, top, penalty, model.regularizer)
        root = jnp.linalg.cholesky(built.matrix).T
        inverse_root = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))
        new = Factored(root, inverse_root, built.matrix, built.inverse, built.shift, built.bound)
        return choose(all_finite(*new), new, self)

    def minimise(self, model: Model, scale: Array, unrolled: bool) -> Array:
        """The minimiser of the model in the metric scale·M."""
        if model.regularizer.absent:
            return model.x - self.inverse_root @ (model.gradient @ self.inverse_root) / scale
        metric = Dense.identity(model.x)._replace(
            scale=scale,
            matrix=self.matrix,
            inverse=self.resolvent,
            shift=self.shift,
            weights=self.bound,
        )
        limit = _MOST_UNROLLED if unrolled else _MOST_ITERATIONS
        budget = Budget(limit, jnp.int32(1), unrolled, accuracy=epsilon(scale) ** 0.5)
        plain = model.gradient_step(metric.bound)
        batch = _BATCH if model.regularizer.separable else 1
        return by_admm(metric, model, plain, budget, batch).point
