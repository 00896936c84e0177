"""Inputs of the kinds that break solvers. Those shared by all families are in test_solvers.py."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    SOLVERS,
    N,
    close,
    compilations,
    lasso,
    lasso_answer,
    regression,
    solve_quietly,
    squared_error,
)
from scipy.optimize import nnls
from sklearn.linear_model import LogisticRegression

import jadmm
from benchmarks.problems import hard_functions
from benchmarks.problems.planted import Planted
from benchmarks.suites import sweep
from jadmm import Consensus, Status, prox


def logistic(w, row):
    return jax.nn.softplus(-row[1] * (row[0] @ w))


@pytest.mark.parametrize("solver", SOLVERS)
def test_scale_changes_neither_answer_nor_effort(solver):
    found = [jadmm.solve(lasso(scale=s), np.zeros(N), SOLVERS[solver]) for s in (1e-6, 1.0, 1e6)]
    close([f.x for f in found], [lasso_answer()] * 3)
    assert np.ptp([f.iterations for f in found]) <= 1


@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_raw_features(dtype, tol):
    X, y = regression()
    labels = np.sign(y + 3 * np.random.default_rng(1).normal(size=len(y)))
    X[:, :3], X[:, 8:] = 1000 + 100 * X[:, :3], 0
    model = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    expected = X[:, :8] @ model.fit(X[:, :8], labels).coef_[0]
    problem = Consensus.from_rows(logistic, (X.astype(dtype), labels.astype(dtype)))
    found = jadmm.solve(problem, np.zeros(N, dtype))
    assert found.converged and np.all(found.x[8:] == 0)
    close(X @ found.x, expected, tol)


@pytest.mark.parametrize("count", [1, 7])
def test_partition(count):
    close(jadmm.solve(lasso(num_blocks=count), np.zeros(N)).x, lasso_answer())


@pytest.mark.parametrize("solver", SOLVERS)
def test_unequal_groups_and_their_padding(solver):
    values, groups = np.arange(1.0, 11), list("cbcacbcbcc")
    problem = Consensus.from_rows(lambda x, v: (x - v) ** 2 + jnp.log(v), values, groups=groups)
    found = jadmm.solve(problem, 0, SOLVERS[solver])
    close((found.x, found.objective), (5.5, np.var(values) + np.log(values).mean()))


def test_skewed_groups_cost_what_their_rows_cost():
    groups = np.concatenate([np.zeros(100_000, int), np.repeat(np.arange(1, 1001), 10)])
    values = np.random.default_rng(0).normal(size=len(groups)) + groups
    problem = Consensus.from_rows(lambda x, v: (x - v) ** 2, values, groups=groups)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(problem)) < 2 * values.nbytes
    close(jadmm.solve(problem, 0.0).x, values.mean())
    values[groups == 7] = np.inf
    with pytest.warns(RuntimeWarning, match=r"block 7 \(group 7\)"):
        jadmm.solve(Consensus.from_rows(problem.loss, values, groups=groups), 0.0)


def test_unpenalised_intercept():
    def loss(x, row):
        return jax.nn.softplus(-row[1] * (row[0] @ x["slopes"] + x["intercept"]))

    rows = (regression()[0], np.where(np.arange(100) % 5, 1, -1))
    problem = Consensus.from_rows(loss, rows, regularizer=prox.L1({"slopes": 1e6, "intercept": 0}))
    found = jadmm.solve(problem, {"slopes": np.ones(N), "intercept": 0.0})
    assert found.converged and np.all(found.x["slopes"] == 0)
    close(found.x["intercept"], np.log(4))


@pytest.mark.parametrize("solver", ["default", "linearized"])
def test_early_stop_is_feasible(solver):
    problem = Consensus.from_rows(
        squared_error, regression(), regularizer=prox.NonNegative(), args=(1.0,)
    )
    for count in (0, 1):
        cut = solve_quietly(problem, -np.ones(N), SOLVERS[solver], max_iters=count)
        assert not cut.converged and np.all(cut.x >= 0)
    close(jadmm.solve(problem, -np.ones(N), SOLVERS[solver]).x, nnls(*regression())[0])


def blend(x, weights):
    bowl, slope, growth, quartic = weights
    steep = jnp.exp(jnp.where(growth > 0, x[0], 0))
    return bowl * x @ x - slope * x[0] + growth * steep + quartic * jnp.sum((x - 1) ** 4)


@pytest.mark.parametrize("solver", SOLVERS)
class TestAwkwardCurvature:
    def solve(self, solver, weights, start, bound=np.inf):
        problem = Consensus(blend, np.array([weights], float), prox.Box(-bound, bound))
        return solve_quietly(problem, np.array(start, float), SOLVERS[solver])

    def test_unbounded(self, solver):
        found = self.solve(solver, [-1, 0, 0, 0], [1, 1])
        assert found.status == Status.DIVERGED and found.iterations <= 200
        assert not self.solve(solver, [0, 1, 0, 0], [0, 0]).converged

    def test_none(self, solver):
        found = self.solve(solver, [0, 1, 0, 0], [0, 0], bound=1)
        assert found.converged and found.x.tolist() == [1, 0]

    @pytest.mark.parametrize("slope, start", [(100, 0), (1e6, 0), (100, 30), (100, -30)])
    def test_no_global_constant(self, solver, slope, start):
        found = self.solve(solver, [0, slope, 1, 0], [start, 0])
        assert found.converged
        close(found.x[0], np.log(slope))

    def test_early_steepness_does_not_excuse_a_gradient(self, solver):
        found = self.solve(solver, [1, 0, 0, 1], [1e5, -1e5])
        assert found.converged
        close(2 * found.x + 4 * (found.x - 1) ** 3, 0)

    def test_solution_at_the_origin(self, solver):
        found = self.solve(solver, [1, 0, 0, 0], [1, -2])
        assert found.converged
        close(found.x, 0, 1e-12)


@pytest.mark.parametrize("kind", [jadmm.Exact, jadmm.Linearized])
def test_a_bad_penalty_never_passes_for_convergence(kind):
    found = {rho: solve_quietly(lasso(), np.ones(N), kind(rho)) for rho in (1e-4, 1, 1e4, 1e20)}
    assert found[1].converged and not found[1e20].converged
    for solution in found.values():
        assert not solution.converged or np.abs(solution.x - lasso_answer()).max() < 1e-6


def test_new_numbers_do_not_recompile():
    def fit(trial):
        regularizer = prox.L1([1, 0.1, np.float64(0.2)][trial % 3])
        problem = Consensus.from_rows(
            lambda w, row: squared_error(w, row, 1.0), regression(trial), regularizer=regularizer
        )
        solver, tol = jadmm.Linearized(rho=2 + trial), 10.0 ** -(trial % 5)
        solve_quietly(problem, np.zeros(N), solver, tol=tol, max_iters=trial + 1)

    jax.clear_caches()
    with compilations() as first:
        fit(0)
    with compilations() as later:
        for trial in range(1, 50):
            fit(trial)
    assert first and not later


def test_solve_inside_jit_traces_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit(problem, tol):
        return jadmm.solve(problem, np.zeros(N), tol=tol)

    for seed in range(3):
        found = fit(lasso(rows=regression(seed)), 1e-9 * (seed + 1))
        close(found.x, lasso_answer(rows=regression(seed)))
    assert (
        fit(lasso(rows=(regression()[0] * np.nan, regression()[1])), 1e-9).status
        == Status.NON_FINITE
    )


def test_data_is_never_baked_into_the_program():
    def size(rows):
        problem = lasso(rows=(np.zeros((rows, N)), np.zeros(rows)))
        return len(jax.jit(jadmm.solve).lower(problem, np.zeros(N)).as_text())

    assert size(4_000_000) < 1.05 * size(1_600_000)


def test_float32_cannot_reach_any_tolerance(without_x64):
    with pytest.warns(RuntimeWarning, match="STALLED.*loosen tol or use float64"):
        found = jadmm.solve(lasso(), np.zeros(N), tol=1e-12)
    assert found.iterations < 100 and found.x.dtype == np.float32
    close(found.x, lasso_answer(), 1e-5)
    assert jadmm.solve(lasso(), [0] * N).converged


@pytest.mark.parametrize(
    "operator", [prox.L0(0.02), prox.KSparse(5), prox.MCP(0.15), prox.LHalf(0.08)]
)
def test_nonconvex_penalties_find_the_support(operator):
    rng = np.random.default_rng(0)
    X, truth = regression()[0], np.arange(N) % 2 * rng.choice([-1, 1], N) * rng.uniform(1, 2, N)
    rows = (X, X @ truth + 0.1 * rng.normal(size=len(X)))
    found = jadmm.solve(
        Consensus.from_rows(squared_error, rows, regularizer=operator, args=(1.0,)), np.zeros(N)
    )
    assert found.converged and "h is convex" in str(found.certificate)
    assert np.array_equal(found.x != 0, truth != 0)


def test_orthonormal_columns_find_the_principal_subspace():
    X = regression()[0] * np.linspace(1, 3, N)
    problem = Consensus.from_rows(
        lambda W, x: -jnp.sum((x @ W) ** 2), X, regularizer=prox.Orthonormal()
    )
    found = jadmm.solve(problem, np.eye(N, 2))
    assert found.converged
    close(-found.objective, np.linalg.eigvalsh(X.T @ X / len(X))[-2:].sum())


@pytest.mark.parametrize(
    "name", ["Rosenbrock", "Rosenbrock, chained through 600 variables", "Powell badly scaled"]
)
def test_hard_functions(name):
    found = hard_functions.solve(name)
    assert found.converged and found.objective < 1e-15


@pytest.mark.parametrize(
    "cell",
    [
        *map(sweep.Cell, (sweep.SMALL, sweep.SHARING, sweep.CONSTRAINED)),
        sweep.Cell(sweep.SMALL, np.float32),
    ],
    ids=lambda cell: f"{cell.shape.family}-{cell.dtype.__name__}",
)
def test_random_problems(cell):
    outcomes = [sweep.run(cell, seed) for seed in range(25)]
    assert not [outcome for outcome in outcomes if outcome.wrong or outcome.silent_nan]
    assert not [outcome for outcome in outcomes if outcome.status != "CONVERGED"]


def test_a_variable_that_nears_a_singularity_does_not_hold_up_the_others():
    cell = sweep.Cell(sweep.CONSTRAINED, np.float32, source=Planted)
    assert Planted.draw(cell.shape, 1449, cell.dtype).own.entropy.any()
    found = sweep.run(cell, 1449)
    assert found.solved and not found.wrong
