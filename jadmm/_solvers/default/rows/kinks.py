"""A piecewise quadratic g as a sum of kinks and a quadratic, read from its prox.

A kink at c has a multiplier y between its two slopes, and its row is w = c + t⁺ − t⁻, where

    t⁺·(right slope − y) = 0,    t⁻·(y − left slope) = 0,

and all four factors are nonnegative. Each product is a complementary *pair*, of a slack and its
dual. A bound is a kink with one infinite slope, and so has one pair; an equation has none.
A *rounded* kink, as Huber's is, adds its compliance times y to w.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import far, ratio, rounding, select
from jadmm._problems.two_block import TwoBlock


class Kinks(NamedTuple):
    """The last axis is that of the rows.

    The kinks are the lower bound or the equation, the upper bound, and the kink between them. That
    third one has the third and the fourth pair. If all terms are sets, it is left out.
    """

    at: Array
    exists: Array
    slopes: Array  # for each pair, the y at which its dual is zero; one column, for bounds alone
    paired: Array  # which pairs exist
    quadratic: tuple[Array, Array] | None  # its curvature and its centre, unless g is polyhedral
    compliance: Array | None  # of each kink, if one may be rounded

    @staticmethod
    def of(problem: TwoBlock, lower: Array, upper: Array) -> "Kinks":
        """`lower` and `upper` are the problem's `bounds`."""
        apart, zero, huge = lower < upper, jnp.zeros_like(lower), far(lower) / 2
        exists = [lower > -huge, apart & (upper < huge)]
        at, paired = [lower, upper], [exists[0] & apart, exists[1]]
        slopes = [zero[:1] if problem.has_only_sets else zero] * 2
        quadratic = compliance = None
        if not problem.has_only_sets:
            place, left, right, curvature = _between(problem, lower, upper)
            if any(term.g.rounded for term in problem.terms):
                give, *slopes_far_out = _rounding(problem, place)
                give = select(exists[0] | exists[1], 0, give)  # no operator has both
                assert curvature is not None
                left, right = choose(give > 0, slopes_far_out, [left, right])
                curvature = select(give > 0, 0, curvature)
                compliance = jnp.stack([zero, zero, give])
            quadratic = None if curvature is None else (curvature, select(curvature > 0, place, 0))
            at, exists = [*at, place], [*exists, left < right]
            slopes, paired = [*slopes, right, left], [*paired, exists[2], exists[2]]
        places, found = jnp.stack(at), jnp.stack(exists)
        pairs = jnp.stack(slopes), jnp.stack(paired)
        return Kinks(select(found, places, 0), found, *pairs, quadratic, compliance)

    @property
    def are_bounds(self) -> bool:
        return len(self.at) == 2

    @property
    def signs(self) -> np.ndarray:
        """The sign with which each pair's slack enters its row."""
        return np.array([[1], [-1], [1], [-1]][: len(self.slopes)], self.at.dtype)

    def plus_give(self, rows: Array, y: Array | float) -> Array:
        """A value for each kink, plus what that multiplier adds to the row of a rounded one."""
        return rows if self.compliance is None else rows + self.compliance * y

    def plus_slope(self, y: Array, rows: Array) -> Array:
        """y, plus the slope of the quadratic at those rows."""
        return y if self.quadratic is None else y + self.quadratic[0] * (rows - self.quadratic[1])

    def plus_curvature(self, y: Array, change: Array | float) -> Array:
        """y, plus what that change of the rows adds to the slope of the quadratic."""
        return y if self.quadratic is None else y + self.quadratic[0] * change

    def per_pair(self, v: Array) -> Array:
        """A value for each kink, repeated for its pairs."""
        return v if self.are_bounds else jnp.concatenate([v, v[2:]])

    def per_kink(self, v: Array) -> Array:
        """A value for each pair, summed over those of a kink."""
        v = select(self.paired, v, 0)
        return v if self.are_bounds else jnp.concatenate([v[:2], v[2:3] + v[3:]])

    def shares(self, y: Array) -> Array:
        """A multiplier of the rows, spread over their kinks."""
        inner = [] if self.are_bounds else [jnp.clip(y, self.slopes[3], self.slopes[2])]
        rest = y - sum(inner)
        lower = select(self.paired[0], jnp.minimum(rest, 0), rest)
        outer = select(self.exists[:2], jnp.stack([lower, jnp.maximum(rest, 0)]), 0)
        return jnp.stack([*outer, *inner])


def _between(
    problem: TwoBlock, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array | None]:
    """The kink between the bounds, which is at an end of the minimisers; its two slopes; and the
    curvature.
    """
    is_curved = not all(term.g.polyhedral for term in problem.terms)

    def one_side(distant: Array, bound: Array) -> tuple[Array, Array, Array | None]:
        end = problem.prox(jnp.full_like(bound, distant), jnp.asarray(far(bound) ** 2, bound.dtype))
        reach = 1 + jnp.abs(end)
        beside = end + jnp.clip((bound - end) / 2, -reach, reach)
        if not is_curved:
            return end, select(end == bound, 0, problem.slope(beside)), None
        found, curvature = jax.jvp(problem.slope, (beside,), (jnp.ones_like(beside),))
        own = found - curvature * (beside - end)
        is_none = (end == bound) | (abs(own) <= rounding(abs(found)))
        return end, select(is_none, 0, own), select(end == bound, 0, curvature)

    distant = jnp.asarray(np.array([-1, 1], lower.dtype) * far(lower))
    ends, slopes, curvatures = jax.vmap(one_side)(distant, jnp.stack([lower, upper]))
    (first, last), (left, right) = ends, slopes
    place = select(left < 0, first, last)
    # A kink on a bound has one side only, on which the row is linear.
    left, right = select(place == lower, right, left), select(place == upper, left, right)
    return place, left, right, None if curvatures is None else curvatures.max(axis=0)


def _rounding(problem: TwoBlock, place: Array) -> tuple[Array, Array, Array]:
    """The compliance of each row that is curved at that place alone; and the slopes far out."""
    points = place + np.array([[0], [-1], [1]], place.dtype) * far(place)
    found = jax.vmap(lambda v: jax.jvp(problem.slope, (v,), (jnp.ones_like(v),)))(points)
    (_, left, right), (inner, *outer) = map(jnp.unstack, found)
    is_rounded = (outer[0] == 0) & (outer[1] == 0)
    return select(is_rounded, ratio(1, inner), 0), left, right
