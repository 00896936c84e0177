"""Derivatives see coefficients that are tiny beside the intercept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jadmm
from jadmm import prox

RNG = np.random.default_rng(0)
X = np.c_[RNG.normal(5e4, 2e4, 100), RNG.normal(45, 12, 100)].round()  # income and age
Y = (100 + X @ [1e-4, 0.1] + RNG.normal(size=100)).round(2)
WEIGHTS = np.arange(500.0, 20_500, 500)


def exact(weight, X=X, Y=Y):
    """A norm's answer is a ridge regression's, at the ridge that is weight/‖w‖."""
    gram, moment = np.cov(X.T, bias=True), (X - X.mean(0)).T @ Y / len(Y)

    def ridge(log):
        return np.linalg.solve(gram + np.exp(log) * np.eye(len(gram)), moment)

    return ridge(brentq(lambda t: np.exp(t) * np.linalg.norm(ridge(t)) - weight, -30, 60))


def loss(v):
    return jnp.mean((X @ v["w"] + v["b"] - Y) ** 2) / 2


def penalised(operator):
    return jadmm.Composite(loss, regularizer=prox.PerLeaf({"w": operator, "b": None}))


FORMS = {
    "regularizer": lambda weight: penalised(prox.GroupLasso(weight)),
    "term": lambda weight: jadmm.Composite(loss, [(lambda v: v["w"], prox.L2Norm(weight))]),
    "one step for all": lambda weight: penalised(prox.L2Norm(weight) + prox.NonNegative()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_norm_of_raw_coefficients_has_its_slope(form, without_x64):
    def income(weight):
        found = jadmm.solve(FORMS[form](weight), {"w": jnp.zeros(2), "b": 0.0})
        return found.x["w"][0], found.converged

    slope = jax.jit(jax.grad(income, has_aux=True))
    found, converged = np.transpose([slope(weight) for weight in WEIGHTS])
    expected = np.array([(exact(w + 1)[0] - exact(w - 1)[0]) / 2 for w in WEIGHTS])
    assert converged.all()
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_a_norm_of_raw_coefficients_has_its_second_derivative():
    def age(weight):
        return jadmm.solve(FORMS["regularizer"](weight), {"w": jnp.zeros(2), "b": 0.0}).x["w"][1]

    expected = np.diff([exact(weight)[1] for weight in (13.99, 14.0, 14.01)], 2) / 0.01**2
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(age))(14.0), expected[0], rtol=1e-3)


@pytest.mark.usefixtures("without_x64")
def test_a_slope_that_float32_cannot_hold_is_nan():
    """The features' means are 1,000 times their spreads, so their curvature is below rounding."""

    def intercept(weight, X, y):
        def loss(v):
            return jnp.mean((X @ v["w"] + v["b"] - y) ** 2) / 2

        operator = prox.PerLeaf({"w": prox.GroupLasso(weight), "b": None})
        return jadmm.solve(jadmm.Composite(loss, [], operator), {"w": jnp.zeros(3), "b": 0.0})

    slope = jax.jit(jax.grad(lambda *given: intercept(*given).x["b"]))
    for rng in map(np.random.default_rng, range(12)):
        Z, means = rng.normal(size=(400, 3)), rng.uniform(300, 1000, 3)
        y = 1000 + Z @ rng.normal(size=3) + rng.normal(size=400)
        ends = [means @ exact(weight, Z, y) for weight in (0.099, 0.101)]
        found = slope(0.1, Z + means, y)
        assert np.isnan(found) or found == pytest.approx(-np.diff(ends)[0] / 0.002, abs=50)


@pytest.mark.usefixtures("without_x64")
def test_a_square_root_lasso_has_its_slope_in_any_units():
    def fit(weight, X, y):
        problem = jadmm.Composite(None, [(X, prox.Shifted(prox.L2Norm(), y))], prox.L1(weight))
        return jadmm.solve(problem, jnp.zeros(3)).x

    slope, units = jax.jit(jax.jacfwd(fit)), np.array([2e7, 10, 1])
    for rng in map(np.random.default_rng, range(4)):
        Z = rng.normal(size=(60, 3))
        y = Z @ [1, -2, 1] + 0.1 * rng.normal(size=60)
        # With the signs known, x = X⁺y − λ‖r‖·X⁺v/√(1 − λ²‖v‖²), for v = X⁺ᵀ·signs and OLS's r.
        inverse = np.linalg.pinv(Z)
        v = inverse.T @ (np.array([1, -1, 1]) / units)
        expected = -inverse @ v * np.linalg.norm(y - Z @ inverse @ y) / (1 - v @ v) ** 1.5
        found = units * slope(1.0, Z * units, y)
        np.testing.assert_allclose(found, expected, atol=0.01 * abs(expected).max())
