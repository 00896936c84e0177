"""Any pytree of variables as one real vector, which is all that the iterations see."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jadmm._inputs.arguments import as_arrays
from jadmm._inputs.node import Node, PyTree, Static, is_array, is_static, thaw
from jadmm._linalg.vectors import pieces


def is_inexact(leaf: object) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def as_point(start: PyTree, name: str = "start") -> PyTree:
    """A start that `jax.jit` accepts. Its float and complex leaves are the variables."""
    leaves, treedef = jax.tree.flatten(as_arrays(start, name))
    if not any(map(is_inexact, leaves)):
        # With nothing else to solve for, integers were meant as the variables.
        leaves = [jnp.asarray(v, float) if is_array(v) or isinstance(v, int) else v for v in leaves]
    if not any(is_inexact(leaf) and np.size(leaf) for leaf in leaves):
        raise TypeError(f"{name} holds no numbers to solve for, got {start!r}")
    kept = (v if is_array(v) or is_inexact(v) else Static(v) for v in leaves)
    return jax.tree.unflatten(treedef, kept)


def integer_leaves(point: PyTree) -> Iterator[tuple[str, PyTree, PyTree]]:
    """For each: its name, and the point with floats, or with None, in its place.

    Those of a module are its settings, and are left out. So is one written as `np.array(2)`.
    """

    def is_leaf(node: object) -> bool:
        return not isinstance(node, dict | list | tuple)

    leaves, treedef = jax.tree.flatten_with_path(point, is_leaf=is_leaf)
    for k, (path, leaf) in enumerate(leaves):
        if is_array(leaf):
            is_scalar = isinstance(leaf, np.generic) or jax.typeof(leaf).weak_type
            is_loose = jnp.issubdtype(leaf.dtype, jnp.signedinteger) and (leaf.ndim or is_scalar)
        else:
            is_loose = is_static(leaf) and type(leaf.value) is int
        if is_loose:
            floats = np.zeros(leaf.shape if is_array(leaf) else (), working_dtype(point))
            as_float, without = (
                jax.tree.unflatten(
                    treedef, [new if j == k else v for j, (_, v) in enumerate(leaves)]
                )
                for new in (floats, None)
            )
            yield f"start{jax.tree_util.keystr(path)}", as_float, without


def working_dtype(point: PyTree) -> np.dtype:
    """The real dtype of the iterations: that of the widest variable, and at least float32."""
    variables = [leaf for leaf in jax.tree.leaves(point) if is_inexact(leaf)]
    widest = jnp.result_type(*variables)
    return np.dtype(np.float64 if jnp.finfo(widest).bits > 32 else np.float32)


class Layout(Node):
    """Where each variable of a pytree sits in the vector. A complex number takes two entries.

    For each leaf, `slots` has its shape and dtype if it is a variable, and `passengers` has the
    leaf itself if it is not, as an integer array is not. The other of the two has None.
    """

    _static = ("treedef", "slots", "dtype")

    def __init__(self, point: PyTree, dtype: np.dtype | None = None) -> None:
        leaves, self.treedef = jax.tree.flatten(point)
        self.dtype = dtype or working_dtype(point)
        self.slots = tuple(self._slot(leaf) if is_inexact(leaf) else None for leaf in leaves)
        self.passengers = [None if is_inexact(leaf) else leaf for leaf in leaves]

    def _slot(self, leaf: ArrayLike) -> tuple[tuple[int, ...], np.dtype]:
        dtype = jnp.result_type(leaf)
        # Narrow variables are widened: rounding them would hide the gradient's last digits.
        widened = np.result_type(self.dtype, np.complex64) if dtype.kind == "c" else self.dtype
        return jnp.shape(leaf), widened

    @property
    def size(self) -> int:
        slots = filter(None, self.slots)
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in slots)

    @property
    def is_real(self) -> bool:
        return all(dtype.kind != "c" for _, dtype in filter(None, self.slots))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the variable, if there is just one and it is real; otherwise ()."""
        slots = list(filter(None, self.slots))
        return slots[0][0] if len(slots) == 1 and self.is_real else ()

    def pack(self, tree: PyTree) -> Array:
        """The inverse of `unpack` and of `variables`."""
        leaves = filter(is_inexact, jax.tree.leaves(tree))
        parts = []
        for leaf, (shape, dtype) in zip(leaves, filter(None, self.slots), strict=True):
            if jnp.shape(leaf) != shape:
                raise ValueError(f"expected an array of shape {shape}, got {jnp.shape(leaf)}")
            flat = jnp.ravel(jnp.asarray(leaf, dtype))
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def _leaves(self, vector: Array) -> list[Array | None]:
        slots = list(filter(None, self.slots))
        sizes = [math.prod(shape) for shape, dtype in slots for _ in range(1 + (dtype.kind == "c"))]
        parts = iter(pieces(vector, sizes) if sizes else ())

        def leaf(shape: tuple[int, ...], dtype: np.dtype) -> Array:
            flat = jax.lax.complex(next(parts), next(parts)) if dtype.kind == "c" else next(parts)
            return flat.reshape(vector.shape[:-1] + shape)

        return [slot and leaf(*slot) for slot in self.slots]

    def example(self) -> PyTree:
        """The shapes and dtypes of the result of `frozen`, for tracing a function of it."""
        pairs = zip(self.slots, self.passengers, strict=True)
        return jax.tree.unflatten(
            self.treedef, (jax.ShapeDtypeStruct(*a) if a else b for a, b in pairs)
        )

    def example_variables(self) -> PyTree:
        """The shapes and dtypes of the result of `variables`."""
        slots = (slot and jax.ShapeDtypeStruct(*slot) for slot in self.slots)
        return without_static(jax.tree.unflatten(self.treedef, slots))

    def frozen(self, vector: Array) -> PyTree:
        """`unpack`, with leaves such as strings left as `Static`, so `jax.jit` can return it."""
        pairs = zip(self._leaves(vector), self.passengers, strict=True)
        return jax.tree.unflatten(self.treedef, (b if a is None else a for a, b in pairs))

    def unpack(self, vector: Array) -> PyTree:
        """The user's pytree. Leading axes of the vector lead every variable."""
        return thaw(self.frozen(vector))

    def variables(self, vector: Array) -> PyTree:
        """The user's pytree with None for each leaf that is not a variable."""
        return without_static(jax.tree.unflatten(self.treedef, self._leaves(vector)))


def without_static(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: None if is_static(leaf) else leaf, tree, is_leaf=is_static)


def stand_in(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array to build a `Layout` from, which takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def layout_of(shapes: PyTree, dtype: np.dtype) -> Layout:
    """The layout of a pytree whose leaves need only have a shape and a dtype."""
    return Layout(jax.tree.map(lambda a: stand_in(a.shape, a.dtype), shapes), dtype)


def first_row(point: PyTree) -> PyTree:
    """One block of a stacked point, to build its `Layout` from. The variables are `stand_in`s."""
    return jax.tree.map(lambda a: stand_in(a.shape[1:], a.dtype) if is_inexact(a) else a[0], point)
