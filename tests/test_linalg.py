"""The matrix routines and the inner iterations, against NumPy's and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jadmm import prox
from jadmm._linalg.anderson import Anderson
from jadmm._linalg.banded import Band, Banded
from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.circulant import Circulant
from jadmm._linalg.definite import absolute_by_products
from jadmm._linalg.gmres import gmres, least_residual
from jadmm._linalg.inverse import inverse
from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.sparse_gram import Entries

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
def test_inverses_whole_and_by_panels(size):
    factor = np.random.default_rng(size).normal(size=(2 * size, size))
    matrix = factor.T @ factor
    np.testing.assert_allclose(jax.jit(inverse)(matrix), np.linalg.inv(matrix), atol=1e-13)
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    assert np.isnan(jax.jit(inverse)(indefinite)[-1, -1])


def test_the_gram_matrix_of_repeated_and_padded_entries():
    rows, columns, values = rng.integers(9, size=50), rng.integers(7, size=50), rng.normal(size=50)
    A, weights = np.zeros((9, 7)), rng.random(9)
    np.add.at(A, (rows, columns), values)
    padded = Entries(*map(jnp.append, (rows, columns, values), (9, 7, 0.0)))
    close(padded.sorted().gram(jnp.asarray(weights), 7), np.triu(A.T * weights @ A), 1e-12)


def test_a_banded_factor_of_shuffled_rows():
    A = sum(np.eye(500, 540, k) * rng.normal(size=(500, 1)) for k in (0, 1, 17, 40))
    A, weights, added = A[rng.permutation(500)], rng.random(540), rng.random(500)
    rows, columns = np.nonzero(A)
    band = Band.of(rows, columns, A.shape)
    entries = Entries(*map(jnp.asarray, (columns, band.places[rows], A[rows, columns]))).sorted()
    strips = entries.gram(jnp.asarray(weights), band.count * band.width, band.width)
    found = Banded.of(band, strips, added).solve(jnp.asarray(A[:, 50]))
    close(found, np.linalg.solve(A * weights @ A.T + np.diag(added), A[:, 50]), 1e-9)
    assert Band.of(np.r_[rows, :500], np.r_[columns, [0] * 500], A.shape) is None


def test_anderson_solves_an_affine_map_in_as_many_steps_as_it_has_rates():
    rates, s = jnp.tile(jnp.array([0.999, 0.9, 0.5]), 4), jnp.zeros(12)
    memory = Anderson.new(s, 5)
    for _ in range(6):
        image = rates * s + 1
        memory, s = memory.next(image, image - s)
    close(s * (1 - rates), 1, 1e-6)


def test_anderson_goes_back_when_the_residual_rises():
    memory, e = Anderson.new(jnp.zeros(3), 5), jnp.eye(3)
    for image, residual in (e[0], 3 * e[1]), (e[1], 2 * e[2]), (e[2], 9 * e[0]):
        memory, s = memory.next(image, residual)
    assert s.tolist() == e[1].tolist()


def test_conjugate_gradients_take_a_product_for_each_eigenvalue_that_is_left():
    scale, values, b = np.geomspace(1, 1e6, 12), np.tile([1.0, 5.0, 30.0], 4), jnp.ones(12)

    def solved(limit, batch=1):
        given = lambda v: scale * values * v, b, lambda v: v / scale, 1e-9, limit
        return conjugate_gradients(*given, batch=batch) * scale * values

    assert np.abs(solved(2) - b).max() > 1e-3
    close([solved(3), solved(99, batch=7)], [b, b], 1e-9)
    first, last = (
        conjugate_gradients(lambda v: -values * v, b, lambda v: v, 0.1, n) for n in (1, 9)
    )
    assert np.all(first == last) and last @ b > 0  # a direction of descent, at negative curvature


def test_gmres_solves_a_singular_system_and_stops_at_its_reduction():
    M = jnp.asarray(np.eye(40) + rng.normal(size=(40, 40)) / 20).at[0].set(0)
    b = M @ rng.normal(size=40)
    v, rest = gmres(M.dot, b)
    close((M @ v, rest), (b, 0 * b), 1e-12)
    left = np.linalg.norm(M @ least_residual(M.dot, b, 30, 1e-3) - b) / np.linalg.norm(b)
    assert 1e-5 < left <= 1e-3


@pytest.mark.parametrize(
    "slope, low, high",
    [
        (lambda t: t / 9 - 1, 1, 1),
        (lambda t: jnp.exp(9 * t) - 2, np.log(1.9) / 9, np.log(2.1) / 9),
        (lambda t: jnp.where(t < 0.01, 500 * t - 1, jnp.nan), 0.0018, 0.0022),
    ],
)
def test_the_line_search_takes_the_full_step_or_nears_the_root(slope, low, high):
    assert low <= root_of_slope(slope, jnp.asarray(-1.0)) <= high
