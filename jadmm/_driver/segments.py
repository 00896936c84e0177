"""Outside jit, a solve returns to Python now and then, so that Ctrl-C is heard."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._driver.job import Job
from jadmm._driver.loop import Run, conclude, run_until, settle
from jadmm._driver.progress import Bar, readings
from jadmm._inputs.tracing.compiled import compiled
from jadmm._results.solution import Solution
from jadmm._results.status import RUNNING, Status

Begin = Callable[[], tuple[Run, Array | None]]  # also gives the stage that is due
MOST_ITERATIONS = np.iinfo(np.int32).max
_SEGMENT_SECONDS = 0.25  # a wait that still feels prompt
_FIRST_SEGMENT_WORK = 3 * 10**7  # array entries, which a CPU reads well within that time
_LONGEST_FIRST_SEGMENT = 100  # iterations, in case the work was underestimated
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 10  # of the next segment, since one timing may mislead
_PADDING = 8  # iterations added to each, so that a segment of none can grow


def readable(job: Job, solution: Solution) -> Solution:
    """With the summary replicated. x and the state stay where their blocks are."""
    summary = job.replicated(solution._replace(_x=None, state=None))
    return summary._replace(_x=solution._x, state=solution.state)


@functools.partial(compiled, donated=1)
def _segment(job: Job, run: Run, length: Array) -> tuple[Run, Solution, Array, tuple]:
    """Of about `length` iterations; or, if that is negative, of as many as seem prompt."""
    with job.opened(run.state._space) as engine:
        first = min(_LONGEST_FIRST_SEGMENT, _FIRST_SEGMENT_WORK // engine.form.work)
        length, begun = jnp.where(length < 0, first, length), run.state.iteration
        run = run_until(engine, run, begun + jnp.minimum(length, MOST_ITERATIONS - begun))
        solution, report = conclude(engine, run)
        run, verdict = run._replace(state=solution.state), run.verdict
        stage = engine.iteration.stage_due(run.state._iterate)
        course = verdict.status, verdict.watch.is_open, stage, length
    # The state is returned once, inside the run: a second copy would double its memory.
    summary = readable(job, solution)._replace(state=None)
    # One array, since the host waits for each that it reads.
    return (
        run,
        summary,
        job.replicated(jnp.stack(list(map(jnp.int32, course)))),
        readings(run, report.residual),
    )


@compiled
def _settled(job: Job, run: Run) -> tuple[Run, Array]:
    with job.opened(run.state._space) as engine:
        run = settle(engine, run)
        run = run._replace(state=conclude(engine, run)[0].state)
    return run, job.replicated(run.verdict.status)


def in_segments(job: Job, begin: Begin, progress: bool) -> tuple[Solution, Status]:
    """Each stage is a program that is compiled only if the run reaches it."""
    run, stage = begin()
    bar, length, job = Bar(), -1, job.executed(stage=int(stage or 0))
    try:
        while True:
            began = time.perf_counter()
            if progress and length <= 0:  # the first segment of a stage
                bar.show_compiling(run.last - run.first)
            run, solution, course, shown = _segment(job, run, np.int32(length))
            status, doubtful, stage, length = np.asarray(course).tolist()
            if doubtful:
                run, found = _settled(job.executed(stage=0), run)
                status, solution = int(found), solution._replace(_status=found)
            if progress:
                bar.update(*shown)
            if status != RUNNING:
                return solution._replace(state=run.state), Status(status)
            if stage != job.execution.stage:
                job, length = job.executed(stage=stage), 0
            elif jax.process_count() == 1:  # processes must cut their runs alike, so not by a clock
                speedup = _SEGMENT_SECONDS / (time.perf_counter() - began)
                growth = min(max(speedup, _LEAST_GROWTH), _MOST_GROWTH)
                length = min(int((length + _PADDING) * growth), MOST_ITERATIONS)
    finally:
        bar.close()
