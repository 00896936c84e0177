"""Which steps of a directory are jadmm's, what the next is called, and which may be removed.

Steps are called `jadmm-<n>`, so that they never pass for those of another Orbax run in the same
directory, or the reverse. Format 1 used the bare number.
"""

import os
import re
import shutil
from pathlib import Path

from jadmm._driver.checkpoint import storage

# After a fall back past a torn step, the next save must still leave an older whole one.
_KEPT = 3
_STEP = re.compile(r"(jadmm-)?([0-9]+)")
_UNFINISHED = re.compile(r"jadmm-[0-9]+\.orbax-checkpoint-tmp(-[0-9]+)?")
_TAKEN = re.compile(r"jadmm-([0-9]+)(\..*)?")
# pathlib turns "gs://a" into "gs:/a". A single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def local(directory: str | os.PathLike) -> Path:
    text = os.fspath(directory)
    if _URL.match(text):
        raise ValueError(
            f"directory must be a path, not a URL; got {text!r}: mount the storage, "
            "or copy a local directory to and from it"
        )
    return Path(text).resolve()


def writable(directory: str | os.PathLike) -> Path:
    path = local(directory)
    if any("\\" in part for part in path.parts[1:]):  # TensorStore would write to another folder
        raise ValueError(f"directory must not have a backslash in its path, got {str(path)!r}")
    return path


def steps(directory: Path) -> list[Path]:
    """The folders that look like jadmm's steps, whole or not, newest first."""
    found = []
    for path in directory.iterdir():
        match = _STEP.fullmatch(path.name)
        if match and path.is_dir() and (match[1] or _is_own(path) or _is_remnant(path)):
            found.append((bool(match[1]), int(match[2]), path))
    return [path for *_, path in sorted(found, reverse=True)]


def next_step(directory: Path) -> Path:
    """A name that is free, as is the one under which Orbax will write until it is done."""
    names = os.listdir(directory) if directory.exists() else []
    taken = (int(match[1]) for match in map(_TAKEN.fullmatch, names) if match)
    return directory / f"jadmm-{max(taken, default=0) + 1}"


def prune(directory: Path) -> None:
    """Remove the oldest steps, and what saves that were cut off left behind."""
    for step in list(filter(_is_own, steps(directory)))[_KEPT:]:
        remove(step)
    for path in directory.iterdir():
        if _UNFINISHED.fullmatch(path.name) and path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)  # Orbax's drafts have names of its own


def _is_own(step: Path) -> bool:
    """A name proves nothing: only a step with jadmm's record is jadmm's to remove."""
    try:
        storage.read_about(step)
    except storage.Damaged:
        return False
    return True


def _is_remnant(step: Path) -> bool:
    """Whether this may be a step of format 1 that has lost its record."""
    try:
        names = set(os.listdir(step))
    except OSError:
        return False
    return bool(names & {"about", "arrays"}) and names <= set(storage.ENTRIES)


def remove(step: Path) -> None:
    """A link stays, and so does whatever the user has put beside jadmm's entries."""
    if step.is_symlink():
        return
    # The record goes last, so that a removal that is cut off is taken up again.
    for name in storage.ENTRIES:
        for entry in (step / name, *step.glob(f"{name}.orbax-checkpoint-tmp*")):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.is_file():
                entry.unlink()
    if not any(step.iterdir()):
        step.rmdir()
