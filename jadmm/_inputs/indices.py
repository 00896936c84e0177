"""Which of the shared variables each block sees, as users give it."""

import functools
import hashlib
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._inputs.arguments import require_unmasked
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import PyTree, Static, is_traced
from jadmm._linalg.network import Network

_KEPT = 8  # networks, whose analysis takes far longer than a solve

Shapes = tuple[tuple[int, ...] | None, ...]  # of one block's indices, for each leaf of x


class Resolved(NamedTuple):
    shapes: Static  # holds `Shapes`
    network: Network  # of x and then the uₖ


class Indices:
    """They decide the shapes of a factorisation, so they stay on the host and compare by value."""

    def __init__(self, indices: PyTree, count: int) -> None:
        if is_traced(indices):
            raise TypeError(
                "indices decides array shapes, so it cannot be traced: pass NumPy arrays, or "
                "build the problem outside jax.jit and pass it in"
            )
        pairs, self._tree = jax.tree.flatten_with_path(indices, is_leaf=_is_leaf)
        self._names = [f"indices{jax.tree_util.keystr(path)}" for path, _ in pairs]
        named = zip((leaf for _, leaf in pairs), self._names, strict=True)
        self._leaves = [
            None if leaf is None else _checked(leaf, name, count) for leaf, name in named
        ]
        self._count = count
        self._key = self._tree, count, *map(_digest, self._leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __repr__(self) -> str:
        return str(
            jax.tree.unflatten(self._tree, [a if a is None else a.shape for a in self._leaves])
        )

    def resolved(self, x: Layout, width: int) -> Resolved:
        """For blocks that also have so many variables of their own."""
        ours = jax.tree.unflatten(self._tree, range(len(self._leaves)))
        theirs = jax.tree.unflatten(x.treedef, range(len(x.slots)))
        try:
            owners = jax.tree.map(lambda k, part: [k] * len(jax.tree.leaves(part)), ours, theirs)
        except ValueError:
            raise ValueError(
                f"indices must have the structure of x, {x.treedef}; got {self._tree}"
            ) from None
        return self._resolved(tuple(jax.tree.leaves(owners)), x.slots, width)

    @functools.lru_cache(_KEPT)  # noqa: B019  # the cache is meant to outlive a problem
    def _resolved(self, owners: tuple[int, ...], slots: tuple, width: int) -> Resolved:
        shapes, common, places, size = [], [np.zeros(0, int)], [], 0
        for owner, slot in zip(owners, slots, strict=True):
            rows = self._leaves[owner] if slot else None
            shapes.append(None if rows is None else rows.shape[1:])
            if slot is None:
                continue
            if rows is not None:
                _require_within(rows, slot[0], self._names[owner])
            for _ in range(1 + (slot[1].kind == "c")):
                entries = np.arange(size, size := size + math.prod(slot[0]))
                if rows is None:
                    common.append(entries)
                else:
                    places.append(entries.reshape(slot[0])[rows].reshape(self._count, -1))
        places.append(np.arange(size, size := size + self._count * width).reshape(self._count, -1))
        if not any(part.size for part in places):
            raise ValueError("indices selects nothing: give integers for a leaf, or leave it out")
        network = Network.of(size, np.concatenate(common), np.hstack(places))
        with jax.ensure_compile_time_eval():
            return Resolved(Static(tuple(shapes)), jax.tree.map(jnp.asarray, network))


def _is_leaf(node: object) -> bool:
    """A list of numbers, or of such lists, is an array."""
    if not isinstance(node, list | tuple):
        return node is None
    first = node
    while isinstance(first, list | tuple) and first:
        first = first[0]
    return isinstance(first, numbers.Number | np.bool_) and (
        isinstance(node, list) or np.ndim(node[0]) == 0
    )


def _checked(leaf: PyTree, name: str, count: int) -> np.ndarray:
    require_unmasked(leaf, name)
    try:
        array = np.array(leaf)
        if array.dtype == object:  # as pandas's nullable integers are
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"{name} must be rectangular: repeat an index to fill a row") from None
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got {array.dtype}")
    if array.shape[:1] != (count,):
        raise ValueError(
            f"{name} needs a leading axis of {count}, as the data has; got {array.shape}"
        )
    if array.min(initial=0) < 0:
        raise ValueError(f"{name} must not be negative, but holds {array.min()}")
    return array


def _require_within(rows: np.ndarray, shape: tuple[int, ...], name: str) -> None:
    if not shape:
        raise ValueError(f"{name} must be None, since that part of start is a scalar")
    if rows.max(initial=0) >= shape[0]:
        raise ValueError(
            f"{name} holds {rows.max()}, which is out of range for a start of shape {shape}"
        )


def _digest(array: np.ndarray | None) -> tuple | None:
    if array is None:
        return None
    return array.shape, hashlib.sha256(array.astype(np.int64).tobytes()).digest()
