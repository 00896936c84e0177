"""Dealing rows into blocks, so that memory follows the rows and not the largest block."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jadmm._blocks.mapper import Mapper, Stack, rows_at
from jadmm._inputs.arguments import require_unmasked, whole_number
from jadmm._inputs.node import Function, Node, PyTree, is_traced
from jadmm._inputs.sparse import Ragged, SparseStack

_DEFAULT_BLOCKS = 8  # a convention: it divides evenly over 1, 2, 4 or 8 devices
_MOST_PADDED = 2  # stored rows per real row
# XLA's transposed product on a CPU reads its matrix several times, so that should fit the cache.
_CACHED_PART = 2**19  # entries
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


class Pieces(Node):
    """Blocks of unlike sizes, cut into pieces of one length.

    A sum over a block's rows is a segment sum over its pieces, which is one short program for any
    sizes. Only what must see each block whole, as a subproblem does, goes class by class.
    """

    def __init__(self, counts: np.ndarray) -> None:
        """`counts` has the number of pieces of each block."""
        firsts = np.cumsum(counts) - counts

        def of_class(members: np.ndarray) -> Stack:
            own = counts[members]
            places = firsts[members, None] + np.minimum(np.arange(own.max()), own[:, None] - 1)
            data = Rows(jnp.asarray(places, jnp.int32), jnp.asarray(own, jnp.int32))
            return Stack(data, len(members), jnp.asarray(members, jnp.int32))

        self.owners = jnp.asarray(np.repeat(np.arange(len(counts)), counts), jnp.int32)
        self.classes = tuple(map(of_class, _size_classes(counts)))  # a block's data are its places

    @property
    def count(self) -> int:
        return sum(stack.count for stack in self.classes)

    def placed(self, mesh: Mesh) -> "Pieces":
        return self._replace(classes=tuple(stack.place(mesh) for stack in self.classes))

    def summed(self, mapper: Mapper, fn: Function, *inputs: PyTree) -> PyTree:
        """For each block k, the sum of `fn(piece, *inputs[k])` over its pieces."""

        def total(values: Array) -> Array:
            zeros = jnp.zeros((self.count, *values.shape[1:]), values.dtype)
            return zeros.at[self.owners].add(values, indices_are_sorted=True, mode="clip")

        return jax.tree.map(total, mapper.map(fn, *rows_at(inputs, self.owners)))


def of_whole(loss: Function, pieces: Stack) -> Function:
    """The loss of a block in one of the `classes`, from that of a piece."""

    def of_place(x: PyTree, place: Array) -> Array:
        return loss(x, rows_at(pieces.data, place))

    return lambda x, places: summed_over(places, of_place, x)


def deal(rows: PyTree, plan: Split) -> tuple[Stack, Pieces | None]:
    """The blocks; or their pieces, if padding each to the largest would take too much room."""
    sizes, total = plan.sizes, plan.sizes.sum()
    order = np.arange(total) if plan.order is None else plan.order
    ragged = [leaf.lengths for leaf in jax.tree.leaves(rows) if isinstance(leaf, Ragged)]
    if ragged:
        lengths = np.maximum(np.sum(ragged, axis=0), 1)
        order = order[np.lexsort((-lengths[order], np.repeat(np.arange(len(sizes)), sizes)))]
    # At the mean length there are at most twice as many pieces as blocks, and rows as real ones.
    is_even = sizes.max() * len(sizes) <= _MOST_PADDED * total
    counts = np.ones_like(sizes) if is_even else -(-sizes // -(-total // len(sizes)))
    # A block's pieces take its rows in turn, so that each has long and short sparse ones.
    firsts, whole, strides, begins = (
        np.repeat(v, counts)
        for v in (np.cumsum(sizes) - sizes, sizes, counts, np.cumsum(counts) - counts)
    )
    turns = np.arange(counts.sum()) - begins
    used = -(-(whole - turns) // strides)
    parts = 1 if ragged else _cached_parts(used.max(), rows)
    slots = np.arange(-(-used.max() // parts) * parts)
    index = order[
        (firsts + turns)[:, None] + strides[:, None] * np.minimum(slots, used[:, None] - 1)
    ]
    tiers = _size_classes(lengths[index].max(axis=0)) if ragged else [slots]
    data = Tiers(tuple(_tier(rows, index[:, tier], used - tier[0]) for tier in tiers))
    return Stack(data, len(used)), None if is_even else Pieces(counts)


def _tier(rows: PyTree, index: np.ndarray, left: np.ndarray) -> Rows:
    used = np.clip(left, 0, index.shape[1]).astype(np.int32)
    return Rows(jax.tree.map(lambda leaf: _take(leaf, index), rows), jax.device_put(used))


def _cached_parts(length: int, rows: PyTree) -> int:
    """Into how many a block of this many rows is cut: a power of two."""
    width = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))
    return 1 << int(min(length // 2, (length * width - 1) // _CACHED_PART)).bit_length()


def summed_over(block: Rows, row_loss: Callable[[PyTree, PyTree], Array], x: PyTree) -> Array:
    """The sum of the losses of a block's real rows."""
    length = block.length
    count = math.gcd(length, _cached_parts(length, block.rows))
    every_row = jax.vmap(row_loss, (None, 0))
    size = sum(part.size for part in jax.tree.leaves(x))
    if count == 1 or size > length // count:  # each part has a gradient of its own
        values = every_row(x, block.rows)
    else:
        parts = jax.tree.map(lambda a: a.reshape(count, length // count, *a.shape[1:]), block.rows)
        # With an x of its own in every part of every block, XLA need not transpose the data.
        copies = jax.tree.map(lambda v: jnp.where(jnp.full((count, 1), block.used >= 0), v, 0), x)
        values = jax.vmap(every_row)(copies, parts).ravel()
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
