"""The acceptance test of a trial step s, and what a rejected one does to the metric.

A step is accepted if it gives sufficient decrease,

    F(x + s) ≤ F(x) − σ·sᵀBs,    F = g + h.

There is no line search: a rejection scales B up, as a Levenberg-Marquardt method raises its
regularisation, and the next trial is a new prox. Once B exceeds the curvature of g, the test
passes.

Near a solution the change of F is lost in rounding long before the gradient is. The change is then
taken as the mean of the slopes at both ends times s, which is exact for a quadratic.

References:
    Hager and Zhang, "A new conjugate gradient method with guaranteed descent and an efficient line
    search", SIAM J. Optim. 16(1), 2005, for the test by slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import epsilon, ratio, root, sums
from jadmm._solvers.default.search import Search
from jadmm._solvers.metrics.metric import Metric

SUFFICIENT_DECREASE = 1e-4  # σ: Armijo's usual constant (Nocedal and Wright, section 3.1)
# The rest were chosen on the random sweep and the hard functions.
HIDDEN_NOISE = 1e3  # how far cancellation inside the user's loss may exceed the visible rounding
_WILD = 1e3  # a trial that met this many times the modelled curvature teaches nothing
_MOST_LESSONS = 2  # rejections in a row that are answered by a secant update
_GENTLE_GROWTH = 1.2  # of B, beside such an update
_GROWTH_RANGE = 2, 5  # otherwise B grows by the excess curvature, within these times 2^rejections
_MOST_DOUBLINGS = 10
_WALL = 0.3  # the curvature that a singularity adds along the step, as a share of the modelled one
_FAR = 100  # a step this many times longer than x came from a Hessian that was nearly zero


class Tally(NamedTuple):
    """The sums that judge a step s. They are taken together, in one pass over x."""

    square: Array  # sᵀs
    rise: Array  # of F, by the slopes at both ends
    curvature: Array  # sᵀΔ, for the change Δ of the gradient
    singular: Array  # the number of entries in which Δ is not finite
    extent: Array  # about xᵀBx, from above
    reach: Array  # the squared length of a plain gradient step

    @staticmethod
    def of(search: Search, moved: Search) -> "Tally":
        """`moved` is the search at its trial point."""
        before, after = search.evaluation.gradient, moved.evaluation.gradient
        s, slope = moved.x - search.x, (before + after) / 2 + search.trial.subgradient
        if search.memoryless is not None and moved.memoryless is not None:
            mean_mapping = (search.memoryless.mapping + moved.memoryless.mapping) / 2
            slope = jnp.where(search.memoryless.active, mean_mapping, slope)
        singular, metric = (~jnp.isfinite(after - before)).astype(s.dtype), search.metric
        sizes = metric.bound * search.x**2, (before / metric.diagonal) ** 2
        return Tally(*sums(s**2, slope * s, s * (after - before), singular, *sizes))


def is_sufficient(search: Search, moved: Search, tally: Tally) -> Array:
    """Whether going from `search` to its trial point, `moved`, passes the acceptance test."""
    trial, noise = search.trial, search.noise
    rise, required = moved.objective - search.objective, -SUFFICIENT_DECREASE * trial.sBs
    hidden = epsilon(noise) * tally.extent
    unclear = rise <= noise + jnp.minimum(hidden, HIDDEN_NOISE * noise + trial.sBs)
    return (rise < required - noise) | (unclear & (tally.rise <= required))


def lesson(
    search: Search, s: Array, change: Array, finite: Array, tally: Tally
) -> tuple[Array, Array]:
    """The change of the gradient for the metric to learn; and the true curvature along s over
    the modelled one, which is infinite if there is nothing to learn.

    If only some variables met a singularity, as x·log x has at 0, they alone are made stiffer.
    Scaling all of B would hold the others still for as long as those approach it.
    """
    singular, count, trial = ~jnp.isfinite(change), tally.singular, search.trial
    modelled = -(search.evaluation.gradient + trial.subgradient)  # Bs
    wall = modelled + jnp.where(singular, ratio(_WALL * trial.sBs, count * s), 0)
    at_wall = jnp.where((count > 0) & (count < s.size), 1 + _WALL, jnp.inf)
    excess = jnp.where(finite, ratio(tally.curvature, trial.sBs), at_wall)
    return jnp.where(finite, change, wall), excess


def adapted(
    search: Search,
    s: Array,
    change: Array,
    accepted: Array,
    excess: Array,
    tally: Tally,
    unrolled: bool,
) -> Metric:
    """The metric after a trial, and its `lesson`."""
    usable = accepted | ((excess > 1) & (excess < _WILD) & (search.rejections < _MOST_LESSONS))
    if search.memoryless is not None:  # such a step says nothing about the metric
        usable, accepted = usable & ~search.memoryless.active, accepted | search.memoryless.active
    urgency = 2.0 ** jnp.minimum(search.rejections + 1, _MOST_DOUBLINGS).astype(s.dtype)
    growth = jnp.clip(excess, _GROWTH_RANGE[0] * urgency, _GROWTH_RANGE[1] * urgency)
    growth = jnp.where(usable, _GENTLE_GROWTH, growth)
    # Halve the exponent of a far step's length. The gradient tells it, as h may have cut s short.
    reach = root(tally.reach) / jnp.maximum(search.length, 1)
    growth = jnp.maximum(growth, jnp.sqrt(reach / _FAR))
    return search.metric.updated(s, change, usable, unrolled).scaled(jnp.where(accepted, 1, growth))
