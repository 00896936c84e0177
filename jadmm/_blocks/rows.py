"""Dealing rows into blocks, so that memory follows the rows and not the largest block."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jadmm._blocks.mapper import Stack
from jadmm._inputs.arguments import require_unmasked, whole_number
from jadmm._inputs.node import PyTree, is_traced
from jadmm._inputs.sparse import Ragged, SparseStack

_DEFAULT_BLOCKS = 8  # a convention: it divides evenly over 1, 2, 4 or 8 devices
_MOST_PADDED = 2  # stored rows per real row
# XLA's transposed product on a CPU reads its matrix several times, so that should fit the cache.
_CACHED_PIECE = 2**19  # entries
_ALIGNMENT = 64  # bytes; on the CPU, JAX adopts such a buffer instead of making a second copy


class Rows(NamedTuple):
    """Rows of one shape. Those past `used` repeat the block's last, and are as valid as that."""

    rows: PyTree
    used: Array

    @property
    def length(self) -> int:
        """Of one block, whether or not this is a stack of them."""
        return jax.tree.leaves(self.rows)[0].shape[self.used.ndim]

    @property
    def real(self) -> Array:
        return jax.lax.iota(jnp.int32, self.length) < self.used


class Tiers(NamedTuple):
    """One block. Sparse rows are sorted by length, and padded only to the longest of their tier."""

    parts: tuple[Rows, ...]


class Split(NamedTuple):
    order: np.ndarray | None  # row numbers, block after block; None if they are in order
    sizes: np.ndarray
    labels: np.ndarray | None


def split(total: int, num_blocks: int | None, groups: ArrayLike | None) -> Split:
    if groups is None:
        count = min(total, _DEFAULT_BLOCKS) if num_blocks is None else num_blocks
        if whole_number(count, "num_blocks") > total:
            raise ValueError(f"num_blocks is {count}, but there are only {total} rows")
        return Split(None, total // count + (np.arange(count) < total % count), None)
    if num_blocks is not None:
        raise ValueError(f"give num_blocks or groups, not both; got num_blocks={num_blocks}")
    if is_traced(groups):
        raise TypeError("groups decides array shapes, so it cannot be traced: pass a NumPy array")
    require_unmasked(groups, "groups")
    if np.shape(groups) != (total,):
        raise ValueError(f"groups must have one label per row, ({total},); got {np.shape(groups)}")
    labels, block = _factorised(groups)
    return Split(np.argsort(block, kind="stable"), np.bincount(block), labels)


def _factorised(groups: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, in the order in which pandas groups by them; and each row's place."""
    refusal = "groups must be all numbers or all strings, with none missing"
    pandas = sys.modules.get("pandas")  # nobody holds its objects without having imported it
    if pandas and isinstance(groups, pandas.Series | pandas.Index | pandas.Categorical):
        block, labels = pandas.factorize(groups, sort=True)
        if np.any(block < 0):
            raise TypeError(refusal)
        return np.asarray(labels), block
    # NumPy would turn a NaN among strings into the string "nan".
    values = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
    try:
        labels, block = np.unique(values, return_inverse=True)
    except TypeError:
        raise TypeError(refusal) from None
    if np.any(labels != labels):
        raise TypeError(refusal)
    return np.array(labels.tolist()) if labels.dtype == object else labels, block


def deal(rows: PyTree, plan: Split) -> tuple[Stack, ...]:
    classes = _size_classes(plan.sizes)
    firsts = np.cumsum(plan.sizes) - plan.sizes
    order = np.arange(plan.sizes.sum()) if plan.order is None else plan.order
    ragged = [leaf.lengths for leaf in jax.tree.leaves(rows) if isinstance(leaf, Ragged)]
    if ragged:
        lengths = np.maximum(np.sum(ragged, axis=0), 1)
        blocks = np.repeat(np.arange(len(plan.sizes)), plan.sizes)
        order = order[np.lexsort((-lengths[order], blocks))]
    stacks = []
    for members in classes:
        sizes = plan.sizes[members]
        count = 1 if ragged else _pieces(sizes.max(), rows)
        slots = np.arange(-(-sizes.max() // count) * count)
        index = order[firsts[members, None] + np.minimum(slots, sizes[:, None] - 1)]
        tiers = _size_classes(lengths[index].max(axis=0)) if ragged else [slots]
        data = Tiers(tuple(_tier(rows, index[:, tier], sizes - tier[0]) for tier in tiers))
        where = None if len(classes) == 1 else jnp.asarray(members, jnp.int32)
        stacks.append(Stack(data, len(members), where))
    return tuple(stacks)


def _tier(rows: PyTree, index: np.ndarray, left: np.ndarray) -> Rows:
    used = np.clip(left, 0, index.shape[1]).astype(np.int32)
    return Rows(jax.tree.map(lambda leaf: _take(leaf, index), rows), jax.device_put(used))


def _pieces(length: int, rows: PyTree) -> int:
    """Into how many a block of this many rows is cut: a power of two."""
    width = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))
    return 1 << int(min(length // 2, (length * width - 1) // _CACHED_PIECE)).bit_length()


def summed_over(block: Rows, row_loss: Callable[[PyTree, PyTree], Array], x: PyTree) -> Array:
    """The sum of the losses of a block's real rows."""
    length = block.length
    count = math.gcd(length, _pieces(length, block.rows))
    every_row = jax.vmap(row_loss, (None, 0))
    size = sum(part.size for part in jax.tree.leaves(x))
    if count == 1 or size > length // count:  # each piece has a gradient of its own
        values = every_row(x, block.rows)
    else:
        pieces = jax.tree.map(lambda a: a.reshape(count, length // count, *a.shape[1:]), block.rows)
        # With an x of its own in every piece of every block, XLA need not transpose the data.
        copies = jax.tree.map(lambda v: jnp.where(jnp.full((count, 1), block.used >= 0), v, 0), x)
        values = jax.vmap(every_row)(copies, pieces).ravel()
    return jnp.sum(jnp.where(block.real, values, 0))


def _size_classes(sizes: np.ndarray) -> list[np.ndarray]:
    """From the largest block down, as many blocks per class as little padding allows."""
    rest, classes = np.argsort(-sizes, kind="stable"), []
    while rest.size:
        stored = sizes[rest[0]] * np.arange(1, rest.size + 1)
        count = np.count_nonzero(stored <= _MOST_PADDED * np.cumsum(sizes[rest]))
        if count < rest.size:  # another class is needed anyway, so keep this one tight
            count = np.count_nonzero(_MOST_PADDED * sizes[rest] >= sizes[rest[0]])
        classes.append(np.sort(rest[:count]))
        rest = rest[count:]
    return classes


def _take(leaf: Ragged | Array | np.ndarray, index: np.ndarray) -> SparseStack | Array:
    if isinstance(leaf, Ragged):
        return leaf.take(index)
    shape = index.shape + leaf.shape[1:]
    if isinstance(leaf, jax.Array):
        in_order = np.array_equal(index.ravel(), np.arange(len(leaf)))
        return leaf.reshape(shape) if in_order else jnp.take(leaf, index, axis=0, mode="clip")
    length = index.size * leaf[0].size * leaf.itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    out = raw[-raw.ctypes.data % _ALIGNMENT :][:length].view(leaf.dtype).reshape(shape)
    return jax.device_put(np.take(leaf, index, axis=0, out=out, mode="clip"))
