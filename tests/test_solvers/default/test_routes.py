"""The routes that `Accelerated` takes only for wide, or concave, problems."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, lasso_answer

import jadmm
from jadmm import Accelerated, prox
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.lbfgs import LBFGS

WIDTH, BLOCKS = 1100, 16


def metric_of(state):
    return state._iterate.search.metric


def routes(monkeypatch, call):
    """Whether the iterations that `call` is traced with take only the sum of the gradients."""
    seen, choose = set(), Accelerated._iteration

    def spy(solver, form):
        seen.add((iteration := choose(solver, form)).pooled)
        return iteration

    monkeypatch.setattr(Accelerated, "_iteration", spy)
    jax.clear_caches()  # a cached trace would choose nothing
    return seen, jax.eval_shape(call)


def wide_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3 * BLOCKS, WIDTH))
    return X, X[:, :3] @ [3.0, -2.0, 1.0] + 0.1 * rng.normal(size=len(X))


def wide_lasso():
    return lasso(rows=wide_rows(), num_blocks=BLOCKS)


@pytest.mark.parametrize(
    "problem, width, route, metric",
    [
        (wide_lasso, WIDTH, True, LBFGS),
        (lasso, 10, False, DampedHessian),
        (
            lambda: lasso(rows=(np.ones((2, 60_000)), np.ones(2)), num_blocks=2),
            60_000,
            True,
            BarzilaiBorwein,
        ),
    ],
    ids=["wide", "narrow", "very wide"],
)
def test_the_width_chooses_the_route_and_the_metric(monkeypatch, problem, width, route, metric):
    seen, found = routes(monkeypatch, lambda: jadmm.solve(problem(), np.zeros(width)))
    assert seen == {route} and type(metric_of(found.state)) is metric


@pytest.mark.parametrize("count", [5, 2000])
def test_multipliers_of_a_wide_problem_are_current_whenever_it_returns(count):
    X, y = wide_rows()
    found = jadmm.solve(wide_lasso(), np.zeros(WIDTH), tol=1e-8 * (count > 5), max_iters=count)
    by_row = (X @ np.asarray(found.x) - y)[:, None] * X / len(y)
    close(found.state.y, -by_row.reshape(BLOCKS, -1, WIDTH).sum(axis=1), 1e-10)
    assert metric_of(found.state).stamps.any()  # L-BFGS has kept a pair
    if count > 5:
        assert found.converged
        close(found.x, lasso_answer(rows=(X, y)))


def test_resuming_a_wide_problem_changes_nothing():
    def run(start, count):
        return jadmm.solve(wide_lasso(), start, tol=0, max_iters=count).state

    whole = run(np.zeros(WIDTH), 70)
    assert metric_of(whole).stamps.any()
    close(run(run(np.zeros(WIDTH), 13), 57).x0, whole.x0, 1e-12)


def test_steps_of_a_wide_problem_keep_the_multipliers_current():
    (X, y), problem = wide_rows(), wide_lasso()
    state = jadmm.init(problem, np.zeros(WIDTH))
    for _ in range(4):
        state = jadmm.step(problem, state)
    assert np.any(state.x0 != 0) and type(metric_of(state)) is LBFGS
    close(state.y.sum(axis=0), -X.T @ (X @ np.asarray(state.x0) - y) / len(y), 1e-10)


def half_squares(x, block):
    return 0.5 * jnp.sum((block[0] @ x - block[1]) ** 2)


def test_low_rank_metric_in_a_ball_matches_cvxpy():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(2, 20, 30)) * np.geomspace(1, 30, 30), 5 * rng.normal(size=(2, 20))
    x = cp.Variable(30)
    cost = cp.sum_squares(A.reshape(40, 30) @ x - b.ravel()) / 2 + 2 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1]).solve("CLARABEL")
    problem = jadmm.Consensus(half_squares, (A, b), prox.L1(2.0) + prox.L2Ball(1.0))
    found = jadmm.solve(problem, np.zeros(30), Accelerated(metric="low-rank"))
    assert found.converged and found.iterations < 300 and metric_of(found.state).stamps.all()
    close(found.objective / best, 1)
    close(found.x, x.value, 1e-3)


def test_sharing_with_a_group_lasso_matches_cvxpy():
    rng = np.random.default_rng(2)
    A, b = rng.normal(size=(3, 20, 4)), 3 * rng.normal(size=20)
    x = cp.Variable(12)
    norms = cp.norm(cp.reshape(x, (6, 2), order="C"), axis=1)
    cost = cp.sum_squares(np.hstack(A) @ x - b) + 9 * cp.sum(norms)
    best = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    h = prox.GroupLasso(9.0, 2)
    problem = jadmm.Sharing(lambda total: jnp.sum((total - b) ** 2), A=A, regularizer=h)
    found = jadmm.solve(problem, np.zeros((3, 4)))
    assert found.converged
    close(found.objective / best, 1)


def lost_variance(x, row):
    return -((row @ x) ** 2)


@pytest.mark.parametrize("metric", ["dense", "low-rank"])
def test_pca_finds_the_leading_eigenvector_at_about_the_rate_of_the_power_method(metric):
    rng = np.random.default_rng(2)
    basis = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    variances = np.r_[1, np.linspace(0.98, 0.1, 19)]
    rows = np.sqrt(20 * variances)[:, None] * basis
    problem = jadmm.Consensus.from_rows(lost_variance, rows, regularizer=prox.L2Ball(1.0))
    found = jadmm.solve(problem, np.full(20, 0.1), Accelerated(metric=metric), history=True)
    assert found.converged and found.iterations < 2.5 * np.log(1e-8) / np.log(0.98)
    assert type(metric_of(found.state)) is {"dense": DampedHessian, "low-rank": LBFGS}[metric]
    close(jnp.abs(found.x @ basis[0]), 1, 1e-9)
    assert np.nanmax(np.diff(jax.device_get(found.history.objective))) <= 1e-12
