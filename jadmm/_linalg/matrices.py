"""Symmetric matrices that Newton's method and the interior method factorise.

A matrix is dense, or an arrow (`arrow.py`). `factor` makes one attempt at Cholesky's method, which
succeeds exactly when the matrix is positive definite. Its caller answers a failure by adding to the
diagonal in its next iteration, so a factorisation has no loop that waits for data.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.batched import SMALL, small_factors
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


def _ends_finite(matrix: Array) -> Array:
    """A failure of Cholesky's method reaches the last pivot."""
    return lax.is_finite(lax.slice(matrix, [len(matrix) - 1] * 2, matrix.shape).reshape(()))


class Cholesky(NamedTuple):
    """Its methods take a vector, or the columns of a matrix."""

    lower: Array  # L
    root: Array | None = None  # L⁻¹, of a small matrix: products need no call of a library

    @property
    def ok(self) -> Array:
        return _ends_finite(self.lower)

    def forward(self, rhs: Array) -> Array:
        """L⁻¹·rhs."""
        if self.root is not None:
            return self.root @ rhs
        return lax.linalg.triangular_solve(self.lower, rhs, left_side=True, lower=True)

    def backward(self, rhs: Array) -> Array:
        """L⁻ᵀ·rhs."""
        if self.root is not None:
            return jnp.tensordot(self.root, rhs, (0, 0))
        return lax.linalg.triangular_solve(
            self.lower, rhs, left_side=True, lower=True, transpose_a=True
        )

    def solve(self, rhs: Array) -> Array:
        return self.backward(self.forward(rhs))

    def times(self, other: "Cholesky") -> "Cholesky":
        """The one whose L is the product of theirs."""
        root = None if self.root is None else other.forward(self.root)
        return Cholesky(self.lower @ other.lower, root)

    def inverted(self) -> "Inverse":
        return Inverse(self.solve(jnp.eye(len(self.lower), dtype=self.lower.dtype)))


class Inverse(NamedTuple):
    """It costs several factorisations, but one product is faster than two triangular solves."""

    entries: Array

    @property
    def ok(self) -> Array:
        return _ends_finite(self.entries)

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
        size = len(self.entries)
        eye = np.eye(size, dtype=bool) if size <= SMALL else jnp.eye(size, dtype=bool)
        return Dense(lax.select(eye, self.entries + added, self.entries))

    def factor(self) -> Cholesky:
        entries = lax.stop_gradient(self.entries)
        if len(entries) <= SMALL:
            return Cholesky(*small_factors(entries))
        # The transpose is the layout that LAPACK wants, and so costs no copy.
        return Cholesky(lax.linalg.cholesky(entries.T, symmetrize_input=False))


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
