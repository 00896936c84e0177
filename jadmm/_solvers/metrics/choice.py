"""Which metric a problem gets, by the rule of cost. Only this file knows the kinds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._problems.form import Form
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.blocks import Blocks
from jadmm._solvers.metrics.dense import Dense
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.metric import Metric


class Lifetimes(NamedTuple):
    """Steps between rebuilds of a metric."""

    first: int
    usual: int  # at most, for an exact one
    longest: int


class Waits(NamedTuple):
    """Steps after which a dense metric takes over, by what its Hessian is likely to be."""

    definite: int
    indefinite: int


NAMES = ("auto", "dense", "low-rank", "scalar")

# Entries per variable that an L-BFGS step reads; and products with B or its inverse in a dense one.
_LBFGS_WORK, _DENSE_PRODUCTS = 200, 40
# Runs of L-BFGS are seldom shorter than the first, so a Hessian that costs less is formed at once.
# Those under a schedule are seldom shorter than the second.
_SHORT_RUN, _LONG_RUN = 25, 200
_SHORTEST_LIFETIME, LONGEST_LIFETIME = 3, 32  # of a Hessian, in steps
_PLAIN_LIFETIME = 4  # at most, of one that gets no updates
# The rest were chosen on the sweep and the benchmarks.
_CHEAP_DATA = 40  # entries of work per variable, which is about what one L-BFGS product costs
_WIDEST_LBFGS = 50_000  # variables, if the data is cheap: its pairs would be most of the memory
_WARMUP = 60  # Barzilai-Borwein steps, in which an easy problem with cheap data is done
_PROX_WORK = 20  # entries per variable, assumed for a prox whose cost is not known
# A dense metric is nearly Newton's, so it gets fewer steps to show progress, and a finer prox.
_PATIENCE, _DENSE_PATIENCE = 80, 24
_LIFETIMES, _SETTLED_LIFETIME = Lifetimes(32, 200, 200), 8
_INNER_ITERATIONS, _DENSE_INNER_ITERATIONS, _FEWEST_INNER_ITERATIONS = 50, 200, 4
_MOST_BOOST = 5


class Plan(NamedTuple):
    name: str
    new: Callable[[Array, Array], Metric]  # from x and a guess at the curvature
    patience: int = _PATIENCE  # steps without progress that make a stall
    lifetimes: Lifetimes | None = None  # None to rebuild only when stuck
    inner_iterations: int = 0  # of the inner ADMM
    most_boost: int = 0  # how often a long run may double those
    frugal: bool = False  # a prox is as expensive as the data, so a step may take only one
    assembled: bool = False  # it is built from the whole Hessian, which blocks can send in shares
    handover: Waits | None = None


def plan(name: str, form: Form, may_hand_over: bool) -> Plan:
    """A run that may not change its metric gets the one that suits a long run."""
    h, size, work = form.regularizer, form.size, form.work
    pattern = form.pattern
    rebuild = form.hessian_cost + (cost.inverse(size) if pattern is None else pattern.cost)
    order, may_hand_over = size if pattern is None else pattern.order, may_hand_over and not pattern
    wait = cost.patience(rebuild, work + _LBFGS_WORK * size)
    waits = Waits(wait, wait * (rebuild + form.mending_cost) // rebuild)
    offered = name == "auto" and order <= form.execution.room and wait < cost.LONGEST_RUN
    at_once = offered and wait < (_SHORT_RUN if may_hand_over else _LONG_RUN)
    if name == "dense" or at_once or form.execution.stage:
        steps = cost.patience(2 * rebuild, work + _DENSE_PRODUCTS * cost.matrix_vector(size))
        shortest = _SHORTEST_LIFETIME if may_hand_over else _SETTLED_LIFETIME
        usual = min(max(steps, shortest), LONGEST_LIFETIME)
        first = usual if form.execution.stage else shortest  # L-BFGS has left the start behind
        lifetimes = Lifetimes(first, usual, LONGEST_LIFETIME)
        if pattern is not None:
            # A constant Hessian is formed again only to lower its damping.
            usual = _SETTLED_LIFETIME if form.quadratic else min(1 + wait, _PLAIN_LIFETIME)
            lifetimes = Lifetimes(usual if form.quadratic else 1, usual, usual)
        return Plan(
            "BFGS from the Hessian" if pattern is None else "the Hessian, by blocks",
            lambda x, _: Dense.identity(x) if pattern is None else Blocks.identity(x, pattern),
            patience=_DENSE_PATIENCE,
            lifetimes=lifetimes,
            inner_iterations=_DENSE_INNER_ITERATIONS,
            most_boost=_MOST_BOOST,
            assembled=True,
        )
    # L-BFGS needs several proxes per step. With cheap data, only a problem on which the scalar
    # metric has proved slow repays them.
    cheap = name == "auto" and work < _CHEAP_DATA * size and not h.absent
    if name == "scalar" or (cheap and size > _WIDEST_LBFGS):
        # A common variable has the curvature of all blocks, and a local one that of its own.
        return Plan(
            "Barzilai-Borwein",
            lambda x, curvature: BarzilaiBorwein(curvature, pattern and jnp.ones_like(x)),
            lifetimes=pattern and _LIFETIMES._replace(first=_SETTLED_LIFETIME),
            frugal=True,
        )
    affordable = min(_INNER_ITERATIONS, _FEWEST_INNER_ITERATIONS + work // (_PROX_WORK * size))
    return Plan(
        "L-BFGS",
        lambda x, curvature: LBFGS.empty(x, curvature, h, _WARMUP if cheap else 0),
        lifetimes=_LIFETIMES if h.has_steps else None,  # a rebuild renews only its units
        inner_iterations=_INNER_ITERATIONS if h.differentiable else affordable,
        handover=waits if offered and may_hand_over else None,
    )
