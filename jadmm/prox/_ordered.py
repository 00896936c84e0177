"""Regularisers whose prox is constant on runs of neighbouring entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._inputs.arguments import nonnegative
from jadmm._inputs.node import is_traced
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import epsilon
from jadmm.prox._arrays import like, on_magnitudes, real_only, scalar
from jadmm.prox._base import Joint, Leafwise

_FAILED_EXCHANGES = 20  # block exchanges without a gain before single ones; any number terminates
_ROUNDINGS = 4  # in a run's mean: the shift by the threshold, the sum and the quotient, and a spare
# A backstop, after which the answer is NaN: this many pivots, and a full set of failures per entry.
_SPARE_PIVOTS = 100


def _run_means(values: Array, breaks: Array) -> Array:
    """Each entry's mean over its run, where `breaks[i]` ends a run after entry i."""
    run = jnp.cumsum(jnp.append(False, breaks), dtype=jnp.int32)
    totals = jax.ops.segment_sum(jnp.stack([values, jnp.ones_like(values)], 1), run, len(values))
    return totals[run, 0] / totals[run, 1]


class TotalVariation(Leafwise):
    """weight·Σ|xᵢ₊₁ − xᵢ|, for each one-dimensional leaf."""

    convex = _finite = _homogeneous = True
    _ndim = 1

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        return scalar(self, "weight", x) * jnp.abs(jnp.diff(x)).sum()

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * scalar(self, "weight", real_only(self, v))
        if v.size < 2:
            return v
        return _given_jumps(v, threshold, _jump_signs(*lax.stop_gradient((v, threshold))))


def _given_jumps(v: Array, threshold: Array, signs: Array) -> Array:
    return _run_means(v + threshold * jnp.diff(jnp.pad(signs, 1)), (signs != 0) | (threshold == 0))


def _jump_signs(v: Array, threshold: Array) -> Array:
    """The sign of each jump of the answer, by block principal pivoting on the dual."""
    v = v - v.mean()
    rounding = _ROUNDINGS * epsilon(v) * (jnp.abs(v).max() + threshold)

    def pivot(carry: tuple) -> tuple:
        signs, _, fewest, failures = carry
        x = _given_jumps(v, threshold, signs)
        dual = jnp.cumsum(x - v)[:-1]
        too_strained = jnp.abs(dual) > threshold + rounding * v.size**0.5
        wrong = jnp.where(signs == 0, too_strained, signs * jnp.diff(x) < -rounding)
        count = jnp.sum(wrong, dtype=jnp.int32)
        failures = jnp.where(count < fewest, 0, failures + 1)
        # Changing everything at once is fast but may cycle; one change at a time cannot.
        first = jnp.cumsum(wrong) == 1
        change = wrong & (first | (failures < _FAILED_EXCHANGES))
        signs = jnp.where(change, jnp.where(signs == 0, jnp.sign(dual), 0), signs)
        return signs, count, jnp.minimum(count, fewest), failures

    many = jnp.int32(v.size)
    begin = (jnp.sign(jnp.diff(v)), many, many, 0 * many)
    limit = _SPARE_PIVOTS + _FAILED_EXCHANGES * v.size
    signs, left, _, _ = repeat(lambda carry: carry[1] > 0, pivot, begin, limit)
    return jnp.where(left == 0, signs, jnp.nan)


class SLOPE(Joint):
    """Σ weightsᵢ·|x|₍ᵢ₎, with the magnitudes sorted from the largest. Weights must not rise."""

    convex = _finite = _homogeneous = True

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = nonnegative(weights, "weights")
        if np.ndim(self.weights) != 1:
            raise ValueError(f"weights must be a vector, got shape {np.shape(self.weights)}")
        if not is_traced(self.weights) and np.any(np.diff(self.weights) > 0):
            raise ValueError(f"weights must not rise, got {self.weights}")

    def _weights(self, x: Array) -> Array:
        if len(self.weights) != x.size:
            raise ValueError(f"weights has {len(self.weights)} entries, but x has {x.size}")
        return like(self.weights, x)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._weights(x) * jnp.sort(jnp.abs(x), descending=True))

    def _prox(self, v: Array, step: Array) -> Array:
        def shrink(size: Array) -> Array:
            order = jnp.argsort(size, descending=True)
            lowered = size[order] - step * self._weights(v)
            pooled = _run_means(lowered, _falling_runs(lax.stop_gradient(lowered)))
            return jnp.zeros_like(size).at[order].set(jnp.where(pooled < 0, 0, pooled))

        return on_magnitudes(shrink, v)


def _falling_runs(values: Array) -> Array:
    """Pool adjacent violators, all at once in each pass, until the means fall."""

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rising = carry[0] & (jnp.diff(_run_means(values, carry[0])) > 0)
        return carry[0] & ~rising, rising.any()

    begin = (jnp.ones(values.size - 1, bool), jnp.ones((), bool))
    return repeat(lambda carry: carry[1], pool, begin, values.size)[0]
