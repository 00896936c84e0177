"""Cholesky's factorisation of a symmetric matrix that may be singular or indefinite.

A multiple of its diagonal is added, tenfold more each time, until the factorisation succeeds. Only
the upper triangle is read, and the matrix is not rescaled: up to some thousand rows, a few passes
over it take as long as the factorisation itself.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006, algorithm 3.3.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import diagonal, epsilon

T = TypeVar("T")
LEAST_SHIFT = 10  # machine epsilons, which is the rounding in a factor, beside the diagonal
GROWTH = 10
MOST_TRIES = 24  # from the least shift in float64 to 1e8


def shifted_enough(factorise: Callable[[Array], T], diagonal: Array, like: T) -> T:
    """`factorise` of the least raised diagonal for which its result, shaped `like`, ends finite."""
    size = jnp.abs(diagonal)
    size = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))

    def attempt(carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        shift = GROWTH * carry[0]
        factor = factorise(diagonal + shift * size)
        first = jax.tree.leaves(factor)[0]
        return shift, factor, jnp.isfinite(first[(-1,) * first.ndim])

    least = jnp.asarray(LEAST_SHIFT * epsilon(size) / GROWTH, size.dtype)
    begin = least, jax.tree.map(jnp.zeros_like, like), jnp.zeros((), bool)
    return repeat(lambda carry: ~carry[2], attempt, begin, MOST_TRIES)[1]


class Cholesky(NamedTuple):
    """The factor U, with UᵀU = matrix + diag(added) + shift."""

    upper: Array

    @staticmethod
    def of(matrix: Array, added: Array | float = 0) -> "Cholesky":
        matrix, own = lax.stop_gradient((matrix, diagonal(matrix) + added))

        def factorise(entries: Array) -> Array:
            shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), entries, matrix)
            return lax.linalg.cholesky(shifted.T, symmetrize_input=False).T

        return Cholesky(shifted_enough(factorise, own, matrix))

    def solve(self, target: Array) -> Array:
        """For a vector, or for the columns of a matrix."""
        return cho_solve((self.upper, False), target)


class Inverse(NamedTuple):
    """It costs several factorisations, but one product is faster than two triangular solves."""

    matrix: Array

    @staticmethod
    def of(matrix: Array, added: Array | float = 0) -> "Inverse":
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        return Inverse(Cholesky.of(matrix, added).solve(eye))

    def solve(self, target: Array) -> Array:
        return self.matrix @ target


class Factored(NamedTuple):
    """A matrix that serves one step."""

    solve: Callable[[Array], Array]
    diagonal: Array
