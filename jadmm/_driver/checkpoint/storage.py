"""One step on disk: a JSON record and named arrays, which Orbax writes all or not at all."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

About: TypeAlias = dict[str, Any]  # the JSON record of a step; docs/checkpoints.md has its keys
# All that Orbax puts at the top of a step, in either format.
ENTRIES = ("arrays", "_CHECKPOINT_METADATA", "commit_success.txt", "about")
_RECORD_KEYS = {"format", "outline", "variables"}  # every format has these


class Damaged(Exception):
    """The files of a step are missing or unreadable, or are not jadmm's."""


def write(orbax: ModuleType, step: Path, about: About, arrays: dict[str, Array]) -> None:
    stored = {name: plain(a) for name, a in arrays.items() if a.size}  # Orbax refuses empty ones
    items = orbax.args.Composite(
        about=orbax.args.JsonSave(about), arrays=orbax.args.StandardSave(stored)
    )
    with orbax.Checkpointer(orbax.CompositeCheckpointHandler()) as checkpointer:
        checkpointer.save(step, args=items)


def read_about(step: Path) -> About:
    try:
        about = json.loads((step / "about" / "metadata").read_bytes())
    except (OSError, ValueError) as error:
        raise Damaged(f"{step} has no readable record") from error
    if not (isinstance(about, dict) and about.keys() >= _RECORD_KEYS):
        raise Damaged(f"the record of {step} is not jadmm's")
    return about


def read(
    orbax: ModuleType, step: Path, wanted: dict[str, Array], sources: dict[str, str]
) -> dict[str, Array]:
    """Arrays shaped and placed like `wanted`, each stored under its name in `sources`."""
    targets = {sources[name]: plain(a) for name, a in wanted.items() if a.size}
    placement = orbax.checkpoint_utils.construct_restore_args(targets)
    args = orbax.args.PyTreeRestore(targets, placement, partial_restore=True)
    try:
        reader = orbax.Checkpointer(orbax.PyTreeCheckpointHandler())
        with _merged(step / "arrays") as arrays, reader:
            stored = reader.restore(arrays, args=args)
    except Exception as error:  # Orbax and TensorStore report a lost file in many ways
        raise Damaged(f"the arrays of {step} cannot be read") from error
    return {name: _as_like(stored[sources[name]], a) if a.size else a for name, a in wanted.items()}


@contextlib.contextmanager
def _merged(arrays: Path) -> Iterator[Path]:
    """The folder itself or, if Orbax has left it without an index, a copy that has one.

    Orbax finds each process's share by a glob, which fails under a name like `run[1]`.
    """
    shares = list(arrays.glob("ocdbt.process_*"))
    if (arrays / "manifest.ocdbt").exists() or len(shares) != 1 or jax.process_count() > 1:
        yield arrays
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "arrays")
        shutil.copytree(arrays, copy, ignore=shutil.ignore_patterns(shares[0].name))
        yield shutil.copytree(shares[0], copy, dirs_exist_ok=True)


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def plain(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array


def _as_like(stored: Array, like: Array) -> Array:
    # Orbax commits arrays to a device, which would make the next solve compile again.
    if not getattr(plain(like), "committed", False):
        stored = jnp.asarray(np.asarray(stored))
    if _is_key(like):
        return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
    return stored
