"""The prox in a metric B, by ADMM between the quadratic and h. It works for any prox.

To minimise ⟨∇g, s⟩ + ½sᵀBs + h(z) subject to z = x + s, with a diagonal penalty R and multiplier ξ:

    r  = (B + R)⁻¹(R(z − x) − ∇g − ξ) − (z − x)
    z⁺ = prox of h, with steps R⁻¹, at v = z + αr + R⁻¹ξ
    ξ⁺ = R(v − z⁺)

References:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via
    the alternating direction method of multipliers", Found. Trends Mach. Learn. 3(1), 2011.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._linalg.definite import largest_eigenvalue
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, ratio, rounding
from jadmm._solvers.metrics.metric import Budget, Model, Trial

_RELAXATION = 1.7  # α for a convex h, from the range 1.5 to 1.8 of Boyd et al., section 3.4.3
# It is fastest near the geometric mean (power ½) of the extreme curvatures of the variables that h
# leaves free, and with a larger penalty on those that it holds. Chosen on the regressions.
_FREE_POWER, _HELD_POWER = 0.55, 0.3
_INVERSE_STEPS = 4  # of the power method, for the least curvature
WIDEST_SPECTRUM = 1e6  # κ of B, at which it needs some 10√κ iterations for half the digits


class Quadratic(Protocol):
    @property
    def penalty(self) -> Array:
        """The diagonal of R."""

    def times(self, v: Array) -> Array:
        """Bv."""

    def resolvent(self, v: Array) -> Array:
        """(B + R)⁻¹v."""


def by_admm(metric: Quadratic, model: Model, plain: Trial, budget: Budget, batch: int = 1) -> Trial:
    """From the plain step, which is also the answer if the iterations do not better it."""
    return model.or_else(admm_steps(metric, model, plain, budget, batch)[0], plain)


def admm_steps(
    metric: Quadratic, model: Model, plain: Trial, budget: Budget, batch: int
) -> tuple[Trial, Array]:
    """Where they end, and the square of their last residual in the norm of R.

    They are tested for their end once in a `batch`, since a GPU waits for the host at each test.
    """
    x, penalty = model.x, metric.penalty
    relaxation = _RELAXATION if model.regularizer.convex else 1

    def iterate(z: Array, subgradient: Array) -> tuple[Array, Array, Array]:
        residual = metric.resolvent(penalty * (z - x) - model.gradient - subgradient) - (z - x)
        return *model.prox(z + relaxation * residual + subgradient / penalty, penalty), residual

    def tested(carry: tuple) -> tuple[Array, Array, Array, Array]:
        z, subgradient, *_ = carry
        z, subgradient, residual = lax.fori_loop(
            0, batch, lambda _, now: iterate(*now[:2]), (z, subgradient, z)
        )
        accuracy = budget.accuracy / budget.boost.astype(x.dtype)
        allowed = (accuracy * (z - x)) ** 2 + (epsilon(x) * x) ** 2
        return z, subgradient, dot(penalty, residual**2 - allowed) > 0, dot(penalty, residual**2)

    begin, batches = (
        (plain.point, plain.subgradient, jnp.ones((), bool), plain.sBs),
        budget.iterations // batch,
    )
    limit = batches if budget.unrolled else batches * budget.boost
    begin = tested(begin) if batch > 1 else begin  # the first needs no test
    z, subgradient, _, error = repeat(lambda carry: carry[2], tested, begin, limit, budget.unrolled)
    return model.trial(z, subgradient, dot(z - x, metric.times(z - x))), error


def tuned_penalty(matrix: Array, top: Array, weights: Array, model: Model) -> Array:
    """R for a dense B, in the units in which the mean curvature is 1."""
    h = model.regularizer
    if h.absent or not h.convex:  # a nonconvex prox is safe only at a short step
        return 0 * top if h.absent else top
    steps = 1 / (top * weights).reshape(model.x.shape)
    free = _is_free(model, steps if h.entry_steps else steps.min()).ravel()
    part = jnp.where(free & free[:, None], matrix, top * jnp.eye(len(matrix), dtype=matrix.dtype))
    factor = lax.linalg.cholesky(part, symmetrize_input=False)
    least = 1 / largest_eigenvalue(lambda v: cho_solve((factor, True), v), weights, _INVERSE_STEPS)
    least = jnp.where(least > 0, least, rounding(top))
    powers = jnp.where(free, _FREE_POWER, _HELD_POWER) if h.entry_steps else _FREE_POWER
    return least ** jnp.asarray(powers, least.dtype)


def _is_free(model: Model, step: Array) -> Array:
    """The entries that the prox passes on, and does not hold at a kink or a bound."""
    x, descent = model.x, step * model.gradient
    nudge = epsilon(x) ** 0.5 * (jnp.abs(x - descent) + jnp.abs(descent)) * probe_like(x)
    points = jnp.stack([x - descent, x - descent + nudge])
    near, far = jax.vmap(model.regularizer.prox, (0, None))(points, step)
    return ratio(far - near, nudge) > 0.5
