"""Suspending the user's JAX settings (NaN checks, strict promotion, a mesh) in jadmm's code.

A solve meets inf and NaN in trial steps that it then rejects, broadcasts scalars, and places its
own arrays. Every context here is local to the thread and ends with the call.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")


@contextlib.contextmanager
def promotion(rank: str = "allow", dtype: str = "standard") -> Iterator[None]:
    with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
        yield


def precision(name: str | None) -> contextlib.AbstractContextManager:
    return jax.default_matmul_precision(name) if name else contextlib.nullcontext()


def _no_mesh() -> contextlib.AbstractContextManager:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:  # inside the user's `shard_map`, all is on one device
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # inside a trace
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


@contextlib.contextmanager
def relaxed() -> Iterator[tuple]:
    """A context, or decorator, that suspends those settings. It yields the user's `promotion`."""
    config: Any = jax.config  # its options are not declared as attributes
    theirs = config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        promotion(),
        _no_mesh(),
    ):
        yield theirs


def handed_back(result: T) -> T:
    """Move a result to the mesh of the user's `jax.set_mesh`, if any, so that they can use it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return result

    def move(leaf: jax.Array) -> jax.Array:
        if jax.typeof(leaf).sharding.mesh in (mesh, AbstractMesh((), ())):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))
        return jax.device_put(leaf, PartitionSpec())

    return jax.tree.map(move, result)
