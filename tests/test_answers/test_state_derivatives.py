"""Multipliers, prices and totals have derivatives, and so have problems of very many blocks."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import linprog

import jadmm
from benchmarks.suites import disguises
from jadmm import Block, Composite, Consensus, Constrained, Sharing, prox, schedules
from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._problems.two_block import Term, TwoBlock
from jadmm._solvers.systems.refinement import refined_by_equation

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 4, 2)), RNG.normal(size=(3, 4)), RNG.normal(size=(4, 2))


def misfit(x, block):
    return jnp.sum((block[0] @ x - block[1]) ** 2) / 2


def consensus(s):
    return Consensus(misfit, (A, B + s), prox.L1(0.1 * s)), np.zeros(2)


def local(s):
    def loss(v, block):
        return misfit(v[0] + v[1], block) + v[1] ** 2

    terms = [(lambda v: v[1] - v[0][0], prox.Box(0.1 * s, np.inf))]
    return Consensus(loss, (A, s * B), local=True, terms=terms), (np.zeros(2), np.zeros(3))


def sharing(s, **limit):
    return Sharing(lambda t: t @ t, cost=misfit, data=(A, s * B), **limit), np.zeros((3, 2))


def limited(s):
    return sharing(s, limit=prox.Box(0.5 * s, np.inf))


def composite(s, ridge=prox.SquaredL2):
    terms = [(s * C, prox.Shifted(prox.L1(2 * s), s**2 * B[1])), (None, ridge(s))]
    return Composite(misfit, terms, args=((A[0], B[0]),)), np.zeros(2)


def huber(s):
    return composite(s, lambda s: prox.Huber(s, 0.6 * s))


def norm(s):
    return composite(s, prox.L2Norm)


def constrained(s):
    blocks = [Block(C.T @ C, misfit, args=((A[0], B[0]),)), Block(None, lambda z: s * z @ z)]
    return Constrained(blocks, s * np.ones(2)), [np.zeros(2), np.zeros(2)]


@pytest.mark.parametrize(
    ("make", "solver"),
    [
        *[(make, None) for make in (consensus, local, sharing, limited, composite, huber)],
        (norm, None),
        (constrained, None),
        (consensus, jadmm.Accelerated(schedules.Cyclic(2))),
        (consensus, jadmm.Exact(metric="dense")),
        (local, jadmm.Exact(rho=10.0)),
    ],
)
def test_a_state_s_variables_move_as_finite_differences_say(make, solver):
    @jax.jit
    def both(s):
        def variables(s):
            found = jadmm.solve(*make(s), solver, tol=1e-10)
            state = found.state
            shown = found.x, found.objective, state.x0, state.xs, state.y, state.prices
            return ravel_pytree(shown)[0]

        return jax.jvp(variables, (s,), (1.0,))

    differences = (both(1 + 1e-4)[0] - both(1 - 1e-4)[0]) / 2e-4
    np.testing.assert_allclose(both(1.0)[1], differences, atol=1e-4)


@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("count", [1001, 4000, 20_000])  # the last two have a range of best stocks
def test_the_stock_grows_with_the_demands(count):
    @jax.jit
    @jax.value_and_grad
    def stock(s, demands):
        problem = Consensus(
            lambda v, demand: v[0] - 4 * v[1],
            s * demands,
            local=lambda demand: prox.Box(0.0, demand),
            terms=[(lambda v: v[0] - v[1], prox.NonNegative())],
        )
        return jadmm.solve(problem, (0.0, jnp.zeros(count))).x[0]

    for seed in range(4):
        demands = np.random.default_rng(seed).uniform(0, 100, count)
        assert stock(1.0, demands) == pytest.approx([np.quantile(demands, 0.75)] * 2, rel=1e-3)


def test_a_range_of_best_stocks_moves_with_the_demands():
    demands = np.random.default_rng(1).uniform(10, 100, 20)

    def stock(rise):
        problem = Consensus(
            lambda v, demand: v[0] - 4 * v[1],
            demands + rise,
            local=lambda demand: prox.Box(0.0, demand),
            terms=[(lambda v: v[0] - v[1], prox.NonNegative())],
        )
        return jadmm.solve(problem, (0.0, jnp.zeros(20))).x[0]

    assert jax.grad(stock)(0.0) == pytest.approx(1, rel=0.1)


@pytest.mark.usefixtures("without_x64")
def test_a_median_regression_of_targets_with_an_offset():
    def fit(X, y):
        return jadmm.solve(Composite(terms=[(X, prox.Shifted(prox.L1(), y))]), jnp.zeros(3)).x

    both, checked = jax.jit(lambda X, y: (fit(X, y), jax.grad(lambda y: fit(X, y)[1])(y))), 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(41), rng.normal(size=(41, 2))]
        y = np.float32(1e4 + X[:, 1] + rng.normal(size=41))
        rows = [np.c_[X, np.eye(41), -np.eye(41)], y - np.float64(1e4)]
        bounds = [(None, None)] * 3 + [(0, None)] * 82
        w = linprog(np.r_[np.zeros(3), np.ones(82)], None, None, *rows, bounds).x[:3]
        order = np.argsort(misses := abs(X @ w - rows[1]))
        if misses[order[3]] > 20 * np.spacing(y[0]):  # otherwise the data tie within rounding
            expected = np.zeros(41)
            expected[order[:3]] = np.linalg.inv(X[order[:3]])[1]
            np.testing.assert_allclose(both(X, y)[1], expected, atol=2e-3 * abs(expected).max())
            checked += 1
    assert checked > 12


@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("offset", [0.0, 1000.0])
def test_an_offset_leaves_the_jacobian_of_a_quadratic_programme_alone(offset):
    def answer(P, q, A, upper):
        def loss(x):
            return (x - offset) @ (P @ (x - offset) / 2 + q)

        found = jadmm.solve(Composite(loss, [(A, prox.Box(upper=upper))]), jnp.zeros(6))
        return found.x, found.x

    jacobians = [jax.jit(mode(answer, 3, has_aux=True)) for mode in (jax.jacfwd, jax.jacrev)]
    checked = 0
    for rng in map(np.random.default_rng, range(30)):
        M, q, A = rng.normal(size=(6, 6)), 3 * rng.normal(size=6), rng.normal(size=(9, 6))
        P, upper, x = M @ M.T + np.eye(6) / 10, rng.random(9), cp.Variable(6)
        cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [rows := A @ x <= upper]).solve()
        slacks = upper - A @ x.value
        if np.maximum(slacks, rows.dual_value).min() > 0.05:  # otherwise a row is all but tied
            held, expected = rows.dual_value > slacks, np.zeros((6, 9))
            kkt = np.block([[P, A[held].T], [A[held], np.zeros((held.sum(),) * 2)]])
            expected[:, held] = np.linalg.inv(kkt)[:6, 6:]
            for jacobian in jacobians:
                found = jacobian(P, q, A, upper + offset * A.sum(1))[0]
                np.testing.assert_allclose(found, expected, atol=5e-3 * abs(expected).max())
            checked += 1
    assert checked > 20


def test_a_disguise_changes_no_derivative():
    runs = (disguises.run(disguises.CELLS.index(("huber", np.float32)), s) for s in range(25))
    errors = [one.slope_error() for one, got in runs if got.solved and got.status == "CONVERGED"]
    errors = [error for error in errors if error is not None]
    assert len(errors) > 8 and np.max(errors) <= 1


def test_a_norm_about_a_far_centre_keeps_its_curvature():
    cell = disguises.CELLS.index(("norm", np.float64))
    assert all(disguises.run(cell, seed)[0].slope_error() <= 1 for seed in (337, 481, 556))


def test_refinement_reaches_equations_that_poor_scales_hide():
    """The last two rows are scaled below rounding, and the rough solve only halves their error."""
    M, sides = np.kron(np.eye(2), C[:2]), (np.zeros(4), B[0])
    like, inverse = jax.ShapeDtypeStruct((4,), float), np.linalg.inv(M) * [1, 1, 0.5, 0.5]
    problem = TwoBlock(jnp.sum, [Term(lambda x: M @ x, NO_REGULARIZER, 4)], NO_REGULARIZER, like)
    found = refined_by_equation(
        problem,
        lambda top, bottom: (inverse @ bottom, inverse.T @ top),
        lambda dx, dy: (M.T @ dy, M @ dx),
        sides,
        (np.ones(4), np.array([1, 1, 1e-20, 1e-20])),
    )
    np.testing.assert_allclose(found.step[0], np.linalg.solve(M, B[0]), rtol=1e-9)


@pytest.mark.usefixtures("without_x64")
def test_a_weighted_huber_fit_of_large_targets_to_prices():
    @jax.jit
    def moved(y, X, weights, t):
        def fit(y):
            misfit = prox.Shifted(prox.Huber(weights, 0.1), y)
            return jadmm.solve(Composite(terms=[(X, misfit)]), jnp.zeros(4)).x

        return jax.jvp(fit, (y,), (t,))[1]

    checked = 0
    for rng in map(np.random.default_rng, range(300)):
        Z, t, w = np.c_[np.ones(40), rng.normal(size=(40, 3))], rng.normal(size=40), cp.Variable(4)
        X, weights = Z * [1, 5e5, 1, 1] + [0, 2e6, 0, 0], rng.integers(0, 3, 40) * 1.0
        y = np.float32(1e4 + Z @ [1, 1, 2, -1] + rng.standard_t(2, 40))
        cp.Problem(cp.Minimize(weights @ cp.huber(misses := Z @ w - (y - 1e4), 0.1))).solve()
        margins = abs(misses.value) - 0.1
        if abs(margins[weights > 0]).min() > 28 * np.spacing(y[0]):  # otherwise a row is tied
            root = np.sqrt(weights * (margins < 0))
            expected = np.linalg.lstsq(root[:, None] * X, root * t)[0][2:]
            np.testing.assert_allclose(moved(y, X, weights, t)[2:], expected, atol=2e-3)
            checked += 1
    assert checked > 10
