"""Deciding whether a run is over, from a fresh evaluation at the point it would return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._driver.divergence import Watch
from jadmm._driver.job import Engine
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import far, norm
from jadmm._problems.residual import Measure, Target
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
    found: Measure

    def or_else(self, new: "Best") -> "Best":
        """By the exact penalty function objective + 2‖y‖·violation, with the larger y."""
        assert self.multiplier is not None and new.multiplier is not None
        price = 2 * jnp.fmax(norm(self.multiplier), norm(new.multiplier))
        change = new.found.objective - self.found.objective
        change += price * (new.found.violation - self.found.violation)
        return choose((change <= new.found.noise) | ~jnp.isfinite(self.found.distance), new, self)


class Verdict(NamedTuple):
    status: Array  # unless a proof that `watch` asks for succeeds
    objective: Array
    residual: Array
    ceiling: Array  # the least that any check has found
    iteration: Array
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
            report = engine.iteration.report(state._iterate, target)
            best = Best(report.x, report.multiplier, report.split, Measure.blank(zero))
        excused = 0 * never
        if (progress := engine.iteration.progress(state._iterate)) is not None:
            excused = jnp.where(progress.is_over(0), progress.stagnation.idle, 0)
        rest = Stagnation.new(zero.dtype), excused, Watch.new(engine, state, target), best
        return Verdict(
            jnp.int32(RUNNING), zero, zero, zero + far(zero), never, 0 * never, never, *rest
        )

    @property
    def next(self) -> Array:
        """The first iteration at which another check is worth its cost."""
        return self.iteration + jnp.clip(self.misses, 1, _LONGEST_WAIT)


def has_stalled(engine: Engine, state: State, verdict: Verdict, target: Target) -> Array:
    """The test of stagnation: on the iteration's own record of its progress, and on the checks'."""
    stalled = verdict.stagnation.expired(_PATIENCE)
    if (progress := engine.iteration.progress(state._iterate)) is not None:
        stalled |= progress.is_over(verdict.excused)
    return stalled & (target.tol > 0)


def verify(engine: Engine, state: State, before: Verdict, target: Target, last: Array) -> Verdict:
    report = engine.iteration.report(state._iterate, target)
    over, stalled = state.iteration >= last, has_stalled(engine, state, before, target)
    settled, peak = report.settled | over | stalled, jnp.fmax(before.watch.peak, report.size)
    reached = target._replace(origin=jnp.maximum(target.origin, peak))
    found = engine.form.measure(report._replace(final=over | stalled), reached, settled)
    # Hidden descent may be missed at one check of many, so what an earlier one found still counts.
    refuted = (found.objective > before.ceiling) & (before.ceiling < far(peak))
    found = found._replace(residual=jnp.maximum(found.residual, refuted * 2 * target.tol))
    rounds = state.iteration if state._clock is None else state._clock.rounds
    stagnation = before.stagnation.observe(found.objective, found.noise, found.distance)
    stagnation = choose(rounds != before.rounds, stagnation, before.stagnation)

    finite = jnp.isfinite(found.objective) & jnp.isfinite(found.distance)
    at_start = (before.iteration < 0) & (before.best is None)  # a later point may be the best
    never = stalled & (before.best is not None and ~jnp.isfinite(before.best.found.objective))
    broken = ~finite & (over | at_start | never) | (report.failure == Status.NON_FINITE)
    # With tol = 0 only a breakdown ends the run early.
    unstable = before.watch.is_unstable(report, stagnation) & (over | broken | (target.tol > 0))
    unstable &= engine.iteration.progress(state._iterate) is None  # the others guard their steps
    met = finite & (found.residual <= target.tol) & (target.tol > 0)
    status = first_of(
        (met & settled & (report.failure == RUNNING), Status.CONVERGED),
        (unstable, Status.STALLED),
        (report.failure == Status.INNER_FAILED, Status.INNER_FAILED),
        (broken, Status.NON_FINITE),
        (stalled, Status.STALLED),
        (over, Status.MAX_ITERS),
    )
    best = before.best
    if best is not None:
        new = Best(report.x, report.multiplier, report.split, found)
        afresh = (before.iteration < 0) | (status == Status.CONVERGED) | (target.tol == 0)
        best = choose(afresh, new, best.or_else(new))
    return Verdict(
        status,
        found.objective,
        found.residual,
        jnp.fmin(before.ceiling, found.ceiling),
        state.iteration,
        before.misses + (report.settled & (target.tol > 0)).astype(jnp.int32),
        rounds,
        stagnation,
        before.excused,
        before.watch.after(engine, state, report, found, status, target, before.stagnation.seen),
        best,
    )
