"""The x₀ step in a dense metric B: the prox of h in that metric, by ADMM with a fixed penalty.

To minimise ⟨g, s⟩ + ½sᵀBs + h(z) subject to z = x + s, with a diagonal penalty R and multiplier ξ:

    r  = (B + R)⁻¹(R(z − x) − g − ξ) − (z − x)
    z⁺ = prox of h, with steps R⁻¹, at v = z + αr + R⁻¹ξ
    ξ⁺ = R(v − z⁺)

It is solved accurately, because the paper's theorems assume an exact x₀ step. Stored runs resume
exactly, so these numbers never change.

References:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via
    the alternating direction method of multipliers", Found. Trends Mach. Learn. 3(1), 2011.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.definite import largest_eigenvalue
from jadmm._linalg.hessian import Map
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, ratio, rounding

_RELAXATION = 1.7  # α for a convex h, from the range 1.5 to 1.8 of Boyd et al., section 3.4.3
# It is fastest near the geometric mean (power ½) of the extreme curvatures of the variables that h
# leaves free, and with a larger penalty on those that it holds. Chosen on the regressions.
_FREE_POWER, _HELD_POWER = 0.55, 0.3
_INVERSE_STEPS = 4  # of the power method, for the least curvature
_MOST_ITERATIONS, _BATCH = 10_000, 20  # in all; and between tests, if h is entrywise
_MOST_UNROLLED = 500  # reverse-mode autodiff stores every iteration that might be taken
# The exact minimiser lowers ⟨g, s⟩ + h by at least sᵀBs. An inexact one must reach this share.
_MODEL_DECREASE = 0.25


class MetricProx(NamedTuple):
    """The subproblem at x, apart from B."""

    x: Array
    gradient: Array
    h: Regularizer

    def solved(
        self, times: Map, resolvent: Map, penalty: Array, bound: Array, unrolled: bool
    ) -> Array:
        """The minimiser, given the products with B and (B + R)⁻¹, and a diagonal `bound` on B.

        ADMM starts from the proximal gradient step in that bound, which is also the answer if the
        iterations do not lower the model.
        """
        x, relaxation = self.x, _RELAXATION if self.h.convex else 1
        batch = _BATCH if self.h.separable else 1

        def iterate(z: Array, subgradient: Array) -> tuple[Array, Array, Array]:
            residual = resolvent(penalty * (z - x) - self.gradient - subgradient) - (z - x)
            return *self._prox(z + relaxation * residual + subgradient / penalty, penalty), residual

        def tested(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, subgradient, residual = lax.fori_loop(
                0, batch, lambda _, now: iterate(*now[:2]), (carry[0], carry[1], carry[0])
            )
            allowed = (epsilon(x) ** 0.5 * (z - x)) ** 2 + (epsilon(x) * x) ** 2
            return z, subgradient, dot(penalty, residual**2 - allowed) > 0

        plain, slope = self._prox(x - self.gradient / bound, bound)
        begin = plain, slope, jnp.ones((), bool)
        begin = tested(begin) if batch > 1 else begin
        limit = (_MOST_UNROLLED if unrolled else _MOST_ITERATIONS) // batch
        z, slope, _ = repeat(lambda carry: carry[2], tested, begin, limit, unrolled)
        return jnp.where(self._is_lowered(z, slope, dot(z - x, times(z - x))), z, plain)

    def _prox(self, v: Array, weights: Array) -> tuple[Array, Array]:
        """The prox of h at v in a diagonal metric, and the subgradient that it certifies."""
        step = 1 / (weights if self.h.has_steps else jnp.max(weights))
        point = self.h.prox(v, step)
        return point, (v - point) / step

    def _is_lowered(self, z: Array, subgradient: Array, sBs: Array) -> Array:
        """Whether z lowers the model enough. If rounding hides h's change, its slope tells it."""
        s, here = z - self.x, self.h.value(self.x)
        rise, by_slope = self.h.value(z) - here, dot(subgradient, s)
        noise = rounding(jnp.abs(here) + dot(jnp.abs(self.gradient), jnp.abs(self.x)))
        rise = jnp.where(jnp.abs(rise - by_slope) <= noise, by_slope, rise)
        return dot(self.gradient, s) + rise + _MODEL_DECREASE * sBs < 0

    def tuned_penalty(self, matrix: Array, top: Array, weights: Array) -> Array:
        """R for a B whose largest eigenvalue is `top`, all in the squared units `weights`."""
        h = self.h
        if h.absent or not h.convex:  # a nonconvex prox is safe only at a short step
            return 0 * top if h.absent else top
        steps = 1 / (top * weights)
        free = self._is_free(steps if h.entry_steps else steps.min())
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        part = jnp.where(free & free[:, None], matrix, top * eye)
        factor = lax.linalg.cholesky(part, symmetrize_input=False), True
        least = 1 / largest_eigenvalue(lambda v: cho_solve(factor, v), weights, _INVERSE_STEPS)
        least = jnp.where(least > 0, least, rounding(top))
        powers = jnp.where(free, _FREE_POWER, _HELD_POWER) if h.entry_steps else _FREE_POWER
        return least ** jnp.asarray(powers, least.dtype)

    def _is_free(self, step: Array) -> Array:
        """The entries that the prox passes on, and does not hold at a kink or a bound."""
        x, descent = self.x, step * self.gradient
        nudge = epsilon(x) ** 0.5 * (jnp.abs(x - descent) + jnp.abs(descent)) * probe_like(x)
        points = jnp.stack([x - descent, x - descent + nudge])
        near, far = jax.vmap(self.h.prox, (0, None))(points, step)
        return ratio(far - near, nudge) > 0.5
