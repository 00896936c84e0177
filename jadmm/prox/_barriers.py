"""Logarithmic barriers, of entries and of eigenvalues. Each prox is the root of a quadratic."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._inputs.arguments import nonnegative
from jadmm._inputs.node import PyTree
from jadmm._linalg.loops import when
from jadmm._linalg.vectors import epsilon, outer, ratio
from jadmm.prox._arrays import indicator, real_only, scalar, share, slack, smallest, times
from jadmm.prox._base import Entrywise, Leafwise
from jadmm.prox._subspaces import adjoint, differentiated_as, hermitian, known_root

# Rounding its entries moves the eigenvalues of an n × n matrix of unit diagonal by up to n·ε.
# Forming it and factorising it typically lose as much each.
_ROUNDINGS = 3


@jax.custom_jvp
def _upper_root(b: Array, c: Array) -> Array:
    """The larger root of z² − b·z − c for c ≥ 0, without cancellation, and above 0 if c is."""
    larger = jnp.abs(b) / 2 + jnp.hypot(b / 2, jnp.sqrt(c))
    z = jnp.where(b >= 0, larger, c / larger)
    return jnp.where(c > 0, jnp.maximum(z, smallest(z)), z)


@_upper_root.defjvp
def _upper_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (b, c), (db, dc) = primals, tangents
    z, other = _upper_root(b, c), _upper_root(-b, c)
    return z, share(z, other) * db + ratio(1, z + other) * dc


class Poisson(Entrywise):
    """Σ xᵢ − counts·log xᵢ: the negative log-likelihood of Poisson counts with means x.

    It is inf unless xᵢ > 0, or xᵢ ≥ 0 where the count is 0.

    Examples:
        >>> Poisson(jnp.array([4.0, 0.0])).prox(jnp.ones(2), 1.0).tolist()
        [2.0, 0.0]
    """

    convex = True
    _parameters = ("counts",)

    def __init__(self, counts: PyTree) -> None:
        self.counts = nonnegative(counts, "counts")

    def _value(self, x: Array, counts: Array) -> Array:
        inside = (real_only(self, x) > 0) | ((x == 0) & (counts == 0))
        return x - counts * jnp.log(jnp.where(x > 0, x, 1)) + indicator(inside, x)

    def _prox(self, v: Array, step: Array, counts: Array) -> Array:
        z = _upper_root(real_only(self, v) - step, step * counts)
        # The product with the step may have underflowed.
        return jnp.where((z == 0) & (counts > 0), smallest(z), z)


class LogDet(Leafwise):
    """−weight·log det X, and inf unless X is symmetric, or Hermitian, and positive definite."""

    convex = _congruent = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        logarithm = _log_det(hermitian(self, x))
        symmetric = jnp.abs(x - adjoint(x)).max() <= slack(x) * jnp.abs(x).max()
        inside = symmetric & jnp.isfinite(logarithm)
        return jnp.where(inside, -scalar(self, "weight", x) * logarithm, jnp.inf)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        (first, *_), prox = jax.tree.leaves(step), super().prox
        if jnp.ndim(first) < 2:
            return prox(v, step)
        # Rescaling rows and columns alike changes log det only by a constant.
        units = jnp.sqrt(outer(jnp.sqrt(jnp.diagonal(first))))
        return jax.tree.map(lambda v: units * prox(v / units, 1.0), v)

    def _prox(self, v: Array, step: Array) -> Array:
        v, c = hermitian(self, v), step * scalar(self, "weight", v)
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(v), symmetrize_input=False)
        # The floor keeps the terms of the product below from underflowing.
        roots = jnp.maximum(_upper_root(values, lax.stop_gradient(c)), smallest(v) / epsilon(v))
        z = differentiated_as(_matrix_root, _assembled)(vectors, roots, values, v, c)
        return _definite(hermitian(self, z), roots.min())


@jax.custom_jvp
def _log_det(x: Array) -> Array:
    """Not finite unless x is positive definite, as far as rounding lets one tell."""

    def attempt(allowance: float) -> Array:
        factor = jnp.linalg.cholesky(x + allowance * jnp.diag(jnp.diagonal(x)))
        return 2 * jnp.log(jnp.diagonal(factor).real).sum()

    # Where its roundings share a sign, Cholesky's method loses up to about n·√n·ε (measured on
    # matrices with repeated rows). For a large n that is more than `_definite` adds.
    n, exact = len(x), attempt(0)
    if (allowance := (n**0.5 - _ROUNDINGS) * n * epsilon(x)) <= 0:
        return exact
    return when(~jnp.isfinite(exact), lambda _: attempt(allowance), exact)


@_log_det.defjvp
def _log_det_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log_det(*primals), jnp.sum(jnp.linalg.inv(*primals).T * tangents[0]).real


def _assembled(vectors: Array, roots: Array, *_: Array) -> Array:
    return times(vectors, roots[None, :]) @ adjoint(vectors)


def _matrix_root(vectors: Array, roots: Array, values: Array, v: Array, c: Array) -> Array:
    """Z with Z² − (VZ + ZV)/2 = c·I. In V's frozen basis no eigenvalue gap enters a derivative."""
    vectors, roots, values = lax.stop_gradient((vectors, roots, values))
    b = jnp.diag(values).astype(v.dtype) + adjoint(vectors) @ (v - lax.stop_gradient(v)) @ vectors
    slopes = roots - values / 2

    def equation(z: Array) -> Array:
        return z @ z - (b @ z + z @ b) / 2 - times(jnp.eye(len(z), dtype=z.dtype), c)

    def divide(r: Array) -> Array:
        return times(r, 1 / (slopes[:, None] + slopes[None, :]))

    z = known_root(equation, jnp.diag(roots).astype(v.dtype), divide)
    return vectors @ z @ adjoint(vectors)


def _definite(z: Array, least: Array) -> Array:
    """Raise those diagonal entries whose rounding would hide the least eigenvalue."""
    rounding = _ROUNDINGS * len(z) * epsilon(z) * jnp.diagonal(lax.stop_gradient(z)).real
    return z + jnp.diag(jnp.maximum(rounding - least, 0)).astype(z.dtype)
