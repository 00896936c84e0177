"""The interior point method, when it is chosen, and the ways to write one problem."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close
from scipy import sparse
from scipy.optimize import linprog
from sklearn.isotonic import isotonic_regression

import jadmm
from benchmarks.suites import statuses
from jadmm import Accelerated, Block, Composite, Constrained, prox
from jadmm._blocks.mapper import Execution
from jadmm._driver import memory
from jadmm._solvers.default.rows.kinks import Kinks
from jadmm.schedules import Cyclic

INTERIOR = "interior point method"


@pytest.mark.parametrize(
    "g, bounds, kink",
    [
        (prox.Box(-1, 2), (-1, 2), None),
        (prox.Box(3, 3), (3, None), None),
        (prox.Shifted(2 * prox.L1(1.5), 4.0), (None, None), (4, -3, 3)),
        (prox.Shifted(prox.Huber(2.0, 8.0), 4.0), (None, None), (4, -16, 16)),
        (prox.Pinball(1.0), (None, None), (0, 0, 1)),
        (prox.Hinge(2.0) + prox.Box(-5, 7), (-5, 7), (1, -2, 0)),
        (prox.L1(2.0) + prox.Box(1, 3), (1, 3), (None, 2, 2)),
        (prox.L1(2.0) + prox.Box(-np.inf, 0), (None, 0), (None, -2, -2)),
    ],
)
def test_kinks_are_read_from_the_prox(g, bounds, kink):
    problem = Composite(None, [(None, g)])
    rows = problem._form(problem._space(np.zeros(1)), Execution()).problem
    found = Kinks.of(rows, *rows.bounds())
    pairs = zip(found.at[:, 0], found.exists[:, 0], strict=True)
    places = [float(at) if exists else None for at, exists in pairs]
    assert tuple(places[:2]) == bounds
    assert (*places[2:], *found.slopes[:1:-1, 0]) == (kink or ())


def quadratic(x, P, c):
    return x @ (P @ x) / 2 + c @ x


def programme(seed, rows, width, density):
    """Degenerate, with a repeated equation, free variables, and entries that span four decades."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < density)
    A = A * 10 ** rng.uniform(-1, 1, width) * 10 ** rng.uniform(-1, 1, (rows, 1))
    A[1], x = 2 * A[0], rng.random(width) * (rng.random(width) < 0.3)
    upper, low = A @ x, np.where(np.arange(width) < 5, -np.inf, 0)
    lower, y = np.where(np.arange(rows) < rows // 2, upper, -np.inf), rng.random(rows)
    B = np.eye(20, width) - np.eye(20, width, 3)
    c = (
        (x == 0) * (low == 0) * rng.random(width) * rng.integers(2, size=width)
        - y @ A
        - B.T @ B @ x
    )
    return A, lower, upper, low, B.T @ B, c, quadratic(x, B.T @ B, c)


def stated(A, lower, upper, low, P, c, _):
    terms, args = [(sparse.csr_array(A), prox.Box(lower, upper))], (sparse.csr_array(P), c)
    return Composite(quadratic, terms, prox.Box(low, np.inf), args)


@pytest.mark.parametrize("rows, width", [(150, 500), (200, 120)], ids=["Schur", "dense"])
def test_a_degenerate_sparse_programme_takes_few_steps(rows, width):
    parts = programme(0, rows, width, 0.04)
    found = jadmm.solve(stated(*parts), np.zeros(width))
    assert found.converged and found.algorithm == INTERIOR and found.iterations < 40
    close(found.objective / parts[-1], 1)
    assert np.all(found.x >= parts[3]) and np.sum(found.x == 0) > width // 4
    program = str(jax.make_jaxpr(lambda: jadmm.solve(stated(*parts), np.zeros(width)).x)())
    assert (f"f64[{width},{width}]" not in program) == (rows < width)
    nearby = stated(*parts[:5], parts[5] + 1e-4 * (parts[3] == 0), None)
    warm = jadmm.solve(nearby, found.state)
    assert warm.converged and warm.iterations < 0.8 * found.iterations


@pytest.mark.parametrize("way", ["term", "matrix", "slack", "slack matrix", "scalar", "schedule"])
def test_how_a_programme_is_written_does_not_matter(way):
    A, lower, upper, low, P, c, best = programme(1, 12, 25, 0.5)
    rows, box, start, solver = prox.Box(lower, upper), prox.Box(low, np.inf), np.zeros(25), None
    if way in ("term", "matrix"):
        bounds = None if way == "term" else np.eye(25), box
        problem = Composite(quadratic, [bounds, (A, rows)], None, (P, c))
    else:
        slack = Block(-np.eye(12) if way == "slack matrix" else -1.0, None, rows)
        problem = Constrained([Block(A, quadratic, box, (P, c)), slack], 0.0)
        start = [start, np.zeros(12)]
        solver = {"scalar": Accelerated(metric="scalar"), "schedule": Accelerated(Cyclic(2))}.get(
            way
        )
    found = jadmm.solve(problem, start, solver)
    assert found.converged and found.iterations < 60
    close(found.objective / best, 1)


def test_a_block_that_sits_out_stays_where_it_is():
    blocks = [Block(np.eye(2) + k, lambda x: jnp.sum(jnp.cosh(x))) for k in range(2)]
    problem, solver = Constrained(blocks, np.array([9.0, 2.0])), Accelerated(Cyclic(2))
    run = [jadmm.init(problem, [np.zeros(2)] * 2, solver)]
    for _ in range(3):
        run.append(jadmm.step(problem, run[-1], solver))
    moved = np.any(np.diff([state.xs for state in run], axis=0) != 0, axis=-1)
    assert moved.tolist() == [[True, True], [True, False], [False, True]]


@pytest.mark.parametrize("on_a_simplex", [False, True])
def test_a_loss_that_ends_at_the_boundary_of_its_set(on_a_simplex):
    rng = np.random.default_rng(2)
    A, c, x = rng.random((3, 12)), rng.normal(size=12), cp.Variable(12, nonneg=True)
    A = np.r_[A, np.full((int(on_a_simplex), 12), 0.5)]
    problem = Constrained([Block(A, lambda x: jnp.sum(x**1.5) + c @ x, prox.NonNegative())], 1.0)
    found = jadmm.solve(problem, [np.zeros(12)])
    best = cp.Problem(cp.Minimize(cp.sum(x**1.5) + c @ x), [A @ x == 1]).solve("CLARABEL")
    assert found.converged and np.any(found.x[0] == 0)
    close(found.objective, best)


def test_an_entropy_is_not_put_on_its_bound():
    c = np.array([0.0, 1, 90])
    block = Block(np.ones((1, 3)), lambda x: x @ (jnp.log(x) + c), prox.NonNegative())
    found = jadmm.solve(Constrained([block], 1.0), [np.ones(3)])
    assert found.converged
    close(found.x[0], np.exp(-c) / np.exp(-c).sum())


@pytest.mark.parametrize("seed", [1341, 1449, 1459])
def test_multipliers_that_cancel_excuse_no_gradient(seed):
    """Three rows leave no interior, and a distant start in float32 makes their y huge."""
    assert not statuses.run(6, seed)[1].wrong


def test_the_line_search_tames_a_loss_that_flattens():
    tie = np.array([[1.0, -1.0]]), prox.Box(0, 0)
    problem = Composite(lambda x: jnp.sum(jnp.hypot(1, x - 3)), [tie])
    found = jadmm.solve(problem, np.full(2, 40.0))
    assert found.converged and found.algorithm == INTERIOR and found.iterations < 15
    close(found.x, [3, 3], 1e-5)


def test_a_nonconvex_programme_goes_to_a_minimum_and_not_to_its_saddle():
    problem = Composite(lambda x: x[0] ** 2 - x[1] ** 2, [(np.eye(2), prox.Box(-1, 1))])
    for solve in jadmm.solve, jax.jit(jadmm.solve):
        found = solve(problem, np.array([0.5, 0.01]))
        assert found.converged
        close(found.objective, -1, 1e-5)


def test_nonconvex_programmes_reach_points_that_a_linear_programme_cannot_improve():
    for rng in map(np.random.default_rng, range(30)):
        M, c, A = rng.normal(size=(40, 40)), rng.normal(size=40), rng.normal(size=(50, 40))
        problem = Composite(
            quadratic, [(A, prox.Box(-1.0, 1.0))], prox.Box(-1.0, 1.0), (M + M.T, c)
        )
        found = jadmm.solve(problem, np.zeros(40))
        gradient = np.asarray((M + M.T) @ found.x + c)
        least = linprog(gradient, np.r_[A, -A], np.ones(100), bounds=(-1, 1)).fun
        assert found.converged and gradient @ found.x - least < 1e-4 * abs(least)


def test_an_exact_fit_converges_though_its_objective_gives_no_scale():
    for rng in map(np.random.default_rng, range(10)):
        X, y = rng.normal(size=(30, 90)), rng.normal(size=30)
        found = jadmm.solve(Composite(None, [(X, prox.Shifted(prox.L1(), y))]), np.zeros(90))
        assert found.converged
        close(X @ found.x, y)


@pytest.mark.parametrize("delta", [1e-4, 0.5, 1e4])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_a_huber_fit_beside_a_lasso_penalty(delta, dtype, error):
    rng, w = np.random.default_rng(0), cp.Variable(6)
    X, y = rng.normal(size=(50, 6)).astype(dtype), rng.standard_t(2, 50).astype(dtype)
    weight = 1 / min(delta, 1)
    problem = Composite(None, [(X, prox.Shifted(prox.Huber(weight, delta), y))], prox.L1(2.0))
    found = jadmm.solve(problem, np.zeros(6, dtype))
    stated = weight / 2 * cp.sum(cp.huber(X @ w - y, delta)) + 2 * cp.norm1(w)
    least = cp.Problem(cp.Minimize(stated)).solve("CLARABEL")
    assert found.converged and found.algorithm == INTERIOR and found.iterations < 25
    close(found.objective / least, 1, error)


def chain(size):
    """Nondecreasing, and as near as can be to a zigzag."""
    b, D = (
        np.sin(np.arange(size)),
        sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size),
    )
    weights = np.geomspace(1, 1e4, size)
    loss = lambda x: jnp.sum(weights * (x - b) ** 2) + jnp.sum(jnp.diff(x) ** 2) / 1e9  # noqa: E731
    return Composite(loss, [(D.tocsr(), prox.NonNegative())]), b, weights


def test_a_chain_of_rows_is_factorised_in_linear_memory_under_jit_too():
    _, b, weights = chain(1100)
    shuffled = np.random.default_rng(0).permutation(1099)

    def solve():
        whole = sparse.csr_array(np.diff(np.eye(1100), axis=0)[shuffled])
        terms = [(part, prox.NonNegative()) for part in (whole[:500], whole[500:])]
        return jadmm.solve(Composite(chain(1100)[0].loss, terms), 0 * b)

    found = solve()
    assert found.converged and found.algorithm == INTERIOR and found.iterations < 40
    close(found.x, isotonic_regression(b, sample_weight=weights), 1e-4)
    assert "f64[37,30,30]" in str(jax.make_jaxpr(lambda: solve().x)())


def test_a_chain_with_a_slack_block_takes_as_few_steps():
    problem, b, _ = chain(1100)
    D = sparse.csr_array(np.diff(np.eye(1100), axis=0))
    blocks = [Block(D, problem.loss), Block(-2.0, None, prox.NonNegative())]
    found = jadmm.solve(Constrained(blocks, 0.0), [0 * b, 0 * b[1:]])
    assert found.converged and found.algorithm == INTERIOR and found.iterations < 40
    close(found.x[0], isotonic_regression(b, sample_weight=chain(1100)[2]), 1e-4)


def test_a_dense_loss_beside_a_chain_gets_its_whole_hessian():
    A = np.random.default_rng(0).normal(size=(200, 500))
    terms = [(sparse.csr_array(np.diff(np.eye(500), axis=0)), prox.L1())]
    problem = Composite(lambda x, A: jnp.sum((A @ x - 1) ** 2), terms, prox.L1(), (A,))
    assert ",30,30]" not in str(jax.make_jaxpr(lambda: jadmm.solve(problem, A[0]).x)())


def test_a_large_programme_is_factorised_and_its_state_holds_no_matrix(no_band):
    problem, b, weights = chain(1100)
    found = jadmm.solve(problem, 0 * b)
    assert found.converged and found.algorithm == INTERIOR
    close(found.x, isotonic_regression(b, sample_weight=weights), 1e-4)
    assert max(leaf.size for leaf in jax.tree.leaves(found.state)) < 100 * b.size


@pytest.mark.parametrize(
    "limit, metric, dense", [(2**34, "auto", 1), (2**28, "auto", 0), (2**34, "scalar", 0)]
)
def test_no_matrix_is_formed_without_room_or_against_the_metric(
    limit, metric, dense, monkeypatch, no_band
):
    monkeypatch.setattr(memory, "_limit", lambda: limit)
    problem, b, _ = chain(2000)
    program = jax.make_jaxpr(lambda: jadmm.solve(problem, b, Accelerated(metric=metric)).x)()
    assert ("f64[2000,2000]" in str(program) or "f64[1999,1999]" in str(program)) == dense


def like_blocks(count):
    """Closures of one code around a slack. Each xₖ gives up the same price over its weight."""
    centers, weights = 1 + np.random.default_rng(3).random((count, 2)), 1.0 + np.arange(count)
    blocks = [
        Block(None, lambda x, c=c, w=float(w): w * jnp.sum((x - c) ** 2) / 2)
        for c, w in zip(centers, weights, strict=True)
    ]
    blocks.insert(2, Block(None, None, prox.NonNegative()))
    price = (centers.sum(axis=0) - 1) / np.sum(1 / weights)
    answer = np.insert(centers - price / weights[:, None], 2, 0, axis=0)
    return Constrained(blocks, np.ones(2)), [np.zeros(2)] * (count + 1), answer


def test_like_blocks_are_stacked():
    problem, start, answer = like_blocks(10)
    close(jadmm.solve(problem, start).x, answer, 1e-5)

    def lines(count):
        problem, start, _ = like_blocks(count)
        return str(jax.make_jaxpr(lambda: jadmm.solve(problem, start).objective)()).count("\n")

    assert lines(20) < 1.1 * lines(5)
