"""Fixed pseudo-random vectors, and what products with them tell about a linear map."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.vectors import row_max, row_sum

Map = Callable[[Array], Array]
A = TypeVar("A", Array, np.ndarray)

_PROBES = 4  # about one norm in 5,000 then comes out ten times too small, and none much too large
_WIDEST_BATCH = 2**11  # above this many entries, probes are faster one by one on a CPU


def probe_like(x: Array, number: Array | None = None) -> Array:
    """Fixed pseudo-random entries of size 0.5 to 1.5 and either sign; others for each `number`."""
    if x.size <= _WIDEST_BATCH and number is None:
        return jnp.asarray(_probes(x.shape, x.dtype))
    first = jnp.uint32(0 if number is None else number) * jnp.uint32(x.size)
    return _hashed(lax.iota(jnp.uint32, x.size) + first, x.dtype).reshape(x.shape)


def _probes(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As constants, which leave nothing to compile."""
    return _hashed(np.arange(math.prod(shape), dtype=np.uint32), dtype).reshape(shape)


def _hashed(places: A, dtype: np.dtype) -> A:
    bits = (places + np.uint32(1)) * np.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    uniform = ((bits ^ (bits >> 13)) >> 16).astype(dtype) / 32768 - 1
    return uniform + (uniform >= 0).astype(dtype) - 0.5


def _jittered(probe: A, jitter: float) -> A:
    return probe / abs(probe) * (1 + jitter * (abs(probe) - 1))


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
        probe = sizes * _jittered(probe_like(sizes, number), jitter)
        return linear(probe if v is None else jnp.where(number == count, v, probe))

    if sizes.size <= _WIDEST_BATCH:
        probes = sizes * _jittered(_probes((count, *sizes.shape), sizes.dtype), jitter)
        images = jax.vmap(linear)(probes if v is None else jnp.append(probes, v[None], 0))
        largest = row_max(jnp.abs(images[:count]))
        # Scaled, so that no square overflows or vanishes.
        squares = row_sum((images[:count] / jnp.where(largest > 0, largest, 1)) ** 2)
        return largest * jnp.sqrt(jnp.maximum(squares, 1) / count), images[-1]
    numbers = jnp.arange(count + (v is not None), dtype=jnp.uint32)

    def add(carry: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        new = image(number)
        # Within a fifth of the root mean square, whose guards against overflow take most of a pass.
        return (carry[0] + jnp.where(number < count, jnp.abs(new), 0), new), None

    like = jax.eval_shape(image, numbers[0])
    zero = jnp.zeros(like.shape, like.dtype)
    total, last = lax.scan(add, (zero, zero), numbers)[0]
    return total / count, last
