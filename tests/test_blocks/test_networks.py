"""Blocks that each see a few of the variables, against NumPy, CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import KEY, close
from scipy.optimize import minimize

import jadmm
from jadmm import Accelerated, Consensus, Exact, Linearized, prox
from jadmm._driver.stepping import masks
from jadmm._inputs.tracing.squares import gauss_newton_model
from jadmm._linalg.arrow import Arrow
from jadmm._linalg.network import Network, Sparse
from jadmm.schedules import Random


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.vstack([np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (nodes, nodes.T)])


@pytest.mark.parametrize(
    "places, common",
    [
        (grid(45), 0),
        (np.c_[:300, 1:301, np.zeros(300, int)], 3),  # a chain and a hub, which block 0 repeats
        (2 * np.arange(40).reshape(20, 2), 0),  # no two blocks meet, and half is unseen
        (np.random.default_rng(0).integers(0, 300, (400, 3)), 2),
    ],
)
def test_the_sparse_factor_is_that_of_the_dense_matrix(places, common):
    rng, size = np.random.default_rng(0), places.max() + 1 + common
    halves = rng.normal(size=(len(places), *[common + places.shape[1]] * 2))
    blocks, matrix = halves @ halves.mT, np.eye(size)
    for row, block in zip(places + common, blocks, strict=True):
        np.add.at(matrix, np.ix_(*[np.r_[:common, row]] * 2), block)
    own, borders = blocks[:, common:, common:], blocks[:, common:, :common]
    arrow = Arrow(blocks[:, :common, :common].sum(0), [own], [borders])
    sparse = Sparse(Network.of(size, np.arange(common), places + common), arrow, np.ones(size))
    sparse, b = jax.tree.map(jnp.asarray, (sparse, rng.normal(size=size)))
    assert sparse.factor().ok
    close(sparse.factor().solve(b), np.linalg.solve(matrix, b), 1e-10)
    close(sparse.matvec(b), matrix @ b, 1e-10)
    close(sparse.diagonal, matrix.diagonal(), 1e-10)
    lowest = np.linalg.eigvalsh(matrix)[0]
    assert not sparse.plus_diagonal(jnp.full(size, -1.01 * lowest)).factor().ok


NODES = 31  # the last is in no edge
EDGES = np.vstack([np.c_[:30, np.roll(np.arange(30), 1)], np.c_[2:29, np.zeros(27, int)], [[5, 5]]])
GAPS = np.random.default_rng(0).normal(size=len(EDGES))
INCIDENCE = np.eye(NODES)[EDGES[:, 0]] - np.eye(NODES)[EDGES[:, 1]]
ZEROS = np.zeros(NODES)


def strain(pair, gap):
    return (pair[0] - pair[1] - gap) ** 2 / 2


def ridge(gaps=GAPS, **options):
    return Consensus(strain, gaps, prox.SquaredL2(0.5), indices=EDGES, **options)


SMOOTHER = np.linalg.solve(INCIDENCE.T @ INCIDENCE + np.eye(NODES) / 2, INCIDENCE.T)


@pytest.mark.parametrize("devices", [None, 3])
def test_a_graph_with_a_hub_a_loop_and_an_unseen_node(devices):
    mesh = devices and jax.sharding.Mesh(jax.devices()[:devices], ("devices",))
    found, x = jadmm.solve(ridge(), ZEROS + 1, mesh=mesh), SMOOTHER @ GAPS
    assert found.converged and "Newton" in found.algorithm
    close(found.x, x, 1e-9)
    close(found.state.xs, x[EDGES], 1e-9)
    close(found.state.y, np.outer(INCIDENCE @ x - GAPS, [-1, 1]), 1e-9)
    close(ridge().objective(x), found.objective, 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.quick
def test_a_free_gauge(dtype):
    found = jadmm.solve(Consensus(strain, GAPS, indices=EDGES.tolist()), ZEROS.astype(dtype))
    assert found.converged
    close(INCIDENCE @ found.x, INCIDENCE @ np.linalg.lstsq(INCIDENCE, GAPS)[0], 1e-4)


def test_a_batch_and_its_derivatives():
    batch = np.stack([GAPS, GAPS[::-1]])
    found = jax.jit(jax.vmap(lambda gaps: jadmm.solve(ridge(gaps), ZEROS)))(batch)
    close(found.state.xs, (batch @ SMOOTHER.T)[:, EDGES], 1e-9)
    slope = jax.grad(lambda gaps: jadmm.solve(ridge(gaps), ZEROS).x[3])(GAPS)
    close(slope, SMOOTHER[3], 1e-8)


def test_a_problem_passes_through_jit():
    close(jax.jit(lambda problem: jadmm.solve(problem, ZEROS).x)(ridge()), SMOOTHER @ GAPS, 1e-9)


def test_crossed_effects_from_a_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(0, 20, 200), "b": rng.integers(0, 7, 200)})
    X, y = rng.normal(size=(200, 3)), rng.normal(size=200)
    problem = Consensus.from_rows(
        lambda v, row: (row[0] @ v["fixed"] + v["a"] + v["b"] - row[1]) ** 2 / 2,
        (X, y),
        regularizer=prox.SquaredL2({"fixed": 0.0, "a": 0.1, "b": 0.1}),
        indices={"fixed": None, "a": frame.a, "b": frame.b.astype("Int64")},
    )
    found = jadmm.solve(problem, {"fixed": np.zeros(3), "a": np.zeros(20), "b": np.zeros(7)})
    Z = np.c_[np.eye(20)[frame.a], np.eye(7)[frame.b], X]
    expected = np.linalg.solve(Z.T @ Z / 200 + np.diag([0.1] * 27 + [0] * 3), Z.T @ y / 200)
    assert found.converged and found.state.y["fixed"].shape == (200, 3)
    close(np.hstack(jax.tree.leaves(found.x)), expected, 1e-9)


def limited(gaps=GAPS):
    """Each edge may buy some slack u, and its difference less that is limited."""
    return Consensus(
        lambda v, gap: strain(v[0], gap) + v[1] ** 2,
        gaps,
        prox.L1(0.1),
        local=prox.NonNegative(),
        terms=[(lambda v: v[0][0] - v[0][1] - v[1], prox.Box(-0.3, 0.3))],
        indices=EDGES,
    )


def limited_by_cvxpy(gaps=GAPS):
    x, u = cp.Variable(NODES), cp.Variable(len(EDGES), nonneg=True)
    cost = cp.sum_squares(INCIDENCE @ x - gaps) / 2 + cp.sum_squares(u) + 0.1 * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost), [cp.abs(INCIDENCE @ x - u) <= 0.3]).solve(cp.CLARABEL)


START = ZEROS, np.zeros(len(EDGES))


@pytest.mark.parametrize("solver, devices", [(None, None), (None, 3), (Exact(rho=2.0), None)])
def test_local_variables_terms_and_a_regularizer(solver, devices):
    mesh = devices and jax.sharding.Mesh(jax.devices()[:devices], ("devices",))
    found = jadmm.solve(limited(), START, solver, mesh=mesh)
    assert found.converged and found.state.prices[0].shape == (len(EDGES),)
    close(found.objective, limited_by_cvxpy(), 1e-5)


def test_the_derivative_with_terms():
    def answer(gaps):
        return jadmm.solve(limited(gaps), START).x[0]

    way = np.cos(np.arange(len(EDGES)))
    expected = (answer(GAPS + 1e-5 * way) - answer(GAPS - 1e-5 * way)) / 2e-5
    close(jax.jvp(answer, (GAPS,), (way,))[1], expected, 1e-5)


@pytest.mark.quick
def test_a_trajectory_with_nonlinear_dynamics():
    def advance(state, push):
        return state + 0.2 * jnp.stack([state[1], push - jnp.sin(state[0])])

    def cost(state, push):
        return (state[0] - 2) ** 2 + state[1] ** 2 / 10 + push**2 / 10

    room = np.r_[np.zeros((1, 2)), np.full((20, 2), np.inf)]
    problem = Consensus(
        lambda v, _: cost(v["state"][1], v["input"]),
        np.zeros(20),
        prox.Box({"state": -room, "input": -1.5}, {"state": room, "input": 1.5}),
        indices={"state": np.c_[:20, 1:21], "input": np.arange(20)},
        terms=[(lambda v: v["state"][1] - advance(v["state"][0], v["input"]), prox.Box(0.0, 0.0))],
    )
    found = jadmm.solve(problem, {"state": np.zeros((21, 2)), "input": np.zeros(20)})

    def shooting(pushes):
        states = jax.lax.scan(lambda s, push: (advance(s, push),) * 2, jnp.zeros(2), pushes)[1]
        return jax.vmap(cost)(states, pushes).sum()

    given = jax.jit(jax.value_and_grad(shooting)), np.zeros(20)
    expected = minimize(*given, jac=True, bounds=[(-1.5, 1.5)] * 20, tol=1e-14)
    assert found.converged and found.iterations < 30
    close(found.x["input"], expected.x, 1e-5)


@pytest.mark.parametrize("exact", [True, False])
def test_the_papers_iterations_are_a_plain_loop(exact):
    rho, L, schedule, steps = 9.0, 2.0, Random(0.5), 6
    solver = (Exact if exact else Linearized)(rho=rho, lipschitz=L, schedule=schedule)
    problem = Consensus(strain, GAPS, prox.L1(0.05), indices=EDGES)
    found = jadmm.solve(problem, ZEROS, solver, tol=0, max_iters=steps, key=KEY, history=True)
    hessian, sides = np.array([[1.0, -1], [-1, 1]]), np.outer(GAPS, [1, -1])
    x0, xs, y = ZEROS, np.zeros(EDGES.shape), sides.copy()
    weights = rho * np.maximum(np.bincount(EDGES.ravel(), minlength=NODES), 1)
    for centre, *active in np.asarray(masks(schedule, KEY, len(EDGES), steps)):
        mean = np.bincount(EDGES.ravel(), (rho * xs + y).ravel(), NODES) / weights
        if centre or not exact:
            x0 = np.sign(mean) * np.maximum(abs(mean) - 0.05 / weights, 0)
        for k in np.flatnonzero(active):
            seen = x0[EDGES[k]]
            if exact:
                xs[k] = np.linalg.solve(hessian + rho * np.eye(2), sides[k] - y[k] + rho * seen)
            else:
                xs[k] = seen - (hessian @ seen - sides[k] + y[k]) / (rho + L)
            y[k] += rho * (xs[k] - seen)
    assert x0.any() and found.certificate.theorem is None
    for ours, theirs in zip(
        (found.state.x0, found.state.xs, found.state.y), (x0, xs, y), strict=True
    ):
        close(ours, theirs, 1e-7)


@pytest.mark.parametrize("solver", [Linearized(schedule=Random(0.7)), Accelerated(Random(0.7))])
def test_a_schedule_reaches_the_central_answer(solver):
    found = jadmm.solve(ridge(), ZEROS + 1, solver, key=KEY, max_iters=100_000)
    assert found.converged
    close(found.x, SMOOTHER @ GAPS, 1e-5)


@pytest.mark.parametrize("solver", [None, Exact()])
def test_a_regularizer_that_couples_the_nodes(solver):
    problem = Consensus(strain, GAPS, prox.L2Ball(1.0), indices=EDGES)
    found, x = jadmm.solve(problem, ZEROS, solver), cp.Variable(NODES)
    cost = cp.Minimize(cp.sum_squares(INCIDENCE @ x - GAPS) / 2)
    assert found.converged
    close(found.objective, cp.Problem(cost, [cp.norm(x) <= 1]).solve(cp.CLARABEL), 1e-6)


@pytest.mark.parametrize("solver", [None, Exact()])
def test_a_warm_start_on_another_graph(solver):
    state = jadmm.solve(ridge(), ZEROS, solver).state
    found = jadmm.solve(
        Consensus(strain, GAPS, prox.SquaredL2(0.5), indices=30 - EDGES), state, solver
    )
    assert found.converged
    close(found.state.xs, (SMOOTHER @ GAPS)[EDGES], 1e-6)
    close(found.x, (SMOOTHER @ GAPS)[::-1], 1e-6)
    with pytest.raises(ValueError, match="indices have other shapes"):
        jadmm.solve(Consensus(strain, GAPS, indices=EDGES[:, [0, 1, 1]]), state, solver)


@pytest.mark.parametrize("solver", [None, Exact()])
def test_a_checkpoint_resumes(solver, tmp_path):
    jadmm.save(tmp_path / "run", jadmm.solve(ridge(), ZEROS, solver, tol=0, max_iters=1).state)
    state = jadmm.restore(tmp_path / "run", jadmm.init(ridge(), ZEROS, solver))
    found, whole = (jadmm.solve(ridge(), start, solver) for start in (state, ZEROS))
    assert found.converged and found.iterations < whole.iterations
    close(found.x, whole.x, 1e-7)


@pytest.mark.parametrize(
    "indices, error, message",
    [
        (EDGES + 2, ValueError, "indices holds 31, which is out of range"),
        (EDGES - 1, ValueError, "indices must not be negative"),
        (EDGES * 1.0, TypeError, "indices must hold integers"),
        (EDGES > 3, TypeError, "indices must hold integers"),
        (EDGES[1:], ValueError, "indices needs a leading axis of 58"),
        ([[0, 1]] * 57 + [[0]], ValueError, "indices must be rectangular"),
        ({"x": EDGES}, ValueError, "indices must have the structure of x"),
    ],
)
def test_bad_indices_are_refused_by_name(indices, error, message):
    with pytest.raises(error, match=message):
        jadmm.solve(Consensus(strain, GAPS, indices=indices), ZEROS)


def test_traced_indices_and_groups_are_refused():
    with pytest.raises(TypeError, match="indices decides array shapes"):
        jax.jit(lambda edges: jadmm.solve(Consensus(strain, GAPS, indices=edges), ZEROS).x)(EDGES)
    with pytest.raises(ValueError, match="leave out num_blocks and groups"):
        Consensus.from_rows(strain, GAPS, num_blocks=2, indices=EDGES)


@pytest.mark.parametrize(
    "outer",
    [
        lambda r: jnp.sum(r**2),
        lambda r: r @ np.array([[2.0, 1], [1, 3]]) @ r,
        lambda r: jnp.log1p(r @ r),
    ],
)
@pytest.mark.quick
def test_the_gauss_newton_model_drops_the_curvature_of_the_residuals(outer):
    def residuals(x):
        return jnp.stack([x[0] * jnp.sin(x[1]), jnp.exp(x[0]) - x[1] ** 2])

    x = jnp.array([0.3, 0.8])
    J = jax.jacfwd(residuals)(x)
    model = gauss_newton_model(lambda x: outer(residuals(x)), x)
    close(jax.hessian(model)(x, x), J.T @ jax.hessian(outer)(residuals(x)) @ J, 1e-10)
    assert gauss_newton_model(lambda x: x[0] * residuals(x)[1] + (x[0] - x[1]) ** 2, x) is None


@pytest.mark.parametrize("anchored", [True, False])
def test_the_derivative_along_a_long_chain(anchored):
    """Its ends lie the sum of the gaps apart. GMRES alone would need a step for every node."""
    size, room = 6000, np.r_[0.0, np.full(6000, np.inf)]

    def span(gaps):
        h = prox.Box(-room, room) if anchored else None
        problem = Consensus(strain, gaps, h, indices=np.c_[:size, 1 : size + 1])
        x = jadmm.solve(problem, np.zeros(size + 1)).x
        return x[0] - x[-1]

    gaps = np.random.default_rng(0).normal(size=size)
    close(jax.grad(span)(gaps), np.ones(size), 1e-6)
    close(jax.jvp(span, (gaps,), (gaps,))[1], gaps.sum(), 1e-6)
