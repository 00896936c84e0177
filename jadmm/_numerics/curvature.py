"""Curvature by autodiff: Hessian-vector products, dense Hessians and extreme eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._numerics.blocks import WORKSPACE
from jadmm._numerics.vectors import dot, epsilon, norm, probe_like, ratio

Map = Callable[[Array], Array]

_LANCZOS_STEPS = 20


def hessian_times(fn: Map, x: Array) -> Map:
    """v -> Hv at x. Entries that are not finite, as at a kink, count as no curvature."""

    def product(v: Array) -> Array:
        result = jax.jvp(jax.grad(fn), (x,), (v,))[1]
        return jnp.where(jnp.isfinite(result), result, 0)

    return product


def dense(product: Map, like: Array, written: int) -> Array:
    """The matrix of a symmetric map, one use of which writes `written` entries."""
    size = like.size
    batches = -(-size // max(1, WORKSPACE // max(1, written)))
    width = -(-size // batches)
    columns = jax.vmap(lambda v: product(v.reshape(like.shape)).ravel())
    basis = jnp.eye(batches * width, size, dtype=like.dtype)
    if batches == 1:
        return columns(basis)
    return lax.map(columns, basis.reshape(batches, width, size)).reshape(-1, size)[:size]


def extreme_eigenvalues(product: Map, like: Array) -> tuple[Array, Array]:
    """Lanczos estimates of min(0, lowest) and max(0, highest) for a symmetric map."""

    def extend(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple]:
        previous, current, coupling = carry
        image = product(current)
        diagonal = dot(image, current)
        rest = image - diagonal * current - coupling * previous
        length = norm(rest)
        length = jnp.where(length > 100 * epsilon(like) * norm(image), length, 0)
        return (current, ratio(rest, length), length), (diagonal, length)

    first = probe_like(like)
    begin = (jnp.zeros_like(like), first / norm(first), jnp.zeros((), like.dtype))
    _, (diagonal, beside) = lax.scan(extend, begin, length=min(like.size, _LANCZOS_STEPS))
    matrix = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    values = jnp.linalg.eigvalsh(lax.stop_gradient(matrix))
    return jnp.minimum(values[0], 0), jnp.maximum(values[-1], 0)
