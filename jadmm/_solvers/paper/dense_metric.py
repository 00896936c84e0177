"""A dense metric that stays as it was built, M = RᵀR, and so is a change of variables z = Rx.

It is |H|, a Hessian H with the signs of its eigenvalues removed, and with a floor under them.
Stored runs resume exactly, so these numbers never change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jadmm._linalg.definite import absolute, top_eigenvalue, units_of
from jadmm._linalg.inverse import inverse
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import all_finite, norm, outer, rounding
from jadmm._solvers.paper.metric_prox import MetricProx

# The least and the most, beside the mean eigenvalue. At a condition number κ of 1e6 the inner ADMM
# needs some 10√κ iterations for half the digits, which is its limit.
_FLOORS = 1e-6, 1e-3


class DenseMetric(NamedTuple):
    """The fields' names are those in checkpoints, and never change."""

    root: Array  # R
    inverse_root: Array
    matrix: Array  # M
    resolvent: Array  # (M + diag(shift))⁻¹
    shift: Array  # the penalty of the inner ADMM
    bound: Array  # a diagonal metric at least as large as M

    @staticmethod
    def identity(x: Array) -> "DenseMetric":
        eye, one = jnp.eye(x.size, dtype=x.dtype), jnp.ones_like(x)
        return DenseMetric(eye, eye, eye, eye / 2, one, one)

    def rebuilt(self, model: MetricProx, hessian: Array, guess: Array) -> "DenseMetric":
        """For the Hessian at the model's x; or the same, if rounding defeats the factorisation."""
        units, eye = units_of(hessian, guess), jnp.eye(len(hessian), dtype=hessian.dtype)
        scaled, weights = hessian / units / units[:, None], units**2
        matrix = absolute(scaled)
        top, typical = top_eigenvalue(matrix), jnp.maximum(jnp.mean(jnp.diagonal(matrix)), 1)
        # The floor follows the negative curvature, since the small eigenvalues are about to change.
        negative = norm(matrix - scaled) / 2
        floor = jnp.clip(negative, _FLOORS[0] * typical + rounding(top), _FLOORS[1] * typical)
        matrix, top = matrix + floor * eye, top + floor
        penalty = model.tuned_penalty(matrix, top, weights)
        if not model.h.entry_steps:  # the prox takes one step, so the penalty is one number
            common = jnp.exp(jnp.mean(jnp.log(weights)))
            top = jnp.minimum(top * weights.max(), (jnp.abs(matrix) @ units * units).max()) / common
            penalty = penalty if model.h.convex else top
            weights = jnp.full_like(units, common)
        relative = penalty * weights / units**2
        resolvent = inverse(matrix + relative * eye)
        spare = eye, eye / (1 + relative)  # the diagonal, in case that inverse failed
        matrix, resolvent = choose(all_finite(resolvent), (matrix, resolvent), spare)
        matrix, resolvent = matrix * outer(units), resolvent / outer(units)
        root = jnp.linalg.cholesky(matrix).T
        roots = root, solve_triangular(root, eye)
        new = DenseMetric(*roots, matrix, resolvent, penalty * weights, top * weights)
        return choose(all_finite(*new), new, self)

    def minimise(self, model: MetricProx, scale: Array, unrolled: bool) -> Array:
        """The minimiser of the model in the metric scale·M."""
        if model.h.absent:
            return model.x - self.inverse_root @ (model.gradient @ self.inverse_root) / scale
        return model.solved(
            lambda v: scale * (self.matrix @ v),
            lambda v: (self.resolvent @ v) / scale,
            scale * self.shift,
            scale * self.bound,
            unrolled,
        )
