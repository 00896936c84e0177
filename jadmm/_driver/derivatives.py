"""Derivatives of a solve, by implicit differentiation, and of a step, by unrolling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jadmm._core.method import Report
from jadmm._core.solution import Solution
from jadmm._core.state import State
from jadmm._driver.job import Job
from jadmm._numerics.implicit import solve_linear
from jadmm._numerics.node import PyTree


def implicitly(
    solve: Callable[[Job, Any], tuple[Solution, Report]], job: Job, run: Any
) -> Solution:
    """`solve(job, run)`, with the derivatives that keep its answer stationary."""
    space = run.state._space

    def conditions(job: Job, space: Any, x: Array, multiplier: Any, step: Array) -> tuple:
        with job.opened(space) as engine:
            return engine.form.optimality(x, multiplier, step), engine.form.objective(x)

    # Values that the user's functions close over become arguments, to be differentiated too.
    shapes = []

    def noted(job: Job, run: Any) -> tuple[Solution, Report]:
        solution, report = solve(job, run)
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), report))
        return solution, report

    closed_solve, solve_values = jax.closure_convert(noted, job, run)
    like = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes[0])
    closed_conditions, values = jax.closure_convert(
        conditions, job, space, like.x, like.multiplier, like.step
    )

    @jax.custom_jvp
    def answer(parameters: tuple, rest: tuple) -> tuple[Solution, Report]:
        return closed_solve(parameters[0], rest[0], *rest[1])

    @answer.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        parameters, rest = primals
        solution, report = answer(parameters, rest)
        root, unravel = ravel_pytree((report.x, report.multiplier))

        def at(parameters: tuple, root: Array) -> tuple[Array, Array]:
            residuals, objective = closed_conditions(
                parameters[0], rest[0].state._space, *unravel(root), report.step, *parameters[1]
            )
            return ravel_pytree(residuals)[0], objective

        push = jax.jvp(lambda p: at(p, root)[0], (parameters,), (tangents[0],))[1]
        with jax.default_matmul_precision("highest"):
            shift = solve_linear(jax.linearize(lambda r: at(parameters, r)[0], root)[1], -push)
        gain = jax.jvp(lambda *both: at(*both)[1], (parameters, root), (tangents[0], shift))[1]
        x, multiplier = unravel(shift)
        unmoved, unmoved_report = jax.tree.map(_no_tangent, (solution, report))
        shown = rest[0].state._space.frozen
        return (solution, report), (
            unmoved._replace(_x=jax.jvp(shown, (report.x,), (x,))[1], objective=gain),
            unmoved_report._replace(x=x, multiplier=multiplier),
        )

    return answer((job, values), lax.stop_gradient((run, solve_values)))[0]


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


def _no_tangent(leaf: Array) -> PyTree:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)
