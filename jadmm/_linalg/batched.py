"""Cholesky's method on a stack of matrices, which gives the inverse R of each factor: A⁻¹ = RᵀR.

On a CPU, jaxlib's batched LAPACK calls wait for other threads of XLA's own pool, and two of them
at once can wait for ever. So small matrices are bordered row by row, with batched products only,
and larger ones go to LAPACK one at a time.

References:
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed., 2002, sections 10.1 and 14.2.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.inverse import inverse_factor

_WIDEST_BORDERED = 16  # rows; LAPACK's 2 µs for each call are then the lesser cost
_LONGEST_WRITTEN = 8  # terms; like the above, measured on 10,000 matrices


def times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("kij,kj->ki", matrices, vectors)


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("kji,kj->ki", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    """Of two stacks of matrices. XLA is slow on tiny ones, unless their sums are written out."""
    if right.shape[1] > _LONGEST_WRITTEN:
        return left @ right
    terms = (left[:, :, j, None] * right[:, None, j] for j in range(right.shape[1]))
    return functools.reduce(jnp.add, terms)


def plus_diagonal(matrices: Array, diagonals: Array) -> Array:
    eye = jnp.eye(diagonals.shape[-1], dtype=bool)
    return jnp.where(eye, matrices + diagonals[..., None], matrices)


def roots(matrices: Array) -> Array:
    """Not finite for a matrix that is not positive definite."""
    small = matrices.shape[-1] <= _WIDEST_BORDERED
    on_cpu = _bordered if small else functools.partial(lax.map, inverse_factor)
    return lax.platform_dependent(matrices, cpu=on_cpu, default=jax.vmap(inverse_factor))


def _bordered(matrices: Array) -> Array:
    places = lax.iota(jnp.int32, matrices.shape[-1])

    def extend(j: Array, roots: Array) -> Array:
        row = lax.dynamic_index_in_dim(matrices, j, 1, keepdims=False)
        factor = times(roots, row)
        # An earlier failure is in the factor, and so reaches the last pivot.
        pivots = lax.dynamic_slice_in_dim(row, j, 1, 1) - times(factor[:, None], factor)
        new = jnp.where(places == j, 1, -transposed_times(roots, factor)) * lax.rsqrt(pivots)
        return lax.dynamic_update_index_in_dim(roots, new, j, 1)

    return lax.fori_loop(0, len(places), extend, jnp.zeros_like(matrices))
