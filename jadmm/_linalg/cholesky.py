"""Cholesky's factorisation of a symmetric matrix that may be singular or indefinite.

A multiple of its diagonal is added, tenfold more each time, until the factorisation succeeds. Only
the upper triangle is read, and the matrix is not rescaled: up to some thousand rows, a few passes
over it take as long as the factorisation itself.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006, algorithm 3.3.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import diagonal, epsilon

LEAST_SHIFT = 10  # machine epsilons, which is the rounding in a factor, beside the diagonal
GROWTH = 10
MOST_TRIES = 24  # from the least shift in float64 to 1e8


class Cholesky(NamedTuple):
    """The factor U, with UᵀU = matrix + diag(added) + shift."""

    upper: Array

    @staticmethod
    def of(matrix: Array, added: Array | float = 0) -> "Cholesky":
        matrix, own = lax.stop_gradient((matrix, diagonal(matrix) + added))
        size, eye = jnp.abs(own), jnp.eye(len(matrix), dtype=bool)
        size = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shift = GROWTH * carry[0]
            shifted = jnp.where(eye, own + shift * size, matrix)
            upper = lax.linalg.cholesky(shifted.T, symmetrize_input=False).T
            return shift, upper, jnp.isfinite(upper[-1, -1])

        least = jnp.asarray(LEAST_SHIFT * epsilon(matrix) / GROWTH, matrix.dtype)
        begin = least, jnp.zeros_like(matrix), jnp.zeros((), bool)
        return Cholesky(repeat(lambda carry: ~carry[2], attempt, begin, MOST_TRIES)[1])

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
