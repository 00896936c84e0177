"""The prox in a metric B: minimise ⟨gradient, d⟩ + ½⟨d, Bd⟩ + h(x + d). It touches no data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._numerics.low_rank import LowRank
from jadmm._numerics.metric import Dense, Scalar
from jadmm._numerics.penalty import Penalty
from jadmm._numerics.vectors import choose, dot, epsilon, repeat, weighted_square, when

Metric = Scalar | Dense | LowRank

_RELAXATION = 1.7
_ACCURACY = 0.01  # of the step's length


class Proposal(NamedTuple):
    point: Array
    subgradient: Array  # of h at the point
    penalty: Array  # h at the point
    bend: Array  # ⟨d, Bd⟩


class Effort(NamedTuple):
    """How hard the inner ADMM tries: `boost` times the trips, for that much more accuracy."""

    trips: int
    boost: Array
    unrolled: bool


def propose(
    metric: Metric, penalty: Penalty, x: Array, gradient: Array, effort: Effort
) -> Proposal:
    if penalty.absent and not isinstance(metric, Scalar):
        move = -metric.resolve(gradient)
        return Proposal(x + move, jnp.zeros_like(x), penalty.value(x), -dot(gradient, move))
    point, subgradient = _prox(penalty, x - gradient / metric.bound, metric.bound)
    plain = Proposal(
        point, subgradient, penalty.value(point), weighted_square(metric.bound, point - x)
    )
    if isinstance(metric, Scalar):
        return plain

    def refine(plain: Proposal) -> Proposal:
        point, subgradient = _split(metric, penalty, x, gradient, plain, effort)
        bend = dot(point - x, metric.times(point - x))
        refined = Proposal(point, subgradient, penalty.value(point), bend)
        # The inner ADMM is not monotone, so a step left half-made gives way to the plain one.
        return choose(_lowers_model(refined, penalty.value(x), x, gradient), refined, plain)

    if isinstance(metric, LowRank):  # with an empty memory the plain step is exact
        return when(metric.stamps.any(), refine, plain, effort.unrolled)
    return refine(plain)


def _prox(penalty: Penalty, v: Array, weight: Array) -> tuple[Array, Array]:
    step = 1 / (weight if penalty.separable else jnp.max(weight))
    point = penalty.prox(v, step)
    return point, (v - point) / step


def _split(
    metric: Dense | LowRank,
    penalty: Penalty,
    x: Array,
    gradient: Array,
    first: Proposal,
    effort: Effort,
) -> tuple[Array, Array]:
    """ADMM between the quadratic and h."""
    shift, relaxation = metric.shift, _RELAXATION if penalty.convex else 1

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, subgradient, _ = carry
        gap = metric.resolve(shift * (point - x) - gradient - subgradient) - (point - x)
        new, subgradient = _prox(penalty, point + relaxation * gap + subgradient / shift, shift)
        enough = (_ACCURACY / effort.boost.astype(x.dtype) * (new - x)) ** 2 + (epsilon(x) * x) ** 2
        return new, subgradient, dot(shift, gap**2 - enough) > 0

    begin = (first.point, first.subgradient, jnp.ones((), bool))
    trips = effort.trips if effort.unrolled else effort.trips * effort.boost
    return repeat(lambda carry: carry[2], improve, begin, trips, effort.unrolled)[:2]


def _lowers_model(trial: Proposal, here: Array, x: Array, gradient: Array) -> Array:
    """`here` is h(x). Where rounding hides the change of h, its subgradient tells it."""
    move = trial.point - x
    rise, by_slope = trial.penalty - here, dot(trial.subgradient, move)
    rounding = 10 * epsilon(x) * (jnp.abs(here) + dot(jnp.abs(gradient), jnp.abs(x)))
    rise = jnp.where(jnp.abs(rise - by_slope) <= rounding, by_slope, rise)
    return dot(gradient, move) + rise + trial.bend / 4 < 0
