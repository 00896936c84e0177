"""Many small matrices at once: the blocks of a problem, or the members of a batch.

Cholesky's method gives the inverse R of each factor, A⁻¹ = RᵀR, so that a solve is two products.
It runs along the axis of the stack, with one elementwise pass for each row, on every backend. On a
CPU, jaxlib's batched LAPACK calls wait for other threads of XLA's own pool, and two of them at once
can wait for ever. So there larger matrices go to LAPACK one at a time.

References:
    Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed., 2002, sections 10.1 and 14.2.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from jadmm._linalg.inverse import inverse_factor
from jadmm._linalg.vectors import diagonal

SMALL = 31  # rows; from 32 on, LAPACK is the quicker, and wakes threads of its own
_LONGEST_WRITTEN = 8  # terms; measured on 10,000 matrices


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
    """Each R, from the upper triangle. It is not finite unless that is positive definite."""
    if matrices.shape[-1] <= SMALL:
        return jnp.tril(_eliminated(matrices))
    on_cpu = functools.partial(lax.map, inverse_factor)
    return lax.platform_dependent(matrices.mT, cpu=on_cpu, default=jax.vmap(inverse_factor))


def _eliminated(matrices: Array) -> Array:
    """Each R, with Lᵀ above its diagonal. Only the upper triangles are read.

    Gaussian elimination on [A, I] needs no room for I, which takes the columns that A vacates.
    """
    size = matrices.shape[-1]
    places = lax.broadcasted_iota(jnp.int32, (size, 1), 0)

    def pivot_row(rest: Array, j: Array | int) -> Array:
        row = lax.dynamic_index_in_dim(rest, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, allow_negative_indices=False)
        return jnp.where(places == j, 1, row) * lax.rsqrt(pivot)

    # The row is carried, or XLA would copy the whole stack to keep it safe from the update.
    def step(last: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rest, row = last
        rest = jnp.where(places == j, 0, rest) - row[:, None] * row
        return (rest, pivot_row(rest, j + 1)), row

    stack = matrices.transpose(1, 2, 0)
    rows = lax.scan(step, (stack, pivot_row(stack, 0)), lax.iota(jnp.int32, size))[1]
    return rows.transpose(2, 0, 1)


@custom_vmap
def small_factors(matrix: Array) -> tuple[Array, Array]:
    """L and R, from the upper triangle of one matrix."""
    lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    eye = np.eye(len(matrix), dtype=matrix.dtype)
    return lower, lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)


@small_factors.def_vmap
def _(count: int, batched: list, matrices: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    both = _eliminated(matrices)
    return (plus_diagonal(jnp.tril(both.mT, -1), 1 / diagonal(both)), jnp.tril(both)), (True, True)


@custom_vmap
def back_substituted(upper: Array, rhs: Array) -> Array:
    """The solution of one small triangular system."""
    return solve_triangular(upper, rhs)


@back_substituted.def_vmap
def _(count: int, batched: list, upper: Array, rhs: Array) -> tuple[Array, bool]:
    size = rhs.shape[-1]

    def step(rest: Array, j: Array) -> tuple[Array, Array]:
        found = rest[:, j] / upper[..., j, j]
        return rest - found[:, None] * upper[..., j], found

    begin = jnp.broadcast_to(rhs, (count, size))
    return lax.scan(step, begin, lax.iota(jnp.int32, size), reverse=True)[1].T, True
