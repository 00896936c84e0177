"""Starting a state, and moving it by one iteration."""

from collections.abc import Callable
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jadmm._driver.job import Engine, Job
from jadmm._driver.resuming import resumed, worth_keeping
from jadmm._inputs.node import PyTree
from jadmm._linalg.loops import choose, when
from jadmm._results import naming
from jadmm._results.state import Clock, Kept, State
from jadmm._solvers.iteration import Active, Round
from jadmm._solvers.solver import hold_to
from jadmm.schedules import Schedule

T = TypeVar("T")


def new_state(job: Job, point: PyTree, key: Array | None) -> State:
    space = job.problem._space(point)
    with job.opened(space) as engine:
        x = space.pack(point)
        return State(space, engine.start(x), _new_clock(engine.schedule, engine.form.count, key), x)


def resumed_state(job: Job, state: State, key: Array | None) -> State:
    """Go on from a state. That of another solver or schedule serves as a warm start."""
    with job.opened(state._space) as engine:
        state = _rebuilt(engine, state)
        if key is None and state._clock is not None:
            key = state._clock.key
        clock = _new_clock(engine.schedule, engine.form.count, key)
        iterate = jax.eval_shape(engine.start, state._x)
        if _is_alike((iterate, clock), (state._iterate, state._clock)):
            return resumed(engine, state)
        x = worth_keeping(engine, state)
        return State(state._space, engine.start(x), clock, x)


def _rebuilt(engine: Engine, state: State) -> State:
    """The state with its solver's memory, if it was restored without and this is that solver."""
    kept, clock = state._iterate, state._clock
    if not isinstance(kept, Kept):
        return state
    iterate = engine.start(kept.x)
    if not (naming.is_documented(iterate) and _is_alike(Kept.of(iterate), kept)):
        return state
    iterate = naming.filled(iterate, naming.documented, naming.documented(kept))
    if clock is not None:  # the work of an open round was in the memory
        clock = clock._replace(waiting=jnp.ones_like(clock.waiting))
    # Nothing is known of the problem for which it was made, so it goes on as for a changed one.
    warm = engine.iteration.restarted(iterate, kept.x, jnp.ones((), bool))
    iterate = engine.iteration.resume(iterate) if warm is None else warm
    return state._replace(_iterate=iterate, _clock=clock)


def fitted(engine: Engine, state: State) -> State:
    """The state, ready for a step of this engine. That of another is refused."""
    state = _rebuilt(engine, state)
    key = None if state._clock is None else state._clock.key
    expected = jax.eval_shape(
        lambda x: (engine.start(x), _new_clock(engine.schedule, engine.form.count, key)),
        state._x,
    )
    keyless = key is None and engine.schedule is not None and engine.schedule.random
    if keyless or not _is_alike(expected, (state._iterate, state._clock)):
        raise ValueError(
            "state was made for another solver, schedule or problem shape: "
            "pass step the solver that init was given"
        )
    return state


def _is_alike(first: PyTree, second: PyTree) -> bool:
    def outline(tree: PyTree) -> tuple:
        leaves, treedef = jax.tree.flatten(tree)
        return treedef, [jnp.shape(leaf) for leaf in leaves]

    return outline(first) == outline(second)


def _new_clock(schedule: Schedule | None, count: int, key: Array | None) -> Clock | None:
    if schedule is None:
        return None
    key = key if schedule.random else None
    return Clock(schedule.init(count), key, jnp.ones(count + 1, bool), jnp.int32(0))


def entered(engine: Engine, state: State) -> State:
    """The state as this engine works on it."""
    return state._replace(_iterate=engine.iteration.entered(state._iterate))


def left(engine: Engine, state: State) -> State:
    return state._replace(_iterate=engine.iteration.left(state._iterate))


def is_handed_over(engine: Engine, state: State) -> Array | bool:
    """Whether the next step is one of another stage."""
    method = engine.iteration
    return method.stages > 1 and method.stage_due(state._iterate) != engine.form.execution.stage


def in_stage(stage: int, due: Array | bool, work: Callable[[Job, T], T], job: Job, value: T) -> T:
    """`work` in a later stage, if that is due. A batch holds one member's matrices at a time."""
    unrolled = job.execution.unrolled

    def if_due(due: Array | bool, job: Job, value: T) -> T:
        return when(due, lambda value: work(job.executed(stage=stage), value), value, unrolled)

    return (if_due if unrolled else sequential_vmap(if_due))(due, job, value)


def stepped(job: Job, state: State) -> State:
    """One iteration, of whichever stage the state is in."""

    def one(engine: Engine, state: State) -> State:
        return left(engine, advanced(engine, refreshed(engine, entered(engine, state))))

    def opened(job: Job, state: State) -> State:
        with job.opened(state._space) as engine:
            return one(engine, state)

    with job.opened(state._space) as engine:
        state = fitted(engine, state)._replace(_failed=jnp.zeros((), bool))
        due = engine.iteration.stage_due(state._iterate)
        state = when(due == 0, lambda state: one(engine, state), state, engine.unrolled)
    for stage in range(1, engine.iteration.stages):
        state = in_stage(stage, due == stage, opened, job, state)
    return state


def refreshed(engine: Engine, state: State) -> State:
    method, iteration = engine.iteration, state.iteration
    due = method.needs_refresh(state._iterate, iteration)
    iterate = when(due, lambda it: method.refresh(it, iteration), state._iterate, engine.unrolled)
    return state._replace(_iterate=iterate)


def advanced(engine: Engine, state: State) -> State:
    iteration = state.iteration + 1
    active, clock = _next_active(engine.schedule, state._clock, iteration)
    everyone = Active(jnp.ones((), bool), jnp.ones(engine.form.count, bool))
    iterate = engine.advance(state._iterate, active or everyone)
    return state._replace(_iterate=iterate, _clock=clock, iteration=iteration)


def _next_active(
    schedule: Schedule | None, clock: Clock | None, iteration: Array
) -> tuple[Active | None, Clock | None]:
    if clock is None or schedule is None:
        return None, None
    draw_key: Any  # None for a schedule that is not random, which ignores it
    key, draw_key = (None, None) if clock.key is None else jax.random.split(clock.key)
    mask, carried = schedule.draw(clock.state, draw_key, iteration, len(clock.waiting) - 1)
    rule = f"schedule.draw must return a mask of shape {clock.waiting.shape}, with x0 first"
    hold_to(chex.assert_shape, jnp.asarray(mask), clock.waiting.shape, rule)
    rule = "schedule.draw must keep the structure and shapes of its state"
    new, old = jax.tree.map(jnp.asarray, (carried, clock.state))
    hold_to(chex.assert_trees_all_equal_shapes, new, old, rule)
    first = iteration == 1
    mask = jnp.asarray(mask, bool) | first
    waiting = clock.waiting & ~mask
    closes = ~waiting.any()
    active = Active(
        mask[0], mask[1:], Round((mask & clock.waiting)[1:], clock.waiting.all(), closes)
    )
    rounds = clock.rounds + closes.astype(jnp.int32)
    return active, Clock(choose(first, clock.state, carried), key, waiting | closes, rounds)


def masks(schedule: Schedule, key: Array | None, count: int, iterations: int) -> Array:
    """The masks that a run with this key draws, one row per iteration."""

    def draw(clock: Clock | None, iteration: Array) -> tuple[Clock | None, Array]:
        active, clock = _next_active(schedule, clock, iteration)
        assert active is not None
        return clock, jnp.append(active.x0, active.blocks)

    numbers = jnp.arange(1, iterations + 1, dtype=jnp.int32)
    return jax.lax.scan(draw, _new_clock(schedule, count, key), numbers)[1]
