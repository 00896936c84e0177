"""The default on splits: each kind of x step against CVXPY, units, and the ways to fail."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, solve_quietly
from scipy import sparse

import jadmm
from benchmarks.problems.random_splits import RandomSplit, Shape
from jadmm import Accelerated, Block, Composite, Constrained, Status, prox

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 5))
Y = X @ rng.normal(size=5) + rng.standard_t(2, 200)
SIGNAL = np.repeat([0.0, 1.0, -1.0], 15) + 0.1 * rng.normal(size=45)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")


def lad(X=X, y=Y, weight=1.0):
    return Composite(terms=[(X, prox.Shifted(prox.L1(np.ones(len(y)) * weight), y))])


def distance(x, b):
    return jnp.sum((x - b) ** 2) / 2


def shapes_of(solution):
    """Of the x step's inverse, or of its diagonal."""
    factor = solution.state._iterate.memory.factor
    return factor and jax.tree.leaves(factor)[0].shape


@pytest.mark.quick
def test_least_absolute_deviations_in_any_units():
    w = cp.Variable(5)
    best, found = least(cp.norm1(X @ w - Y)), jadmm.solve(lad(), np.zeros(5))
    assert found.converged and found.iterations < 100
    close((found.objective / best, *found.x), (1, *w.value), 1e-5)
    close(found.state.y[0] @ X, 0, 1e-4)
    clear = np.abs(X @ found.x - Y) > 1e-3
    close(found.state.y[0][clear], np.sign(X @ found.x - Y)[clear])
    row = np.r_[1e4, np.ones(199)]
    for problem, units in [
        (lad(y=1e4 * Y), 1e4),
        (lad(weight=1e-5), 1),
        (lad(X * row[:, None], Y * row, 1 / row), 1),
        (lad(X * row[:5]), 1 / row[:5]),
    ]:
        again = jadmm.solve(problem, np.zeros(5))
        assert again.converged and 0.5 <= again.iterations / found.iterations <= 2
        close(again.x / units, found.x, 1e-5)


def test_resuming_changes_nothing_and_other_data_is_a_warm_start():
    def run(start, count):
        return jadmm.solve(lad(), start, tol=0, max_iters=count).state

    close(run(run(run(np.zeros(5), 6), 11), 8).xs, run(np.zeros(5), 25).xs, 1e-12)
    state = jadmm.solve(lad(), np.zeros(5)).state
    assert jadmm.solve(lad(), state).iterations == 0
    other = lad(2 * X, Y[::-1])
    close(jadmm.solve(other, state).x, jadmm.solve(other, np.zeros(5)).x, 1e-5)


def test_a_run_that_is_cut_short_returns_its_best_point():
    def wrong_step(targets, rho, b):
        return 1.01 * targets[0] + 0.01  # the iterates drift ever further from the answer

    problem = Composite(distance, [(None, prox.L0(1e-9))], None, (SIGNAL,), wrong_step)
    found = solve_quietly(problem, SIGNAL, max_iters=300)
    close(found.objective / problem.objective(found.x), 1)
    assert found.objective < problem.objective(found.state.xs) / 2


@pytest.mark.parametrize("fit, radius", [(prox.Box(0, 0), 0), (prox.L2Ball(0.5), 0.5)])
def test_basis_pursuit_solves_in_its_few_rows(fit, radius):
    A = rng.normal(size=(12, 40))
    truth = np.r_[1.0, -2.0, np.zeros(38)]
    problem, x = Composite(None, [(A, prox.Shifted(fit, A @ truth))], prox.L1()), cp.Variable(40)
    found = jadmm.solve(problem, np.zeros(40))
    assert found.converged and (40, 40) not in map(np.shape, jax.tree.leaves(found.state))
    close(found.objective, least(cp.norm1(x), cp.norm(A @ (x - truth)) <= radius), 1e-5)
    close(found.x, *((x.value, 1e-3) if radius else (truth, 1e-5)))


def test_robust_pca_takes_one_prox_for_each_block_at_any_scale():
    low = np.outer(rng.normal(size=12), rng.normal(size=12))
    M, counts = low + 5 * np.diag(rng.choice([-1, 1], 12)), []
    for scale in (0.01, 1, 100):
        blocks = [Block(None, None, prox.NuclearNorm()), Block(None, None, prox.L1(0.4))]
        found = jadmm.solve(Constrained(blocks, scale * M), [0 * M, 0 * M])
        assert found.converged and shapes_of(found) is None
        counts.append(found.iterations)
    L = cp.Variable(M.shape)
    close(found.objective / 100 / least(cp.normNuc(L) + 0.4 * cp.sum(cp.abs(M - L))), 1)
    assert max(counts) <= 2 * min(counts)


def total_variation_step(targets, rho, b):
    D = np.diff(np.eye(len(b)), axis=0)
    return jnp.linalg.solve(np.eye(len(b)) + rho * D.T @ D, b + rho * D.T @ targets[0])


@pytest.mark.parametrize("route", ["sparse", "given", "given to a block"])
def test_total_variation(route, no_band):
    g, start, solver = prox.L1(0.5), np.zeros(45), None
    signal = np.tile(SIGNAL, 25 if route == "sparse" else 1)  # too long for "low-rank" to factorise
    if route == "sparse":
        D, start = sparse.csr_array(np.diff(np.eye(len(signal)), axis=0)), 0 * signal
        problem = Composite(distance, [(D, g)], args=(signal,))
        solver = Accelerated(metric="low-rank")
    elif route == "given":
        problem = Composite(distance, [(jnp.diff, g)], None, (SIGNAL,), total_variation_step)
    else:
        own = Block(
            jnp.diff, distance, None, (SIGNAL,), lambda t, *rest: total_variation_step([t], *rest)
        )
        problem, start = Constrained([own, Block(-1.0, None, g)], 0.0), [start, np.zeros(44)]
    found = jadmm.solve(problem, start, solver)
    assert found.converged and shapes_of(found) == (None if "given" in route else signal.shape)
    assert found.algorithm == "ADMM with an adaptive penalty"
    close(jax.tree.leaves(found.x)[0], prox.TotalVariation(0.5).prox(signal, 1.0), 1e-5)


def test_a_wrong_x_step_is_not_believed():
    problem = Composite(distance, [(jnp.diff, prox.L1(0.5))], None, (SIGNAL,), lambda t, rho, b: b)
    assert not solve_quietly(problem, np.zeros(45), max_iters=300).converged


def test_regression_with_a_slack_block():
    w = cp.Variable(5)
    problem = Constrained([Block(X), Block(None, regularizer=prox.L1(1.0))], Y)
    found = jadmm.solve(problem, [np.zeros(5), np.zeros(200)])
    assert found.converged and np.count_nonzero(found.x[1] == 0) == 5
    close(found.objective / least(cp.norm1(X @ w - Y)), 1)


@pytest.mark.parametrize(
    "kind, dtype",
    [("lp", np.float64), ("lp", np.float32), ("logistic", np.float64), ("mcp", np.float64)],
)
def test_random_splits(kind, dtype):
    for seed in range(6):
        instance = RandomSplit.draw(Shape(kind, 30, 20), seed, dtype)
        found = jadmm.solve(*instance.problem())
        assert found.converged and instance.error(found) <= 1


def test_infeasible_needs_a_certificate():
    for seed in range(4):
        problem = RandomSplit.draw(Shape("infeasible lp", 30, 20), seed, np.float64).problem()
        assert solve_quietly(*problem).status == Status.INFEASIBLE
        feasible = RandomSplit.draw(Shape("lp", 30, 20), seed, np.float64).problem()
        assert solve_quietly(*feasible, tol=1e-30).status == Status.STALLED


def test_an_unbounded_program_diverges():
    problem = Composite(lambda x: -x.sum(), [(np.eye(8) + 0.1, prox.Box(1, np.inf))])
    assert solve_quietly(problem, np.zeros(8)).status == Status.DIVERGED


def test_a_program_unbounded_in_the_null_space_of_its_terms_fails():
    problem = Composite(lambda x: -x[0], [(np.array([[1.0, -1.0]]), prox.Box(-1, 1))])
    assert solve_quietly(problem, np.zeros(2)).status in (Status.DIVERGED, Status.STALLED)


@pytest.mark.parametrize("exact", [True, False])
def test_matrix_completion_converges_though_the_loss_ignores_most_entries(exact):
    M, seen = np.outer(SIGNAL[::5] + 2, Y[:7]), np.nonzero(X[:9, :1] * Y[10:17] < 0.3)
    fit, h = prox.Box(M[seen], M[seen]), prox.NuclearNorm()
    problem = Composite(None, [(lambda L: L[seen], fit)], h)
    problem = problem if exact else Composite(lambda L: distance(L[seen], M[seen]), (), h)
    found, L = jadmm.solve(problem, 0 * M), cp.Variable(M.shape)
    misfit = L[seen] - M[seen]
    best = (
        least(cp.normNuc(L), misfit == 0)
        if exact
        else least(cp.normNuc(L) + cp.sum_squares(misfit) / 2)
    )
    assert found.converged
    close(found.objective / best, 1, 1e-5)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_long_signal_takes_its_x_step_by_the_fft(periodic, no_band):
    b, n = np.cumsum(np.random.default_rng(1).normal(size=2100)), 2100
    D = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    if periodic:
        D = sparse.diags_array([1.0, -2, 1, 1, 1], offsets=[-1, 0, 1, n - 1, 1 - n], shape=(n, n))
    found, x = jadmm.solve(Composite(distance, [(D, prox.L1(30.0))], args=(b,)), b), cp.Variable(n)
    factor = found.state._iterate.memory.factor
    assert found.converged and factor.is_circulant and factor.circulant.is_exact == periodic
    close(found.objective / least(cp.sum_squares(x - b) / 2 + 30 * cp.norm1(D @ x)), 1, 1e-5)


def test_acceleration_and_the_adaptive_penalty_both_shorten_a_run():
    """Without the first it takes 66 iterations, and without the second 238."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30, 10)) * np.geomspace(1, 10, 10) @ rng.normal(size=(10, 10))
    problem = Composite(jnp.vdot, [(None, prox.LogDet())], prox.L1(0.01), (np.corrcoef(rows.T),))
    found = jadmm.solve(problem, np.eye(10))
    assert found.converged and found.iterations < 56


def test_bounds_give_their_units_to_the_variables_of_a_sparse_problem():
    """A room in kelvin, heated in watts."""

    def drift(v):
        return v["room"][1:] - 0.98 * v["room"][:-1] - 2e-4 * v["heat"][:-1]

    def load(v):
        return v["heat"][1:] + v["heat"][:-1]

    price, v = 1e-4 * (2 + np.sin(np.arange(30))), {k: cp.Variable(30) for k in ("room", "heat")}
    terms = [(drift, prox.Box(5.5, 5.5)), (load, prox.Box(0, 4000))]
    box = prox.Box({"room": 292.0, "heat": 0.0}, {"room": 297.0, "heat": 3000.0})
    problem = Composite(lambda v: price @ v["heat"] + distance(v["room"], 294) / 10, terms, box)
    found = jadmm.solve(problem, {"room": np.full(30, 293.0), "heat": np.zeros(30)})
    limits = [v["room"] >= 292, v["room"] <= 297, v["heat"] >= 0, v["heat"] <= 3000]
    cost = price @ v["heat"] + cp.sum_squares(v["room"] - 294) / 20
    assert found.converged
    close(found.objective / least(cost, drift(v) == 5.5, load(v) <= 4000, *limits), 1, 1e-5)


def test_steps_past_the_answer_stay_near_it_in_float32(without_x64):
    noisy = np.repeat([0.0, 1.0], 20) + 0.1 * np.random.default_rng(0).normal(size=40)
    blocks = [Block(jnp.diff, distance, args=(noisy,)), Block(-1.0, None, prox.L1(0.5))]
    problem, start = Constrained(blocks, 0.0), [np.zeros(40), np.zeros(39)]
    assert jadmm.solve(problem, start).converged
    assert jadmm.solve(problem, start, tol=0, max_iters=100).residual < 1e-2


@pytest.mark.parametrize(
    ("ridge", "method"),
    [
        (prox.SquaredL2(0.1), "interior"),
        (prox.Huber(0.1, 1e3), "interior"),
        (prox.Huber(0.1, 1e3) + prox.Box(-1e3, 1e3), "semismooth"),
    ],
)
def test_newton_steps_finish_a_fit_to_raw_polynomial_columns(ridge, method):
    t = np.random.default_rng(0).uniform(0, 10, 80)
    A, b, w = t[:, None] ** np.arange(5), np.sin(t) + Y[:80] / 10, cp.Variable(5)
    problem = Composite(None, [(A, prox.Shifted(prox.L1(), b))], ridge)
    found = jadmm.solve(problem, np.zeros(5))
    assert found.converged and method in found.algorithm and found.iterations < 200
    close(found.objective / least(cp.norm1(A @ w - b) + 0.05 * cp.sum_squares(w)), 1, 1e-5)


def test_a_start_from_an_infeasible_run_notices_that_only_a_bound_has_changed():
    def problem(radius):
        return Composite(distance, [(X[:3], prox.Box(9.0, 10.0))], prox.L2Ball(radius), (Y[:5],))

    failed, cold = (solve_quietly(problem(radius), np.zeros(5)) for radius in (0.1, 100.0))
    warm = jadmm.solve(problem(100.0), failed.state)
    assert not failed.converged and warm.converged and warm.iterations <= cold.iterations
