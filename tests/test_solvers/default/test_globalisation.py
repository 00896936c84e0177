"""The acceptance test, and the damping that follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from problems import close

import jadmm
from jadmm import Accelerated, prox
from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._problems.residual import Evaluation
from jadmm._solvers.default.search import ProximalNewton
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.choice import Plan


# On f = offset + x²/2 from x = 1, with B = b, the step is −1/b and f falls by (b − ½)·sᵀBs/b.
# So σ = 1e-4 asks for b > 0.50005.
@pytest.mark.parametrize(
    "b, expected", [(0.1, False), (0.4999, False), (0.50004, False), (0.50006, True), (9.0, True)]
)
@pytest.mark.parametrize("offset", [10.0, 1e20], ids=["by values", "by slopes"])
def test_a_step_needs_sufficient_decrease(b, expected, offset):
    def evaluate(x):
        value = offset + x @ x / 2
        return Evaluation(value, x, jnp.abs(x[0]), value)

    plan = Plan("scalar", lambda x, _: BarzilaiBorwein(jnp.asarray(b, x.dtype)))
    method, x = ProximalNewton(NO_REGULARIZER, plan, True), jnp.ones(1)
    search = method.propose(method.start(x, evaluate(x)))
    after, accepted = method.conclude(search, evaluate(search.trial.point))
    assert accepted == expected
    assert after.point.x == (search.trial.point if expected else x)
    assert expected or after.metric.bound > 1  # the curvature, so the next trial passes


def peak(p, counts):
    """The negative log likelihood of a peak over a background."""
    places = jnp.arange(len(counts), dtype=p.dtype)
    mean = p[0] * jnp.exp(-((places - p[1]) ** 2) / 2 / p[2] ** 2) + p[3]
    return jnp.sum(mean - counts * jnp.log(mean))


def fit_peak(counts, start):
    box = prox.Box(np.array([0, 0, 0.3, 0]), np.inf)
    problem = jadmm.Composite(peak, regularizer=box, args=(counts,))
    return jadmm.solve(problem, start, max_iters=200, history=True)


def assert_descends(found, counts, start):
    values = np.c_[jax.vmap(peak)(start, counts), found.history.objective]
    assert np.nanmax(np.diff(values) / np.abs(values[:, 1:])) <= 100 * np.finfo(start.dtype).eps


@pytest.mark.parametrize(
    "counts, start, dtype, least",
    [
        ([0] * 8 + [3, 41, 119, 176, 88, 18] + [0] * 5 + [1, 0], (176, 10), "float64", -1629.36),
        ([0, 1, 0, 0, 0, 14, 45, 113, 122, 83, 25, 6, 0, 0, 0], (122, 7), "float32", -1372.63),
        ([0] * 4 + [1, 21, 52, 34, 3] + [0] * 6, (52, 7), "float64", -281.13),
    ],
)
def test_a_peak_is_fitted_without_a_step_uphill(counts, start, dtype, least):
    counts, start = np.array([counts], dtype), np.array([[*start, 1.2, 1]], dtype)
    found = jax.vmap(fit_peak)(counts, start)
    assert found.converged.all()
    close(found.objective, [least], 0.01)
    assert_descends(found, counts, start)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_random_peaks_are_fitted_without_a_step_uphill(dtype):
    rng = np.random.default_rng(0)
    height, place, width, background = rng.uniform([20, 5, 0.7, 0], [200, 10, 2, 0.3], (300, 4)).T
    shapes = np.exp(-(((np.arange(15)[:, None] - place) / width) ** 2) / 2)
    counts = rng.poisson(height * shapes + background).T.astype(dtype)
    start = np.c_[counts.max(1), counts.argmax(1), np.tile([1.2, 1], (300, 1))].astype(dtype)
    found = jax.vmap(fit_peak)(counts, start)
    assert found.converged.all()
    assert_descends(found, counts, start)


def test_negative_curvature_in_variables_at_a_bound_does_not_slow_the_others():
    rng = np.random.default_rng(0)
    A = np.geomspace(1, 1e-3, 6)[:, None] * np.linalg.qr(rng.normal(size=(6, 6)))[0]
    problem = jadmm.Composite(
        lambda x: jnp.sum((A @ (x[1:] - 0.5)) ** 2) - x[0] ** 2, regularizer=prox.Box(-1.0, 1.0)
    )
    found = jadmm.solve(problem, np.full(7, 0.1))
    assert found.converged and found.iterations < 40
    close(found.x, [1] + [0.5] * 6, 1e-6)


@pytest.mark.parametrize("metric", ["dense", "low-rank"])
def test_variables_stop_short_of_a_singularity_at_their_bound(metric):
    answer = np.geomspace(1e-6, 1, 20)
    problem = jadmm.Composite(
        lambda x: jnp.sum(xlogy(x, x / answer) - x), regularizer=prox.NonNegative()
    )
    found = jadmm.solve(problem, np.ones(20), Accelerated(metric=metric))
    assert found.converged and found.iterations < (50 if metric == "dense" else 300)
    close(found.x / answer, 1, 1e-6)
