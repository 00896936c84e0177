"""Steps for when the smooth part is concave and only the curvature of h holds x, as in PCA.

No positive definite metric models a concave function, and a plain step is a power iteration. So
the gradient is pushed until that step becomes one of memoryless BFGS on the gradient mapping.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._numerics.vectors import dot, norm, ratio

_WEIGHT = 0.05  # as a share of the concavity
_LONGEST_PUSH = 100  # as a multiple of the slope


class Hold(NamedTuple):
    slope: Array  # the gradient mapping at x
    weight: Array  # the scalar metric of the next step; 0 leaves the step to the usual one
    push: Array  # to add to the gradient

    @staticmethod
    def new(slope: Array) -> "Hold":
        return Hold(slope, jnp.zeros((), slope.dtype), jnp.zeros_like(slope))

    @property
    def active(self) -> Array:
        return self.weight > 0

    def accepted(self, move: Array, change: Array, slope: Array) -> "Hold":
        """`change` is that of the smooth part's gradient, and `slope` is at the new point."""
        turn = slope - self.slope
        concavity, joint = -ratio(dot(move, change), dot(move, move)), dot(move, turn)
        held = (concavity > 0) & ((joint > 0) | self.active)
        along = ratio(dot(move, slope), joint)
        across = ratio(joint, dot(turn, turn)) * (slope - along * turn)
        newton = across + (along - ratio(dot(turn, across), joint)) * move
        # A plain step moves by about −slope over the weight plus the curvature of h.
        push = ((1 + _WEIGHT) * concavity + ratio(joint, dot(move, move))) * newton - slope
        push *= jnp.minimum(ratio(_LONGEST_PUSH * norm(slope), norm(push)), 1)
        weight = jnp.where(held, _WEIGHT * concavity, 0)
        return Hold(slope, weight, jnp.where(held & (joint > 0), push, 0))

    def refused(self) -> "Hold":
        """Give up the push first, and then the hold."""
        weight = jnp.where(self.push.any(), self.weight, 0)
        return Hold(self.slope, weight, jnp.zeros_like(self.push))
