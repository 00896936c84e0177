"""Turning what users pass into arrays, and refusing what makes no sense."""

import inspect
import numbers
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from jadmm._inputs.node import Function, PyTree, describe, is_array, is_traced

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


class Matrix(Protocol):
    """A dense or sparse matrix, or an array of shape () that stands for a multiple of I."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def astype(self, dtype: np.dtype) -> "Matrix": ...

    def __matmul__(self, x: jax.Array) -> jax.Array: ...


def shape_of(value: object) -> tuple[int, ...]:
    """The shape of an array, and () for anything else, including a list of arrays."""
    return getattr(value, "shape", ())


def is_sparse(leaf: object) -> "TypeGuard[BCOO]":
    # Nobody holds a BCOO without having imported its module, which is slow to import.
    sparse = sys.modules.get("jax.experimental.sparse")
    return sparse is not None and isinstance(leaf, sparse.BCOO | sparse.BCSR)


def _is_number_list(value: object) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(v, numbers.Number | np.bool_) or _is_number_list(v) for v in value)
    )


def automatically_sharded(array: jax.Array) -> jax.Array:
    """The array on a mesh with automatic axes. On explicit ones, operations need a sharding."""
    typed = jax.typeof(array).sharding
    if AxisType.Explicit not in typed.mesh.axis_types:
        return array
    automatic = (AxisType.Auto,) * len(typed.mesh.axis_names)
    if not is_traced(array) and isinstance(array.sharding, NamedSharding):
        mesh = Mesh(array.sharding.mesh.devices, typed.mesh.axis_names, automatic)
        return jax.device_put(array, NamedSharding(mesh, typed.spec))
    with jax.sharding.use_abstract_mesh(typed.mesh.update(axis_types=automatic)):
        return jax.sharding.reshard(array, PartitionSpec())


def require_unmasked(value: object, name: str) -> None:
    # Conversion drops a mask and keeps the numbers under it, which are placeholders.
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(
            f"{name} is a masked array, and JAX would ignore its mask: drop the masked entries, "
            "or pass array.filled(0) and the mask as two arrays"
        )


def unwrapped(leaf: PyTree) -> PyTree:
    """Integers that JAX would wrap around, as it does int64 by default, become floats."""
    is_integer = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"
    if not (is_integer or type(leaf) is int):
        return leaf
    dtype = leaf.dtype if is_integer else np.dtype(np.int64)
    held = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
    if not is_integer:
        return leaf if held.min <= leaf <= held.max else float(leaf)
    fits = held.dtype == dtype or held.min <= leaf.min(initial=0) <= leaf.max(initial=0) <= held.max
    return leaf if fits else leaf.astype(float)


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Make lists of numbers and data frames into arrays; leave every other leaf alone."""

    def convert(leaf: PyTree) -> PyTree:
        require_unmasked(leaf, name)
        if isinstance(leaf, jax.Array):
            return automatically_sharded(leaf)
        if hasattr(leaf, "tocoo"):
            from jax.experimental.sparse import BCOO

            leaf = BCOO.from_scipy_sparse(leaf if leaf.dtype.kind in "fc" else leaf.astype(float))
        if is_sparse(leaf):
            leaf = leaf.to_bcoo() if hasattr(leaf, "to_bcoo") else leaf
            return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else _with_entries(leaf, float)
        if not (isinstance(leaf, list | np.ndarray) or hasattr(leaf, "to_numpy")):
            return unwrapped(leaf)
        try:
            array = np.asarray(leaf)
            if array.dtype.kind in "mM":
                raise TypeError(
                    "dates and durations have no unit of their own, so give them one, as "
                    "(dates - dates.min()) / np.timedelta64(1, 'D') does"
                )
            # A frame that mixes booleans and floats arrives as objects.
            is_numeric = array.dtype.kind in "biufcV"
            return unwrapped(array) if is_numeric else array.astype(object).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold rectangular arrays of numbers: {error}") from None

    return jax.tree.map(convert, tree, is_leaf=lambda v: _is_number_list(v) or is_sparse(v))


def _with_entries(matrix: "BCOO", dtype: DTypeLike) -> "BCOO":
    """A BCOO in another dtype. Its own `astype` sums duplicates, which takes a sort."""
    flags = {"indices_sorted": matrix.indices_sorted, "unique_indices": matrix.unique_indices}
    return type(matrix)((matrix.data.astype(dtype), matrix.indices), shape=matrix.shape, **flags)


def as_dtype(matrix: Matrix, dtype: np.dtype) -> Matrix:
    """A dense or sparse matrix, converted to `dtype`."""
    return _with_entries(matrix, dtype) if is_sparse(matrix) else matrix.astype(dtype)


def as_parameter(tree: PyTree, name: str) -> PyTree:
    """A weight, bound or penalty. Scalars become floats, so 1 and 0.5 share one compilation."""

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, numbers.Real):
            return float(leaf)
        if not (is_array(leaf) or isinstance(leaf, complex)):
            raise TypeError(f"{name} must be a number or an array, got {leaf!r}")
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    if tree is None:
        raise TypeError(f"{name} must be a number or an array, got None")
    return jax.tree.map(convert, as_arrays(tree, name))


def checked(
    tree: PyTree, name: str, holds: Callable[[np.ndarray], np.ndarray], rule: str
) -> PyTree:
    """`as_parameter`, for values that must satisfy `holds`. Traced values cannot be checked."""
    tree = as_parameter(tree, name)
    for leaf in jax.tree.leaves(tree):
        if not is_traced(leaf) and not np.all(holds(np.asarray(leaf))):
            found = _first_violation(np.asarray(leaf), holds)
            raise ValueError(f"{name} must be {rule}, got {found}")
    return tree


def _first_violation(values: np.ndarray, holds: Callable[[np.ndarray], np.ndarray]) -> str:
    if values.ndim == 0:
        return describe(values.item())
    index = np.argwhere(~holds(values))[0]
    return f"{values[tuple(index)]} at index {index.tolist()}"


def nonnegative(tree: PyTree, name: str) -> PyTree:
    return checked(tree, name, lambda v: (v >= 0) & (v < np.inf), "finite and at least 0")


def positive(tree: PyTree, name: str) -> PyTree:
    return checked(tree, name, lambda v: (v > 0) & (v < np.inf), "finite and above 0")


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def function(value: object, name: str) -> Function:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {describe(value)}")
    return value


def accepts(fn: Function, count: int) -> bool:
    """Whether `fn` can be called with that many positional arguments."""
    try:
        inspect.signature(fn).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a builtin without a signature
        return True
    return True


def leading_size(tree: PyTree, name: str) -> int:
    """The length of the first axis, which all leaves must share."""
    leaves = jax.tree_util.tree_leaves_with_path(tree, is_leaf=is_sparse)
    shapes = {name + jax.tree_util.keystr(path): shape_of(v) for path, v in leaves}
    sizes = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"every leaf of {name} must be an array with the same non-empty leading axis, "
            f"got shapes {shapes}"
        )
    return sizes.pop()


def real_scalar(value: ArrayLike, name: str, dtype: DTypeLike | None = None) -> jax.Array:
    """What a user's function returned, which must be one real number."""
    if not (is_array(value) or isinstance(value, numbers.Number)):
        raise TypeError(f"{name} must return a real scalar, got {type(value).__name__}")
    if jnp.shape(value) != ():
        raise ValueError(f"{name} must return a scalar, got shape {jnp.shape(value)}")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real scalar, got {jnp.result_type(value)}")
    return jnp.asarray(value, dtype)


def on_device(tree: PyTree) -> PyTree:
    """Copy NumPy leaves to the device now, so that solves need not, and ignore later edits."""
    return jax.tree.map(lambda a: jnp.array(a) if isinstance(a, np.ndarray) else a, tree)


def as_args(args: object) -> tuple:
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, like (value,); got {type(args).__name__}")
    return on_device(as_arrays(args, "args"))


def shaped(
    setting: ArrayLike | None, name: str, shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array:
    """A scalar or per-block setting, broadcast to `shape`."""
    value = jnp.asarray(setting, dtype)
    if value.shape not in ((), shape):
        allowed = f"a scalar or one value per block, shape {shape}" if shape else "a scalar here"
        raise ValueError(f"{name} must be {allowed}; got shape {value.shape}")
    return jnp.broadcast_to(value, shape)


def named(name: str, fn: Function) -> Function:
    """`fn`, with "in <name>: " before the message of a `TypeError` or `ValueError`."""

    def call(*args: PyTree) -> PyTree:
        try:
            return fn(*args)
        except (TypeError, ValueError) as error:
            if type(error) not in (TypeError, ValueError):  # JAX's own take other arguments
                raise
            raise type(error)(f"in {name}: {error}") from error

    return call
