"""Deciding whether a run is over, from a fresh evaluation at the point it would return."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.divergence import Watch
from jadmm._driver.job import Engine
from jadmm._linalg.loops import choose, zeros_like_result
from jadmm._linalg.vectors import dot, far, select
from jadmm._problems.proofs import has_empty_set
from jadmm._problems.residual import Target
from jadmm._results.state import State
from jadmm._results.status import RUNNING, Status, first_of
from jadmm._solvers.stagnation import Stagnation

_PATIENCE = 30  # checks, each with a full round before it
_LONGEST_WAIT = 16  # iterations; a check costs some six gradients


class Best(NamedTuple):
    """The best answer that a check has seen."""

    x: Array
    multiplier: Array | None
    split: Array | None
    objective: Array
    residual: Array
    violation: Array

    def is_bettered_by(self, new: "Best", noise: Array) -> Array:
        """By the exact penalty function objective + 2‖y‖·violation, with the larger y."""
        assert self.multiplier is not None and new.multiplier is not None
        squares = (dot(y, y) for y in (self.multiplier, new.multiplier))
        price = 2 * jnp.sqrt(jnp.maximum(*squares))
        change = new.objective - self.objective + price * (new.violation - self.violation)
        return (change <= noise) | ~lax.is_finite(self.objective + self.residual)


class Verdict(NamedTuple):
    status: Array  # unless a proof that `watch` asks for succeeds
    objective: Array
    residual: Array
    ceiling: Array  # the least that any check has found
    checks: Array  # so far
    next: Array  # the first iteration at which another check is worth its cost
    misses: Array  # checks at which the solver thought itself done, and was not
    rounds: Array
    stagnation: Stagnation  # from check to check
    excused: Array  # idle steps of an iteration that had stalled before this call
    watch: Watch
    best: Best | None

    @staticmethod
    def new(engine: Engine, state: State, target: Target) -> "Verdict":
        zero, never, best = 0 * target.tol, jnp.int32(-1), None
        if engine.iteration.keeps_best:

            def answer() -> tuple[Array, Array | None, Array | None]:
                report = engine.iteration.report(state._iterate, target)
                return report.x, report.multiplier, report.split

            best = Best(*zeros_like_result(answer), zero, zero, zero)  # the first check replaces it
        excused = none = jnp.int32(0)
        if (progress := engine.iteration.progress(state._iterate)) is not None:
            excused = select(progress.is_over(0), progress.stagnation.idle, 0)
        rest = Stagnation.new(zero.dtype), excused, Watch.new(engine, state, target), best
        return Verdict(
            jnp.int32(RUNNING), zero, zero, zero + far(zero), none, none, none, never, *rest
        )


def has_stalled(engine: Engine, state: State, verdict: Verdict, target: Target) -> Array:
    """The test of stagnation: on the iteration's own record of its progress, and on the checks'."""
    stalled = verdict.stagnation.expired(_PATIENCE)
    if (progress := engine.iteration.progress(state._iterate)) is not None:
        stalled |= progress.is_over(verdict.excused)
    return stalled & (target.tol > 0)


def verify(engine: Engine, state: State, before: Verdict, target: Target, last: Array) -> Verdict:
    report = engine.iteration.for_check(state._iterate, target)
    over, stalled = state.iteration >= last, has_stalled(engine, state, before, target)
    settled, peak = report.settled | over | stalled, jnp.fmax(before.watch.peak, report.size)
    reached = target._replace(origin=jnp.maximum(target.origin, peak))
    found = engine.form.measure(report, reached, settled)
    if report.may_hide_descent:  # one check may miss it, so what an earlier one found still counts
        refuted = (found.objective > before.ceiling) & (before.ceiling < far(peak))
        found = found._replace(residual=jnp.maximum(found.residual, refuted * 2 * target.tol))
    if report.least_residual is not None:
        found = found._replace(residual=jnp.maximum(found.residual, report.least_residual))
    rounds = state.iteration if state._clock is None else state._clock.rounds
    stagnation = before.stagnation.observe(found.objective, found.noise, found.distance)
    stagnation = choose(rounds != before.rounds, stagnation, before.stagnation)

    first = before.checks == 0
    finite = jnp.isfinite(found.objective) & jnp.isfinite(found.distance)
    at_start = first & (before.best is None)  # a later point may be the best
    never = stalled & (before.best is not None and ~jnp.isfinite(before.best.objective))
    broken = ~finite & (over | at_start | never) | (report.failure == Status.NON_FINITE)
    # With tol = 0 only a breakdown ends the run early.
    unstable = jnp.zeros((), bool)
    if engine.iteration.progress(state._iterate) is None:  # the others guard their steps
        unstable = before.watch.is_unstable(report, stagnation) & (over | broken | (target.tol > 0))
    met = finite & (found.residual <= target.tol) & (target.tol > 0)
    point = jax.eval_shape(engine.form.lifted_point, report.x, report.split)
    status = first_of(
        (has_empty_set(engine.form.lifted().regularizer, point), Status.INFEASIBLE),
        (met & settled & (report.failure == RUNNING), Status.CONVERGED),
        (
            (report.failure == Status.DIVERGED) & (found.infeasibility <= target.tol),
            Status.DIVERGED,
        ),
        (unstable, Status.STALLED),
        (report.failure == Status.INNER_FAILED, Status.INNER_FAILED),
        (broken, Status.NON_FINITE),
        (stalled, Status.STALLED),
        (over, Status.MAX_ITERS),
    )
    best = before.best
    if best is not None:
        figures = found.objective, found.residual, found.violation
        new = Best(report.x, report.multiplier, report.split, *figures)
        afresh = first | (status == Status.CONVERGED) | (target.tol == 0)
        best = choose(afresh | best.is_bettered_by(new, found.noise), new, best)
    misses = before.misses + (report.settled & (target.tol > 0)).astype(jnp.int32)
    watch = before.watch.after(engine, state, report, found, status, target.tol)
    early = select(before.checks < 2, jnp.fmax(watch.early, report.size), watch.early)
    return Verdict(
        status,
        found.objective,
        found.residual,
        select(found.ceiling < before.ceiling, found.ceiling, before.ceiling),
        before.checks + 1,
        state.iteration + jnp.minimum(jnp.maximum(misses, 1), _LONGEST_WAIT),
        misses,
        rounds,
        stagnation,
        before.excused,
        watch._replace(early=early, peak=peak),
        best,
    )
