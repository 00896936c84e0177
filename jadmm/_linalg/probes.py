"""Fixed pseudo-random vectors, and what products with them tell about a linear map."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.vectors import ratio

Map = Callable[[Array], Array]

_PROBES = 4  # about one norm in 5,000 then comes out ten times too small, and none much too large
_WIDEST_BATCH = 2**11  # above this many entries, probes are faster one by one on a CPU


def probe_like(x: Array, number: Array | int = 0) -> Array:
    """Fixed pseudo-random entries of size 0.5 to 1.5 and either sign; cheap to compile."""
    first = jnp.uint32(number) * jnp.uint32(x.size) + jnp.uint32(1)
    bits = (lax.iota(jnp.uint32, x.size) + first) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    uniform = ((bits ^ (bits >> 13)) >> 16).astype(x.dtype) / 32768 - 1
    return (uniform + jnp.copysign(0.5, uniform)).reshape(x.shape)


def row_norms(linear: Map, sizes: Array, count: int = _PROBES, jitter: float = 1) -> Array:
    """About (Σⱼ(Mᵢⱼ·sizeⱼ)²)^½ for each row of a linear map M, from products with fixed signs.

    The probes' magnitudes vary by `jitter`, so that equal entries of a row cannot cancel.
    """
    return row_norms_and_image(linear, sizes, None, count, jitter)[0]


def row_norms_and_image(
    linear: Map, sizes: Array, v: Array | None, count: int = _PROBES, jitter: float = 1
) -> tuple[Array, Array]:
    """`row_norms`, and Mv as one more product of the same batch."""

    def image(number: Array) -> Array:
        probe = probe_like(sizes, number)
        probe = sizes * jnp.sign(probe) * (1 + jitter * (jnp.abs(probe) - 1))
        return linear(probe if v is None else jnp.where(number == count, v, probe))

    numbers = jnp.arange(count + (v is not None), dtype=jnp.uint32)
    if sizes.size <= _WIDEST_BATCH:
        images = jnp.unstack(jax.vmap(image)(numbers))
        return functools.reduce(_hypot, images[:count]) / count**0.5, images[-1]

    def add(carry: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        new = image(number)
        return (jnp.where(number < count, _hypot(carry[0], new), carry[0]), new), None

    like = jax.eval_shape(image, numbers[0])
    zero = jnp.zeros(like.shape, like.dtype)
    total, last = lax.scan(add, (zero, zero), numbers)[0]
    return total / count**0.5, last


def _hypot(a: Array, b: Array) -> Array:
    """As `jnp.hypot`, without its special cases, which make a large kernel."""
    larger = jnp.maximum(jnp.abs(a), jnp.abs(b))
    return larger * jnp.sqrt(1 + ratio(jnp.minimum(jnp.abs(a), jnp.abs(b)), larger) ** 2)
