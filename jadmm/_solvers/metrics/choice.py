"""Which metric a problem gets, by the rule of cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.matrices import Dense
from jadmm._problems.consensus_form import ConsensusForm
from jadmm._problems.form import Form
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.metric import Metric

NAMES = ("auto", "dense", "low-rank", "scalar")
_LBFGS_WORK = 200  # entries per variable that an L-BFGS step reads
_FACTORISATIONS = 4  # that a Newton step is charged: failed ones, and those of the inner ADMM
# Runs of L-BFGS are seldom shorter than the first, so a Newton step that costs less is taken at
# once. Those under a schedule are seldom shorter than the second.
_SHORT_RUN, _LONG_RUN = 25, 200
# The rest were chosen on the sweep and the benchmarks.
_CHEAP_DATA = 40  # entries of work per variable, which is about what one L-BFGS product costs
_WIDEST_LBFGS = 50_000  # variables, if the data is cheap: its pairs would be most of the memory
_WARMUP = 60  # Barzilai-Borwein steps, in which an easy problem with cheap data is done
_PATIENCE, _NEWTON_PATIENCE = 80, 24  # steps without progress that make a stall
_HESSIAN_LIFETIMES, _UNITS_LIFETIMES = (2, 8), (32, 200)  # the first, and the longest, in steps
_NEWTON_BUDGET = 40  # after a handover, in runs of L-BFGS to the default limit


class Handover(NamedTuple):
    after: int  # steps of L-BFGS
    newton_steps: int  # after so many the run returns to L-BFGS, for good


class Plan(NamedTuple):
    name: str
    new: Callable[[Array, Array], Metric]  # from x and a guess at the curvature
    patience: int = _PATIENCE
    # Accepted steps between rebuilds, which double from the first number to the second.
    lifetimes: tuple[int, int] | None = None  # None to rebuild only when stuck
    is_newton: bool = False
    convexifies: bool = False  # f is a linear model, which has a convex model too: see `Hessian`
    handover: Handover | None = None

    @property
    def forms_every_hessian(self) -> bool:
        """Whether each step forms its own, so that no matrix is kept."""
        return self.is_newton and self.lifetimes is None


def plan(name: str, form: Form, scheduled: bool) -> Plan:
    """The plan for `metric=name`.

    A run under a schedule, or with an arrow for its Hessian, never hands over. It gets the metric
    that suits a long run.
    """
    h, size, work, pattern = form.regularizer, form.size, form.work, form.pattern
    wait = cost.patience(form.hessian_cost + _factor_cost(form), work + _LBFGS_WORK * size)
    handover = Handover(wait, _NEWTON_BUDGET * cost.LONGEST_RUN // max(wait, 1))
    if form.execution.stage:  # it keeps no matrix, which would be in the state of every run
        return _newton(form, None, False)._replace(handover=handover)
    order = size if pattern is None else pattern.order
    offered = name == "auto" and order <= form.execution.room and wait < cost.LONGEST_RUN
    may_hand_over = offered and not scheduled and pattern is None
    if name == "dense" or (offered and wait < (_SHORT_RUN if may_hand_over else _LONG_RUN)):
        return _newton(form, _hessian_lifetimes(form, scheduled), scheduled)
    # L-BFGS needs several proxes per step. With cheap data, only a problem on which the scalar
    # metric has proved slow repays them.
    cheap = name == "auto" and work < _CHEAP_DATA * size and not h.absent
    if name == "scalar" or (cheap and size > _WIDEST_LBFGS):
        # A common variable has the curvature of all blocks, and a local one that of its own.
        return Plan(
            "Barzilai-Borwein",
            lambda x, guess: BarzilaiBorwein(guess, None if pattern is None else jnp.ones_like(x)),
            lifetimes=None if pattern is None else (_HESSIAN_LIFETIMES[1], _UNITS_LIFETIMES[1]),
        )
    return Plan(
        "L-BFGS",
        lambda x, guess: LBFGS.empty(x, guess, h, _WARMUP if cheap else 0),
        lifetimes=_UNITS_LIFETIMES if h.has_steps else None,
        handover=handover if may_hand_over else None,
    )


def _factor_cost(form: Form) -> int:
    return _FACTORISATIONS * cost.cholesky(form.size) if form.pattern is None else form.pattern.cost


def _hessian_lifetimes(form: Form, scheduled: bool) -> tuple[int, int] | None:
    """A Hessian is kept until the steps have spent twice its cost, and under a schedule always."""
    if form.pattern is not None:  # an arrow gets no BFGS updates, which would fill it in
        return None
    if scheduled:
        return _HESSIAN_LIFETIMES
    first, longest = _HESSIAN_LIFETIMES
    steps = cost.patience(2 * form.hessian_cost, form.work + _factor_cost(form))
    return (first, min(steps, longest)) if steps >= first else None


def _newton(form: Form, lifetimes: tuple[int, int] | None, scheduled: bool) -> Plan:
    def new(x: Array, guess: Array) -> Metric:
        return DampedHessian.new(x, guess, lifetimes and Dense(jnp.zeros((x.size,) * 2, x.dtype)))

    return Plan(
        "BFGS from the Hessian" if form.pattern is None else "the Hessian, by blocks",
        new,
        _NEWTON_PATIENCE,
        lifetimes,
        is_newton=True,
        convexifies=not scheduled and isinstance(form, ConsensusForm) and form.by_rows,
    )
