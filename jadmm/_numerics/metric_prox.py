"""The prox in a metric B: minimise ⟨gradient, d⟩ + ½⟨d, Bd⟩ + h(x + d). It touches no data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._numerics.low_rank import LowRank
from jadmm._numerics.metric import Dense, Scalar
from jadmm._numerics.penalty import Penalty
from jadmm._numerics.vectors import choose, dot, epsilon, repeat

Metric = Scalar | Dense | LowRank

_RELAXATION = 1.7
_ACCURACY = 0.01  # of the step's length


class Proposal(NamedTuple):
    point: Array
    subgradient: Array  # of h at the point
    penalty: Array  # h at the point
    bend: Array  # ⟨d, Bd⟩


def propose(
    metric: Metric, penalty: Penalty, x: Array, gradient: Array, trips: int, unrolled: bool
) -> Proposal:
    def prox(v: Array, weight: Array) -> tuple[Array, Array]:
        step = 1 / (weight if penalty.separable else jnp.max(weight))
        point = penalty.prox(v, step)
        return point, (v - point) / step

    def complete(point: Array, subgradient: Array) -> Proposal:
        bend = dot(point - x, metric.times(point - x))
        return Proposal(point, subgradient, penalty.value(point), bend)

    if penalty.absent and not isinstance(metric, Scalar):
        move = -metric.resolve(gradient)
        return Proposal(x + move, jnp.zeros_like(x), penalty.value(x), -dot(gradient, move))
    plain = prox(x - gradient / metric.bound, metric.bound)
    if isinstance(metric, Scalar):
        return complete(*plain)

    shift = metric.shift

    def split(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step of ADMM between the quadratic and h."""
        point, subgradient, _ = carry
        gap = metric.resolve(shift * (point - x) - gradient - subgradient) - (point - x)
        relaxation = _RELAXATION if penalty.convex else 1
        new, subgradient = prox(point + relaxation * gap + subgradient / shift, shift)
        enough = dot(shift, (_ACCURACY * (new - x)) ** 2 + (epsilon(x) * x) ** 2)
        return new, subgradient, dot(shift, gap**2) > enough

    useful = metric.stamps.any() if isinstance(metric, LowRank) else jnp.ones((), bool)
    refined = complete(*repeat(lambda c: c[2], split, (*plain, useful), trips, unrolled)[:2])
    # The inner ADMM is not monotone, so a step that it left half-made gives way to the plain one.
    here, move = penalty.value(x), refined.point - x
    rise, by_slope = refined.penalty - here, dot(refined.subgradient, move)
    rounding = 10 * epsilon(x) * (jnp.abs(here) + dot(jnp.abs(gradient), jnp.abs(x)))
    rise = jnp.where(jnp.abs(rise - by_slope) <= rounding, by_slope, rise)
    descends = dot(gradient, move) + rise + refined.bend / 4 < 0
    fallback = Proposal(*plain, penalty.value(plain[0]), dot(metric.bound, (plain[0] - x) ** 2))
    return choose(descends, refined, fallback)
