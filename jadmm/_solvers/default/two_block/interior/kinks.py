"""A polyhedral g as a sum of kinks, read from its prox.

A kink at c has a multiplier y between its two slopes, and its row is w = c + t⁺ − t⁻, where

    t⁺·(right slope − y) = 0,    t⁻·(y − left slope) = 0,

and all four factors are nonnegative. Each product is a *pair*, of a slack and its dual. A bound is
a kink with one infinite slope, and so has one pair; an equation has none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import far
from jadmm._problems.two_block import TwoBlock


class Kinks(NamedTuple):
    """The last axis is that of the rows.

    The kinks are the lower bound or the equation, the upper bound, and the kink between them. That
    third one has the third and the fourth pair. If all terms are sets, it is left out.
    """

    at: Array
    exists: Array
    slopes: Array  # for each pair, the y at which its dual is zero
    paired: Array  # which pairs exist

    @staticmethod
    def of(problem: TwoBlock) -> "Kinks":
        zero = problem.join([0.0] * len(problem.terms))
        distant = zero + far(zero)
        lower, upper = problem.project(-distant), problem.project(distant)
        apart = lower < upper
        exists = [lower > -distant / 2, apart & (upper < distant / 2)]
        at, slopes, paired = [lower, upper], [zero, zero], [exists[0] & apart, exists[1]]
        if not all(term.g.indicator for term in problem.terms):
            place, left, right = _between(problem, lower, upper)
            at, exists = [*at, place], [*exists, left < right]
            slopes, paired = [*slopes, right, left], [*paired, left < right, left < right]
        places, found = jnp.stack(at), jnp.stack(exists)
        return Kinks(jnp.where(found, places, 0), found, jnp.stack(slopes), jnp.stack(paired))

    @property
    def signs(self) -> Array:
        """With which each pair's slack enters its row."""
        return jnp.asarray([[1], [-1], [1], [-1]][: len(self.slopes)], self.at.dtype)

    def per_pair(self, v: Array) -> Array:
        return jnp.concatenate([v, v[2:]])

    def per_kink(self, v: Array) -> Array:
        """The sum over its pairs."""
        v = jnp.where(self.paired, v, 0)
        return v if len(v) == 2 else jnp.concatenate([v[:2], v[2:3] + v[3:]])

    def shares(self, y: Array) -> Array:
        """A multiplier of the rows, spread over their kinks."""
        inner = [jnp.clip(y, self.slopes[3], self.slopes[2])] if len(self.at) > 2 else []
        rest = y - sum(inner)
        lower = jnp.where(self.paired[0], jnp.minimum(rest, 0), rest)
        outer = jnp.where(self.exists[:2], jnp.stack([lower, jnp.maximum(rest, 0)]), 0)
        return jnp.stack([*outer, *inner])


def _between(problem: TwoBlock, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The kink between the bounds, which is at an end of the minimisers, and its two slopes."""
    distant = jnp.full_like(lower, far(lower))
    first, last = problem.prox(-distant, distant**2), problem.prox(distant, distant**2)

    def slope(end: Array, bound: Array) -> Array:
        reach = 1 + jnp.abs(end)
        beside = end + jnp.clip((bound - end) / 2, -reach, reach)
        speed = jax.jvp(lambda t: problem.prox(beside, t), (0 * end,), (jnp.ones_like(end),))[1]
        return jnp.where(end == bound, 0, -speed)

    left, right = slope(first, lower), slope(last, upper)
    place = jnp.where(left < 0, first, last)
    # A kink on a bound has one side only, on which the row is linear.
    return place, jnp.where(place == lower, right, left), jnp.where(place == upper, left, right)
