"""Saving and restoring a `State` with Orbax. docs/checkpoints.md describes the format."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._core.extras import require
from jadmm._core.state import State

_FORMAT = 1


def save(directory: str | os.PathLike, state: State) -> None:
    """Write a checkpoint into `directory`. It needs the `checkpoint` extra.

    The previous checkpoint there is removed only once the new one is whole. With several
    processes, all of them must call this.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, like solution.state; got {type(state).__name__}")
    orbax, arrays = require("orbax.checkpoint", "checkpoint"), _named(state)
    about = {"format": _FORMAT, "outline": _outline(arrays), "variables": _variables(state)}
    stored = {name: _to_stored(a) for name, a in arrays.items() if a.size}
    with _manager(orbax, directory, create=True) as manager:
        items = orbax.args.Composite(
            about=orbax.args.JsonSave(about), arrays=orbax.args.StandardSave(stored)
        )
        manager.save((manager.latest_step() or 0) + 1, args=items)


def restore(directory: str | os.PathLike, like: State) -> State:
    """Read the newest whole checkpoint in `directory`. It needs the `checkpoint` extra.

    Args:
        directory: where `save` wrote.
        like: a state of the same problem shape, solver and schedule, such as `init` returns.
            It supplies what is code and not numbers.
    """
    if not isinstance(like, State):
        raise TypeError(f"like must be a State, such as init returns; got {type(like).__name__}")
    orbax, arrays = require("orbax.checkpoint", "checkpoint"), _named(like)
    if not Path(directory).is_dir():
        raise FileNotFoundError(f"directory {directory} does not exist")
    with _manager(orbax, directory, create=False) as manager:
        number = manager.latest_step()
        if number is None:
            raise FileNotFoundError(f"directory {directory} holds no whole checkpoint")

        def read(**item: Any) -> Any:
            return manager.restore(number, args=orbax.args.Composite(**item))[next(iter(item))]

        _require_fit(read(about=orbax.args.JsonRestore()), like)
        wanted = {name: _to_stored(a) for name, a in arrays.items() if a.size}
        stored = read(arrays=orbax.args.StandardRestore(wanted))
    leaves = (_from_stored(stored.get(name, a), a) for name, a in arrays.items())
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _manager(orbax: Any, directory: str | os.PathLike, create: bool) -> Any:
    options = orbax.CheckpointManagerOptions(
        max_to_keep=1,
        create=create,
        enable_async_checkpointing=False,
        cleanup_tmp_directories=create,
    )
    return orbax.CheckpointManager(Path(directory).resolve(), options=options)


def _named(state: State) -> dict[str, jax.Array]:
    leaves = jax.tree_util.tree_leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): a for path, a in leaves}


def _is_key(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _to_stored(array: jax.Array) -> jax.Array:
    return jax.random.key_data(array) if _is_key(array) else array


def _from_stored(stored: jax.Array, like: jax.Array) -> jax.Array:
    if _is_key(like):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    # Orbax commits arrays to a device, which would make the next solve compile again.
    return stored if like.committed else jnp.asarray(np.asarray(stored))


def _outline(arrays: dict[str, jax.Array]) -> dict[str, str]:
    return {name: f"{a.dtype}{list(a.shape)}" for name, a in arrays.items()}


def _variables(state: State) -> list[list[int]]:
    shown = jax.eval_shape(lambda state: state.xs, state)
    return [list(leaf.shape) for leaf in jax.tree.leaves(shown)]


def _require_fit(about: dict[str, Any], like: State) -> None:
    if about["format"] > _FORMAT:
        raise ValueError(
            f"the checkpoint has format {about['format']}, and this jadmm reads up to {_FORMAT}: "
            "upgrade jadmm"
        )
    if about["variables"] != _variables(like):
        raise ValueError(
            f"the checkpoint is of another problem shape: its xs has shapes {about['variables']}, "
            f"but that of like has {_variables(like)}"
        )
    saved, wanted = about["outline"], _outline(_named(like))
    if saved != wanted:
        name = min(n for n in saved.keys() | wanted.keys() if saved.get(n) != wanted.get(n))
        raise ValueError(
            "the checkpoint is of another problem shape, dtype, solver or schedule than like: "
            f"{name} is {saved.get(name, 'absent')} there and {wanted.get(name, 'absent')} in like"
        )
