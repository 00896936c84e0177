"""JAX's strict modes are for the user's code, so ours runs outside them.

A solve meets inf and NaN in trial steps that it then refuses, broadcasts scalars, and places its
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


def current_promotion() -> tuple:
    config: Any = jax.config
    return config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion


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
    """Also a decorator. It yields the user's rules of promotion, for tracing their functions."""
    theirs = current_promotion()
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        promotion(),
        _no_mesh(),
    ):
        yield theirs


def handed_back(result: T) -> T:
    """Inside `jax.set_mesh`, the user can compute only with arrays of that mesh."""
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
