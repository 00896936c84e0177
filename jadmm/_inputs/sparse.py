"""BCOO matrices as plain stacked arrays, so that they slice, pad and shard like dense data."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._inputs.arguments import as_arrays, is_sparse, shape_of
from jadmm._inputs.node import Node, PyTree, is_traced

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


class SparseStack(Node):
    """Entries and indices with leading stack axes, and the shape of one stacked item."""

    _static = ("shape",)

    def __init__(self, matrix: "BCOO", name: str) -> None:
        if matrix.n_batch == 0:
            vars(self).update(vars(Ragged(matrix, name).take(np.arange(matrix.shape[0]))))
        else:
            self.entries, self.indices, self.shape = matrix.data, matrix.indices, matrix.shape[1:]


def _stack_of(entries: jax.Array, indices: jax.Array, shape: tuple[int, ...]) -> SparseStack:
    return object.__new__(SparseStack)._replace(entries=entries, indices=indices, shape=shape)


class Ragged:
    """A BCOO whose rows have unequal numbers of entries. They are padded only when taken."""

    def __init__(self, matrix: "BCOO", name: str) -> None:
        if is_traced(matrix.indices):
            raise ValueError(f"{name} is a traced BCOO, so it must be built with n_batch=1")
        self._matrix, self._indices = matrix, np.asarray(matrix.indices)
        inside = np.all(self._indices < np.array(matrix.shape[: matrix.n_sparse]), axis=1)
        stored = np.flatnonzero(inside)
        self._order = stored[np.argsort(self._indices[stored, 0], kind="stable")]
        self.lengths = np.bincount(self._indices[stored, 0], minlength=matrix.shape[0])

    def take(self, items: np.ndarray) -> SparseStack:
        """These rows, each padded to the number of entries of the fullest among them."""
        lengths, data = self.lengths[items][..., None], self._matrix.data
        slots = np.arange(lengths.max(initial=1))
        firsts = (np.cumsum(self.lengths) - self.lengths)[items][..., None]
        # An empty slot points one past the end, at an entry of zero.
        places = np.append(self._order, len(data))[np.where(slots < lengths, firsts + slots, -1)]

        def gathered(array: jax.Array | np.ndarray) -> jax.Array:
            xp, array = (jnp, array) if is_traced(array) else (np, np.asarray(array))
            blank = np.zeros((1, *array.shape[1:]), array.dtype)
            return jnp.asarray(xp.concatenate([array, blank])[places])

        return _stack_of(gathered(data), gathered(self._indices[:, 1:]), self._matrix.shape[1:])


def known_pattern(matrix: PyTree) -> np.ndarray | None:
    """The (row, column) of each stored entry; None if the matrix is dense or those are traced."""
    if hasattr(matrix, "tocoo"):  # once it is converted, even a constant is traced under jit
        entries = matrix.tocoo()
        return np.column_stack([entries.row, entries.col])
    matrix = as_arrays(matrix, "C") if is_sparse(matrix) else None
    if matrix is None or shape_of(matrix.indices)[1:] != (2,) or is_traced(matrix.indices):
        return None
    indices = np.asarray(matrix.indices)
    return indices[np.all(indices < matrix.shape, axis=1)]  # the rest is padding


def _map_sparse(fn: Callable[["BCOO"], object], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: fn(leaf) if is_sparse(leaf) else leaf, tree, is_leaf=is_sparse)


def narrowed(values: tuple, dtype: np.dtype) -> tuple:
    """With float64 matrices in that dtype, since JAX gives a gradient through one its dtype."""

    def one(leaf: PyTree) -> PyTree:
        return jax.tree.map(cast, leaf) if is_matrix(leaf) else leaf

    def cast(array: jax.Array) -> jax.Array:
        return array.astype(dtype) if array.dtype == np.float64 else array

    def is_matrix(leaf: PyTree) -> bool:
        return is_sparse(leaf) or isinstance(leaf, SparseStack)

    if dtype == np.float64 or not any(map(is_matrix, jax.tree.leaves(values, is_matrix))):
        return values
    return jax.tree.map(one, values, is_leaf=is_matrix)


def stack_sparse(tree: PyTree, name: str) -> PyTree:
    """Make each sparse leaf a `SparseStack` of the items along its first axis."""
    return _map_sparse(lambda matrix: SparseStack(matrix, name), tree)


def ragged_sparse(tree: PyTree, name: str) -> PyTree:
    """As `stack_sparse`, but a matrix whose items are not padded yet becomes a `Ragged`."""
    return _map_sparse(lambda m: SparseStack(m, name) if m.n_batch else Ragged(m, name), tree)


def unstacked_sparse(tree: PyTree) -> PyTree:
    """Make each sparse leaf one item, whose entries and indices can be stacked with others'."""
    return _map_sparse(lambda m: _stack_of(m.data, m.indices, m.shape), tree)


def restore_sparse(item: PyTree) -> PyTree:
    """One item of a stack, with its sparse leaves as BCOO again."""

    def restore(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, SparseStack):
            return leaf
        from jax.experimental.sparse import BCOO

        return BCOO((leaf.entries, leaf.indices), shape=leaf.shape)

    return jax.tree.map(restore, item, is_leaf=lambda leaf: isinstance(leaf, SparseStack))


def stack_matrices(matrices: list) -> "jax.Array | SparseStack":
    """Matrices of one shape, all dense or all BCOO, along a new first axis."""
    if not is_sparse(matrices[0]):
        return jnp.stack(matrices) if is_traced(matrices) else jnp.asarray(np.stack(matrices))
    from jax.experimental.sparse import BCOO

    flat = [matrix.update_layout(n_batch=0, n_dense=0) for matrix in matrices]
    room = max(matrix.nse for matrix in flat)
    entries = jnp.stack([jnp.pad(m.data, (0, room - m.nse)) for m in flat])
    indices = jnp.stack([jnp.pad(m.indices, ((0, room - m.nse), (0, 0))) for m in flat])
    return SparseStack(BCOO((entries, indices), shape=(len(flat), *flat[0].shape)), "A")
