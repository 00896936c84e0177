"""From L-BFGS to Newton steps, once L-BFGS has spent what a Hessian costs."""

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.loops import choose
from jadmm._solvers.default.search import Search
from jadmm._solvers.metrics.choice import Waits
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.replayed import Replayed
from jadmm._solvers.stagnation import Stagnation

# A run that has stalled gets no further, so it need have spent only this share. Without any such
# limit, a quick failure on a problem with no minimiser would become a very slow one.
_STALLED_SHARE = 0.25


def reviewed(search: Search, waits: Waits, stalled: Array, concave: Array) -> Search:
    """If the dense metric takes over, it is due to be built, and its patience is new."""
    assert search.concave is not None
    search = search._replace(concave=(concave := concave | search.concave))
    wait = jnp.where(concave, waits.indefinite, waits.definite)
    due = search.stagnation.seen >= jnp.where(stalled, int(_STALLED_SHARE * waits.definite), wait)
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
