"""From L-BFGS to Newton steps, once L-BFGS has spent what a Hessian costs, or has stalled."""

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.loops import choose
from jadmm._solvers.default.search import Search
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.replayed import Replayed
from jadmm._solvers.stagnation import Stagnation


def handed_over(search: Search, due: Array) -> Search:
    """The dense metric is due for its first build, and has a stall of its own to come."""
    count = 0 * search.age
    afresh = Stagnation.new(search.x.dtype)
    new = search._replace(age=count, lifetime=count, rejections=count, stagnation=afresh)
    return choose(due, new, search)._replace(dear=due)


def entered(search: Search) -> Search:
    assert search.reserve is not None
    return search._replace(metric=search.reserve.with_room(), reserve=None)


def left(search: Search, h: Regularizer) -> Search:
    """In place of the dense metric stands a diagonal one, which gives the same plain step."""
    assert isinstance(search.metric, Replayed)
    bound = search.metric.bound
    outline = LBFGS.empty(search.x, jnp.max(bound), h, 0)
    if h.entry_steps:
        outline = outline._replace(units=jnp.sqrt(bound / outline.base))
    return search._replace(metric=outline, reserve=search.metric.bare())
