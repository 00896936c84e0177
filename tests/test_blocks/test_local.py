"""Consensus with variables and terms that each block has of its own."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import KEY, close, solve_quietly, states

import jadmm
from benchmarks.problems import random_blocks
from benchmarks.problems.blocks import Dictionary, Farmer, capacity_plan
from benchmarks.suites import sweep
from jadmm import Accelerated, Consensus, Exact, Linearized, Status, prox
from jadmm.schedules import Cyclic, Random

K, N, M = 6, 3, 2
rng = np.random.default_rng(0)
DATA = {
    "A": rng.normal(size=(K, 8, N)),
    "B": rng.normal(size=(K, 8, M)),
    "y": 3 * rng.normal(size=(K, 8)),
    "cap": rng.uniform(0.1, 0.5, K),
}
START = np.zeros(N), np.zeros((K, M))


def misfit(v, block):
    return jnp.sum((block["A"] @ v[0] + block["B"] @ v[1] - block["y"]) ** 2) / 2


def capped(block):
    return [(lambda v: v[0][:M] + v[1], prox.Box(-1.0, block["cap"]))]


def fit(terms=(), data=DATA):
    return Consensus(misfit, data, prox.L1(0.5), local=lambda b: prox.L1(b["cap"]), terms=terms)


def reference(terms=(), data=DATA):
    """x, u, the objective and the prices."""
    x, u = cp.Variable(N), cp.Variable((K, M))
    errors = [data["A"][k] @ x + data["B"][k] @ u[k] - data["y"][k] for k in range(K)]
    cost = sum(map(cp.sum_squares, errors)) / 2 + cp.norm1(x) / 2 + cp.sum(data["cap"] @ cp.abs(u))
    rows = u + np.ones((K, 1)) @ x[None, :M]
    limits = [rows <= np.tile(data["cap"], (M, 1)).T, rows >= -1] if terms else []
    best = cp.Problem(cp.Minimize(cost), limits).solve(
        "CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12
    )
    return x.value, u.value, best, limits and limits[0].dual_value - limits[1].dual_value


def is_right(found, terms=(), data=DATA, tol=1e-4):
    x, u, best, _ = reference(terms, data)
    assert found.converged
    close(np.append(*found.x), np.append(x, u), tol)
    close(found.objective / best, 1, tol)


@pytest.mark.parametrize(
    "terms, solver",
    [
        pytest.param((), None, marks=pytest.mark.quick),
        pytest.param(capped, None, marks=pytest.mark.quick),
        ((), Accelerated(Random(0.3))),
        ((), Accelerated(metric="scalar")),
        ((), Exact(schedule=Random(0.5))),
        ((), Linearized()),
        (capped, Accelerated(Cyclic(2))),
        (capped, Exact()),
        (capped, Linearized(rho=10.0)),
    ],
)
def test_the_answer_the_prices_and_the_multipliers(terms, solver):
    found = jadmm.solve(fit(terms), START, solver, key=KEY)
    is_right(found, terms)
    state, (x, u) = found.state, found.x
    close(fit(terms).objective(found.x), found.objective)
    close(np.append(*state.xs), np.append(np.tile(x, K), u), 1e-4)
    forces = jax.vmap(jax.grad(misfit), ((None, 0), 0))(found.x, DATA)[0]
    if terms:
        close(state.prices[0], reference(terms)[3], 1e-3)
        forces = forces.at[:, :M].add(state.prices[0])
    close(state.y, -forces, 1e-3)
    assert len(state.prices) == bool(terms) and not found.certificate.applies


def test_the_farmer_of_birge_and_louveaux():
    farmer = Farmer(3, np.array([[1.2], [1.0], [0.8]]))
    found = jadmm.solve(farmer.problem(), farmer.start)
    assert found.converged and found.iterations < 25
    close([*found.x[0], found.objective / 1e3], [170, 80, 250, -108.39], 1e-3)
    close(found.state.prices[1].sum(), 275, 1e-2)  # of an acre


@pytest.mark.parametrize(
    "land", [prox.Simplex(500.0), prox.NonNegative() + prox.Halfspace(1.0, 500.0)]
)
def test_a_budget_on_x_may_be_its_regularizer(land):
    farmer = Farmer(3, np.array([[1.2], [1.0], [0.8]]))
    stated = farmer.problem()
    trades = prox.Box(0.0, farmer.QUOTA)
    problem = Consensus(
        stated.loss, farmer.yields, land, local=trades, terms=lambda y: stated._terms.rule(y)[:1]
    )
    found = jadmm.solve(problem, farmer.start)
    assert found.converged and found.algorithm == "interior point method"
    close([*found.x[0], problem.objective(found.x) / 1e3], [170, 80, 250, -108.39], 1e-3)


def test_the_iterations_hardly_grow_with_the_scenarios():
    farmer = Farmer(2000)
    found = jadmm.solve(farmer.problem(), farmer.start)
    assert found.converged and found.iterations < 25


def test_the_worst_scenario_does_not_hold_up_the_multipliers_of_the_others(without_x64):
    found = jadmm.solve(*capacity_plan(10_000))
    assert found.converged and found.iterations < 45  # with one step length for all it takes 57


def test_progressive_hedging_matches_numpy():
    rho, run = 2.0, states(fit(capped), START, Exact(rho=2.0, lipschitz=30.0), 3)
    xs, y = np.zeros((K, N)), np.asarray(run[0].y).copy()
    for state in run[1:]:
        mean = (xs + y / rho).mean(0)
        x0 = mean - np.clip(mean, -0.5 / (K * rho), 0.5 / (K * rho))
        for k, (A, B, cap, b) in enumerate(zip(*jax.tree.leaves(DATA), strict=True)):
            x, u = cp.Variable(N), cp.Variable(M)
            cost = cp.sum_squares(A @ x + B @ u - b) / 2 + cap * cp.norm1(u)
            cost += y[k] @ x + rho / 2 * cp.sum_squares(x - x0)
            cp.Problem(cp.Minimize(cost), [x[:M] + u <= cap, x[:M] + u >= -1]).solve("CLARABEL")
            xs[k], y[k] = x.value, y[k] + rho * (x.value - x0)
        close(np.r_[state.x0[None], state.xs[0], state.y], np.r_[x0[None], xs, y], 1e-3)


def test_groups_of_unequal_size_come_in_the_order_of_their_labels():
    groups = rng.permutation(np.repeat(["d", "a", "c", "b"], [60, 3, 9, 1]))
    X, y = rng.normal(size=(73, 2)), rng.normal(size=73) + 3 * (groups == "c")

    def row_loss(v, row):
        return (row[0] @ v[0]["slopes"] + v[1]["level"] - row[1]) ** 2 / 2

    problem = Consensus.from_rows(row_loss, (X, y), groups=groups, local=prox.SquaredL2(0.1))
    found = jadmm.solve(problem, ({"slopes": np.zeros(2)}, {"level": np.zeros(4)}))
    Z = np.c_[X, groups[:, None] == np.array(list("abcd"))]
    expected = np.linalg.solve(Z.T @ Z / 73 + np.diag([0, 0, 0.1, 0.1, 0.1, 0.1]), y @ Z / 73)
    assert found.converged and found.iterations < 8
    close(np.append(found.x[0]["slopes"], found.x[1]["level"]), expected)


def test_terms_without_local_variables_and_as_a_list():
    centers, C = rng.normal(size=(K, 2)) + 3, np.array([[1.0, 1.0]])
    terms = [(np.zeros((0, 2)), prox.L1()), (C, prox.Box(0, 1)), (None, prox.L1(0.1))]
    found = jadmm.solve(
        Consensus(lambda x, c: jnp.sum((x - c) ** 2), centers, terms=terms), np.zeros(2)
    )
    x = cp.Variable(2)
    cost = sum(cp.sum_squares(x - c) + 0.1 * cp.norm1(x) for c in centers)
    close(found.objective / cp.Problem(cp.Minimize(cost), [C @ x <= 1]).solve(), 1, 1e-5)
    assert [p.shape for p in found.state.prices] == [(K, 0), (K, 1), (K, 2)]


@pytest.mark.parametrize("metric", ["auto", "low-rank"])
def test_a_nonconvex_loss_on_a_nonconvex_set(metric):
    coding = Dictionary(40, 3, 2)
    found = jadmm.solve(coding.problem(), coding.start, Accelerated(metric=metric))
    atoms, codes = map(np.asarray, found.x)
    errors = coding.patches - codes @ atoms
    slopes, pulls = errors @ atoms.T, codes.T @ errors
    assert found.converged and codes.any() and np.abs(slopes).max() < coding.WEIGHT + 1e-6
    close(slopes[codes != 0], coding.WEIGHT * np.sign(codes[codes != 0]))
    close(pulls, (pulls * atoms).sum(1, keepdims=True) * atoms)
    close(np.linalg.norm(atoms, axis=1), 1)


def test_an_operator_without_a_derivative():
    def distance(v, target):
        return jnp.sum((v[0] + v[1] - target) ** 2) / 2

    targets, terms = rng.normal(size=(3, 2, 2)), [(lambda v: v[1], prox.NuclearNorm(0.5))]
    problem = Consensus(distance, targets, local=True, terms=terms)
    found = jadmm.solve(problem, (np.zeros((2, 2)), np.zeros((3, 2, 2))))
    x, us = cp.Variable((2, 2)), [cp.Variable((2, 2)) for _ in targets]
    costs = (cp.sum_squares(x + u - t) + cp.normNuc(u) for u, t in zip(us, targets, strict=True))
    assert found.converged
    close(found.objective, cp.Problem(cp.Minimize(sum(costs) / 2)).solve("CLARABEL"), 1e-5)


@pytest.mark.parametrize("terms", [(), capped])
def test_batches_and_derivatives(terms):
    direction = rng.normal(size=K)

    def answer(t):
        found = jadmm.solve(fit(terms, DATA | {"cap": DATA["cap"] + t * direction}), START)
        return jnp.append(found.x[1].ravel(), found.objective)

    values, slopes = jax.jit(jax.vmap(lambda t: jax.jvp(answer, (t,), (1.0,))))(
        jnp.array([0, 0.01])
    )
    near = [
        reference(terms, DATA | {"cap": DATA["cap"] + t * direction}) for t in (-1e-4, 1e-4, 0.01)
    ]
    before, after, far = (np.append(u, best) for _, u, best, _ in near)
    close(values[1], far, 1e-4)
    close(slopes[0], (after - before) / 2e-4, 1e-3)


def test_a_step_of_the_papers_solver_has_a_derivative():
    def stepped(cap):
        problem, solver = fit(capped, DATA | {"cap": cap}), Exact(rho=2.0, lipschitz=30.0)
        return jadmm.step(problem, jadmm.init(problem, START, solver), solver).xs[1].sum()

    change = stepped(DATA["cap"] + 1e-4) - stepped(DATA["cap"] - 1e-4)
    close(jax.grad(stepped)(DATA["cap"]).sum(), change / 2e-4, 1e-4)


@pytest.mark.parametrize("terms, solver", [((), None), (capped, None), (capped, Exact())])
def test_checkpoints_and_warm_starts(terms, solver, tmp_path):
    cut = solve_quietly(fit(terms), START, solver, max_iters=2).state
    jadmm.save(tmp_path, cut)
    state = jadmm.restore(tmp_path, cut)
    jax.tree.map(close, (state.xs, state.y, state.prices), (cut.xs, cut.y, cut.prices))
    found = jadmm.solve(fit(terms), state, solver)
    is_right(found, terms)
    other = DATA | {"y": DATA["y"] + 0.01}
    warm = jadmm.solve(fit(terms, other), found.state, solver)
    is_right(warm, terms, other)
    assert warm.iterations <= jadmm.solve(fit(terms, other), START, solver).iterations


@pytest.mark.parametrize("solver", [None, Exact()])
def test_an_infeasible_block_is_named(solver):
    def terms(block):
        return [
            (lambda v: v[1].sum(), prox.Box(1.0, 2.0)),
            (lambda v: v[1], prox.Box(-1, block["cap"])),
        ]

    data = DATA | {"cap": np.where(np.arange(K) == 4, 0.2, 1.0)}
    with pytest.warns(RuntimeWarning, match=r"INFEASIBLE.*conflict is in: block 4\.$"):
        assert jadmm.solve(fit(terms, data), START, solver).status == Status.INFEASIBLE


def test_crossed_bounds_name_their_block():
    problem = Consensus(misfit, DATA | {"cap": 1 - 3.0 * np.eye(K)[2]}, local=True, terms=capped)
    with pytest.warns(RuntimeWarning, match=r"INFEASIBLE.*cross in: block 2\.$"):
        jadmm.solve(problem, START)


def test_the_verdict_covers_one_tiny_block_among_many():
    def loss(v, radius):
        return jnp.sum((v[1] / radius - np.array([3.0, 4.0])) ** 2) + jnp.sum((v[0] - 1) ** 2)

    radii = np.r_[np.ones(999), 1e-9]
    problem, u = Consensus(loss, radii, local=lambda r: prox.L2Ball(r)), np.outer(radii, [0.6, 0.8])
    assert jadmm.solve(problem, (np.ones(1), u), max_iters=0).converged
    for block in (0, 999):
        wrong = np.where(np.arange(1000)[:, None] == block, u[:, ::-1], u)
        assert not solve_quietly(problem, (np.ones(1), wrong), max_iters=0).converged


def test_a_weak_prior_still_takes_an_offset_out_of_the_effects():
    def loss(v, y):
        return jnp.sum((v[0] + v[1] - y) ** 2)

    y = 1e6 + DATA["y"]
    found = jadmm.solve(Consensus(loss, y, local=prox.SquaredL2(1e-9)), (0.0, np.zeros(K)))
    assert found.converged
    close(found.x[0] / y.mean(), 1, 0.01)


@pytest.mark.parametrize("terms", [(), capped])
def test_memory_is_linear_in_the_blocks(terms):
    def size(count):
        data = jax.tree.map(lambda a: np.resize(a, (count, *a.shape[1:])), DATA)
        state = jax.eval_shape(jadmm.init, fit(terms, data), (START[0], np.zeros((count, M))))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert size(1000) <= 10 * size(100)


@pytest.mark.parametrize(
    "options, start, error, match",
    [
        ({}, np.zeros(N), ValueError, "start must be a pair"),
        ({}, (START[0], np.zeros((K + 1, M))), ValueError, r"start\[1\].*leading axis of 6"),
        ({}, (START[0], 0.0), ValueError, r"start\[1\]"),
        ({"local": 3.0}, START, TypeError, "local must"),
        ({"local": prox.L1(np.ones(7))}, START, ValueError, "in local"),
        ({"terms": lambda block: prox.L1()}, START, TypeError, "terms must be a list"),
        ({"terms": [prox.L1()]}, START, TypeError, r"terms\[0\] must be a pair"),
        (
            {"terms": [(np.ones((1, N)), prox.L1())]},
            START,
            ValueError,
            r"C of terms\[0\] has shape",
        ),
        ({"terms": [(lambda v: v[0] + v[1], prox.L1())]}, START, TypeError, r"in terms\[0\]"),
        (
            {"terms": [(lambda v: v[1] ** 2, prox.L2Norm())]},
            START,
            ValueError,
            r"terms\[0\] is nonlinear",
        ),
        ({"terms": [(lambda v: v[1], prox.L1(np.ones(7)))]}, START, ValueError, r"in terms\[0\]"),
    ],
)
def test_bad_input_is_named(options, start, error, match):
    with pytest.raises(error, match=match):
        jadmm.solve(Consensus(misfit, DATA, **{"local": True} | options), start)


def test_what_does_not_take_these_blocks_says_so():
    class Own(jadmm.Solver):
        pass

    with pytest.raises(TypeError, match="only Accelerated, Exact and Linearized"):
        jadmm.solve(fit(), START, Own())
    with pytest.raises(ValueError, match="metric='dense' is for Consensus without local"):
        jadmm.solve(fit(), START, Exact(metric="dense"))
    with pytest.raises(TypeError, match="local must be an operator or True"):
        Consensus.from_rows(misfit, DATA, local=lambda block: prox.L1())


@pytest.mark.parametrize("number", [2, 8, 14])
def test_random_blocks(number):
    cell = sweep.Cell(*random_blocks.CELLS[number], source=random_blocks.RandomBlocks)
    outcomes = [sweep.run(cell, seed) for seed in range(4)]
    assert all(outcome.solved and not outcome.wrong for outcome in outcomes)
