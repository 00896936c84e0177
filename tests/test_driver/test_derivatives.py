"""Derivatives where scales, kinks or singular systems once made them wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jadmm
from benchmarks.suites.derivatives import Differenced, Planted, fit
from jadmm import Block, Consensus, Constrained, prox
from jadmm._linalg.implicit import Factors, Scaling


def near(actual, expected, tol):
    np.testing.assert_allclose(actual, expected, rtol=tol)


def stiff_pair(x, _, a, k):
    return ((x[0] - a) ** 2 + k * (x[1] - 1) ** 2) / 2


@jax.jit
def soft_slope(k, weight, upper, start):
    def first(a):
        h = prox.SquaredL2(weight) + prox.Box(-5.0, upper)
        found = jadmm.solve(Consensus(stiff_pair, jnp.zeros(1), h, (a, k)), start)
        return found.x[0], found

    return jax.grad(first, has_aux=True)(jnp.asarray(2, k.dtype))


@pytest.mark.parametrize(
    "dtype, k, weight, upper, expected",
    [
        pytest.param(np.float32, 1e8, 1, 5, 0.5, marks=pytest.mark.quick),
        (np.float32, 1e7, 0, 1.5, 0),
        (np.float64, 1e12, 1, 5, 0.5),
        (np.float64, 1e16, 1, 5, 0.5),
    ],
)
def test_a_stiff_variable_does_not_hide_the_regulariser(dtype, k, weight, upper, expected):
    for start in (np.zeros(2, dtype), np.ones(2, dtype)):
        slope, found = soft_slope(dtype(k), dtype(weight), dtype(upper), start)
        assert found.converged
        close(found.x, [min(2 / (1 + weight), upper), 1], 1e-5)
        close(slope, expected, 10 * np.finfo(dtype).eps)


def ridge(X, y, weight):
    """The answer, and its derivative in the weight."""
    sizes = np.linalg.norm(X, axis=0)
    inverse = np.linalg.inv((X.T @ X + weight * np.eye(len(sizes))) / np.outer(sizes, sizes))
    inverse /= np.outer(sizes, sizes)
    return inverse @ X.T @ y, -inverse @ inverse @ X.T @ y


def test_ridge_on_raw_features_in_float32():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) * [1, 1, 1e4]
    y = X @ [1, -2, 1e-4] + rng.normal(size=200)
    X32, y32 = np.float32(X), np.float32(y)

    def held_out(weight):
        x = fit("consensus", X32[:100], y32[:100], prox.SquaredL2(weight), np.float32([0, 0, 0]))[0]
        return jnp.mean((X32[100:] @ x - y32[100:]) ** 2)

    x, slope = ridge(X[:100], y[:100], 50)
    expected = 2 * np.mean((X[100:] @ x - y[100:]) * (X[100:] @ slope))
    near(jax.grad(held_out)(np.float32(50)), expected, 1e-3)


def half_squares(x, block):
    return jnp.sum((block[0] @ x - block[1]) ** 2) / 2


def test_ridge_on_breast_cancer_data_in_float32():
    from sklearn.datasets import load_breast_cancer

    X, y = (np.float32(a[:568]) for a in load_breast_cancer(return_X_y=True))
    x, slope = ridge(np.float64(X), np.float64(y), 10)

    def outputs(weight, start):
        problem = Consensus(
            half_squares, (X.reshape(2, -1, 30), y.reshape(2, -1)), prox.SquaredL2(weight)
        )
        found = jadmm.solve(problem, start)
        return (found.x, found.objective), found

    differentiated = jax.jit(jax.jacrev(outputs, has_aux=True))
    for start in (np.zeros(30, np.float32), np.ones(30, np.float32)):
        (of_x, of_objective), found = differentiated(np.float32(10), start)
        assert found.converged
        close(found.x, x, 1e-3 * np.abs(x).max())
        close(of_x, slope, 1e-3 * np.abs(slope).max())
        near(of_objective, x @ x / 2, 1e-3)


def test_least_squares_with_a_large_or_a_repeated_column():
    dtype = np.float32
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 3)) * [1, 1, 1e5], rng.normal(size=20)

    @jax.jit
    def slopes(X, y):
        return jax.jacfwd(lambda y: fit("consensus", X, y, None, jnp.zeros(3, dtype)))(y)

    sizes = np.array([[1], [1], [1e5]])
    close(sizes * slopes(dtype(X), dtype(y))[0], sizes * np.linalg.pinv(X), 1e-5)
    # The answer is no longer unique, but the fitted values are.
    X = X[:, [0, 2, 2]]
    fitted, (of_x, of_objective) = X @ np.linalg.pinv(X, 1e-12), slopes(dtype(X), dtype(y))
    close(X @ of_x, fitted, 1e-5)
    close(of_objective, y - fitted @ y, 1e-4)


def test_a_row_near_its_kink_gives_the_right_derivative_or_none_in_float32():
    from scipy.optimize import linprog

    @jax.jit
    @partial(jax.grad, argnums=1)
    def slopes(X, y):
        terms = [(X, prox.Shifted(prox.Pinball(0.3), y))]
        return jadmm.solve(jadmm.Composite(terms=terms), jnp.zeros(5, X.dtype)).x[1]

    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = np.float32(np.c_[np.ones(400), rng.normal(size=(400, 4))])
        y = X @ rng.normal(size=5) + rng.normal(size=400)
        # By the dual programme, whose multipliers are the fit.
        fit = -linprog(-y, A_eq=X.T, b_eq=np.zeros(5), bounds=(-0.3, 0.7)).eqlin.marginals
        held, expected = np.argsort(np.abs(X @ fit - y))[:5], np.zeros(400)
        expected[held] = np.linalg.inv(np.float64(X[held]))[1]
        close(slopes(X, np.float32(y + 100)), expected, 1e-2 * np.abs(expected).max())
        coarse = slopes(X, np.float32(y + 1000))
        assert np.isnan(coarse).all() or np.allclose(coarse, expected, atol=1e-2)


def test_the_objective_has_a_derivative_where_the_answer_jumps():
    def outputs(tilt):
        blocks = [Block(np.ones((1, 2)), regularizer=prox.NonNegative())]
        problem = Constrained(blocks, np.ones(1), lambda xs, t: xs[0].sum() + t * xs[0][0], (tilt,))
        found = jadmm.solve(problem, [np.full(2, 0.5)])
        return found.x[0], found.objective

    of_x, of_objective = jax.jacrev(outputs)(0.0)
    assert np.isnan(of_x).all()
    close(of_objective, 0.5)


def test_equal_bounds():
    def outputs(c):
        found = jadmm.solve(Consensus(lambda x, _: (x - 2) ** 2, np.zeros(1), prox.Box(c, c)), 0.0)
        return jnp.stack([found.x, found.objective])

    close(jax.vmap(jax.jacfwd(outputs))(np.array([2.0, 1, 3])), [[1, 0], [1, -2], [1, 2]])


def test_second_derivatives_of_a_nuclear_norm_denoiser():
    def outputs(t):
        noisy = jnp.array([[[3, t], [t, 0.5]]])
        problem = Consensus(lambda x, a: jnp.sum((x - a) ** 2) / 2, noisy, prox.NuclearNorm(1.0))
        found = jadmm.solve(problem, np.zeros((2, 2)))
        return jnp.stack([found.x[1, 1], found.objective])

    # The singular values are 3 + 0.4t² and 0.5 − 0.4t², and the vectors turn by 0.4t.
    close(jax.jacfwd(jax.jacfwd(outputs))(0.0), [0.64, 0.8 - 0.5 * 0.8])


@pytest.mark.parametrize(
    "operator, dtype, slope",
    [
        (prox.SquaredL2(1.0), complex, 0.5),
        (prox.L1Ball(1.0), complex, 1),
        (prox.L1(1.0), complex, 0),
        (prox.L2Norm(0.0), float, 1),
        (prox.GroupLasso(0.0), float, 1),
        (prox.TotalVariation(0.0), float, 1),
        (prox.SLOPE(np.zeros(2)), float, 1),
        (prox.L0(0.0), float, 1),
        (prox.L2Ball(0.0), float, 0),
        (prox.LInfBall(0.0), float, 0),
        (prox.L1Ball(0.0), float, 0),
        (prox.LInf(0.0), float, 1),
    ],
)
def test_operators_at_the_origin(operator, dtype, slope):
    change = np.array([1, 2j if dtype is complex else 2], dtype)
    found = jax.jit(lambda v: jax.jvp(lambda v: operator.prox(v, 1.0), (v,), (change,)))(0 * change)
    close(found[1], slope * change)


@pytest.mark.parametrize("size", [3, 600])
def test_a_large_equation_does_not_excuse_an_unmet_one(size):
    diagonal, ones = np.append([1e12, 0], np.ones(size - 2)), jnp.ones(size)
    product = partial(jnp.multiply, diagonal)
    solve = jax.jit(
        lambda b: Factors.of(product, Scaling(ones, ones), size).solve(product, b, size)
    )
    close(solve(diagonal), diagonal > 0)
    assert np.isnan(solve(diagonal + 1)).all()


@pytest.mark.parametrize(
    "cell",
    [
        Planted("L1Ball", np.float32, "sharing"),
        Planted("Box", np.float64, "constrained", mode="jacrev"),
        Planted("LogSum", np.float32),
        Planted("Simplex", np.float32),
        Differenced("SLOPE"),
        Differenced("Box + L2Ball"),
        Differenced("Rank", dtype=np.complex128),
        Differenced("Orthonormal"),
        Differenced("PSDCone"),
    ],
    ids=lambda cell: f"{cell.operator}, {cell.group[0]}",
)
def test_a_slice_of_the_sweep(cell):
    verdicts = [cell.run(seed).verdict for seed in range(12)]
    assert set(verdicts) <= {"right", "skipped"} and verdicts.count("right") >= 6


def test_a_system_that_defeats_gmres_is_formed_for_the_members_that_need_it():
    """A cyclic shift, on which GMRES gains nothing until it has taken a step for each unknown."""
    ones, b = jnp.ones(600), jnp.eye(600)[0]

    def solve(share):
        def product(v):
            return share * jnp.roll(v, 1) + (1 - share) * v

        return Factors.of(product, Scaling(ones, ones), 600).solve(product, b, 600)

    close(jax.jit(jax.vmap(solve))(jnp.array([0.0, 1])), [b, b[::-1]], 1e-12)
