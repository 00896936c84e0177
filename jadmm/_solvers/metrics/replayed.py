"""A dense metric whose matrices are in no state, so that a run that never needs them has none.

The state keeps a recipe: the point at which the Hessian was formed, and the updates since. From
that the same matrices are made again, when a run is resumed or stepped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose, repeat
from jadmm._solvers.metrics.dense import Dense
from jadmm._solvers.metrics.metric import Budget, Curvature, Model, Trial


class Origin(NamedTuple):
    """What a rebuild was given."""

    metric: Dense  # without its matrices
    x: Array
    gradient: Array
    guess: Array


class Updates(NamedTuple):
    steps: Array
    changes: Array
    scales: Array
    number: Array


class Replayed(NamedTuple):
    dense: Dense
    origin: Origin
    updates: Updates
    formed: Array  # whether the matrices are there

    @staticmethod
    def new(x: Array, most_updates: int) -> "Replayed":
        dense, rows = _bare(Dense.identity(x)), jnp.zeros((most_updates, *x.shape), x.dtype)
        updates = Updates(rows, rows, jnp.zeros(most_updates, x.dtype), jnp.int32(0))
        return Replayed(dense, Origin(dense, x, x, dense.top), updates, jnp.zeros((), bool))

    def bare(self) -> "Replayed":
        return self._replace(dense=_bare(self.dense), formed=jnp.zeros((), bool))

    def with_room(self) -> "Replayed":
        blank = jnp.zeros((self.origin.x.size,) * 2, self.origin.x.dtype)
        return self._replace(dense=self.dense._replace(matrix=blank, inverse=blank))

    @property
    def diagonal(self) -> Array:
        return self.dense.diagonal

    @property
    def bound(self) -> Array:
        return self.dense.bound

    @property
    def exact(self) -> Array:
        return self.dense.exact

    def times(self, v: Array) -> Array:
        return self.dense.times(v)

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        return self.dense.minimise(model, plain, wanted, budget)

    def scaled(self, factor: Array) -> "Replayed":
        return self._replace(dense=self.dense.scaled(factor))

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "Replayed":
        number = self.updates.number
        entries = zip(self.updates[:3], (s, change, self.dense.scale), strict=True)
        steps, changes, scales = (log.at[number].set(entry, mode="drop") for log, entry in entries)
        return self._replace(
            dense=self.dense.updated(s, change, usable, unrolled),
            updates=Updates(steps, changes, scales, number + jnp.int32(usable)),
        )

    def rebuilt(self, model: Model, curvature: Curvature) -> "Replayed":
        """For the Hessian at the model's x if it is stale, and otherwise by the recipe."""
        stale, unrolled, before = curvature.stale, curvature.unrolled, _bare(self.dense)
        origin = choose(
            stale, Origin(before, model.x, model.gradient, curvature.guess), self.origin
        )
        updates = self.updates._replace(number=jnp.where(stale, 0, self.updates.number))
        model = model._replace(x=origin.x, gradient=origin.gradient)
        dense = origin.metric.rebuilt(model, curvature._replace(guess=origin.guess))

        def update(carry: tuple[Array, Dense]) -> tuple[Array, Dense]:
            k, dense = carry
            dense = dense._replace(scale=updates.scales[k])
            return k + 1, dense.updated(
                updates.steps[k], updates.changes[k], jnp.ones((), bool), unrolled
            )

        begin, most = (jnp.int32(0), dense), len(updates.scales)
        dense = repeat(lambda carry: carry[0] < updates.number, update, begin, most, unrolled)[1]
        rest = choose(stale, _bare(dense), before)
        dense = rest._replace(matrix=dense.matrix, inverse=dense.inverse)
        return Replayed(dense, origin, updates, jnp.ones((), bool))


def _bare(dense: Dense) -> Dense:
    empty = jnp.zeros((0, 0), dense.top.dtype)
    return dense._replace(matrix=empty, inverse=empty)
