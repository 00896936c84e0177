"""Every status is a claim with evidence, on the inputs that tempt a solver to a wrong one."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SOLVERS, close, solve_quietly
from scipy import sparse
from sklearn.datasets import load_wine

import jadmm
from benchmarks.suites import statuses
from jadmm import Block, Composite, Consensus, Constrained, Status, prox

DTYPES = [np.float64, np.float32]


def valley(x, slope):
    return (x[0] - x[1]) ** 2 / 2 + slope * x[0]


def in_a_valley(family, slope):
    positive = prox.NonNegative()
    if family == "constrained":
        blocks = [Block(None, valley, args=(slope,)), Block(-1.0, None, positive)]
        return Constrained(blocks, 0.0), lambda x: [x, x]
    terms, h = ([(None, positive)], None) if family == "split" else ([], positive)
    return Composite(valley, terms, h, (slope,)), lambda x: x


def programme(c, A, lower, upper, h=None, dtype=np.float64):
    c, A, lower, upper = (np.asarray(a, dtype) for a in (c, A, lower, upper))
    return Composite(jnp.dot, [(A, prox.Box(lower, upper))], h, (c,)), np.zeros(len(c), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", ["smooth", "split", "constrained"])
def test_a_huge_x_excuses_no_slope(family, dtype):
    problem, start = in_a_valley(family, -1.0)
    assert solve_quietly(problem, start(np.zeros(2, dtype))).status == Status.DIVERGED
    bounded, far = in_a_valley(family, 1.0)[0], start(np.full(2, 1e12, dtype))
    assert not solve_quietly(bounded, far, max_iters=0).converged
    found = solve_quietly(bounded, far, max_iters=1000)
    assert found.status != Status.DIVERGED
    assert not found.converged or np.abs(found.x).max() < 1e-4


@pytest.mark.parametrize("solver", ["exact", "linearized"])
def test_the_papers_solvers_find_a_ray_too(solver):
    problem, _ = in_a_valley("smooth", -1.0)
    assert solve_quietly(problem, np.zeros(2), SOLVERS[solver]).status == Status.DIVERGED


def test_proofs_under_vmap():
    def status(slope, lower):
        rows = np.array([[1.0, -1], [1, -1]]), prox.Box(jnp.array([lower, -1]), np.array([3, 1.0]))
        problem = Composite(valley, [rows], prox.NonNegative(), (slope,))
        return jadmm.solve(problem, np.zeros(2)).status

    found = jax.vmap(status)(jnp.array([1.0, -1, 1, -1]), jnp.array([0.0, 0, 2, 2]))
    expected = [Status.CONVERGED, Status.DIVERGED, Status.INFEASIBLE, Status.INFEASIBLE]
    assert found.tolist() == expected


def test_a_ray_does_not_hide_that_no_point_is_feasible():
    for slope, lower in itertools.product([-0.3, -1.0, -2.0, -7.0], [1.5, 2, 2.5]):
        rows = np.array([[1.0, -1], [1, -1]]), prox.Box(np.array([lower, -1.0]), np.array([3, 1.0]))
        problem = Composite(valley, [rows], prox.NonNegative(), (slope,))
        assert solve_quietly(problem, np.zeros(2)).status == Status.INFEASIBLE


def test_an_unbounded_linear_programme():
    assert solve_quietly(*programme([-1, 0], [[1, -1]], -1, 1)).status == Status.DIVERGED


def test_an_objective_that_overflows_has_diverged_and_a_bounded_one_has_not():
    def loss(x, weights):
        return -weights[0] * jnp.log(x) + weights[1] * (1e-30 * x**2 - x)

    def solved(*weights):
        return solve_quietly(Composite(loss, [], prox.Box(1, np.inf), (np.array(weights),)), 2.0)

    assert solved(1.0, 0.0).status == Status.DIVERGED
    close(solved(0.0, 1.0).x / 5e29, 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_answer_is_neither_unbounded_nor_infeasible(sign):
    A, first = sign * (np.eye(30) - 2 * np.eye(30, k=-1)), sign * np.eye(30)[0]
    given = programme(-sign * np.eye(30)[-1], A, -np.inf, first, prox.NonNegative())
    found = solve_quietly(*given, max_iters=1000)
    assert found.status not in (Status.DIVERGED, Status.INFEASIBLE)
    assert not found.converged or abs(found.x[-1] / 2**29 - 1) < 1e-4


@pytest.mark.parametrize("slope, answer", [(-1, 1000), (1, 0)])
def test_a_right_hand_side_that_is_rounding(slope, answer):
    dust = 0.1 + 0.2 - 0.3
    found = jadmm.solve(*programme([slope, 0], [[1, -1]], dust, dust, prox.Box(0, 1e3)))
    assert found.converged
    close(found.x, answer)


@pytest.mark.parametrize("dtype, M", [(np.float64, 1e8), (np.float64, 1e12), (np.float32, 1e6)])
def test_a_big_constant_excuses_no_violation(dtype, M):
    rows = [[1, -M], [0, 1], [1, 0]], [-np.inf, 0, 0], [0, 1, 30]
    found = jadmm.solve(*programme([-1, 50], *rows, dtype=dtype))
    assert found.converged
    close((found.x[0], found.objective), (30, -30), 1e-2)
    assert M * found.x[1] > 30 - 1e-2


def graphical_lasso(S):
    h = prox.L1((0.1 * (1 - np.eye(len(S)))).astype(S.dtype))
    problem = Composite(jnp.vdot, [(None, prox.LogDet())], h, (S,))
    return solve_quietly(problem, np.eye(len(S), dtype=S.dtype))


def test_a_matrix_that_runs_off_has_not_converged():
    assert not graphical_lasso(np.diag([1.0, 0])).converged


def test_a_covariance_in_raw_units_in_float32():
    S = np.cov(load_wine().data.T)
    found = graphical_lasso(S.astype(np.float32))
    slack = (np.linalg.inv(np.asarray(found.x, float)) - S) - 0.1 * np.sign(found.x) * (
        1 - np.eye(13)
    )
    allowed = 0.1 * (found.x == 0) + 1e-2 * np.sqrt(np.outer(np.diag(S), np.diag(S)))
    assert found.converged and np.all(np.abs(slack) <= allowed)


@pytest.mark.parametrize("metric", ["auto", "low-rank"])
@pytest.mark.parametrize("mean", [100, 1e4, 1e5, 1e6])
def test_an_uncentred_feature_in_float32(mean, metric):
    t, noise = np.random.default_rng(0).normal(size=(2, 200))
    X, y = np.c_[np.ones(200), mean + t].astype(np.float32), (2 * t + noise).astype(np.float32)
    problem = Consensus.from_rows(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, y))
    solver, start = jadmm.Accelerated(metric=metric), np.zeros(2, np.float32)
    found = solve_quietly(problem, start, solver, max_iters=300)
    least = np.linalg.lstsq(X.astype(float), y.astype(float))[1][0] / 200
    if found.converged:
        assert found.objective < 1.02 * least
    else:
        assert mean > 100 and "float32" in repr(found) and "subtract the mean" in repr(found)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_answer_at_the_origin(dtype):
    X, y = np.c_[np.ones(7), np.arange(7)].astype(dtype), np.array([0, 0, 3, 0, 0, 1, 0], dtype)
    found = jadmm.solve(Composite(None, [(X, prox.Shifted(prox.L1(), y))]), np.zeros(2, dtype))
    assert found.converged
    close(found.x, 0, 1e-4)


def distance(x, v):
    return jnp.sum((x - v) ** 2) / 2


def test_an_offset_in_float32_changes_no_answer():
    v = np.sin(np.linspace(0, 6, 200)) + 0.1 * np.random.default_rng(0).normal(size=200)
    terms, start = [(lambda x: jnp.diff(x, 2), prox.L1(1.0))], np.zeros(200, np.float32)
    plain, moved = (
        jadmm.solve(Composite(distance, terms, None, (np.float32(v + offset),)), start)
        for offset in (0, 300)
    )
    assert moved.converged and moved.iterations <= 2 * plain.iterations
    close(moved.x - 300, plain.x, 2e-3)


@pytest.mark.parametrize("offset, excess", [(1e3, 1e-4), (1e4, 1e-3), (1e5, 2e-2)])
def test_an_offset_beside_dummy_columns_in_float32(offset, excess):
    """x runs off where intercept and dummies cancel, and so inflates each row's rounding."""
    counts = []
    for rng in map(np.random.default_rng, range(8)):
        X = np.c_[np.ones(101), np.eye(3)[rng.integers(0, 3, 101)], rng.normal(size=(101, 2))]
        X, y = np.float32(X), np.float32(X @ [offset, 0, 1, 2, 2, -1] + rng.normal(size=101))
        problem = Composite(None, [(X, prox.Shifted(prox.L1(), y))])
        found, w = jadmm.solve(problem, np.zeros(6, np.float32)), cp.Variable(6)
        least = cp.Problem(cp.Minimize(cp.norm1(X @ w - (y - offset)))).solve()
        counts += [found.iterations] * found.converged
        assert np.abs(X @ np.float64(found.x) - y).sum() < (1 + excess) * least
    # At 1e5 a unit in the last place is 1% of the noise, and the gap may stall just above tol.
    assert len(counts) >= (8 if offset < 1e5 else 5) and np.sort(counts)[4] < 40
    assert offset == 1e5 or max(counts) < 40


def test_a_derivative_beside_an_offset_in_float32():
    def median(v):
        term = np.ones((5, 1), np.float32), prox.Shifted(prox.L1(), v)
        return jadmm.solve(Composite(None, [term]), np.zeros(1, np.float32)).x[0]

    slopes = jax.jit(jax.grad(median))
    for offset in (0, 1000, 2000, 3000):
        close(slopes(np.float32([-2, -1, 0, 0.01, 3]) + offset), [0, 0, 1, 0, 0], 1e-4)


def test_rounding_is_no_jump_of_a_discontinuous_term():
    v = np.repeat([0, 3.0], 20) + 0.1 * np.random.default_rng(0).normal(size=40)
    problem = Composite(distance, [(jnp.diff, prox.L0(0.5))], None, (v,))
    found, expected = jadmm.solve(problem, np.zeros(40)), 0.5 + 10 * v.reshape(2, -1).var(1).sum()
    close([found.objective, problem.objective(found.x)], expected)
    close(problem.objective(v), 39 * 0.5)


def to_rest(position, family):
    A, q = np.array([np.arange(7.5, 0, -1), np.ones(8)]), np.array([-position, 0])
    if family == "composite":
        return Composite(lambda u: u @ u, [(A, prox.Box(q, q))], prox.Box(-1, 1)), np.zeros(8)
    return Constrained([Block(A, lambda u: u @ u, prox.Box(-1, 1))], q), [np.zeros(8)]


@pytest.mark.parametrize(
    "family, solver",
    [
        ("composite", None),
        ("constrained", jadmm.Accelerated(metric="dense")),
        ("constrained", jadmm.Linearized()),
    ],
)
def test_a_start_from_a_failed_run_is_no_worse_than_a_cold_one(family, solver, tmp_path):
    failed = solve_quietly(*to_rest(100.0, family), solver)
    assert failed.status == Status.INFEASIBLE
    jadmm.save(tmp_path, failed.state)
    problem, start = to_rest(5.0, family)
    cold = jadmm.solve(problem, start, solver)
    warm = jadmm.solve(problem, jadmm.restore(tmp_path, cold.state), solver)
    assert warm.converged and warm.iterations <= cold.iterations
    close(warm.objective, 25 / 42, 1e-5)


def test_a_multiplier_that_has_run_off_is_dropped():
    cut = solve_quietly(*to_rest(100.0, "composite"), tol=0, max_iters=8)
    problem, start = to_rest(5.0, "composite")
    warm = jadmm.solve(problem, cut.state)
    assert np.abs(cut.state.y[0]).max() > 1e6
    assert cut.status == Status.MAX_ITERS and warm.converged
    assert warm.iterations <= 2 * jadmm.solve(problem, start).iterations


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("slope", [-1.0, np.nan])
def test_a_start_from_a_run_that_diverged_or_broke(solver, slope):
    failed = solve_quietly(in_a_valley("smooth", slope)[0], np.ones(2), SOLVERS[solver])
    problem = in_a_valley("smooth", 1.0)[0]
    cold, warm = (jadmm.solve(problem, s, SOLVERS[solver]) for s in (np.ones(2), failed.state))
    assert warm.converged and warm.iterations <= cold.iterations


def test_each_remedy_fits_the_solver_that_ran():
    def warning(solver):
        with pytest.warns(RuntimeWarning) as caught:
            jadmm.solve(in_a_valley("smooth", 1.0)[0], np.full(2, 9.0), solver, max_iters=0)
        return str(caught[0].message)

    assert "rho" not in warning(None) + warning(jadmm.Linearized())
    assert "rho" in warning(jadmm.Linearized(rho=9.0)) and "default" not in warning(None)


@pytest.mark.parametrize("cell", [0, 2, 3, 5])
def test_problems_of_known_status(cell):
    outcomes = [statuses.run(cell, seed)[1] for seed in range(40)]
    assert not [outcome for outcome in outcomes if outcome.wrong]
    assert sum(outcome.solved for outcome in outcomes) >= (38 if cell < 5 else 37)


def test_a_row_that_lags_behind_a_big_constant_gets_more_weight():
    assert statuses.run(7, 1652)[1].solved


def misfit(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def table(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(60), rng.normal(size=(60, 5))]
    return X, X @ rng.normal(size=6) + rng.normal(size=60)


@pytest.mark.parametrize("spread", [1e5, 3e4, 1e4])
def test_a_timestamp_in_float32_is_fitted_or_not_converged(spread):
    X, y = table(1)
    least = misfit(np.linalg.lstsq(X, y)[0], X, y)
    X[:, 1] = 1.7e9 + spread * X[:, 1]
    problem = Composite(misfit, args=(np.float32(X), np.float32(y)))
    found = solve_quietly(problem, np.zeros(6, np.float32))
    assert not found.converged or found.objective < 1.02 * least


def test_an_answer_within_rounding_of_a_start_at_the_origin():
    for X, y in map(table, range(3)):
        first = jadmm.solve(Composite(misfit, args=(X, y)), np.zeros(6))
        for start in (np.zeros(6), first.state):
            found = jadmm.solve(Composite(misfit, args=(X, y - X @ first.x)), start)
            assert found.converged
            close(found.x, 0, 1e-7)


def test_a_thin_wedge_in_float32_is_no_ray():
    wedge = programme([-1, 0], [[1, -1], [-1, 1.00001]], -np.inf, 1, dtype=np.float32)
    assert solve_quietly(*wedge).status != Status.DIVERGED


class Stuck(jadmm.Solver):
    """Far out between two rows that contradict each other, with multipliers that cancel."""

    def init(self, problem, x):
        return Fixed(jnp.array([2.0, 1.0]), jnp.array([7e12 + 1.5, 7e12]), jnp.array([3e19, -3e19]))

    def step(self, problem, iterate, active):
        return iterate


class Fixed(NamedTuple):
    x0: jax.Array
    xs: jax.Array
    y: jax.Array


def test_an_x_that_has_run_off_excuses_no_gap():
    rows = np.array([[1.0, -1], [1, -1]]), prox.Box(np.array([2.0, -1]), np.array([3, 1.0]))
    problem = Composite(jnp.sum, [rows], prox.NonNegative())
    assert not solve_quietly(problem, np.zeros(2), Stuck(), max_iters=20).converged
    assert solve_quietly(problem, np.zeros(2)).status == Status.INFEASIBLE


class Resting(jadmm.Solver):
    def __init__(self, at):
        self.at = at

    def init(self, problem, x):
        return self.at

    def step(self, problem, iterate, active):
        return iterate


@pytest.mark.parametrize("split", [0, 5e4, 1e6])
def test_the_rounding_of_many_rows_does_not_pay_for_the_gap_of_one(split):
    """The median is 1e4, and two like columns may share it at will."""
    y = np.float32(1e4 + np.r_[-np.ones(50), 0, np.ones(50)])
    problem = Composite(None, [(np.ones((101, 2), np.float32), prox.Shifted(prox.L1(), y))])

    def passes(error):
        x = np.float32([1e4 + error + split, -split])
        solver = Resting(Fixed(y, x, np.sign(y - 1e4)))
        return solve_quietly(problem, x, solver, max_iters=0).converged

    assert not passes(0.25)
    assert passes(0) == (
        split < 1e6
    )  # where a last place in each row is an eighth of the objective


def test_a_variable_beside_a_big_constant_is_not_zero_for_being_small():
    rows = [[1, -1e6], [0, 1], [1, 0]], -np.inf, [0, 0, 0.1]
    problem, x = programme([-1, 0], *rows, dtype=np.float32)[0], np.float32([0.1, 1e-7])
    solver = Resting(Fixed(np.float32([0, 0, 0.1]), x, np.float32([0, 0, -1])))
    assert not solve_quietly(problem, 0 * x + 1, solver, max_iters=0).converged


@pytest.mark.parametrize("dtype, spread", [(np.float32, 3e4), (np.float64, 10)])
def test_a_timestamp_in_a_term_is_fitted_or_not_converged(dtype, spread):
    def median_regression(X, y):
        return Composite(None, [(X, prox.Shifted(prox.L1(), y))]), np.zeros(6, X.dtype)

    X, y = table(1)
    t, X[:, 1] = X[:, 1].copy(), 1.7e9 + spread * X[:, 1]
    found = solve_quietly(*median_regression(dtype(X), dtype(y)))
    w = cp.Variable(6)
    least = cp.Problem(cp.Minimize(cp.norm1(np.c_[X[:, :1], t, X[:, 2:]] @ w - y))).solve()
    assert not found.converged or found.objective < 1.01 * least


def test_a_row_near_its_kink_beside_an_offset_has_no_share_in_the_derivative():
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(400), rng.normal(size=(400, 5))[:, 1:]]
    y = X @ rng.normal(size=5) + rng.normal(size=400)

    def fitted(y):
        term = np.float32(X), prox.Shifted(prox.Pinball(0.3), y)
        return np.float32(X[0]) @ jadmm.solve(Composite(None, [term]), np.zeros(5, np.float32)).x

    w = cp.Variable(5)
    cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.3 * (X @ w - y), 0.7 * (y - X @ w))))).solve()
    held, expected = np.argsort(np.abs(X @ w.value - y))[:5], np.zeros(400)
    expected[held] = np.linalg.solve(X[held].T, X[0])
    close(jax.grad(fitted)(np.float32(y + 100)), expected, 1e-3)


def test_a_derivative_just_inside_a_bound():
    def answer(v):
        problem = Composite(distance, [(np.eye(2, dtype=v.dtype), prox.Box(0, 1))], None, (v,))
        return jadmm.solve(problem, np.zeros(2, v.dtype)).x.sum()

    close(jax.grad(answer)(jnp.array([1 - 1e-4, 2])), [1, 0])


@pytest.mark.parametrize("dtype, offset", [(np.float64, 1e10), (np.float32, 1e25)])
def test_a_start_from_a_distant_answer_is_no_worse_than_a_cold_one(dtype, offset):
    def signal(offset):
        v = dtype(np.repeat([0, 3.0], 20) + offset)
        return Composite(distance, [(jnp.diff, prox.L1(0.5))], None, (v,))

    cold = jadmm.solve(signal(0), np.zeros(40, dtype))
    warm = jadmm.solve(signal(0), solve_quietly(signal(offset), np.zeros(40, dtype)).state)
    assert warm.converged and warm.iterations <= cold.iterations
    close(warm.x, cold.x, 1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_multipliers_that_die_away_along_a_horizon(dtype):
    """A mass is brought to rest. Its speed has no cost, so only multipliers act on that."""
    steps = 600
    drift = sparse.eye(2 * steps) - sparse.kron(sparse.eye(steps, k=-1), [[1, 0.1], [0, 1]])
    A = sparse.hstack([drift, sparse.kron(sparse.eye(steps), [[-0.005], [-0.1]])]).tocsr()
    b, most = np.r_[5, np.zeros(2 * steps - 1)], np.r_[np.full(2 * steps, 99), np.ones(steps)]
    weights, x = np.r_[np.tile([1, 0], steps), np.full(steps, 0.1)], cp.Variable(3 * steps)
    program = cp.Problem(cp.Minimize(weights @ x**2), [A @ x == b, cp.abs(x) <= most])
    terms = [(A.astype(dtype), prox.Box(dtype(b), dtype(b)))]
    box = prox.Box(-dtype(most), dtype(most))
    problem = Composite(lambda x, w: w @ x**2, terms, box, (dtype(weights),))
    found = solve_quietly(problem, np.zeros(3 * steps, dtype), max_iters=30)
    assert found.converged
    close(found.objective / program.solve("CLARABEL"), 1, 1e-4)


def test_rounding_along_collinear_columns_is_no_descent():
    for rng in map(np.random.default_rng, range(400)):
        X = np.c_[np.ones(300), np.eye(4)[rng.integers(0, 4, 300)], rng.normal(size=(300, 3))]
        term = X, prox.Shifted(prox.Pinball(0.9), 1e3 + rng.standard_t(3, 300))
        assert solve_quietly(Composite(None, [term]), np.zeros(8), max_iters=40).converged
