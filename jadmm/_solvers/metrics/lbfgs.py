"""The limited-memory BFGS metric, in compact form and in equilibrated units.

With W the diagonal matrix of units, the last ten steps s and gradient differences Δ are kept as Ws
and W⁻¹Δ, the rows of S and Y. Then

    B = b·W(I − UᵀM⁻¹U)W,    U = [S; Y/b],    M = [[SSᵀ, L], [Lᵀ, −E]],

where L and E are the part below the diagonal, and the diagonal, of SYᵀ/b, and b = ΔᵀΔ/sᵀΔ for the
newest pair. The Woodbury identity turns each solve with B into one of size twenty.

References:
    Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in limited
    memory methods", Math. Program. 63, 1994.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import dot, epsilon, norm, outer, ratio
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein, in_better_units
from jadmm._solvers.metrics.inner_admm import by_admm
from jadmm._solvers.metrics.metric import DAMPING, Budget, Curvature, Model, Trial
from jadmm._solvers.metrics.semismooth_newton import by_newton

_MEMORY = 10  # pairs, as in SciPy's L-BFGS-B
# The inner ADMM's penalty as a multiple of b. Chosen on the random sweep; a nonconvex prox is safe
# only at a short step.
_CONVEX_PENALTY, _NONCONVEX_PENALTY = 0.2, 2.0


class LBFGS(NamedTuple):
    scale: Array  # multiplies the whole of B
    base: Array  # b
    relative_penalty: Array  # R / (b·W²)
    pairs: Array  # S, with rows of length one, and then Y
    gram: Array  # their inner products
    stamps: Array  # when each pair came; 0 for an empty slot
    cores: Array  # the small matrices between pairsᵀ and pairs, for `times` and `resolvent`
    top: Array  # the largest curvature that a pair shows
    units: Array  # the diagonal of W; 1 if the prox takes only one step for all entries
    warmup: Array  # steps for which it still acts as the Barzilai-Borwein metric

    @staticmethod
    def empty(x: Array, base: Array, h: Regularizer, warmup: int | Array) -> "LBFGS":
        one, small = jnp.ones_like(base), jnp.zeros((2 * _MEMORY, 2 * _MEMORY), x.dtype)
        penalty = 0 if h.absent else _CONVEX_PENALTY if h.convex else _NONCONVEX_PENALTY
        return LBFGS(
            scale=one,
            base=base,
            relative_penalty=penalty * one,
            pairs=jnp.zeros((2 * _MEMORY, *x.shape), x.dtype),
            gram=small,
            stamps=jnp.zeros(_MEMORY, jnp.int32),
            cores=jnp.stack([small, small]),
            top=base,
            units=jnp.ones_like(x) if h.has_steps else one,
            warmup=jnp.int32(warmup),
        )

    @property
    def diagonal(self) -> Array:
        return self.scale * self.base * self.units**2

    @property
    def bound(self) -> Array:
        return self.scale * self.top * self.units**2

    @property
    def penalty(self) -> Array:
        return self.relative_penalty * self.diagonal

    @property
    def exact(self) -> bool:
        return False

    def _project(self, v: Array) -> Array:
        return jnp.tensordot(self.pairs, v, v.ndim)

    def _through(self, core: Array, v: Array) -> Array:
        return v + jnp.tensordot(core @ self._project(v), self.pairs, 1)

    def times(self, v: Array) -> Array:
        return self.scale * self.base * self.units * self._through(self.cores[0], self.units * v)

    def resolvent(self, v: Array) -> Array:
        divisor = self.scale * self.base * (1 + self.relative_penalty) * self.units
        return self._through(self.cores[1], v / self.units) / divisor

    def newton(self, residual: Array, jacobian: Callable[[Array], Array]) -> Array:
        weights, middle = _middle(self.gram, self.stamps, self.base)
        # In these units the Jacobian of the prox is symmetric.
        passed = jax.vmap(lambda v: self.units * jacobian(v / self.units))(self.pairs)
        residual, axes = residual / self.units, tuple(range(1, self.pairs.ndim))
        system = middle - jnp.tensordot(passed, self.pairs, (axes, axes)) * outer(weights)
        mix = jnp.linalg.solve(system, weights * jnp.tensordot(passed, residual, residual.ndim))
        return (residual + jnp.tensordot(weights * mix, self.pairs, 1)) * self.units / self.diagonal

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        if model.regularizer.absent:  # then R is zero
            return model.newton_step(-self.resolvent(model.gradient))

        def admm(_: Trial) -> Trial:
            return by_admm(self, model, plain, budget)

        def newton(_: Trial) -> Trial:
            trial = by_newton(self, model, budget.unrolled)
            return when(~model.is_lowered_by(trial), admm, trial, budget.unrolled)

        solver = newton if model.regularizer.differentiable else admm
        # With an empty memory B is diagonal, and the plain step exact.
        return when(self.stamps.any() & wanted, solver, plain, budget.unrolled)

    def scaled(self, factor: Array) -> "LBFGS":
        return self._replace(scale=self.scale * factor)

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "LBFGS":
        s, change = jnp.where(usable, s, 0) * self.units, jnp.where(usable, change, 0) / self.units
        length, early = norm(s), self.warmup > 0
        s, change = ratio(s, length), ratio(change, length)
        b = BarzilaiBorwein(self.scale * self.top).updated(s, change, usable, unrolled).bound
        diagonal = self._replace(scale=jnp.ones_like(b), base=b, top=b, warmup=self.warmup - 1)
        # A pair without positive curvature cannot be kept, but it does say that B is too large.
        curved = dot(s, change) > epsilon(s) ** 0.5 * norm(change)
        flatter = self.scaled(jnp.where(length > 0, DAMPING, 1).astype(s.dtype))
        metric = choose(early, diagonal, flatter)
        return when(curved & ~early, lambda m: m._with_pair(s, change), metric, unrolled)

    def _with_pair(self, s: Array, change: Array) -> "LBFGS":
        slot, gram = jnp.argmin(self.stamps), self.gram
        new = self._replace(
            pairs=self.pairs.at[slot].set(s).at[slot + _MEMORY].set(change),
            stamps=self.stamps.at[slot].set(self.stamps.max() + 1),
        )
        for index, vector in ((slot, s), (slot + _MEMORY, change)):
            row = new._project(vector)
            gram = gram.at[index].set(row).at[:, index].set(row)
        # Entries held at a bound or at zero say nothing about the curvature that matters.
        base = dot(change, jnp.where(s == 0, 0, change)) / dot(s, change)
        top = ratio(jnp.diagonal(gram)[_MEMORY:], jnp.diagonal(gram, _MEMORY)).max()
        cores = _cores(gram, new.stamps, base, self.relative_penalty)
        return new._replace(scale=jnp.ones_like(base), base=base, gram=gram, cores=cores, top=top)

    def rebuilt(self, model: Model, curvature: Curvature) -> "LBFGS":
        """The pairs are kept if the units still fit and the steps make progress."""
        x, units, base = model.x, self.units, curvature.guess
        if model.regularizer.has_steps:
            base, units = in_better_units(units, model, curvature)
        new = LBFGS.empty(x, base, model.regularizer, self.warmup)._replace(units=units)
        return choose(jnp.any(units != self.units) | curvature.stuck, new, self)


def _middle(gram: Array, stamps: Array, base: Array) -> tuple[Array, Array]:
    """The factors that make U of the pairs, and M. An empty slot gets a one on the diagonal."""
    weights = jnp.repeat(jnp.stack([jnp.ones_like(base), 1 / base]), _MEMORY)
    gram = gram * outer(weights)
    cross = gram[:_MEMORY, _MEMORY:]
    later = jnp.where(stamps[:, None] > stamps, cross, 0)
    middle = jnp.block([[gram[:_MEMORY, :_MEMORY], later], [later.T, -jnp.diag(jnp.diag(cross))]])
    return weights, middle + jnp.diag(jnp.tile(stamps == 0, 2).astype(gram.dtype))


def _cores(gram: Array, stamps: Array, base: Array, relative_penalty: Array) -> Array:
    weights, middle = _middle(gram, stamps, base)
    shifted = (1 + relative_penalty) * middle - gram * outer(weights)
    return jnp.linalg.inv(jnp.stack([-middle, shifted])) * outer(weights)
