"""Derivatives of a solve, by implicit differentiation, and of a step, by unrolling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.batching import in_groups
from jadmm._driver.derivatives import by_active_set
from jadmm._driver.derivatives.sensitivity import Conditions, Traits, attach
from jadmm._driver.derivatives.variables import grafted, moving_as
from jadmm._driver.job import Job
from jadmm._driver.loop import Run
from jadmm._inputs.node import PyTree
from jadmm._linalg.hessian import Map
from jadmm._linalg.matrices import Factor, with_least_shift
from jadmm._linalg.vectors import select
from jadmm._problems.form import Report
from jadmm._problems.local_form import LocalForm
from jadmm._results.solution import Solution
from jadmm._results.state import Space, State
from jadmm._solvers.default.rows.interior import Interior


def implicitly(
    solve: Callable[[Job, Run], tuple[Solution, Report]], job: Job, run: Run
) -> Solution:
    """`solve(job, run)`, with the derivatives that keep its answer stationary."""
    shapes, traits, methods = [], [], []

    def noted(job: Job, run: Run) -> tuple[Solution, tuple[Array, Array | None, Array]]:
        solution, report = solve(job, run)
        with job.opened(run.state._space) as engine:
            found = engine.form.lifted_point(report.x, report.split), report.multiplier, report.step
            methods.append(type(engine.iteration))
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found))
        return solution, found

    def saddle(job: Job, space: Space, x: Array, multiplier: Array | None) -> Array:
        with job.opened(space) as engine:
            h = engine.form.lifted().regularizer
            entry_steps = h.separable or (h.convex and h.weighted is not None)
            traits.append(Traits(h.absent, h.convex, h.separable, entry_steps, engine.form.work))
            return engine.form.lifted().saddle(x, multiplier)

    def nearest(job: Job, space: Space, v: Array, step: Array) -> tuple[Array, Array]:
        with job.opened(space) as engine:
            h = engine.form.lifted().regularizer
            point = h.stepped(v, step, as_given=True) if step.ndim else h.prox(v, step)
            return point, h.value(point)

    # Values that the user's functions close over become arguments, to be differentiated too.
    closed_solve, in_solve = jax.closure_convert(noted, job, run)
    point, multiplier, _ = shapes[0]
    shared = (job, run.state._space)
    closed_saddle, in_saddle = jax.closure_convert(saddle, *shared, *_zeros((point, multiplier)))
    step = point if traits[0].entry_steps else point.update(shape=())
    closed_nearest, in_nearest = jax.closure_convert(nearest, *shared, *_zeros((point, step)))
    conditions = Conditions(
        lambda given, x, multiplier: closed_saddle(*given[0], x, multiplier, *given[1]),
        lambda given, v, step: closed_nearest(*given[0], v, step, *given[2]),
        traits[0],
    )

    @jax.custom_jvp
    def answer(given: tuple, inputs: tuple) -> Solution:
        return closed_solve(*inputs)[0]

    def apart(work: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return in_groups(job, work, *lax.stop_gradient(args))

    def attached(given: tuple, inputs: tuple) -> Solution:
        solution, (point, y, step) = closed_solve(*lax.stop_gradient(inputs))
        job, state = inputs[0], solution.state
        size = len(state._x)  # a lifted point goes on past x
        with jax.default_matmul_precision("highest"):
            if methods[0] is Interior:
                x, y, objective = by_active_set.attach(job, state, solution.objective)
            else:
                resolvent = _resolvent(*lax.stop_gradient((job, state._space, point)))
                x, y, objective = attach(
                    conditions, given, point, y, solution.objective, step, apart, resolvent
                )
        x = moving_as(point[:size], x[:size])
        with job.opened(state._space) as engine:
            state = state._replace(_iterate=grafted(state._iterate, engine.form.variables(x, y)))
        return solution._replace(_x=state._space.frozen(x), objective=objective, state=state)

    answer.defjvp(lambda primals, tangents: jax.jvp(attached, primals, tangents))
    return answer((shared, in_saddle, in_nearest), (job, run, *in_solve))


def _resolvent(job: Job, space: Space, x: Array) -> Callable[[Array], Map] | None:
    """By the factorisation of Newton's method, for blocks without terms."""
    with job.opened(space) as engine:
        pattern = engine.form.pattern
    if pattern is None or pattern.order > job.execution.room:
        return None

    def factored(job: Job, space: Space, x: Array, added: Array) -> Factor:
        with job.opened(space) as engine:
            assert isinstance(engine.form, LocalForm)
            matrix = engine.form.hessian(x).plus_diagonal(added)
        sizes = select(matrix.diagonal != 0, abs(matrix.diagonal), 1)
        return with_least_shift(
            lambda shift: matrix.plus_diagonal(shift * sizes).factor(), lambda f: f.ok, x
        )

    def resolvent(added: Array) -> Map:
        factor = in_groups(job, factored, job, space, x, added)
        return lambda b: in_groups(job, lambda factor, b: factor.solve(b), factor, b)

    return resolvent


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def by_unrolling(step: Callable[[Job, State], State], job: Job, state: State) -> State:
    """`step(job, state)`, which turns to loops of fixed length only when it is differentiated."""

    def unrolled(job: Job, state: State) -> State:
        return step(job.executed(unrolled=True), state)

    closed, values = jax.closure_convert(lambda *args: step(*args), job, state)
    if values:  # closed-over values cannot be followed into a later trace
        return unrolled(job, state)
    fast = jax.custom_jvp(closed)
    fast.defjvp(lambda primals, tangents: jax.jvp(unrolled, primals, tangents))
    return fast(job, state)
