"""Algebra on real arrays of any shape, with finite derivatives at zero."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Array entries that one vmap may write before its members are taken in chunks: 256 MB in float64.
WORKSPACE = 2**25
ZERO = 1e-15  # what is left of a sum of numbers near one that should vanish, as 0.1 + 0.2 − 0.3
SPECK = 1e3 * ZERO  # an entry or a bound below this was meant as zero, as in Maros and Mészáros's
_SHORT = 256  # entries; a running sum of so many loses about √256 ε, or one digit
_ROUNDING = 10  # machine epsilons that a short chain of sums and products may lose


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def rounding(size: Array) -> Array:
    """The error to expect in a result whose terms had this size."""
    return _ROUNDING * epsilon(size) * size


def select(condition: Array, yes: Array | float, no: Array | float) -> Array:
    """`jnp.where` in one or two equations, for arrays of one shape and dtype, or one number."""
    if not isinstance(yes, Array):
        assert isinstance(no, Array)
        yes = lax.full_like(no, yes)
    return lax.select(condition, yes, no if isinstance(no, Array) else lax.full_like(yes, no))


def pieces(v: Array, sizes: Sequence[int]) -> Sequence[Array]:
    """v cut along its last axis, in at most one equation."""
    if sum(size > 0 for size in sizes) != 1:
        return [v] if len(sizes) == 1 else lax.split(v, sizes, v.ndim - 1)
    empty = cast(Array, np.zeros((*v.shape[:-1], 0), v.dtype))  # NumPy's needs no transfer
    return [v if size else empty for size in sizes]


def outer(v: Array) -> Array:
    return v[:, None] * v


def dot(a: Array, b: Array) -> Array:
    # Not vdot: flattening an array that is spread over devices would move it.
    return jnp.sum(a * b)


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """Of arrays of one shape. XLA gives each sum its own passes, unless they are one reduction."""
    if terms[0].ndim == 0 or terms[0].shape[-1] > _SHORT:
        return tuple(term.sum() for term in terms)
    zeros, last = tuple(np.zeros((), term.dtype) for term in terms), terms[0].ndim - 1
    rows = lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [last])
    return tuple(row.sum() for row in rows)


@sums.defjvp
def _(terms: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    return sums(*terms), tuple(tangent.sum() for tangent in tangents)


def diagonal(matrices: Array) -> Array:
    """Along the last two axes. As a slice, which unlike `jnp.diagonal` fuses with its use."""
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, None, size + 1, -1)


def row_sum(rows: Array) -> Array:
    """Along a short first axis. Written out, since XLA's reduction there is ten times slower."""
    return functools.reduce(jnp.add, jnp.unstack(rows))


def weighted_square(weights: Array, x: Array) -> Array:
    """Σ weights·x². With one weight for all, the sum is shared with `norm(x)`."""
    return weights * dot(x, x) if weights.ndim == 0 else dot(weights * x, x)


@jax.custom_jvp
def _sqrt(square: Array) -> Array:
    return lax.sqrt(square)


@_sqrt.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _sqrt(*primals)
    return found, tangents[0] * ratio(0.5, found)


def root(square: Array) -> Array:
    """The square root, with a value and a slope of zero at zero and below."""
    return _sqrt(lax.max(square, np.zeros((), square.dtype)))


def norm(x: Array) -> Array:
    return _sqrt(dot(x, x))


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is zero and top is finite."""
    bottom = jnp.asarray(bottom)
    return jnp.asarray(top / select(bottom == 0, jnp.inf, bottom))


def all_finite(*arrays: Array) -> Array:
    return jnp.isfinite(functools.reduce(jnp.add, (jnp.abs(array).sum() for array in arrays)))


def root_sum_square(terms: Array) -> Array:
    """Along the first axis, without squaring what could overflow or vanish."""
    largest = jnp.abs(terms).max(axis=0)
    return largest * jnp.sqrt(jnp.sum(ratio(terms, largest[None]) ** 2, axis=0))


def far(x: Array | jax.ShapeDtypeStruct) -> float:
    """A number beyond any that a problem holds, whose square is still finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.4
