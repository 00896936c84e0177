"""Simplices, and the operators that reduce to a projection onto one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.arguments import checked, nonnegative
from jadmm._inputs.node import PyTree, is_traced
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import epsilon, ratio, sums
from jadmm.prox._arrays import indicator, on_magnitudes, real_only, scalar, slack
from jadmm.prox._base import Joint

_MOST_ITERATIONS = 200  # a backstop: bisection alone would use up float64's digits in 53
_ROUNDINGS = 4  # in each term of the sum: a product, a difference, and the sum's own
_TYPED_DIGITS = 1e-6  # bounds typed as decimals, or in float32, may miss their total by this share


class _Bracket(NamedTuple):
    level: Array
    low: Array
    high: Array
    open: Array


def project(v: Array, upper: Array | float, total: Array, steps: Array | None = None) -> Array:
    """Onto 0 ≤ x ≤ upper with Σx = total: x = clip(v − level·steps), for the right level.

    With a step per entry, the distance is Σ(xᵢ − vᵢ)²/stepᵢ.
    """
    rates = jnp.ones((), v.dtype) if steps is None else steps / lax.stop_gradient(steps.max())
    level = _water_level(*lax.stop_gradient((v, jnp.asarray(upper, v.dtype), total, rates)))
    above, empty = v - level * rates, total == 0
    wet = (above > 0) & ~empty
    x = jnp.where(wet, jnp.where(above < upper, above, upper), 0)
    # The derivative in a total of 0 is one-sided: it goes to the entries that would fill first.
    free = jnp.where(empty, (v / rates >= level) & (upper > 0), wet & (above < upper))
    rates = jnp.where(free, rates, 0)
    # This last correction removes the rounding of a large v, and carries the level's derivative.
    x += rates * ratio(total - x.sum(), rates.sum())
    return jnp.where(x < 0, 0, jnp.where(x > upper, upper, x))


def _water_level(v: Array, upper: Array, total: Array, rates: Array) -> Array:
    """Newton's method inside a bracket. The sum is piecewise linear, so it ends exactly."""
    eps = epsilon(v)

    def improve(bracket: _Bracket) -> _Bracket:
        level, above = bracket.level, v - bracket.level * rates
        free = (above > 0) & (above < upper)
        poured, slope = sums(jnp.clip(above, 0, upper), jnp.where(free, rates, 0))
        excess = poured - total
        low = jnp.where(excess > 0, level, bracket.low)
        high = jnp.where(excess > 0, bracket.high, level)
        newton = level + ratio(excess, slope)
        new = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        unmet = jnp.abs(excess) > _ROUNDINGS * eps * (total + slope * jnp.abs(level))
        return _Bracket(jnp.where(unmet, new, level), low, high, unmet & (low < new) & (new < high))

    usable = jnp.broadcast_to(upper > 0, v.shape)
    filled, count = sums(jnp.where(usable, v, 0), jnp.where(usable, rates, 0))
    deepest = jnp.minimum(jnp.max(upper), 2 * total)
    low = jnp.min((v - 2 * deepest) / rates)
    high = jnp.maximum(jnp.max(jnp.where(usable, v / rates, -jnp.inf)), low)
    first = jnp.where(total > 0, ratio(filled - total, count), high)
    begin = _Bracket(jnp.clip(first, low, high), low, high, total > 0)
    return repeat(lambda bracket: bracket.open, improve, begin, _MOST_ITERATIONS).level


class CappedSimplex(Joint):
    """The set 0 ≤ xᵢ ≤ upper with Σxᵢ = total.

    Examples:
        >>> CappedSimplex(1.0, 1.5).prox(jnp.array([3.0, 0.0, 0.0]), 1.0).tolist()
        [1.0, 0.25, 0.25]
    """

    convex = _indicator = _entry_steps = True
    _parameters = ("upper",)

    def __init__(self, upper: PyTree, total: PyTree) -> None:
        self.upper = checked(upper, "upper", lambda u: u >= 0, "at least 0")
        self.total = nonnegative(total, "total")
        known = not is_traced((self.upper, self.total)) and np.ndim(self.total) == 0
        if (
            known
            and np.size(self.upper) > 1
            and np.sum(self.upper) < self.total * (1 - _TYPED_DIGITS)
        ):
            raise ValueError(f"total is {total}, but upper sums to only {np.sum(self.upper)}")

    def _value(self, x: Array, upper: Array) -> Array:
        total, within = scalar(self, "total", x), (real_only(self, x) >= 0) & (x <= upper)
        poured, outside = sums(x, (~within).astype(x.dtype))
        return indicator((outside == 0) & (jnp.abs(poured - total) <= slack(x) * total), x)

    def _prox(self, v: Array, step: Array, upper: Array) -> Array:
        steps = step if step.ndim else None
        return project(real_only(self, v), upper, scalar(self, "total", v), steps)


class Simplex(CappedSimplex):
    """The set xᵢ ≥ 0 with Σxᵢ = total."""

    def __init__(self, total: PyTree = 1.0) -> None:
        super().__init__(np.inf, total)


def _into_l1_ball(size: Array, radius: Array) -> Array:
    inside = jnp.where(radius == 0, 0, size)  # a ball that is a point passes on no change of v
    return jnp.where(size.sum() <= radius, inside, project(size, np.inf, radius))


class L1Ball(Joint):
    """The set Σ|xᵢ| ≤ radius."""

    convex = _indicator = True

    def __init__(self, radius: PyTree = 1.0) -> None:
        self.radius = nonnegative(radius, "radius")

    def _value(self, x: Array) -> Array:
        return indicator(jnp.abs(x).sum() <= scalar(self, "radius", x) * (1 + slack(x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return on_magnitudes(lambda size: _into_l1_ball(size, scalar(self, "radius", v)), v)


class LInf(Joint):
    """weight·max|xᵢ|."""

    convex = _finite = _homogeneous = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        return scalar(self, "weight", x) * jnp.abs(x).max()

    def _prox(self, v: Array, step: Array) -> Array:
        radius = step * scalar(self, "weight", v)
        return on_magnitudes(lambda size: size - _into_l1_ball(size, radius), v)
