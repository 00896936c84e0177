"""The inverse of a positive definite matrix. Of any other matrix it is NaN.

From 32 rows on, a CPU's LAPACK wakes threads of its own, which then fight XLA's for the cores: on
two of them a factorisation of 200 rows took 3 ms and not 0.3, and slowed all that followed. So a
matrix of moderate size is inverted in narrow panels, and most of the work is XLA's own products.

References:
    Goodnight, "A tutorial on the SWEEP operator", Amer. Statist. 33(3), 1979.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_WIDEST_PANEL = 31
_LARGEST = 400  # rows; an inverse is six times a factorisation, which then outweighs the fight


def inverse(matrix: Array) -> Array:
    if not _is_moderate(matrix):
        return _whole(matrix)
    return lax.platform_dependent(matrix, cpu=_by_panels, default=_whole)


def _is_moderate(matrix: Array) -> bool:
    return _WIDEST_PANEL < len(matrix) <= _LARGEST


def _factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverse_factor(matrix: Array) -> Array:
    """R, with RᵀR the inverse. Only the lower triangle is read."""
    return solve_triangular(_factor(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _whole(matrix: Array) -> Array:
    root = inverse_factor(matrix)
    return root.T @ root


def _by_panels(matrix: Array) -> Array:
    size = len(matrix)
    count = -(-size // _WIDEST_PANEL)
    width = -(-size // count)
    places = lax.iota(jnp.int32, count * width)

    def sweep(k: Array, swept: Array) -> Array:
        first, minus = k * width, -jnp.eye(width, dtype=matrix.dtype)
        rows = lax.dynamic_slice_in_dim(swept, first, width)
        root = inverse_factor(lax.dynamic_slice_in_dim(rows, first, width, axis=1))
        rows = root @ lax.dynamic_update_slice_in_dim(rows, minus, first, 1)
        others = places // width != k
        return jnp.where(others & others[:, None], swept, 0) - rows.T @ rows

    padded = jnp.pad(matrix, (0, count * width - size)) + jnp.diag(places >= size)
    return -lax.fori_loop(0, count, sweep, padded)[:size, :size]
