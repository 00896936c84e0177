"""Functions of a matrix's singular values or eigenvalues, applied to each leaf."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._inputs.arguments import nonnegative, whole_number
from jadmm._linalg.loops import when
from jadmm.prox._arrays import indicator, scalar, slack, times
from jadmm.prox._base import Leafwise
from jadmm.prox._subspaces import (
    Map,
    adjoint,
    differentiated_as,
    hermitian,
    positive_part,
    singular_parts,
)

_FEWEST_GRAM_COLUMNS = 64  # below this an SVD takes under a millisecond
_LARGEST_GRAM_RATIO = 1000  # of ‖A‖ to the threshold; squaring A loses so many machine epsilons


def _tall(fn: Map, matrix: Array) -> Array:
    return fn(matrix.T).T if matrix.shape[0] < matrix.shape[1] else fn(matrix)


def _on_singular_values(fn: Map, matrix: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return times(left, fn(values)[None, :]) @ right


def _shrunk_by_gram(matrix: Array, threshold: Array) -> Array:
    """From the eigenvectors of AᵀA, which take a third less time than an SVD."""
    scaled = matrix / threshold
    squares, vectors = jnp.linalg.eigh(scaled.T @ scaled, symmetrize_input=False)
    return matrix @ ((vectors * (1 - lax.rsqrt(jnp.maximum(squares, 1)))) @ vectors.T)


def _shrunk(matrix: Array, threshold: Array, rank: int) -> Array:
    """The first `rank` singular values, each less the threshold, down to zero."""

    def keep(values: Array, threshold: Array) -> Array:
        return (values >= threshold) & (lax.iota(jnp.int32, values.size) < rank)

    def by_svd(matrix: Array, threshold: Array) -> Array:
        return _on_singular_values(
            lambda s: jnp.where(keep(s, threshold), s - threshold, 0), matrix
        )

    def plain(matrix: Array, threshold: Array) -> Array:
        columns = matrix.shape[1]
        if matrix.dtype != jnp.float64 or rank < columns or columns < _FEWEST_GRAM_COLUMNS:
            return by_svd(matrix, threshold)
        safe = jnp.linalg.norm(matrix) < _LARGEST_GRAM_RATIO * threshold
        result = when(safe, lambda _: _shrunk_by_gram(matrix, threshold), matrix)
        return when(~safe, lambda _: by_svd(matrix, threshold), result)

    def smooth(matrix: Array, threshold: Array) -> Array:
        b, w, back = singular_parts(matrix, lambda s: keep(s, threshold))
        return back(b @ (adjoint(w) @ w) - times(w, threshold))

    return _tall(lambda tall: differentiated_as(smooth, plain)(tall, threshold), matrix)


def _nuclear_norm(matrix: Array) -> Array:
    def smooth(matrix: Array) -> Array:
        tall = matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
        b, w, _ = singular_parts(tall, lambda s: s > slack(s) * s[0])
        return jnp.sum((w.conj() * b).real)

    return differentiated_as(smooth, lambda a: jnp.linalg.svd(a, compute_uv=False).sum())(matrix)


def _polar_factor(matrix: Array) -> Array:
    def smooth(matrix: Array) -> Array:
        _, w, back = singular_parts(matrix, lambda s: jnp.ones(s.shape, bool))
        return back(w)

    return differentiated_as(smooth, lambda a: _on_singular_values(jnp.ones_like, a))(matrix)


def _clipped(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return times(vectors, jnp.maximum(values, 0)[None, :]) @ adjoint(vectors)


class NuclearNorm(Leafwise):
    """weight·(the sum of the singular values)."""

    convex = _finite = _homogeneous = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        return scalar(self, "weight", x) * _nuclear_norm(x)

    def _prox(self, v: Array, step: Array) -> Array:
        return _shrunk(v, step * scalar(self, "weight", v), min(v.shape))


class Rank(Leafwise):
    """The set of matrices of rank at most r. It is not convex."""

    _indicator = True
    _static = ("r",)

    def __init__(self, r: int) -> None:
        self.r = whole_number(r, "r", 0)

    def _value(self, x: Array) -> Array:
        values = jnp.linalg.svd(lax.stop_gradient(x), compute_uv=False)
        return indicator(jnp.all(values[self.r :] <= slack(x) * values[0]), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return _shrunk(v, jnp.zeros((), v.real.dtype), self.r)


class Orthonormal(Leafwise):
    """The set of matrices with orthonormal columns. It is not convex."""

    _indicator = True

    def _value(self, x: Array) -> Array:
        error = adjoint(self._tall(x)) @ x - jnp.eye(x.shape[1], dtype=x.dtype)
        return indicator(jnp.abs(error).max() <= slack(x), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return _polar_factor(self._tall(v))

    def _tall(self, x: Array) -> Array:
        if x.shape[0] < x.shape[1]:
            raise ValueError(f"Orthonormal needs no more columns than rows, but x is {x.shape}")
        return x


class PSDCone(Leafwise):
    """The set of symmetric, or Hermitian, positive semidefinite matrices."""

    convex = _homogeneous = _indicator = True

    def _value(self, x: Array) -> Array:
        values = jnp.linalg.eigvalsh(lax.stop_gradient(hermitian(self, x)))
        violation = jnp.maximum(-values[0], jnp.abs(x - adjoint(x)).max())
        return indicator(violation <= slack(x) * jnp.abs(values[-1]), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return hermitian(self, differentiated_as(positive_part, _clipped)(hermitian(self, v)))
