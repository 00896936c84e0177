"""Positive definite matrices, by products and Cholesky's method.

An eigendecomposition is quick on a CPU, but the TPU compiler needs minutes for one of a few hundred
rows. So accelerators get |H| = H·sign(H) from the scaled Newton-Schulz iteration
X ← αX(3 − α²X²)/2, a fixed number of matrix products.

References:
    Higham, Functions of Matrices, SIAM 2008, section 5.3, for the iteration.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import diagonal, epsilon, norm, ratio

_RESOLUTION = 1e-9  # of the matrix's norm; smaller eigenvalues come out too small, but not negative
_POWER_STEPS, _POWER_MARGIN = 16, 1.1  # the margin covers what those steps leave
_LARGEST_SCALING = 1.69  # α; at √3 the largest eigenvalue would be sent to zero, and its sign lost


def absolute(matrix: Array) -> Array:
    """The symmetric matrix with each eigenvalue λ replaced by |λ|."""
    return lax.platform_dependent(matrix, cpu=_by_eigenvalues, default=absolute_by_products)


def _by_eigenvalues(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.abs(values)) @ vectors.T


def absolute_by_products(matrix: Array) -> Array:
    def step(x: Array, alpha: Array) -> tuple[Array, None]:
        x = alpha / 2 * (3 * x - alpha**2 * (x @ x) @ x)
        return (x + x.T) / 2, None

    scalings = jnp.asarray(_scalings(epsilon(matrix)), matrix.dtype)
    product = lax.scan(step, ratio(matrix, norm(matrix)), scalings)[0] @ matrix
    return (product + product.T) / 2


def _scalings(eps: float) -> np.ndarray:
    """Each α gives the two ends of the interval [low, 1] one image, and so raises `low` most."""
    low, found = max(_RESOLUTION, eps), []
    while low < 1 - eps**0.5:
        found.append(min((3 / (1 + low + low**2)) ** 0.5, _LARGEST_SCALING))
        low = found[-1] * low * (3 - (found[-1] * low) ** 2) / 2
    return np.array([*found, 1.0])


def units_of(hessian: Array, least: Array) -> Array:
    """Units for the variables, so that features of very different size count alike."""
    size = jnp.abs(hessian)
    own = diagonal(size)
    # For a convex function this is the diagonal; it also covers a zero beside a large entry.
    wider = jnp.maximum(jnp.maximum(own, own[:, None]), size)
    return jnp.sqrt(or_typical(jnp.max(size * ratio(size, wider), axis=0), least))


def or_typical(diagonal: Array, least: Array) -> Array:
    """With the geometric mean of the others for each zero, or with `least` if all are zero."""
    curved = diagonal > 0
    logs = jnp.sum(jnp.log(jnp.where(curved, diagonal, 1)))
    typical = jnp.exp(ratio(logs, jnp.sum(curved, dtype=logs.dtype)))
    return jnp.where(curved, diagonal, jnp.where(curved.any(), typical, least))


def largest_eigenvalue(product: Callable[[Array], Array], like: Array, steps: int) -> Array:
    """From below, by the power method."""

    def step(_: Array, v: Array) -> Array:
        return product(ratio(v, norm(v)))

    return norm(lax.fori_loop(0, steps, step, probe_like(like)))


def top_eigenvalue(matrix: Array) -> Array:
    """About the largest of a positive definite matrix, and likely not below it."""
    found = largest_eigenvalue(lambda v: matrix @ v, matrix[0], _POWER_STEPS)
    return jnp.minimum(_POWER_MARGIN * found, jnp.abs(matrix).sum(axis=1).max())
