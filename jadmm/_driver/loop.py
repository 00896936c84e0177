"""The one loop: chunks of iterations, with the expensive work and the pauses between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.divergence import proved
from jadmm._driver.job import Engine
from jadmm._driver.resuming import has_failed
from jadmm._driver.stepping import advanced, entered, is_handed_over, left, refreshed
from jadmm._driver.termination import Verdict, has_stalled, verify
from jadmm._linalg.loops import repeat, when
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._results.solution import History, Record, Solution
from jadmm._results.state import State
from jadmm._results.status import RUNNING
from jadmm._solvers.iteration import PARTIAL_CHECK_INTERVAL


class Run(NamedTuple):
    state: State
    verdict: Verdict
    target: Target
    first: Array  # the iteration at which this call began
    last: Array
    every: Array
    records: Record | None

    @staticmethod
    def new(
        engine: Engine, state: State, tol: Array, max_iters: Array, every: Array, rows: int | None
    ) -> "Run":
        first = state.iteration
        last = first + jnp.minimum(max_iters, jnp.iinfo(jnp.int32).max - first)
        empty = jnp.full(rows or 0, jnp.nan, tol.dtype)
        records = None if rows is None else Record(empty, empty, empty, empty)
        target = Target.new(tol, state._origin)
        target = target._replace(
            origin=jnp.fmax(target.origin, jnp.minimum(jnp.abs(state._x).max(), 1))
        )
        return Run(state, Verdict.new(engine, state, target), target, first, last, every, records)


def run_until(
    engine: Engine,
    run: Run,
    pause: Array | None,
    observe: Callable[[Run], None] | None = None,
) -> Run:
    """Iterate until there is a verdict, the stage ends, or a chunk ends past `pause`.

    It also returns when a proof is wanted, for the caller to `settle`.
    """

    @jax.named_scope("iteration")
    def iteration(run: Run) -> Run:
        return _recorded(engine, run._replace(state=advanced(engine, run.state)))

    def is_paused(run: Run) -> Array | bool:
        return pause is not None and run.state.iteration > pause

    def is_interrupted(run: Run) -> Array | bool:
        stale = engine.iteration.needs_refresh(run.state._iterate, run.state.iteration)
        return stale | is_handed_over(engine, run.state) | is_paused(run)

    def may_step(run: Run) -> Array:
        # A chunk ends once something is due, so that expensive work stays out of it.
        return ~(_is_check_due(engine, run) | is_interrupted(run))

    def slot(run: Run, _: None) -> tuple[Run, None]:
        return when(may_step(run), iteration, run), None

    @jax.named_scope("check")
    def check(run: Run) -> Run:
        iterate = engine.iteration.before_check(run.state._iterate, run.state.iteration, run.target)
        run = run._replace(state=run.state._replace(_iterate=iterate))
        verdict = verify(engine, run.state, run.verdict, run.target, run.last)
        return run._replace(verdict=verdict)

    def chunk(run: Run) -> Run:
        run = run._replace(state=refreshed(engine, run.state))
        length, first = engine.iteration.chunk, run.state.iteration
        if engine.schedule is not None:
            run, _ = lax.scan(slot, run, length=length)
            due = _is_check_due(engine, run)
        elif observe is None and is_interrupted(run) is False:
            # Only a check can end it early, so the test for one need not be traced again.
            run = repeat(may_step, iteration, run, length + 1)
            due = run.state.iteration - first <= length
        else:  # one test an iteration, where a branch in a scan takes two
            run = repeat(may_step, iteration, run, length)
            due = _is_check_due(engine, run)
        run = when(due, check, run)
        if observe is not None:
            observe(run)
        return run

    def goes_on(run: Run) -> Array:
        paused = is_paused(run) | run.verdict.watch.is_open
        return (run.verdict.status == RUNNING) & ~(paused | is_handed_over(engine, run.state))

    run = lax.while_loop(goes_on, chunk, run._replace(state=entered(engine, run.state)))
    return run._replace(state=left(engine, run.state))


def settle(engine: Engine, run: Run) -> Run:
    verdict = run.verdict
    state, watch, status = proved(
        engine, run.state, verdict.watch, verdict.status, verdict.objective, run.target
    )
    return run._replace(state=state, verdict=verdict._replace(watch=watch, status=status))


def _is_check_due(engine: Engine, run: Run) -> Array:
    state = run.state
    wanted = engine.iteration.wants_check(state._iterate, state.iteration, run.target)
    if (extent := engine.iteration.extent(state._iterate)) is not None:
        wanted |= (extent > run.verdict.watch.alarm) & (run.target.tol > 0)
    if engine.iteration.progress(state._iterate) is not None:
        wanted |= has_stalled(engine, state, run.verdict, run.target)
    # In the middle of a round nothing may have changed since the last check.
    if state._clock is not None:
        wanted &= (state._clock.rounds != run.verdict.rounds) | (
            state.iteration % PARTIAL_CHECK_INTERVAL == 0
        )
    return (state.iteration >= run.last) | (wanted & (state.iteration >= run.verdict.next))


def _recorded(engine: Engine, run: Run) -> Run:
    if run.records is None or len(run.records.objective) == 0:
        return run
    done = run.state.iteration - run.first

    def write(records: Record) -> Record:
        row = engine.iteration.record(run.state._iterate)
        return jax.tree.map(lambda all_, one: all_.at[done // run.every - 1].set(one), records, row)

    return run._replace(records=when(done % run.every == 0, write, run.records))


def conclude(engine: Engine, run: Run) -> tuple[Solution, Report]:
    state, history = run.state, None
    report = engine.iteration.report(state._iterate, run.target)
    objective, residual = run.verdict.objective, run.verdict.residual
    if (best := run.verdict.best) is not None:
        report = report._replace(x=best.x, multiplier=best.multiplier, split=best.split)
        objective, residual = best.objective, best.residual
    state = state._replace(_failed=has_failed(run.verdict.status, run.verdict.residual))
    if run.records is not None:
        rows = lax.iota(jnp.int32, len(run.records.objective))
        history = History(run.records, run.first + (rows + 1) * run.every)
    return Solution(
        _x=engine.form.answer(report.x),
        _status=run.verdict.status,
        objective=objective,
        residual=residual,
        iterations=state.iteration - run.first,
        rho=report.rho,
        lipschitz=report.lipschitz,
        _names=engine.iteration.names,
        _ran=jnp.int32(engine.iteration.ran(state._iterate)),
        certificate=engine.iteration.certificate(state._iterate),
        history=history,
        state=state,
    ), report
