"""Small array helpers that the operators share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.arguments import as_arrays, shape_of
from jadmm._inputs.node import Node, PyTree
from jadmm._linalg.vectors import ratio, root, select

_KEPT_DIGITS = 0.75  # a quarter of the digits may go to the sums and factorisations of a projection


def floats(x: PyTree) -> PyTree:
    def convert(leaf: ArrayLike) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)

    return jax.tree.map(convert, as_arrays(x, "x"))


def like(value: ArrayLike, x: Array) -> Array:
    """A parameter in the precision of x: real, unless it is complex itself."""
    if jnp.iscomplexobj(value) and not jnp.iscomplexobj(x):
        raise TypeError(
            "an operator with complex parameters got real values, and would drop the imaginary "
            "parts: make the start or C complex"
        )
    return jnp.asarray(value, x.dtype if jnp.iscomplexobj(value) else x.real.dtype)


def spread(parameter: PyTree, x: PyTree, name: str) -> list[Array]:
    """A scalar, an array or a pytree prefix, as one array per leaf of x."""
    if isinstance(x, list) and shape_of(parameter) == (len(x),):
        parameter = list(parameter)
    try:
        full = jax.tree.map(lambda p, part: jax.tree.map(lambda _: p, part), parameter, x)
    except ValueError as error:
        raise ValueError(f"{name} must be a pytree prefix of x: {error}") from None
    values = []
    for value, leaf in zip(jax.tree.leaves(full), jax.tree.leaves(x), strict=True):
        sizes = zip(np.shape(value)[::-1], leaf.shape[::-1], strict=False)
        if np.ndim(value) > leaf.ndim or any(ours not in (1, its) for ours, its in sizes):
            raise ValueError(f"{name} has shape {np.shape(value)}, but x has shape {leaf.shape}")
        values.append(like(value, leaf))
    return values


def indicator(inside: Array, x: Array) -> Array:
    return select(inside, 0, jnp.full(jnp.shape(inside), jnp.inf, x.real.dtype))


def slack(x: Array) -> float:
    """The relative violation that a set forgives, since projections are rounded."""
    return float(jnp.finfo(x.dtype).eps) ** _KEPT_DIGITS


def smallest(x: Array) -> float:
    """The least positive number that is not flushed to zero."""
    return float(jnp.finfo(x.dtype).tiny)


@jax.custom_jvp
def share(a: Array, b: Array) -> Array:
    """a/(a + b) for a, b ≥ 0, with a derivative that neither cancels nor squares the sum."""
    return ratio(a, a + b)


@share.defjvp
def _share_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    ours, theirs = share(a, b), share(b, a)
    return ours, ratio(theirs, a + b) * da - ratio(ours, a + b) * db


def real_only(operator: Node, x: Array) -> Array:
    if jnp.iscomplexobj(x):
        raise TypeError(f"{type(operator).__name__} needs real variables, got {x.dtype}")
    return x


def on_magnitudes(fn: Callable[[Array], Array], v: Array) -> Array:
    if not jnp.iscomplexobj(v):
        negative = v < 0
        result = fn(select(negative, -v, v))
        return select(negative, 0 - result, result)  # unlike negation, this leaves no −0
    # Zero has no phase. Near it the result is v times the slope of `fn`.
    zero = v == 0
    safe = jnp.where(zero, 1, v)
    size = jnp.abs(safe)
    result, slope = jax.jvp(fn, (jnp.where(zero, 0, size),), (zero.astype(size.dtype),))
    return jnp.where(zero, times(v, slope), times(safe / size.astype(v.dtype), result))


def scalar(operator: Node, name: str, x: Array) -> Array:
    value = getattr(operator, name)
    if not jax.tree_util.all_leaves([value]) or np.ndim(value):
        raise ValueError(f"{name} of {type(operator).__name__} must be a scalar, got {value!r}")
    return like(value, x)


def length(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with derivative 0 at the origin."""
    return root(jnp.sum((x * x.conj()).real, axis=axis))


def times(x: Array, factor: Array) -> Array:
    return x * factor.astype(x.dtype)
