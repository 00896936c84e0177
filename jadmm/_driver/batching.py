"""How `jax.vmap` takes the members of a batch on a CPU: in groups that fit its cache.

Within a group the members go side by side, by the code that an accelerator runs on a whole batch.
A solve proceeds in rounds of some iterations, and each round regroups the unfinished members, so
that a slow one holds up no others. Large members go one at a time. So do those that call LAPACK,
since two batched calls of it can wait for each other for ever.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend import core

from jadmm._driver.job import Job
from jadmm._driver.loop import Run
from jadmm._inputs.node import Function, PyTree, is_builtin
from jadmm._inputs.tracing.jaxprs import entries, equations, inner_jaxprs, opened
from jadmm._results.status import RUNNING

T = TypeVar("T")

# All were chosen on the batches benchmark.
_CACHED = 2**19  # entries, of a group's largest array
_FEWEST, _MOST = 16, 256  # members of a group
_ROUND = 16  # iterations
_SERIAL = {p.name for p in vars(lax.linalg).values() if isinstance(p, core.Primitive)}
_SERIAL |= {"pure_callback", "ffi_call"}  # which need not know how to take a batch


class _Group(NamedTuple):
    """A function of one member, run on a stack of `width` members."""

    width: int
    apply: Function

    @staticmethod
    def of(fn: Function, members: PyTree, count: int) -> "_Group":
        example = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), members)
        closed, results = jax.make_jaxpr(fn, return_shape=True)(example)

        def one(member: PyTree, constants: list[Array]) -> PyTree:
            found = jax.core.eval_jaxpr(opened(closed), constants, *jax.tree.leaves(member))
            return jax.tree.unflatten(jax.tree.structure(results), found)

        sizes = (entries(v) for eqn in equations(opened(closed)) for v in eqn.outvars)
        width = min(_CACHED // max(sizes, default=1), _MOST, count)
        if width >= _FEWEST and not (closed.effects or _is_serial(opened(closed))):
            evened = -(-count // -(-count // width))
            return _Group(evened, jax.vmap(lambda member: one(member, closed.consts)))

        def alone(stack: PyTree) -> PyTree:
            found = sequential_vmap(one)(jax.tree.map(lambda a: a[0], stack), closed.consts)
            return jax.tree.map(lambda a: a[None], found)

        return _Group(1, alone)


def _is_serial(jaxpr: core.Jaxpr) -> bool:
    """What has a batching rule of its own takes care of itself."""
    eqns = [eqn for eqn in jaxpr.eqns if eqn.primitive.name != "custom_vmap_call"]
    inner = (each for eqn in eqns for each in inner_jaxprs(eqn))
    return any(eqn.primitive.name in _SERIAL for eqn in eqns) or any(map(_is_serial, inner))


def _apart(args: T, batched: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """The batched leaves, and a function that puts one member's among the shared ones."""
    (leaves, tree), flags = jax.tree.flatten(args), jax.tree.leaves(batched)

    def joined(own: list[Array]) -> T:
        rest = iter(own)
        pairs = zip(leaves, flags, strict=True)
        return jax.tree.unflatten(tree, [next(rest) if flag else leaf for leaf, flag in pairs])

    return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag], joined


def _taken(tree: T, places: Array) -> T:
    return jax.tree.map(lambda a: a.at[places].get(mode="clip"), tree)


def _mapped(fn: Callable[[PyTree], T], members: PyTree, count: int) -> tuple[T, PyTree]:
    """`fn` of each member, and that all of it is batched. The last group repeats the last one."""
    width, apply = _Group.of(fn, members, count)
    places = lax.iota(jnp.int32, -(-count // width) * width).reshape(-1, width)
    found = lax.map(lambda some: apply(_taken(members, some)), places)
    found = jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:count], found)
    return found, jax.tree.map(lambda _: True, found)


def _is_left_to_jax(job: Job) -> bool:
    # A user's solver may close over members of the batch, which would not be taken apart.
    return jax.default_backend() != "cpu" or bool(job.execution.mesh) or not is_builtin(job.solver)


def in_groups(job: Job, work: Callable[..., T], *args: PyTree) -> T:
    """`work(*args)`, which must not be differentiated."""
    if _is_left_to_jax(job):
        return work(*args)
    call = custom_vmap(work)

    @call.def_vmap
    def _(count: int, batched: list, *args: PyTree) -> tuple[T, PyTree]:
        members, joined = _apart(list(args), batched)
        return _mapped(lambda own: work(*joined(own)), members, count)

    return call(*args)


def in_rounds(
    whole: Callable[[Job, Run], T],
    advance: Callable[[Job, Run, Array], Run],
    conclude: Callable[[Job, Run], T],
    job: Job,
    run: Run,
) -> T:
    """`whole(job, run)`, which is to `advance` by some iterations until the run ends, and then to
    `conclude`. It must not be differentiated.
    """
    if _is_left_to_jax(job):
        return whole(job, run)
    call = custom_vmap(whole)

    @call.def_vmap
    def _(count: int, batched: list, job: Job, run: Run) -> tuple[T, PyTree]:
        jobs, joined = _apart(job, batched[0])
        leaves, tree = jax.tree.flatten(run)
        pairs = zip(leaves, jax.tree.leaves(batched[1]), strict=True)
        runs = jax.tree.unflatten(
            tree, [a if is_own else lax.broadcast(a, [count]) for a, is_own in pairs]
        )
        example = jobs, runs, np.zeros(count, np.int32)
        width, apply = _Group.of(lambda own: advance(joined(own[0]), *own[1:]), example, count)
        lengths = jnp.full(width, _ROUND if width > 1 else jnp.iinfo(jnp.int32).max, jnp.int32)

        def one_round(runs: Run) -> Run:
            waiting = runs.verdict.status == RUNNING
            (queue,) = jnp.nonzero(waiting, size=count + width, fill_value=count)

            def group(number: Array, runs: Run) -> Run:
                places = lax.dynamic_slice_in_dim(queue, number * width, width)
                members = _taken((jobs, runs), jnp.where(places < count, places, places[0]))
                new = apply((*members, lengths))
                return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), runs, new)

            return lax.fori_loop(0, -(-jnp.count_nonzero(waiting) // width), group, runs)

        runs = lax.while_loop(lambda runs: (runs.verdict.status == RUNNING).any(), one_round, runs)
        return _mapped(lambda own: conclude(joined(own[0]), own[1]), (jobs, runs), count)

    return call(job, run)
