"""The derivatives of an answer of the interior point method, by its own linear system."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.batching import in_groups
from jadmm._driver.derivatives.sensitivity import enveloped
from jadmm._driver.job import Job
from jadmm._inputs.node import PyTree
from jadmm._linalg.hessian import Map
from jadmm._linalg.vectors import pieces
from jadmm._results.state import State
from jadmm._solvers.default.rows.active_set import ActiveSet
from jadmm._solvers.default.rows.interior import Interior

T = TypeVar("T")


def attach(job: Job, state: State, objective: Array) -> tuple[Array, Array, Array]:
    """The state's x and multiplier, and the objective, with their derivatives in the job's data."""
    fixed, now = lax.stop_gradient(job), state._iterate.memory.candidate
    with fixed.opened(state._space) as engine:
        if not engine.form.is_affine:
            assert isinstance(engine.iteration, Interior)
            memory = engine.iteration.rescaled(state._iterate.memory)
            state = state._replace(_iterate=state._iterate._replace(memory=memory))

    def at(job: Job, state: State, use: Callable[[ActiveSet], T]) -> T:
        with job.opened(state._space) as engine:
            assert isinstance(engine.iteration, Interior)
            return use(ActiveSet(engine.iteration.system, state._iterate.memory))

    def halves(v: Array) -> Sequence[Array]:
        return pieces(v, (now.x.size, now.y.size))

    def solved(job: Job, state: State, factor: PyTree, b: Array) -> Array:
        return jnp.concatenate(at(job, state, lambda active: active.solve(factor, *halves(b))))

    factor: PyTree = in_groups(
        job, lambda job, state: at(job, state, ActiveSet.factor), fixed, state
    )

    def solve(linearised: Map, b: Array) -> Array:
        return lax.custom_linear_solve(
            linearised,
            b,
            lambda _, b: in_groups(job, solved, fixed, state, factor, b),
            symmetric=True,
        )

    def conditions(root: Array) -> Array:
        return jnp.concatenate(at(job, state, lambda active: active.conditions(*halves(root))))

    def envelope(job: Job, point: tuple[State, Array, Array, Array]) -> Array:
        return at(job, point[0], lambda active: active.envelope(*point[1:]))

    root = jnp.concatenate([now.x, jnp.zeros_like(now.y)])
    x, change = halves(lax.custom_root(conditions, root, lambda _, same: same, solve))
    z, y, _ = at(job, state, lambda active: active.variables(x, change))
    with job.opened(state._space) as engine:
        assert isinstance(engine.iteration, Interior)
        answer, multiplier = engine.iteration.answer(x, z, y)
    return answer, multiplier, enveloped(envelope, job, (state, x, z, y), objective)
