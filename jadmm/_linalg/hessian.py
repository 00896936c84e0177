"""Curvature by autodiff: Hessian-vector products, and dense matrices from products."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.vectors import WORKSPACE, select

Map = Callable[[Array], Array]
T = TypeVar("T")


def hessian_times(fn: Map, x: Array, diagonal: Array | None = None) -> Map:
    """v -> Hv at x. Entries that are not finite, as at a kink, are zero or from that `diagonal`."""

    def product(v: Array) -> Array:
        image = jax.jvp(jax.grad(fn), (x,), (v,))[1]
        return _finite(image, 0 if diagonal is None else diagonal * v)

    return product


def gradient_and_hessian(fn: Map, x: Array) -> tuple[Array, Map]:
    """As `hessian_times`, but with the gradient, whose evaluation all products then share."""
    gradient, product = jax.linearize(jax.grad(fn), x)
    return gradient, lambda v: _finite(product(v))


def _finite(v: Array, otherwise: Array | float = 0) -> Array:
    return select(lax.is_finite(v), v, otherwise)


def dense(product: Map, like: Array, written: int) -> Array:
    """The matrix of a symmetric map, one use of which writes `written` entries."""
    places = lax.iota(jnp.int32, like.size).reshape(like.shape)
    return by_columns(
        lambda j: product((places == j).astype(like.dtype)).ravel(), like.size, written
    )


def by_columns(column: Callable[[Array], T], count: int, written: int) -> T:
    """`column(j)` for each j below `count`, stacked; in as few batches as the workspace allows."""
    batches = -(-count // max(1, WORKSPACE // max(1, written)))
    numbers = lax.iota(jnp.int32, batches * -(-count // batches))
    if batches == 1:
        return jax.vmap(column)(numbers)
    found = lax.map(jax.vmap(column), numbers.reshape(batches, -1))
    return jax.tree.map(lambda a: a.reshape(len(numbers), *a.shape[2:])[:count], found)
