"""No variable can buy "converged" for another, and the residual is as the manual states."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from problems import SOLVERS, close, solve_quietly
from scipy.special import softmax

import jadmm
from benchmarks.problems.planted import Planted
from benchmarks.suites import sweep
from jadmm import Block, Constrained, Status, prox
from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.probes import row_norms
from jadmm._problems.hidden_descent import Landscape
from jadmm._problems.residual import Evaluation, Target, measure

DTYPES = {np.float64: 1e-6, np.float32: 1e-3}


def alone(loss, regularizer=None, *args):
    return jadmm.Consensus(
        lambda x, _, *args: loss(x, *args), np.zeros(1, np.float32), regularizer, args
    )


def pressed(x, c):
    return c * x[0] + (x[1] - 1) ** 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype, c", [(np.float64, 1e8), (np.float32, 1e5)])
def test_a_bound_that_absorbs_a_large_gradient_excuses_nothing(solver, dtype, c):
    found = jadmm.solve(alone(pressed, prox.NonNegative(), c), np.zeros(2, dtype), SOLVERS[solver])
    assert found.converged
    close(found.x, [0, 1], DTYPES[dtype])


@pytest.mark.parametrize("name", ["coupled h", "sharing", "constrained"])
def test_the_same_in_every_family(name):
    def cost(x):
        return pressed(x, 1e8)

    problem, start = {
        "coupled h": (alone(cost, prox.NonNegative() + prox.L2Ball(5.0)), np.zeros(2)),
        "sharing": (jadmm.Sharing(cost, regularizer=prox.NonNegative()), np.zeros((1, 2))),
        "constrained": (
            Constrained([Block(np.array([[1.0, 0]]), cost, prox.NonNegative())], np.zeros(1)),
            [np.zeros(2)],
        ),
    }[name]
    assert solve_quietly(problem, start, max_iters=0).status == Status.MAX_ITERS
    found = jadmm.solve(problem, start)
    assert found.converged
    close(np.ravel(found.x), [0, 1])


def test_one_large_constraint_does_not_excuse_a_small_one():
    problem = Constrained([Block(np.eye(2))], np.array([1e9, 1.0]))
    assert not solve_quietly(problem, [np.array([1e9, 0.0])], max_iters=0).converged


def test_a_wide_separable_quadratic_in_a_box_has_its_closed_form():
    curvatures = np.arange(1.0, 1501) ** 2 * np.where(np.arange(1500) % 3, 1, -1)
    box = prox.Box(-1e5, 1e6)
    found = jadmm.solve(alone(lambda x: curvatures @ x**2 / 2 + x.sum(), box), np.ones(1500))
    assert found.converged and found.iterations < 100
    close((found.x * curvatures)[curvatures > 0], -1)


def entropy(p, c, offset):
    return jnp.sum(xlogy(p, p + offset) + c * p)


@pytest.mark.parametrize(
    "dtype, highest, offset",
    [(np.float32, 50, 1e-12), (np.float64, 30, 1e-30), (np.float64, 15, 0)],
)
def test_entropy_on_a_simplex(dtype, highest, offset):
    c = np.linspace(0, highest, 10, dtype=dtype)
    found = jadmm.solve(alone(entropy, prox.Simplex(), c, float(offset)), np.full(10, 0.1, dtype))
    assert found.converged
    close(found.x, softmax(-c), DTYPES[dtype])


def test_entropy_with_no_offset_in_float32_is_mostly_solved_and_never_wrongly():
    """Entries fall to 1e-22, and the last bit decides which runs stall."""
    costs = [np.linspace(0, highest, 10, dtype=np.float32) for highest in range(20, 50)]
    start = np.full(10, 0.1, np.float32)
    runs = [(c, solve_quietly(alone(entropy, prox.Simplex(), c, 0.0), start)) for c in costs]
    solved = [(c, found.x) for c, found in runs if found.converged]
    assert len(solved) >= 18
    for c, x in solved:
        close(x, softmax(-c), DTYPES[np.float32])


def test_a_nearly_linear_start():
    values = 1e7 * np.random.default_rng(0).uniform(0.9, 1.1, 101)
    median = jadmm.solve(jadmm.Consensus.from_rows(lambda m, v: jnp.hypot(1, m - v), values), 0.0)
    assert median.converged
    close(median.x, np.median(values), 0.01)
    for start in (1e8, 1e15, 1e-8):
        close(jadmm.solve(alone(lambda x: x + 1 / x, prox.NonNegative()), start).x, 1)


@pytest.mark.parametrize("start", [0.0, 3 + 1e-15])
def test_rounding_in_the_prox_is_not_stationarity(start):
    problem = alone(lambda x: (x - 3) ** 2, prox.Shifted(prox.L1(1.0), 1.0))
    close(jadmm.solve(problem, start).x, 2.5)


def test_the_residual_falls_as_the_answer_nears():
    valley = alone(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    residuals = [
        solve_quietly(valley, 1 + np.array([1, 3]) * 10.0**-k, max_iters=0).residual
        for k in (2, 4, 6, 8, 10)
    ]
    close(np.diff(np.log10(residuals)), -2, 0.3)


def test_a_minimiser_at_the_origin_is_reached_promptly():
    """Dixon and Maany's function, whose curvatures span seven decades."""
    share = np.arange(1, 1501) / 1500

    def dixmaan(x):
        coupled = share[:500] ** 2 @ (x[:500] * x[1000:])
        return 1 + share**2 @ x**2 + (jnp.sum(x[:1000] ** 2 * x[500:] ** 4) + coupled) / 8

    found = jadmm.solve(alone(dixmaan), np.full(1500, 2.0))
    assert found.converged and found.iterations < 300
    close(found.x, 0, 1e-12)


def test_every_term_of_the_residual_counts():
    """A solve estimates the curvature, and so agrees with the formula only within a factor."""
    x, gradient, spread = jnp.array([[2.0, 0], [-0.2, 0.4], [0.7, 0.1]])
    h, one = prox.L1(0.5), jnp.ones(())
    landscape = Landscape(lambda x: 1500 * x @ x, Regularizer(h.value, h.prox))
    evaluation, target = Evaluation(one, gradient, one, one), Target.new(1e-8 * one, jnp.ones(2))
    found, shares = measure(x, evaluation, spread, landscape, one, target, jnp.array(True))
    # ξ is 0.5 for the first variable, and cancels the gradient of the second.
    curvature = 3000 * row_norms(lambda v: v, jnp.array([2 + 1e-4, 1e-4]))[0]
    close(shares, [(0.5 - 0.2) / (0.7 + 0.5 + 1e-4 * curvature), 0], 1e-7)
    along = np.sqrt(3000 * 2**2 * 2 * curvature)
    close(found.residual, (0.5 - 0.2) * 2 / (1 + 1 + 1e-4 * (1.2 * 2 + along)), 1e-5)


@pytest.mark.parametrize("shape", [sweep.SMALL, sweep.SHARING, sweep.CONSTRAINED], ids=str)
def test_the_residual_is_the_one_that_the_manual_states(shape):
    for seed in range(5):
        instance = sweep.Instance.draw(shape, seed, np.float64)
        # Interior points are judged by their gaps, which the manual's formula here leaves out.
        solver = jadmm.Linearized() if shape.family == "constrained" else None
        found = solve_quietly(*instance.problem(), solver, max_iters=2)
        assert 0.2 < instance.residual(found) / found.residual < 5 or found.converged


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [sweep.ALONE, sweep.SHARING], ids=str)
def test_planted_answers(shape, dtype):
    outcomes = [sweep.run(sweep.Cell(shape, dtype, source=Planted), seed) for seed in range(20)]
    assert not [outcome for outcome in outcomes if outcome.wrong or outcome.status != "CONVERGED"]
