"""`solve`, `init` and `step`."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from jadmm._driver import derivatives, stepping
from jadmm._driver.batching import in_groups, in_rounds
from jadmm._driver.complaint import complaint
from jadmm._driver.job import Engine, Job, is_random, prepare
from jadmm._driver.loop import Run, conclude, run_until, settle
from jadmm._driver.memory import require_room_for_history
from jadmm._driver.progress import Bar, readings
from jadmm._driver.segments import MOST_ITERATIONS, in_segments, readable
from jadmm._inputs import arguments, modes
from jadmm._inputs.node import PyTree, is_traced
from jadmm._inputs.tracing.compiled import compiled
from jadmm._inputs.tracing.reverse_only import refusing_derivatives
from jadmm._linalg.loops import when
from jadmm._problems.form import Report
from jadmm._problems.problem import Problem
from jadmm._results.solution import Solution
from jadmm._results.state import State
from jadmm._results.status import RUNNING, Status
from jadmm._solvers.solver import Solver


def solve(
    problem: Problem,
    start: PyTree | State,
    solver: Solver | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iters: int = 10_000,
    key: Array | None = None,
    history: bool | int = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    precision: str | None = "highest",
) -> Solution:
    """Find a stationary point, and verify it.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. Outside them, a solve that did not
    converge gives a `RuntimeWarning` with the cause and the remedy.

    Args:
        problem: a `Composite`, `Consensus`, `Sharing` or `Constrained`.
        start: a point, whose dtype the run takes, or a `State` to resume.
        solver: a `Solver`; `Accelerated()` if None.
        tol: the relative residual to reach: by default 1e-8 in float64 and 1e-5 in float32,
            or 1e-6 and 1e-4 with terms or a limit. With 0, exactly `max_iters` iterations run.
        max_iters: the most iterations of this call.
        key: needed by a random schedule, unless the state carries one.
        history: True records every iteration, and n every n-th.
        progress: show a progress bar.
        mesh: devices to spread the blocks over. Data that is already sharded needs none.
        precision: of matrix products, those in your functions too: "highest", "high" or
            "default". None leaves JAX's setting in force.

    Examples:
        >>> import jax.numpy as jnp, jadmm
        >>> problem = jadmm.Consensus(lambda x, a: (x - a) ** 2, jnp.array([1.0, 2.0, 6.0]))
        >>> solution = jadmm.solve(problem, 0.0)
        >>> solution.converged, round(float(solution.x), 4)
        (True, 3.0)
    """
    with modes.relaxed() as promotion:
        job, start, key, dtype = prepare(problem, start, solver, key, mesh, precision, promotion)
        job = job.executed(fixed_problem=True)
        tol = problem._default_tol(dtype) if tol is None else tol
        limits, rows = _limits(tol, max_iters, history, dtype)
        traced = is_traced((job, start, key, limits))
        begin = partial(_begin, job, start, key, limits, rows=rows, traced=traced)
        begun = [begin()]  # to be handed over, since it holds several copies of x
        if traced or is_traced(begun):  # inside jit, even constants give a traced run
            solution = _traced_solve(job, begun[0][0], progress=bool(progress))
        else:
            solution, status = in_segments(job, begun.pop, bool(progress))
            if not (status == Status.CONVERGED or (tol == 0 and status == Status.MAX_ITERS)):
                text = complaint(problem, job, begin, solution)
                warnings.warn(text, RuntimeWarning, stacklevel=2)
    return modes.handed_back(solution)


def init(
    problem: Problem,
    start: PyTree,
    solver: Solver | None = None,
    *,
    key: Array | None = None,
    mesh: Mesh | None = None,
    precision: str | None = "highest",
) -> State:
    """The state before the first iteration. The arguments are those of `solve`."""
    with modes.relaxed() as promotion:
        state = _init(*prepare(problem, start, solver, key, mesh, precision, promotion, True)[:3])
    return modes.handed_back(state)


def step(
    problem: Problem,
    state: State,
    solver: Solver | None = None,
    *,
    mesh: Mesh | None = None,
    precision: str | None = "highest",
) -> State:
    """One iteration, for a loop of your own. Pass the solver that `init` was given.

    Examples:
        >>> import jax.numpy as jnp, jadmm
        >>> problem = jadmm.Consensus(lambda x, a: (x - a) ** 2, jnp.array([1.0, 5.0]))
        >>> solver = jadmm.Exact(rho=4.0, lipschitz=2.0)
        >>> state = jadmm.step(problem, jadmm.init(problem, 0.0, solver), solver)
        >>> float(state.x0)
        1.5
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init, step or solve, got {type(state).__name__}")
    with modes.relaxed() as promotion:
        # A state without the key that the schedule needs is refused in `_step`, as a misfit.
        keyless = state._clock is None or state._clock.key is None
        key = (
            jax.random.key(0)
            if keyless and isinstance(solver, Solver) and is_random(solver)
            else None
        )
        state = _step(*prepare(problem, state, solver, key, mesh, precision, promotion)[:2])
    return modes.handed_back(state)


def _limits(
    tol: ArrayLike, max_iters: int, history: bool | int, dtype: np.dtype
) -> tuple[tuple, int | None]:
    """The traced (tol, max_iters, stride of the history), and how many rows the history has."""
    if not (isinstance(tol, float) and 0 <= tol < np.inf):
        tol = arguments.nonnegative(tol, "tol")
    if np.ndim(tol):
        raise ValueError(f"tol must be a scalar, got shape {np.shape(tol)}")
    every = arguments.whole_number(
        int(history) if history in (True, False) else history, "history", 0
    )
    if every or not is_traced(max_iters):
        max_iters = min(arguments.whole_number(max_iters, "max_iters", 0), MOST_ITERATIONS)
    rows = max_iters // every if every else None
    require_room_for_history(rows or 0, dtype)
    return (_cast(tol, dtype), _cast(max_iters, np.int32), np.int32(every)), rows


def _cast(value: ArrayLike, dtype: DTypeLike) -> Array | np.ndarray:
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def _guarded(job: Job, start: PyTree) -> tuple[Job, PyTree]:
    return refusing_derivatives((job, start)) if job.is_reverse_only else (job, start)


def _first_state(job: Job, start: PyTree | State, key: Array | None) -> State:
    job, start = _guarded(job, start)
    make = stepping.resumed_state if isinstance(start, State) else stepping.new_state
    return make(job, start, key)


_init = compiled(_first_state)


@compiled
def _step(job: Job, state: State) -> State:
    return derivatives.by_unrolling(stepping.stepped, *_guarded(job, state))


@compiled
def _begin(
    job: Job,
    start: PyTree | State,
    key: Array | None,
    limits: tuple[Array, Array, Array],
    rows: int | None,
    traced: bool,
) -> tuple[Run, Array | None]:
    """Also the stage that is due, if there is a choice."""

    def begun(job: Job, start: PyTree | State, key: Array | None, limits: tuple) -> tuple:
        state, (tol, max_iters, every) = _first_state(job, start, key), limits
        with job.opened(state._space) as engine:
            method = engine.iteration
            stage = method.stage_due(state._iterate) if method.stages > 1 else None
            return Run.new(engine, state, tol, max_iters, every, rows), job.replicated(stage)

    if not traced:
        return begun(job, start, key, limits)
    job, start = _guarded(job, start)  # before the derivatives are cut off
    return in_groups(job, begun, *lax.stop_gradient((job, start, key, limits)))


@compiled
def _traced_solve(job: Job, run: Run, progress: bool) -> Solution:
    bar = Bar()

    def stage(job: Job, run: Run, pause: Array | None = None) -> Run:
        with job.opened(run.state._space) as engine:

            def observe(run: Run) -> None:
                report = engine.iteration.report(run.state._iterate, run.target)
                bar.update_from_trace(*readings(run, report.residual))

            return run_until(engine, run, pause, observe if progress else None)

    def until_doubt(job: Job, engine: Engine, run: Run, pause: Array | None = None) -> Run:
        run = stage(job, run, pause)
        for later in range(1, engine.iteration.stages):
            due = engine.iteration.stage_due(run.state._iterate) == later
            due &= (run.verdict.status == RUNNING) & ~run.verdict.watch.is_open
            run = stepping.in_stage(later, due, stage, job, run)
        return when(run.verdict.watch.is_open, partial(settle, engine), run)

    def whole(job: Job, run: Run) -> tuple[Solution, Report]:
        with job.opened(run.state._space) as engine:
            run = lax.while_loop(
                lambda run: run.verdict.status == RUNNING, partial(until_doubt, job, engine), run
            )
            return conclude(engine, run)

    def advance(job: Job, run: Run, length: Array) -> Run:
        begun = run.state.iteration
        with job.opened(run.state._space) as engine:
            return until_doubt(job, engine, run, begun + jnp.minimum(length, run.last - begun))

    def concluded(job: Job, run: Run) -> tuple[Solution, Report]:
        with job.opened(run.state._space) as engine:
            return conclude(engine, run)

    apart = partial(in_rounds, whole, advance, concluded)
    return readable(job, derivatives.implicitly(whole if progress else apart, job, run))
