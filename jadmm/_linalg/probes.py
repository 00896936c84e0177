"""Fixed pseudo-random vectors, and what products with them tell about a linear map."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.loops import zeros_like_result

Map = Callable[[Array], Array]
A = TypeVar("A", Array, np.ndarray)

_PROBES = 4  # about one norm in 5,000 then comes out ten times too small, and none much too large
_WIDEST_BATCH = 2**11  # above this many entries, probes are faster one by one on a CPU


def probe_like(x: Array, number: Array | None = None) -> Array:
    """Fixed pseudo-random entries of size 0.5 to 1.5 and either sign; others for each `number`."""
    if x.size <= _WIDEST_BATCH and number is None:
        return jnp.asarray(_probes(x.shape, x.dtype))
    first = np.uint32(1) if number is None else jnp.uint32(number) * jnp.uint32(x.size) + 1
    return _hashed(lax.iota(jnp.uint32, x.size) + first, x.dtype).reshape(x.shape)


def _probes(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As constants, which leave nothing to compile."""
    return _hashed(np.arange(1, math.prod(shape) + 1, dtype=np.uint32), dtype).reshape(shape)


def _hashed(places: A, dtype: np.dtype) -> A:
    bits = places * np.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) >> 16
    return (bits + (bits & 32768)).astype(dtype) / 32768 - 1.5


def _jittered(probe: A, jitter: float) -> A:
    return probe if jitter == 1 else probe / abs(probe) * (1 + jitter * (abs(probe) - 1))


def row_norms(linear: Map, sizes: Array, count: int = _PROBES, jitter: float = 1) -> Array:
    """About (Σⱼ(Mᵢⱼ·sizeⱼ)²)^½ for each row of a linear map M, from products with fixed signs.

    It is the mean size of those, which is within a fifth of their root mean square and cannot
    overflow. The probes' magnitudes vary by `jitter`, so that equal entries of a row cannot cancel.
    """
    return row_norms_and_image(linear, sizes, None, count, jitter)[0]


def row_norms_and_image(
    linear: Map, sizes: Array, v: Array | None, count: int = _PROBES, jitter: float = 1
) -> tuple[Array, Array]:
    """`row_norms`, and Mv."""

    if sizes.size <= _WIDEST_BATCH:
        probes = sizes[None] * _jittered(_probes((count, *sizes.shape), sizes.dtype), jitter)
        images = jax.vmap(linear)(probes if v is None else jnp.append(probes, v[None], 0))
        mean = np.r_[np.full(count, 1 / count), np.zeros(len(images) - count)].astype(sizes.dtype)
        # A product, since XLA's reduction along a short first axis is ten times slower.
        return jnp.tensordot(mean, jnp.abs(images), 1), images if v is None else images[-1]
    # An outer product of two short probes is as isotropic as a long one, and far quicker to make.
    width = math.isqrt(sizes.size) + 1
    factors = _jittered(_probes((count, 2, width), sizes.dtype), jitter)

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        left, right = lax.split(pair, (1, 1))
        probe = lax.slice((left.T * right).ravel(), (0,), (sizes.size,)).reshape(sizes.shape)
        return total + jnp.abs(linear(sizes * probe)), None

    mean = lax.scan(add, zeros_like_result(linear, sizes), jnp.asarray(factors))[0] / count
    return mean, mean if v is None else linear(v)
