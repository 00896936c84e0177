"""Symmetric matrices that Newton's method and the interior method factorise.

A matrix is dense, or an arrow (`arrow.py`). `factor` makes one attempt at Cholesky's method, which
succeeds exactly when the matrix is positive definite. Its caller answers a failure by adding to the
diagonal in its next iteration, so a factorisation has no loop that waits for data.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import repeat, zeros_like_result
from jadmm._linalg.vectors import diagonal, epsilon, rounding

T = TypeVar("T")

_GROWTH, _MOST_ATTEMPTS = 10, 25  # of a shift, from float64's ε to 1e8


class Factor(Protocol):
    @property
    def ok(self) -> Array:
        """Whether the matrix was positive definite. If not, `solve` gives NaN."""

    def solve(self, rhs: Array, /) -> Array: ...


class Matrix(Protocol):
    @property
    def diagonal(self) -> Array: ...

    def matvec(self, v: Array, /) -> Array: ...

    def plus_diagonal(self, added: Array, /) -> Self: ...

    def factor(self) -> Factor:
        """It is never differentiated."""


class Cholesky(NamedTuple):
    lower: Array

    @property
    def ok(self) -> Array:
        return lax.is_finite(lax.index_in_dim(diagonal(self.lower), -1, keepdims=False))

    def solve(self, rhs: Array) -> Array:
        """For a vector, or for the columns of a matrix."""
        half = lax.linalg.triangular_solve(self.lower, rhs, left_side=True, lower=True)
        return lax.linalg.triangular_solve(
            self.lower, half, left_side=True, lower=True, transpose_a=True
        )

    def inverted(self) -> "Inverse":
        return Inverse(self.solve(jnp.eye(len(self.lower), dtype=self.lower.dtype)))


class Inverse(NamedTuple):
    """It costs several factorisations, but one product is faster than two triangular solves."""

    entries: Array

    @property
    def ok(self) -> Array:
        return lax.is_finite(lax.index_in_dim(diagonal(self.entries), -1, keepdims=False))

    def solve(self, rhs: Array) -> Array:
        return self.entries @ rhs


class Dense(NamedTuple):
    """`factor` reads only the upper triangle."""

    entries: Array

    @property
    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def matvec(self, v: Array) -> Array:
        return self.entries @ v

    def plus(self, other: "Dense") -> "Dense":
        return Dense(self.entries + other.entries)

    def plus_diagonal(self, added: Array) -> "Dense":
        eye = jnp.eye(len(self.entries), dtype=bool)
        return Dense(lax.select(eye, self.entries + added, self.entries))

    def factor(self) -> Cholesky:
        # The transpose is the layout that LAPACK wants, and so costs no copy.
        transposed = lax.stop_gradient(self.entries).T
        return Cholesky(lax.linalg.cholesky(transposed, symmetrize_input=False))


M = TypeVar("M", bound=Matrix)


def padded(matrix: M, added: Array) -> M:
    """Plus diag(added), and the rounding of a factorisation: enough if it is only semidefinite."""
    return matrix.plus_diagonal(added + rounding(jnp.abs(matrix.diagonal + added)))


def with_least_shift(
    factor: Callable[[Array], T], is_definite: Callable[[T], Array], like: Array
) -> T:
    """`factor(shift)` for the first of ε, 10ε, 100ε, ... that succeeds, where no iteration can
    wait for that (Nocedal and Wright, Numerical Optimization, 2nd ed., 2006, algorithm 3.3).
    """

    def attempt(last: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        found = factor(last[0])
        return _GROWTH * last[0], found, ~is_definite(found)

    least = jnp.asarray(epsilon(like), like.dtype)
    begin = least, zeros_like_result(factor, least), jnp.ones((), bool)
    return repeat(lambda last: last[2], attempt, begin, _MOST_ATTEMPTS)[1]
