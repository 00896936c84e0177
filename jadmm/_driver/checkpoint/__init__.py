"""`save` and `restore`. docs/checkpoints.md describes the format."""

import os
import threading
import warnings
from pathlib import Path
from types import ModuleType

import jax

from jadmm._driver.checkpoint import contents, digests, folder, format_1, storage
from jadmm._inputs.extras import require
from jadmm._results.state import State

# Orbax keeps its barriers for the whole process, and a save prunes what a restore reads.
_lock = threading.RLock()


def save(directory: str | os.PathLike, state: State) -> None:
    """Add a checkpoint to `directory`, a path and not a URL. It needs the `checkpoint` extra.

    Once it has been read back, jadmm's own checkpoints there are removed, apart from the newest
    three. Nothing else is touched. With several processes, all of them must call this.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, like solution.state; got {type(state).__name__}")
    orbax, path = require("orbax.checkpoint", "checkpoint"), folder.writable(directory)
    arrays = contents.arrays_of(state)
    about = digests.signed(contents.about(state, arrays), arrays)
    with _lock:
        step, leads = folder.next_step(path), jax.process_index() == 0
        storage.write(orbax, step, about, arrays)
        try:
            _read(orbax, step, state)
        except storage.Damaged as error:
            if leads:
                folder.remove(step)
            raise OSError(
                f"the checkpoint written to directory {directory} cannot be read back, "
                "so it was discarded and the earlier ones were kept"
            ) from error
        if leads:
            folder.prune(path)


def _read(orbax: ModuleType, step: Path, like: State) -> dict[str, jax.Array]:
    about = storage.read_about(step)
    digests.require_whole_record(about)
    if about["format"] == 1:
        old = format_1.Migration(about)
        return old.converted(
            storage.read(orbax, step, contents.wanted(old.about, like), old.sources)
        )
    wanted = contents.wanted(about, like)
    arrays = storage.read(orbax, step, wanted, {name: name for name in wanted})
    digests.require_whole_arrays(about, arrays)
    return arrays


def restore(directory: str | os.PathLike, like: State) -> State:
    """Read the newest whole checkpoint in `directory`. It needs the `checkpoint` extra.

    Passing over a damaged one gives a `RuntimeWarning`.

    Args:
        directory: where `save` wrote.
        like: a state of the same variables, solver and schedule, such as `init` returns.
            It supplies what is code and not numbers.
    """
    if not isinstance(like, State):
        raise TypeError(f"like must be a State, such as init returns; got {type(like).__name__}")
    orbax, path = require("orbax.checkpoint", "checkpoint"), folder.local(directory)
    if not path.is_dir():
        raise FileNotFoundError(f"directory {directory} does not exist")
    damaged, cause = [], None
    with _lock:
        for step in folder.steps(path):
            try:
                arrays = _read(orbax, step, like)
            except storage.Damaged as error:
                damaged.append(step.name)
                cause = cause or error
                continue
            if damaged:
                message = f"jadmm cannot read {', '.join(damaged)} in {directory}"
                warnings.warn(f"{message}, and opened the older {step.name}", RuntimeWarning, 2)
            return contents.state_of(arrays, like)
    seen = f" (damaged: {', '.join(damaged)})" if damaged else ""
    raise FileNotFoundError(f"directory {directory} holds no whole checkpoint{seen}") from cause
