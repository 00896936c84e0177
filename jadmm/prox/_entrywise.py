"""Convex operators that treat each entry by itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.arguments import checked, nonnegative, positive
from jadmm._inputs.node import PyTree, is_traced
from jadmm._linalg.vectors import select
from jadmm.prox._arrays import indicator, real_only, slack
from jadmm.prox._base import Entrywise, Radial


def soft_threshold(size: Array, threshold: Array) -> Array:
    return select(size >= threshold, size - threshold, 0)


class L1(Radial):
    """Σ weight·|xᵢ|.

    Examples:
        >>> L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
        [2.0, 0.0]
    """

    convex = _homogeneous = _polyhedral = _piecewise_quadratic = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _cost(self, size: Array, weight: Array) -> Array:
        return weight * size

    def _shrink(self, size: Array, step: Array, weight: Array) -> Array:
        return soft_threshold(size, step * weight)


class SquaredL2(Radial):
    """½ Σ weight·|xᵢ|²."""

    convex = _piecewise_quadratic = _smooth = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _cost(self, size: Array, weight: Array) -> Array:
        return weight * size**2 / 2

    def _shrink(self, size: Array, step: Array, weight: Array) -> Array:
        return size / (1 + step * weight)


class ElasticNet(Radial):
    """Σ l1·|xᵢ| + ½·l2·|xᵢ|²."""

    convex = _piecewise_quadratic = True
    _parameters = ("l1", "l2")

    def __init__(self, l1: PyTree, l2: PyTree) -> None:
        self.l1, self.l2 = nonnegative(l1, "l1"), nonnegative(l2, "l2")

    def _cost(self, size: Array, l1: Array, l2: Array) -> Array:
        return (l1 + l2 * size / 2) * size

    def _shrink(self, size: Array, step: Array, l1: Array, l2: Array) -> Array:
        return soft_threshold(size, step * l1) / (1 + step * l2)


class Huber(Radial):
    """Σ weight·(½|xᵢ|² up to |xᵢ| = delta, and delta·(|xᵢ| − delta/2) beyond)."""

    convex = _piecewise_quadratic = _rounded = _smooth = True
    _parameters = ("weight", "delta")

    def __init__(self, weight: PyTree = 1.0, delta: PyTree = 1.0) -> None:
        self.weight, self.delta = nonnegative(weight, "weight"), positive(delta, "delta")

    def _cost(self, size: Array, weight: Array, delta: Array) -> Array:
        return weight * jnp.where(size <= delta, size**2 / 2, delta * (size - delta / 2))

    def _shrink(self, size: Array, step: Array, weight: Array, delta: Array) -> Array:
        inner = size / (1 + step * weight)
        return jnp.where(inner <= delta, inner, size - step * weight * delta)


class Hinge(Entrywise):
    """Σ weight·max(0, 1 − xᵢ): the loss of a support vector machine, of the margins x.

    Examples:
        >>> Hinge().prox(jnp.array([-2.0, 0.5, 3.0]), 1.0).tolist()
        [-1.0, 1.0, 3.0]
    """

    convex = _finite = _polyhedral = _piecewise_quadratic = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array, weight: Array) -> Array:
        return weight * jnp.where(real_only(self, x) >= 1, 0, 1 - x)

    def _prox(self, v: Array, step: Array, weight: Array) -> Array:
        raised = real_only(self, v) + step * weight
        return jnp.where(v >= 1, v, jnp.where(raised > 1, 1, raised))


class Pinball(Entrywise):
    """Σ weight·max(quantile·xᵢ, (quantile − 1)·xᵢ): the loss of quantile regression.

    There x is the observations less the predictions.
    """

    convex = _finite = _homogeneous = _polyhedral = _piecewise_quadratic = True
    _parameters = ("quantile", "weight")

    def __init__(self, quantile: PyTree, weight: PyTree = 1.0) -> None:
        self.quantile = checked(quantile, "quantile", lambda q: (q >= 0) & (q <= 1), "from 0 to 1")
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array, quantile: Array, weight: Array) -> Array:
        return weight * jnp.where(real_only(self, x) < 0, quantile - 1, quantile) * x

    def _prox(self, v: Array, step: Array, quantile: Array, weight: Array) -> Array:
        low, high = step * (weight * (quantile - 1)), step * (weight * quantile)
        return jnp.where(real_only(self, v) >= high, v - high, jnp.where(v > low, 0, v - low))


class Box(Entrywise):
    """The set lower ≤ xᵢ ≤ upper. Bounds may be infinite."""

    convex = _indicator = _polyhedral = _piecewise_quadratic = True
    _parameters = ("lower", "upper")

    def __init__(self, lower: PyTree = -np.inf, upper: PyTree = np.inf) -> None:
        self.lower = checked(lower, "lower", lambda v: v < np.inf, "a number below inf")
        self.upper = checked(upper, "upper", lambda v: v > -np.inf, "a number above -inf")
        require_ordered(self.lower, self.upper)

    def _value(self, x: Array, lower: Array, upper: Array) -> Array:
        return indicator((lower <= real_only(self, x)) & (x <= upper), x)

    def _prox(self, v: Array, step: Array, lower: Array, upper: Array) -> Array:
        # Not jnp.clip, which halves the derivative on a bound.
        below = (real_only(self, v) < lower) | (lower == upper)
        lower, upper = (jnp.broadcast_to(bound, v.shape) for bound in (lower, upper))
        return select(v > upper, upper, select(below, lower, v))


def require_ordered(lower: PyTree, upper: PyTree) -> None:
    if is_traced((lower, upper)):
        return
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if len(lows) == 1 or len(highs) == 1:
        pairs = [(low, high) for low in lows for high in highs]
    else:
        pairs = list(zip(lows, highs, strict=True)) if len(lows) == len(highs) else []
    for pair in pairs:
        try:
            low, high = np.broadcast_arrays(*pair)
        except ValueError:
            shapes = [np.shape(bound) for bound in pair]
            raise ValueError(f"lower and upper have mismatched shapes {shapes}") from None
        if np.any(crossed := low > high):
            seen = f"lower={low[crossed][0]} and upper={high[crossed][0]}"
            raise ValueError(f"lower must not exceed upper, got {seen}")


class NonNegative(Box):
    """The set xᵢ ≥ 0."""

    _homogeneous = True

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def __repr__(self) -> str:
        return "NonNegative()"


class LInfBall(Radial):
    """The set |xᵢ| ≤ radius."""

    convex = _indicator = _polyhedral = _piecewise_quadratic = True
    _finite = False
    _parameters = ("radius",)

    def __init__(self, radius: PyTree = 1.0) -> None:
        self.radius = nonnegative(radius, "radius")

    def _value(self, x: Array, *parameters: Array) -> Array:
        (radius,) = parameters
        return indicator(jnp.abs(x) <= radius * (1 + slack(x) * jnp.iscomplexobj(x)), x)

    def _shrink(self, size: Array, step: Array, radius: Array) -> Array:
        return jnp.where((size > radius) | (radius == 0), radius, size)
