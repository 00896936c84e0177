"""The test of divergence: when to look for a proof that a run can have no answer.

A run is reviewed when it ends badly, when its iterations have doubled, and when its iterates have
grown. If it then looks unbounded or infeasible, `proofs.py` decides. That is rare, and so outside
`jax.jit` it is a program of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._driver.job import Engine
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import epsilon, far, select
from jadmm._problems.form import Report
from jadmm._problems.proofs import is_infeasible, is_unbounded
from jadmm._problems.residual import Measure, Target
from jadmm._results.state import State
from jadmm._results.status import RUNNING, Status
from jadmm._solvers.stagnation import Stagnation

# All were chosen on the sweep. They decide only how soon a run ends, and never what is proved.
_FIRST_REVIEW = 128  # iterations
_FIRST_ALARM, _NEXT_ALARM = 1e4, 16  # growths of the iterates
_SWELLING, _PLATEAU = 1.5, 0.9  # of the iterates, and of the violation, from review to review
_FEASIBLE = 1e-4  # the relative violation up to which a run may be unbounded
GROWTH_LIMIT = 1e6  # of iterates that get no better, over their early size


class Watch(NamedTuple):
    early: Array  # the size of the iterates at the first two checks, and at least 1
    peak: Array
    alarm: Array  # the extent at which the next review is due
    due: Array  # and the iteration
    # These three are from the last review.
    point: Array  # lifted
    size: Array
    violation: Array
    # Which proofs are wanted now.
    unbounded: Array
    infeasible: Array

    @staticmethod
    def new(engine: Engine, state: State, target: Target) -> "Watch":
        one, no, size = jnp.ones_like(target.tol), jnp.zeros((), bool), target.origin
        point = engine.form.lifted_point(state._origin, None)
        alarm, worst = _FIRST_ALARM * jnp.maximum(size, 1), jnp.finfo(one.dtype).max * one
        due = state.iteration + jnp.minimum(_FIRST_REVIEW, jnp.iinfo("int32").max - state.iteration)
        return Watch(one, 0 * one, alarm, due, point, size, worst, no, no)

    @property
    def is_open(self) -> Array:
        return self.unbounded | self.infeasible

    def is_unstable(self, report: Report, stagnation: Stagnation) -> Array:
        grown = jnp.fmax(report.size, self.peak) > GROWTH_LIMIT * self.early
        return grown & (stagnation.idle > 0) & ~(report.size <= self.peak)

    def after(
        self,
        engine: Engine,
        state: State,
        report: Report,
        found: Measure,
        status: Array,
        tol: Array,
    ) -> "Watch":
        """After a check, which gave that status."""
        size, extent = jnp.abs(report.x).max(), engine.iteration.extent(state._iterate)
        extent = report.size if extent is None else extent
        failed = (status > Status.MAX_ITERS) & (status != Status.DIVERGED) & (state.iteration > 0)
        review = (state.iteration >= self.due) | (extent > self.alarm)
        review = failed | review & (tol > 0) & (status != Status.CONVERGED) & (
            status != Status.DIVERGED
        )
        point = engine.form.lifted_point(report.x, report.split)
        new = self._replace(
            alarm=select(extent * _NEXT_ALARM > self.alarm, _NEXT_ALARM * extent, self.alarm),
            due=jnp.maximum(self.due, 2 * state.iteration),
            size=size,
            unbounded=failed | (size > _SWELLING * self.size) & ~(found.objective >= 0),
        )
        if engine.form.may_be_infeasible:
            stuck = failed | (found.violation > _PLATEAU * self.violation)
            violated = (found.infeasibility > epsilon(tol)) & (found.residual > tol)
            new = new._replace(violation=found.violation, infeasible=stuck & violated)
            if not engine.iteration.seeks_feasibility:
                hidden = found.violation <= epsilon(size) ** 0.5 * jnp.abs(point).max()
                hidden |= size > far(size)  # where the violation's norm overflows
                feasible = hidden | ~(found.infeasibility > _FEASIBLE)
                new = new._replace(unbounded=new.unbounded & feasible)
        # A proof needs the point of the review before, and replaces it itself.
        return choose(review, new._replace(point=select(new.is_open, self.point, point)), self)


def proved(
    engine: Engine, state: State, watch: Watch, status: Array, objective: Array, target: Target
) -> tuple[State, Watch, Array]:
    """The status that the wanted proofs leave. The watch must be open."""
    form, report = engine.form, engine.iteration.report(state._iterate, target)
    problem, v, no = form.lifted(), form.lifted_point(report.x, report.split), jnp.zeros((), bool)
    start = problem.regularizer.admit(form.lifted_point(state._origin, None))
    size, ended = jnp.abs(v).max(), status > Status.MAX_ITERS
    unbounded, fallen = when(
        form.is_affine and watch.unbounded,
        lambda _: is_unbounded(problem, start, v, watch.point),
        (no, no),
    )
    if not form.may_be_infeasible:  # otherwise the iterates may have left the feasible set
        fallen &= ended & ~(objective >= 0)
        unbounded |= fallen & ((size > far(v)) | (objective < -(far(v) ** 2)))
    if form.may_be_infeasible and form.is_affine and engine.iteration.seeks_feasibility:
        iterate, is_new = engine.iteration.toward_feasibility(state._iterate, state._origin)
        is_new &= unbounded & (status != Status.MAX_ITERS) & (target.tol > 0)
        state = state._replace(_iterate=choose(is_new, iterate, state._iterate))
        status = select(is_new, jnp.int32(RUNNING), status)
    else:
        status = select(unbounded, jnp.int32(Status.DIVERGED), status)
    if form.may_be_infeasible:  # a ray does not show that any point is feasible
        # Only what has run off goes back to the origin. The rest shows which bounds conflict.
        if not engine.iteration.seeks_feasibility:  # it may have gone far along no verified ray
            unbounded = watch.unbounded & ~(objective >= 0)
        gone = unbounded & (jnp.abs(v) > epsilon(v) ** 0.25 * size)
        point = select(
            gone, form.lifted_point(0 * state._origin, None), form.lifted_point(report.x, None)
        )
        infeasible = is_infeasible(
            problem, problem.regularizer.admit(point), report.ray, ended, form.is_affine
        )
        status = select(infeasible, jnp.int32(Status.INFEASIBLE), status)
    return state, watch._replace(point=v, unbounded=no, infeasible=no), status
