"""Cholesky's factorisation of a symmetric matrix that may be singular or indefinite.

The matrix is scaled to a unit diagonal, and a multiple of the identity is added, tenfold more each
time, until the factorisation succeeds.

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

LEAST_SHIFT = 10  # machine epsilons, which is the rounding in a factor of a unit diagonal
GROWTH = 10
MOST_TRIES = 24  # from the least shift in float64 to 1e8


class Cholesky(NamedTuple):
    """Of matrix + shift."""

    scale: Array
    lower: Array

    @staticmethod
    def of(matrix: Array) -> "Cholesky":
        matrix, eye = lax.stop_gradient(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
        size = jnp.abs(diagonal(matrix))
        scale = lax.rsqrt(jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1)))
        scaled = matrix * scale * scale[:, None]

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = GROWTH * carry[0]
            return shift, lax.linalg.cholesky(scaled + shift * eye, symmetrize_input=False)

        begin = jnp.asarray(LEAST_SHIFT * epsilon(matrix) / GROWTH, matrix.dtype), eye * jnp.nan
        end = repeat(lambda carry: ~jnp.isfinite(carry[1][-1, -1]), attempt, begin, MOST_TRIES)
        return Cholesky(scale, end[1])

    def solve(self, target: Array) -> Array:
        """For a vector, or for the columns of a matrix."""
        rows = self.scale.reshape(-1, *[1] * (target.ndim - 1))
        return rows * cho_solve((self.lower, True), rows * target)


class Inverse(NamedTuple):
    """It costs several factorisations, but one product is faster than two triangular solves."""

    matrix: Array

    @staticmethod
    def of(matrix: Array) -> "Inverse":
        return Inverse(Cholesky.of(matrix).solve(jnp.eye(len(matrix), dtype=matrix.dtype)))

    def solve(self, target: Array) -> Array:
        return self.matrix @ target


class Factored(NamedTuple):
    """A matrix that serves one step."""

    solve: Callable[[Array], Array]
    diagonal: Array
