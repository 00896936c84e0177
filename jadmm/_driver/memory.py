"""Refusing a request that cannot fit, before minutes go into compiling it or into swapping."""

import contextlib
import os
from pathlib import Path

import jax
import numpy as np

# The metric and its inverse, both before and after a step, and a Hessian with its eigenvectors.
_DENSE_COPIES = 6
_UNASKED_SHARE = 0.25  # the rest is for the data, and for whatever else the user holds
# Four measures and the iteration, both before and after a segment of the run.
_HISTORY_COLUMNS, _HISTORY_COPIES = 5, 2
# Anything that runs JAX has this many bytes, so smaller requests need no look at the limits.
_ALWAYS_FITS = 2**27
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room_for_metric(metric: str | None, size: int, dtype: np.dtype) -> None:
    if metric == "dense":
        _require(
            _DENSE_COPIES * size**2 * dtype.itemsize,
            f'metric="dense" with {size:,} variables',
            'use metric="low-rank" or "auto", or with Exact and Linearized None',
        )


def room_for_matrices(size: int, dtype: np.dtype) -> int:
    """Their largest order, up to `size`. Unasked, they may take only a share of the memory."""
    entry = _DENSE_COPIES * dtype.itemsize
    if entry * size**2 <= _ALWAYS_FITS:
        return size
    return int(min(size, (_UNASKED_SHARE * _limit() / entry) ** 0.5))


def require_room_for_history(rows: int, dtype: np.dtype) -> None:
    _require(
        _HISTORY_COPIES * _HISTORY_COLUMNS * rows * dtype.itemsize,
        f"a history of {rows:,} rows",
        "lower max_iters, or record every n-th iteration with history=n",
    )


def _require(needed: int, request: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := _limit()):
        raise ValueError(
            f"{request} needs about {needed / 1e9:,.1f} GB, but there are only "
            f"{limit / 1e9:,.1f} GB: {remedy}"
        )


def _limit() -> float:
    """The bytes of one device, or else the least of the host's limits; inf if none is known."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [np.inf]
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource  # not on Windows

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)
