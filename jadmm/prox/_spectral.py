"""Functions of a matrix's singular values or eigenvalues, applied to each leaf."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._numerics.inputs import nonnegative, whole_number
from jadmm._numerics.vectors import epsilon, ratio
from jadmm.prox._arrays import indicator, scalar, slack, times
from jadmm.prox._base import Leafwise
from jadmm.prox._entrywise import soft_threshold

Spectral = Callable[[Array], Array]


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _core(fn: Spectral, values: Array, change: Array) -> Array:
    """diag(fn(values)), plus its response to a Hermitian change that is zero but has a tangent.

    Autodiff of the factorisation itself divides by the gaps, and repeated values are common.
    """
    new, slopes = lax.stop_gradient(jax.jvp(fn, (values,), (jnp.ones_like(values),)))
    gaps = values[:, None] - values
    apart = jnp.abs(gaps) > epsilon(values) ** 0.5 * jnp.abs(values).max()
    quotients = jnp.where(apart, ratio(new[:, None] - new, gaps), (slopes[:, None] + slopes) / 2)
    return jnp.diag(fn(values)).astype(change.dtype) + times(change, quotients)


def _on_singular_values(fn: Spectral, matrix: Array) -> Array:
    if matrix.shape[0] < matrix.shape[1]:
        return _on_singular_values(fn, matrix.T).T
    left, values, right = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
    nudge = (matrix - lax.stop_gradient(matrix)) @ _adjoint(right)
    inside, new = _adjoint(left) @ nudge, lax.stop_gradient(fn(values))
    core = _core(fn, values, (inside + _adjoint(inside)) / 2)
    core += times(
        inside - _adjoint(inside), ratio(new[:, None] + new, values[:, None] + values) / 2
    )
    return (left @ core + times(nudge - left @ inside, ratio(new, values))) @ right


class NuclearNorm(Leafwise):
    """weight·(the sum of the singular values)."""

    convex = _homogeneous = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        return scalar(self, "weight", x) * jnp.linalg.svd(x, compute_uv=False).sum()

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * scalar(self, "weight", v)
        return _on_singular_values(lambda values: soft_threshold(values, threshold), v)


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
        return _on_singular_values(lambda values: values.at[self.r :].set(0), v)


class Orthonormal(Leafwise):
    """The set of matrices with orthonormal columns. It is not convex."""

    _indicator = True

    def _value(self, x: Array) -> Array:
        error = _adjoint(self._tall(x)) @ x - jnp.eye(x.shape[1], dtype=x.dtype)
        return indicator(jnp.abs(error).max() <= slack(x), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return _on_singular_values(jnp.ones_like, self._tall(v))

    def _tall(self, x: Array) -> Array:
        if x.shape[0] < x.shape[1]:
            raise ValueError(f"Orthonormal needs no more columns than rows, but x is {x.shape}")
        return x


class PSDCone(Leafwise):
    """The set of symmetric, or Hermitian, positive semidefinite matrices."""

    convex = _homogeneous = _indicator = True

    def _symmetric(self, x: Array) -> Array:
        if x.shape[0] != x.shape[1]:
            raise ValueError(f"PSDCone needs square matrices, but x has shape {x.shape}")
        return (x + _adjoint(x)) / 2

    def _value(self, x: Array) -> Array:
        values = jnp.linalg.eigvalsh(lax.stop_gradient(self._symmetric(x)))
        violation = jnp.maximum(-values[0], jnp.abs(x - _adjoint(x)).max())
        return indicator(violation <= slack(x) * jnp.abs(values[-1]), x)

    def _prox(self, v: Array, step: Array) -> Array:
        v = self._symmetric(v)
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(v))
        nudge = _adjoint(vectors) @ (v - lax.stop_gradient(v)) @ vectors
        return self._symmetric(vectors @ _core(jax.nn.relu, values, nudge) @ _adjoint(vectors))
