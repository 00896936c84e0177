"""Positive definite models B of the Hessian, in which the default solver measures its penalty.

Each offers `times(v)` = Bv, `resolve(v)` = (B + shift)⁻¹v, a diagonal `bound` of about the
size of B, and updates: `stiffen` after a refused step and `learn` from a change of gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._numerics.penalty import Penalty
from jadmm._numerics.vectors import choose, dot, epsilon, norm, ratio

import os
P = lambda k, d: float(os.environ.get(k, d))
_MEMORY = 10
# Where the function curves less than this share of the model, the model only falls to it.
_LEAST_BEND = 0.2


class Scalar(NamedTuple):
    """B = bound·I, set to the curvature along the last step."""

    bound: Array

    def times(self, v: Array) -> Array:
        return self.bound * v

    def stiffen(self, factor: Array) -> "Scalar":
        return Scalar(self.bound * factor)

    def learn(self, move: Array, change: Array) -> "Scalar":
        bend = ratio(dot(move, change), dot(move, move))
        return Scalar(jnp.where(bend > 0, bend, _LEAST_BEND * self.bound))


class Dense(NamedTuple):
    """B = scale·matrix: the Hessian with its eigenvalues made positive, then BFGS updates."""

    scale: Array
    matrix: Array
    inverse: Array  # of matrix + diag(offset)
    offset: Array
    diagonal: Array  # the units in which `top` is the largest eigenvalue
    top: Array

    @staticmethod
    def blank(x: Array) -> "Dense":
        eye, one = jnp.eye(x.size, dtype=x.dtype), jnp.ones((), x.dtype)
        return Dense(one, eye, eye, jnp.zeros_like(x), jnp.ones_like(x), one)

    @staticmethod
    def build(hessian: Array, x: Array, least: Array, penalty: Penalty) -> "Dense":
        """`least` is the curvature to assume where the Hessian has none."""
        units = _equilibrate(hessian, least)
        values, vectors = jnp.linalg.eigh(hessian / units / units[:, None])
        typical = jnp.maximum(jnp.mean(jnp.abs(values)), 1)
        floor = jnp.clip(-P("NEG", 1) * values[0], P("FL0", 1e-6) * typical + 10 * epsilon(x) * values[-1], P("FL", 1e-3) * typical)
        values = jnp.abs(values) + floor
        top, middle = jnp.max(values), jnp.exp(jnp.mean(jnp.log(values)))
        shift = 0 * top if penalty.absent else P("SH", 0.3) * middle if penalty.convex else top
        matrix = _assemble(vectors * units[:, None], values)
        diagonal = units**2
        if penalty.separable:
            inverse = _assemble(vectors / units[:, None], 1 / (values + shift))
        else:
            common = jnp.exp(jnp.mean(jnp.log(diagonal)))
            top = jnp.minimum(top * diagonal.max(), jnp.abs(matrix).sum(0).max()) / common
            shift = shift if penalty.convex else top
            diagonal, eye = jnp.full_like(units, common), jnp.eye(x.size, dtype=x.dtype)
            inverse = cho_solve((jnp.linalg.cholesky(matrix + shift * common * eye), True), eye)
        diagonal = diagonal.reshape(x.shape)
        return Dense(jnp.ones_like(top), matrix, inverse, shift * diagonal, diagonal, top)

    @property
    def shift(self) -> Array:
        return self.scale * self.offset

    @property
    def bound(self) -> Array:
        return self.scale * self.top * self.diagonal

    def times(self, v: Array) -> Array:
        return self.scale * (self.matrix @ v.ravel()).reshape(v.shape)

    def resolve(self, v: Array) -> Array:
        return (self.inverse @ v.ravel()).reshape(v.shape) / self.scale

    def stiffen(self, factor: Array) -> "Dense":
        return self._replace(scale=self.scale * factor)

    def learn(self, move: Array, change: Array) -> "Dense":
        length = norm(move)
        move, change = ratio(move, length).ravel(), ratio(change, length).ravel()
        image = self.matrix @ move
        expected, seen = dot(move, image), dot(move, change)
        # A model that is too stiff along the step is likely too stiff elsewhere as well.
        softer = jnp.clip(ratio(seen, self.scale * expected), P("SOFT", 0.3), 1)
        scale = self.scale * jnp.where(self.scale > 1, softer, softer ** P("SP", 0.5))
        change, seen = change / scale, seen / scale
        mix = jnp.where(
            seen < _LEAST_BEND * expected, ratio((1 - _LEAST_BEND) * expected, expected - seen), 1
        )
        change = mix * change + (1 - mix) * image
        gain, loss = ratio(1, dot(move, change)), ratio(1, expected)
        # Two Sherman-Morrison steps keep the inverse current without a factorisation.
        first = self.inverse @ change
        down = gain / (1 + gain * dot(change, first))
        second = self.inverse @ image - down * first * dot(first, image)
        slack = 1 - loss * dot(image, second)
        usable = (gain > 0) & (loss > 0) & (slack > 100 * epsilon(move))
        gain, loss, down, up = choose(usable, (gain, loss, down, ratio(loss, slack)), (0, 0, 0, 0))
        return self._replace(
            scale=scale,
            matrix=self.matrix + gain * _outer(change) - loss * _outer(image),
            inverse=self.inverse - down * _outer(first) + up * _outer(second),
            top=jnp.maximum(self.top, gain * dot(change, change / self.diagonal.ravel())),
        )


def _outer(v: Array) -> Array:
    return v[:, None] * v


def _assemble(vectors: Array, values: Array) -> Array:
    return (vectors * values) @ vectors.T


def _equilibrate(hessian: Array, least: Array) -> Array:
    """Units for the variables, so that features of very different size count alike."""
    size = jnp.abs(hessian)
    own = jnp.diagonal(size)
    # For a convex function this is the diagonal; it also covers a zero beside a large entry.
    wider = jnp.maximum(jnp.maximum(own, own[:, None]), size)
    diagonal = jnp.max(size * ratio(size, wider), axis=0)
    curved = diagonal > 0
    logs = jnp.sum(jnp.log(jnp.where(curved, diagonal, 1)))
    typical = jnp.where(curved.any(), jnp.exp(ratio(logs, jnp.sum(curved, dtype=logs.dtype))), least)
    return jnp.sqrt(jnp.where(curved, jnp.maximum(diagonal, P("DF", 0) * typical), typical))


class LowRank(NamedTuple):
    """B = scale·(base·I + a term of rank 20): limited-memory BFGS in compact form.

    Byrd, Nocedal and Schnabel, Mathematical Programming 63, 1994.
    """

    scale: Array
    base: Array
    spare: Array  # shift / base
    pairs: Array  # unit moves, then their changes of gradient
    gram: Array
    stamps: Array  # when each pair came; 0 for an empty slot
    cores: Array  # the small matrices between pairsᵀ and pairs, for `times` and `resolve`
    top: Array

    @staticmethod
    def build(x: Array, base: Array, penalty: Penalty) -> "LowRank":
        one, small = jnp.ones_like(base), jnp.zeros((2 * _MEMORY, 2 * _MEMORY), x.dtype)
        pairs = jnp.zeros((2 * _MEMORY, *x.shape), x.dtype)
        stamps, cores = jnp.zeros(_MEMORY, jnp.int32), jnp.stack([small, small])
        spare = 0 * one if penalty.absent else P("LSH", 0.5) * one if penalty.convex else 2 * one
        return LowRank(one, base, spare, pairs, small, stamps, cores, base)

    @property
    def shift(self) -> Array:
        return self.scale * self.spare * self.base

    @property
    def bound(self) -> Array:
        return self.scale * self.top

    def _project(self, v: Array) -> Array:
        return jnp.tensordot(self.pairs, v, v.ndim)

    def _through(self, core: Array, v: Array) -> Array:
        return v + jnp.tensordot(core @ self._project(v), self.pairs, 1)

    def times(self, v: Array) -> Array:
        return self.scale * self.base * self._through(self.cores[0], v)

    def resolve(self, v: Array) -> Array:
        return self._through(self.cores[1], v) / (self.scale * self.base * (1 + self.spare))

    def stiffen(self, factor: Array) -> "LowRank":
        return self._replace(scale=self.scale * factor)

    def learn(self, move: Array, change: Array) -> "LowRank":
        length = norm(move)
        move, change = ratio(move, length), ratio(change, length)
        curved = dot(move, change) > epsilon(move) ** 0.5 * norm(change)
        flatter = self.stiffen(jnp.where(length > 0, _LEAST_BEND, 1).astype(move.dtype))
        return lax.cond(curved, lambda: self._remember(move, change), lambda: flatter)

    def _remember(self, move: Array, change: Array) -> "LowRank":
        slot, bend = jnp.argmin(self.stamps), dot(move, change)
        new = self._replace(
            pairs=self.pairs.at[slot].set(move).at[slot + _MEMORY].set(change),
            stamps=self.stamps.at[slot].set(self.stamps.max() + 1),
        )
        gram = self.gram
        for index, vector in ((slot, move), (slot + _MEMORY, change)):
            row = new._project(vector)
            gram = gram.at[index].set(row).at[:, index].set(row)
        # Entries held at a bound or at zero say nothing about the curvature that matters.
        base = dot(change, jnp.where(move == 0, 0, change)) / bend
        largest = ratio(jnp.diagonal(gram)[_MEMORY:], jnp.diagonal(gram, _MEMORY)).max()
        cores = _cores(gram, new.stamps, base, self.spare)
        return new._replace(scale=jnp.ones_like(base), base=base, gram=gram, cores=cores, top=largest)


def _cores(gram: Array, stamps: Array, base: Array, spare: Array) -> Array:
    weights = jnp.repeat(jnp.stack([jnp.ones_like(base), 1 / base]), _MEMORY)
    gram = gram * _outer(weights)
    cross = gram[:_MEMORY, _MEMORY:]
    later = jnp.where(stamps[:, None] > stamps, cross, 0)
    middle = jnp.block([[gram[:_MEMORY, :_MEMORY], later], [later.T, -jnp.diag(jnp.diag(cross))]])
    middle += jnp.diag(jnp.tile(stamps == 0, 2).astype(gram.dtype))
    return jnp.linalg.inv(jnp.stack([-middle, (1 + spare) * middle - gram])) * _outer(weights)


Metric = Scalar | Dense | LowRank
