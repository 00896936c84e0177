"""The matrix routines that stand in for a factorisation, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jadmm import prox
from jadmm._linalg.circulant import Circulant
from jadmm._linalg.definite import absolute_by_products
from jadmm._linalg.inverse import inverse, is_definite, solver

rng = np.random.default_rng(0)


@pytest.mark.parametrize("dtype, error", [(np.float32, 3e-5), (np.float64, 1e-8)])
def test_the_absolute_value_that_accelerators_compute(dtype, error):
    vectors = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    values = np.r_[np.geomspace(1, 1e-12, 55), np.zeros(5)] * rng.choice([-1, 1], 60)
    for scale in (0, 1e-6, 1e6):
        found = jax.jit(absolute_by_products)((scale * vectors * values @ vectors.T).astype(dtype))
        expected = scale * vectors * np.abs(values) @ vectors.T
        assert found.dtype == dtype and np.linalg.norm(found - expected, 2) <= error * scale


def periodic(x):
    return x + sum(2 * x - jnp.roll(x, 1, a) - jnp.roll(x, -1, a) for a in (0, 1))


def open_ended(x):
    return x + jax.grad(lambda x: sum(jnp.sum(jnp.diff(x, axis=a) ** 2) for a in (0, 1)))(x)


@pytest.mark.parametrize(
    "stencil, fits, exact",
    [
        (periodic, True, True),
        (open_ended, True, False),
        (lambda x: periodic(x) + x * (np.arange(31) % 2), False, False),
    ],
)
def test_a_stencil_is_told_from_other_maps(stencil, fits, exact):
    grid, v = (24, 31), rng.normal(size=24 * 31)

    def product(v):
        return stencil(v.reshape(grid)).ravel()

    found = jax.jit(lambda v: Circulant.of(product, grid, v))(v)
    assert (found.fits, found.is_exact) == (fits, exact)
    if exact:
        close(found.solve(product(v), grid), v, 1e-12)


def test_the_nuclear_prox_on_both_sides_of_its_switch_to_the_gram_matrix():
    left, _, right = np.linalg.svd(rng.normal(size=(70, 90)), full_matrices=False)
    values, shrink = np.geomspace(1, 1e-9, 70), jax.jit(prox.NuclearNorm().prox)
    for step in (0.0, 1e-7, 1e-3, 2e-3, 0.3, 2.0):
        expected = left * np.maximum(values - step, 0) @ right
        assert np.abs(shrink(left * values @ right, step) - expected).max() < 1e-13


@pytest.mark.parametrize("size", [7, 70])
def test_inverses_and_solves_whole_and_by_panels(size):
    factor = np.random.default_rng(size).normal(size=(2 * size, size))
    matrix = factor.T @ factor
    results = jax.jit(lambda m: (inverse(m), solver(m)(factor[0]), is_definite(m)))
    inverted, solved, definite = results(matrix)
    np.testing.assert_allclose(inverted, np.linalg.inv(matrix), atol=1e-13)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, factor[0]), atol=1e-13)
    assert definite and not results(matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size))[2]
