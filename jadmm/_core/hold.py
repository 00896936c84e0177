"""Steps for when the smooth part is concave and only the curvature of h holds x, as in PCA.

No positive definite metric models a concave function, and a plain step is a power iteration. So
the step is stretched along the gradient mapping, to the length that their joint curvature gives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._numerics.vectors import dot, ratio

_WEIGHT = 0.05  # as a share of the concavity
_MOST_STRETCH = 100


class Hold(NamedTuple):
    slope: Array  # the gradient mapping at x
    weight: Array  # the scalar metric of the next step; 0 leaves the step to the usual one
    stretch: Array

    @staticmethod
    def new(slope: Array) -> "Hold":
        zero = jnp.zeros((), slope.dtype)
        return Hold(slope, zero, zero)

    @property
    def active(self) -> Array:
        return self.weight > 0

    def stretched(self, gradient: Array) -> Array:
        return gradient + self.stretch * self.slope

    def accepted(self, move: Array, change: Array, slope: Array) -> "Hold":
        """`change` is that of the smooth part's gradient, and `slope` is at the new point."""
        concavity, joint = -dot(move, change), dot(move, slope - self.slope)
        concavity = jnp.where((concavity > 0) & ((joint > 0) | self.active), concavity, 0)
        stretch = jnp.clip(ratio((1 + _WEIGHT) * concavity, joint), 0, _MOST_STRETCH)
        return Hold(slope, _WEIGHT * ratio(concavity, dot(move, move)), stretch)

    def refused(self) -> "Hold":
        """Give up the stretch first, and then the hold."""
        return Hold(self.slope, jnp.where(self.stretch > 0, self.weight, 0), 0 * self.stretch)
