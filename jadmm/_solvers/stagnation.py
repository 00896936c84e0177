"""The stagnation test: how long it has been since the objective or the residual last improved."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._linalg.vectors import select

# Both were chosen on the random sweep.
_PROGRESS = 0.97  # the residual must fall to this share of its last record
_GRACE = 4  # a run that has needed long is given longer: one observation for every so many


class Stagnation(NamedTuple):
    objective: Array
    distance: Array
    idle: Array  # observations since the last improvement
    seen: Array  # and in all

    @staticmethod
    def new(dtype: np.dtype) -> "Stagnation":
        worst = jnp.full((), jnp.finfo(dtype).max, dtype)
        return Stagnation(worst, worst, jnp.int32(0), jnp.int32(0))

    def observe(self, objective: Array, noise: Array | float, distance: Array) -> "Stagnation":
        lower = objective < self.objective - noise
        progress = lower | (distance < _PROGRESS * self.distance)
        return Stagnation(
            objective=select(lower, objective, self.objective),
            distance=select(progress, distance, self.distance),
            idle=select(progress, 0, self.idle + 1),
            seen=self.seen + 1,
        )

    def expired(self, patience: int | Array) -> Array:
        return _GRACE * (self.idle - patience) > self.seen
