"""The test of divergence: when to look for a proof that a run can have no answer.

A run is reviewed when it ends badly, when its iterations have doubled, and when its iterates have
grown. If it then looks unbounded or infeasible, `proofs.py` decides. That is rare, and so outside
`jax.jit` it is a program of its own.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.job import Engine
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import epsilon, far
from jadmm._problems.form import Report
from jadmm._problems.proofs import is_infeasible, is_unbounded
from jadmm._problems.residual import Measure, Target
from jadmm._results.state import State
from jadmm._results.status import Status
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
        point, alarm = _start(engine, state), _FIRST_ALARM * jnp.maximum(size, 1)
        due = state.iteration + jnp.minimum(_FIRST_REVIEW, jnp.iinfo("int32").max - state.iteration)
        return Watch(one, 0 * one, alarm, due, point, size, jnp.finfo(one.dtype).max * one, no, no)

    @property
    def is_open(self) -> Array:
        return self.unbounded | self.infeasible

    def is_alarmed(self, engine: Engine, state: State, target: Target) -> Array:
        extent = engine.iteration.extent(state._iterate)
        return jnp.zeros((), bool) if extent is None else (extent > self.alarm) & (target.tol > 0)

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
        target: Target,
        checks: Array,
    ) -> "Watch":
        """After a check, of which there were so many before."""
        size, extent = jnp.abs(report.x).max(), engine.iteration.extent(state._iterate)
        extent = report.size if extent is None else extent
        failed = (status > Status.MAX_ITERS) & (state.iteration > 0)
        review = (state.iteration >= self.due) | (extent > self.alarm)
        review = failed | review & (target.tol > 0) & (status != Status.CONVERGED)
        swollen = failed | (size > _SWELLING * self.size)
        stuck = failed | (found.violation > _PLATEAU * self.violation)
        largest = size if report.split is None else jnp.fmax(size, jnp.abs(report.split).max())
        hidden = found.violation <= epsilon(size) ** 0.5 * largest
        feasible = hidden | ~(found.infeasibility > _FEASIBLE)
        new = self._replace(
            alarm=jnp.fmax(self.alarm, _NEXT_ALARM * extent),
            due=jnp.maximum(self.due, 2 * state.iteration),
            size=size,
            violation=found.violation,
            unbounded=swollen & ~(found.objective >= 0) & feasible,
            infeasible=stuck & (found.infeasibility > target.tol),
        )
        lifted = functools.partial(engine.form.lifted_point, report.x, report.split)
        return choose(review, new, self)._replace(
            point=when(review & ~new.is_open, lambda _: lifted(), self.point),
            early=jnp.where(checks < 2, jnp.fmax(self.early, report.size), self.early),
            peak=jnp.fmax(self.peak, report.size),
        )


def _start(engine: Engine, state: State) -> Array:
    return engine.form.lifted_point(state._origin, None)


def proved(
    engine: Engine, state: State, watch: Watch, status: Array, target: Target
) -> tuple[Watch, Array]:
    """The status that the wanted proofs leave. The watch must be open."""
    problem, report = engine.form.lifted(), engine.iteration.report(state._iterate, target)
    v, no = engine.form.lifted_point(report.x, report.split), jnp.zeros((), bool)

    def judged(status: Array) -> Array:
        # Rounding hides all slopes and margins at a huge v, and at a distant start.
        starts = jnp.stack([_start(engine, state), engine.form.lifted_point(0 * report.x, None)])
        starts = lax.map(problem.regularizer.admit, starts)
        first, second, now = lax.map(problem.objective, jnp.append(starts, v[None], 0))
        start = jnp.where(jnp.abs(second) < jnp.abs(first), starts[1], starts[0])
        size, ended = jnp.abs(v).max(), status > Status.MAX_ITERS
        still = ended & (_NEXT_ALARM * jnp.abs(v - watch.point).max() <= size)
        moved, falling = v - jnp.where(still, start, watch.point), watch.unbounded & (now < first)
        unbounded = when(falling, lambda _: is_unbounded(problem, start, v, moved), no)
        unbounded |= falling & ended & ((size > far(v)) | (now < -(far(v) ** 2)))
        status = jnp.where(unbounded, jnp.int32(Status.DIVERGED), status)
        if not engine.form.has_constraints:
            return status
        # Only what has run off goes back to the start. The rest shows which bounds are in conflict.
        gone = unbounded & (jnp.abs(v) > epsilon(v) ** 0.25 * size)
        point = problem.regularizer.admit(jnp.where(gone, start, v))
        wanted = watch.infeasible | unbounded
        infeasible = when(wanted, lambda _: is_infeasible(problem, point, report.ray), no)
        return jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), status)

    return watch._replace(point=v, unbounded=no, infeasible=no), judged(status)
