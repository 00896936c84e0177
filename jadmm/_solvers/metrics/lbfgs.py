"""The limited-memory BFGS metric, in compact form and in equilibrated units.

With W the diagonal matrix of units, the last ten steps s and gradient differences Δ are kept as Ws
and W⁻¹Δ, the rows of S and Y. Then

    B = b·W(I − UᵀM⁻¹U)W,    U = [S; Y/b],    M = [[SSᵀ, L], [Lᵀ, −E]],

where L and E are the part below the diagonal, and the diagonal, of SYᵀ/b, and b = ΔᵀΔ/sᵀΔ for the
newest pair. The Woodbury identity turns a solve with B plus a diagonal into one of size twenty.

References:
    Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in limited
    memory methods", Math. Program. 63, 1994.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.hessian import Map
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import dot, epsilon, norm, outer, ratio, select
from jadmm._solvers.metrics.barzilai_borwein import flattening, in_better_units, secant_rule
from jadmm._solvers.metrics.inner_admm import Budget, by_admm
from jadmm._solvers.metrics.metric import Hessian, Model, Outcome, Trial

_MEMORY = 10  # pairs, as in SciPy's L-BFGS-B
# The model is rough, and so its minimiser may be. Both were chosen on the random sweep.
_BUDGET = Budget(batch=3, most_batches=10, accuracy=0.2)
_FEW_BATCHES = 3  # for a prox that is itself an iteration


class LBFGS(NamedTuple):
    scale: Array  # multiplies the whole of B
    base: Array  # b
    pairs: Array  # S, with rows of length one, and then Y
    gram: Array  # their inner products
    stamps: Array  # when each pair came; 0 for an empty slot
    top: Array  # the largest curvature that a pair shows
    units: Array  # the diagonal of W; 1 if the prox takes only one step for all entries
    warmup: Array  # steps for which it still acts as the Barzilai-Borwein metric

    @staticmethod
    def empty(x: Array, base: Array, h: Regularizer, warmup: int | Array) -> "LBFGS":
        one = jnp.ones_like(base)
        return LBFGS(
            scale=one,
            base=base,
            pairs=jnp.zeros((2 * _MEMORY, *x.shape), x.dtype),
            gram=jnp.zeros((2 * _MEMORY, 2 * _MEMORY), x.dtype),
            stamps=jnp.zeros(_MEMORY, jnp.int32),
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

    def _project(self, v: Array) -> Array:
        return jnp.tensordot(self.pairs, v, v.ndim)

    def _middle(self) -> tuple[Array, Array]:
        """The factors that make U of the pairs, and M. An empty slot gets a one on the diagonal."""
        weights = jnp.repeat(jnp.stack([jnp.ones_like(self.base), 1 / self.base]), _MEMORY)
        gram = self.gram * outer(weights)
        steps, cross = gram[:_MEMORY, :_MEMORY], gram[:_MEMORY, _MEMORY:]
        later = select(self.stamps[:, None] > self.stamps, cross, 0)
        middle = jnp.block([[steps, later], [later.T, -jnp.diag(jnp.diag(cross))]])
        return weights, middle + jnp.diag(jnp.tile(self.stamps == 0, 2).astype(gram.dtype))

    def matvec(self, v: Array) -> Array:
        (weights, middle), v = self._middle(), self.units * v
        mix = weights * jnp.linalg.solve(middle, weights * self._project(v))
        return self.scale * self.base * self.units * (v - jnp.tensordot(mix, self.pairs, 1))

    def resolvent(self, penalty: Array | float, unrolled: bool) -> tuple[Map, Array]:
        weights, middle = self._middle()
        share = 1 / (1 + penalty / self.diagonal) if isinstance(penalty, Array) else 1.0
        gram, axes = self.gram, tuple(range(1, self.pairs.ndim))
        if jnp.ndim(share):
            gram = jnp.tensordot(share * self.pairs, self.pairs, (axes, axes))
        else:
            gram *= share
        core = jnp.linalg.inv(middle - gram * outer(weights)) * outer(weights)

        def solve(v: Array) -> Array:
            v = v / self.units
            v += jnp.tensordot(core @ self._project(share * v), self.pairs, 1)
            return share * v / (self.scale * self.base * self.units)

        return solve, jnp.ones((), bool)

    def minimise(self, model: Model) -> Trial:
        if model.h.absent:
            return model.newton_step(self.resolvent(0.0, model.unrolled)[0])
        budget = _BUDGET if model.h.closed_form else _BUDGET._replace(most_batches=_FEW_BATCHES)
        # With an empty memory B is diagonal, and a proximal gradient step is exact.
        empty, unrolled = ~self.stamps.any(), model.unrolled
        trial = when(empty, lambda _: model.gradient_step(self.bound), model.last, unrolled)
        return when(~empty, lambda _: by_admm(self, model, self.diagonal, budget), trial, unrolled)

    def scaled(self, factor: Array) -> "LBFGS":
        return self._replace(scale=self.scale * factor)

    def updated(self, outcome: Outcome, unrolled: bool) -> "LBFGS":
        usable, growth = secant_rule(outcome)
        s = select(usable, outcome.step, 0) * self.units
        length, early = norm(s), self.warmup > 0
        s, change = ratio(s, length), ratio(select(usable, outcome.change, 0) / self.units, length)
        curvature = dot(s, change)
        # A pair without positive curvature cannot be kept, but it does say that B is too large.
        curved = curvature > epsilon(s) ** 0.5 * norm(change)
        flatter = self.scaled(select(usable, flattening(curvature, self.scale * self.base), 1))
        scalar = self._replace(scale=jnp.ones_like(length), base=curvature, top=curvature)
        metric = choose(curved & early, scalar, flatter)._replace(warmup=self.warmup - 1)
        metric = when(curved & ~early, lambda m: m._with_pair(s, change), metric, unrolled)
        return metric.scaled(growth)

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
        base = dot(change, select(s == 0, 0, change)) / dot(s, change)
        top = ratio(jnp.diagonal(gram)[_MEMORY:], jnp.diagonal(gram, _MEMORY)).max()
        return new._replace(scale=jnp.ones_like(base), base=base, gram=gram, top=top)

    def rebuilt(self, model: Model, hessian: Hessian, guess: Array, afresh: Array) -> "LBFGS":
        """The pairs are kept if the units still fit and the steps make progress."""
        units, base = self.units, guess
        if model.h.has_steps:
            base, units = in_better_units(units, model, hessian, guess)
        new = LBFGS.empty(model.x, base, model.h, self.warmup)._replace(units=units)
        return choose(jnp.any(units != self.units) | afresh, new, self)
