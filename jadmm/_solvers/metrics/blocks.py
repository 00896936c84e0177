"""The damped Hessian of blocks that have variables of their own, which is an arrow.

It is `dense.py`'s metric without the BFGS updates, which would fill it in: a step only rescales it.
A block that is not positive definite is shifted by twice what it needs, so that it stays clear of
singular. Then the Schur complement has the signs of its eigenvalues removed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg import batched
from jadmm._linalg.arrow import Arrow, Elimination, Factor, Pattern, joined
from jadmm._linalg.cholesky import Cholesky, Factored
from jadmm._linalg.definite import absolute, largest_eigenvalue, or_typical
from jadmm._linalg.hessian import Map
from jadmm._linalg.inverse import is_definite
from jadmm._linalg.loops import repeat, when
from jadmm._linalg.vectors import dot, outer, ratio
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.metrics import damping
from jadmm._solvers.metrics.dense_prox import PENALTY, minimiser
from jadmm._solvers.metrics.metric import Budget, Curvature, Model, Trial

_POWER_STEPS, _POWER_MARGIN = 8, 1.25  # the margin covers what those steps leave
_OVERSHOOT = 2  # a step that meets this many times the modelled curvature gains nothing


class Blocks(NamedTuple):
    """B = scale·matrix, and R = scale·diag(shift)."""

    scale: Array
    matrix: Arrow
    factor: Factor  # of matrix + diag(shift)
    shift: Array
    weights: Array  # a diagonal above `matrix`, which the prox takes as its inverse steps
    damping: Array  # μ
    exact: Array  # whether the Hessian was positive definite

    @staticmethod
    def identity(x: Array, pattern: Pattern) -> "Blocks":
        one, eye = jnp.ones((), x.dtype), jnp.eye(pattern.common, dtype=x.dtype)
        blocks = [pattern.placed(jnp.zeros((*g, g[1]), x.dtype)) for g in pattern.groups]
        borders = [jnp.zeros((*group, pattern.common), x.dtype) for group in pattern.groups]
        matrix = Arrow(0 * eye, blocks, borders).plus_diagonal(jnp.ones_like(x))
        factor = Factor(Elimination(matrix.blocks, borders), Cholesky(eye), None)
        return Blocks(one, matrix, factor, 0 * x, 0 * x + 1, damping.FIRST * one, one < 0)

    @property
    def diagonal(self) -> Array:
        return self.scale * self.matrix.diagonal

    @property
    def bound(self) -> Array:
        return self.scale * self.weights

    @property
    def penalty(self) -> Array:
        return self.scale * self.shift

    @property
    def products_per_factor(self) -> int:
        return self.matrix.pattern.cost // self.matrix.pattern.entries

    def times(self, v: Array) -> Array:
        return self.scale * self.matrix.times(v)

    def resolvent(self, v: Array) -> Array:
        return self.factor.solve(v) / self.scale

    def semismooth(self, problem: TwoBlock, weigh: Map) -> Factored:
        matrix, like = jax.tree.map(lambda a: self.scale * a, self.matrix), self.shift
        if problem.is_separable:
            matrix = matrix.plus_diagonal(weigh(jnp.ones_like(like)))
        else:
            matrix = matrix.plus(Arrow.of(weigh, matrix.pattern, like, like.size))
        return Factored(Factor.of(matrix).solve, matrix.diagonal)

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        if model.regularizer.absent:  # then R is zero
            return model.newton_step(-self.resolvent(model.gradient))
        return when(wanted, lambda _: minimiser(self, model, plain, budget), plain, budget.unrolled)

    def scaled(self, factor: Array) -> "Blocks":
        return self._replace(scale=self.scale * factor)

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "Blocks":
        modelled = dot(s, self.times(s))
        excess = jnp.where(usable & (modelled > 0), ratio(dot(s, change), modelled), 1)
        scale = jnp.where(
            excess > _OVERSHOOT, excess * self.scale, damping.shrunk(self.scale, excess)
        )
        return self._replace(scale=scale)

    def rebuilt(self, model: Model, curvature: Curvature) -> "Blocks":
        x, h, hessian = model.x, model.regularizer, curvature.hessian
        assert hessian.pattern is not None
        mu = damping.reviewed(self.damping, self.scale, model)
        matrix = Arrow.of(hessian.times(x), hessian.pattern, x, hessian.written)
        sizes = or_typical(jnp.abs(matrix.diagonal), curvature.guess)
        matrix, exact = _definite(matrix, hessian.pattern, sizes, mu, curvature.unrolled)
        weights = h.evened(matrix.diagonal)
        units = jnp.sqrt(weights)
        top = largest_eigenvalue(lambda v: matrix.times(v / units) / units, x, _POWER_STEPS)
        top *= _POWER_MARGIN
        # A nonconvex prox is safe only at a short step.
        shift = (0 if h.absent else PENALTY if h.convex else top) * weights
        factor = Factor.of(matrix.plus_diagonal(shift).placed(hessian.pattern))
        return Blocks(jnp.maximum(self.scale, 1), matrix, factor, shift, top * weights, mu, exact)


def _definite(
    matrix: Arrow, pattern: Pattern, sizes: Array, mu: Array, unrolled: bool
) -> tuple[Arrow, Array]:
    """The matrix, damped by μ·sizes and made positive definite; and whether it had been that."""
    common, (own,) = pattern.split(sizes)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, shifts = batched.shifted_roots(matrix.blocks[0], own, last[2])
        short = shifts > 2 * last[2]
        return short.any(), roots, jnp.where(short, 2 * shifts, last[2])

    begin = jnp.ones((), bool), matrix.blocks[0], jnp.full_like(own[:, 0], mu)
    _, roots, shifts = repeat(lambda last: last[0], attempt, begin, 2)
    matrix = matrix.plus_diagonal(joined(mu * common, [shifts[:, None] * own])).placed(pattern)
    scale = outer(jnp.sqrt(common))
    schur = (matrix.corner - Elimination.with_roots([roots], matrix.borders).gram) / scale
    definite = is_definite(schur)
    turned = when(~definite, lambda m: absolute(m) + mu * jnp.diag(0 * common + 1), schur, unrolled)
    matrix = matrix._replace(corner=matrix.corner + (turned - schur) * scale).placed(pattern)
    return matrix, definite & jnp.all(shifts == mu)
