"""Algorithms 1 to 3 against NumPy, and the paper's lemmas along their runs."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from problems import KEY, K, N, close, lasso, lasso_answer, solve_quietly, states, wavy, wavy_data

import jadmm
from jadmm import Exact, Linearized, Status, prox
from jadmm.schedules import Cyclic, Random, Table

START, WEIGHT = np.array([1.0, -2.0, 0.5]), 0.3
TABLE = np.array([[1, 1, 0, 0, 1], [0, 0, 1, 0, 0], [1, 0, 0, 1, 1]], bool)
FULL = np.ones((3, K + 1), bool)


def problem(data):
    return jadmm.Consensus(wavy, data, prox.L1(WEIGHT))


def lagrangian(state, data, rho):
    x0, xs, y = map(np.asarray, (state.x0, state.xs, state.y))
    costs = sum(reference.wavy(x, A, b) for x, A, b in zip(xs, *data, strict=True))
    penalty = np.sum((y + rho[:, None] / 2 * (xs - x0)) * (xs - x0))
    return costs + WEIGHT * np.abs(x0).sum() + penalty


def squares(change):
    return np.sum(np.asarray(change) ** 2, axis=-1)


def stationarity(state, data, rho):
    """The measure P of (2.37)."""
    x0, xs, y = map(np.asarray, (state.x0, state.xs, state.y))
    multipliers = y + rho[:, None] * (xs - x0)
    slopes = np.array([reference.wavy_gradient(*block) for block in zip(xs, *data, strict=True)])
    center = x0 - reference.soft(x0 + multipliers.sum(axis=0), WEIGHT)
    return squares(center) + np.sum((slopes + multipliers) ** 2 + (xs - x0) ** 2)


@pytest.mark.quick
@pytest.mark.parametrize("kind, ratio", [(Exact, 2.1), (Linearized, 14.0)])
@pytest.mark.parametrize("table", [None, TABLE], ids=["full", "table"])
def test_iterates_match_numpy(kind, ratio, table):
    data, L = wavy_data()
    solver = kind(ratio * L, L, schedule=None if table is None else Table(table))
    masks = reference.table_masks(FULL if table is None else table, 20)
    expected = reference.consensus(data, WEIGHT, START, ratio * L, L, masks, kind is Exact)
    for state, variables in zip(
        states(problem(data), START, solver, 20)[1:], expected, strict=True
    ):
        for ours, theirs in zip((state.x0, state.xs, state.y), variables, strict=True):
            close(ours, theirs, 1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_lemmas_2_1_to_2_3(seed):
    data, L = wavy_data(seed)
    rho = 2.1 * L
    run = states(problem(data), START, Exact(rho, L, schedule=Table(TABLE)), 40)
    for old, new in zip(run, run[1:], strict=False):
        moves = squares(new.xs - old.xs)
        assert np.all(squares(new.y - old.y) <= L**2 * moves + 1e-20)
        bound = (L**2 / rho - (rho - L) / 2) @ moves - rho.sum() / 2 * squares(new.x0 - old.x0)
        assert lagrangian(new, data, rho) - lagrangian(old, data, rho) <= bound + 1e-11
        assert lagrangian(new, data, rho) >= problem(data).objective(new.x0) - 1e-11


@pytest.mark.parametrize("seed", range(5))
def test_lemmas_2_6_and_2_8(seed):
    (data, L), period = wavy_data(seed), 3
    rho = 14 * L
    alpha = (rho - 7 * L) / 2 - (4 * L / rho**2 + 1 / rho) * 2 * L**2
    beta = rho / 2 - period**2 * (4 * L / rho**2 + 1 / rho) * 8 * L**2
    assert min(alpha.min(), beta.min()) > 0
    run = states(problem(data), START, Linearized(rho, L, schedule=Table(TABLE)), 60)[1:]
    last_seen, owed = np.tile(run[0].x0, (K, 1)), 0
    for old, new, mask in zip(run, run[1:], reference.table_masks(TABLE, 60)[1:], strict=False):
        moves = squares(new.xs - old.xs)
        bound = 2 * L**2 * (4 * squares(new.x0 - last_seen) + moves)
        assert np.all(squares(new.y - old.y) <= bound + 1e-20)
        last_seen[mask[1:]] = new.x0
        owed += alpha @ moves + beta.sum() * squares(new.x0 - old.x0)
        assert lagrangian(new, data, rho) - lagrangian(run[0], data, rho) <= -owed + 1e-11


@pytest.mark.parametrize("seed", range(3))
def test_history_obeys_the_rate_of_theorem_2_5(seed):
    data, L = wavy_data(seed)
    rho = 2.5 * L
    found = jadmm.solve(problem(data), START, Exact(rho, L), tol=0, max_iters=200, history=True)
    history, state = found.history, found.state
    close(history.lagrangian[-1], lagrangian(state, data, rho), 1e-10)
    close(history.primal_residual[-1], np.linalg.norm(state.xs - state.x0), 1e-12)
    run = states(problem(data), START, Exact(rho, L), 200)
    measures = np.array([stationarity(state, data, rho) for state in run[1:]])
    np.testing.assert_allclose(history.stationarity, measures, rtol=1e-6, atol=1e-20)

    # The proof, with its constants kept apart by block. After an iteration that moved xₖ by dₖ,
    # the multiplier has moved by eₖ with ‖eₖ‖ ≤ Lₖ‖dₖ‖. Then xₖ − x₀ = eₖ/ρₖ, the gradient in xₖ is
    # eₖ, and that in x₀ is at most ‖Σ ρₖdₖ + eₖ‖. So P ≤ Σ cₖ‖dₖ‖² + (Σ (ρₖ + Lₖ)‖dₖ‖)², while
    # by Lemma 2.2 the Lagrangian fell by at least Σ γₖ‖dₖ‖². Cauchy and Schwarz give the ratio.
    moves = np.linalg.norm(np.diff([state.xs for state in run], axis=0), axis=-1)
    bounds = moves**2 @ (L**2 + (L / rho) ** 2) + (moves @ (rho + L)) ** 2
    assert np.all(measures <= bounds + 1e-24) and np.max(measures[:20] / bounds[:20]) > 1 / 3
    descent = (rho - L) / 2 - L**2 / rho
    constant = np.max((L**2 + (L / rho) ** 2) / descent) + np.sum((rho + L) ** 2 / descent)
    values = np.append(lagrangian(run[0], data, rho), history.lagrangian)

    def obeys(measures):
        """From every iteration t on, Σ P ≤ C·(Lᵗ − L*). So the least of T terms is O(1/T)."""
        tails = np.cumsum(measures[::-1])[::-1]
        return np.all(tails <= constant * (values[:-1] - values[-1] + 1e-13))

    assert obeys(measures)
    assert not obeys(np.maximum(measures, measures[0] / np.arange(1, 201) ** 0.5))


def test_the_bound_of_two_is_tight():
    pinned = jadmm.Consensus(lambda x, _: -(x**2) / 2, np.zeros(1), prox.Box(0, 0))
    below, above = (solve_quietly(pinned, 1.0, Exact(rho, 1.0)) for rho in (1.9, 2.1))
    assert (below.status, above.status) == (Status.STALLED, Status.CONVERGED)
    assert above.certificate.applies and not below.certificate.applies
    assert "2L²" in str(below.certificate) and "L was given" in str(above.certificate)


@pytest.mark.parametrize("period, root", [(1, 7.7787), (2, 9.5319), (4, 17.7146), (8, 33.8385)])
def test_certified_penalty_of_algorithm_3(period, root):
    data, L = wavy_data()
    for factor in (0.9999, 1.0001):
        solver = Linearized(factor * root * L, L, schedule=Cyclic(period))
        found = jadmm.solve(problem(data), START, solver, tol=0, max_iters=1)
        assert found.certificate.applies == (factor > 1)


def test_default_penalties_and_the_reasons_a_theorem_fails():
    convex = jadmm.solve(lasso(), np.zeros(N), Exact(weak_convexity=0.0))
    close(convex.rho / convex.lipschitz, 1.05 * 2**0.5)
    assert convex.certificate.applies and "no proof" in str(convex.certificate)
    random = jadmm.solve(lasso(), np.zeros(N), Linearized(schedule=Random(0.5)), key=KEY)
    assert not random.certificate.applies and "not random" in str(random.certificate)
    close(random.x, lasso_answer())


@pytest.mark.parametrize("kind", [Exact, Linearized])
def test_estimates_bound_an_indefinite_hessian(kind):
    hessians = np.array([[1.0, -5.0], [3.0, -3.0]])
    saddle = jadmm.Consensus(lambda x, h: h @ x**2 / 2, hessians, prox.Box(-1, 1))
    found = jadmm.solve(saddle, np.array([0.5, 0.5]), kind())
    assert np.all((found.lipschitz >= np.array([5, 3])) & (found.lipschitz <= np.array([6, 3.6])))
    close(found.x, [0, 1])


def ridge_step(v, rho, block):
    return (block + rho * v) / (1 + rho)


@pytest.mark.parametrize(
    "inner, status",
    [
        (ridge_step, Status.CONVERGED),
        (optax.sgd(0.3), Status.CONVERGED),
        (optax.lbfgs(), Status.CONVERGED),
        (optax.sgd(1e-9), Status.INNER_FAILED),
        (lambda v, rho, block: v, Status.INNER_FAILED),
    ],
)
def test_inner_solvers(inner, status):
    centers = np.arange(6.0).reshape(3, 2)
    means = jadmm.Consensus(lambda x, a: jnp.sum((x - a) ** 2) / 2, centers)
    found = solve_quietly(means, np.zeros(2), Exact(2.5, 1.0, inner=inner))
    assert found.status == status
    assert (np.abs(found.x - centers.mean(axis=0)).max() < 1e-6) == found.converged


def test_large_blocks_are_solved_without_a_matrix():
    rng = np.random.default_rng(0)
    data = (rng.normal(size=(2, 3, 300)) / 10, rng.normal(size=(2, 3)))
    L, start = np.linalg.norm(data[0], 2, axis=(1, 2)) ** 2 + 0.1, np.ones(300)
    state = states(problem(data), start, Exact(2.1 * L, L), 3)[-1]
    *_, (_, xs, _) = reference.consensus(
        data, WEIGHT, start, 2.1 * L, L, np.ones((3, 3), bool), True
    )
    close(state.xs, xs, 1e-10)


def test_float32_follows_the_same_iterates():
    data, L = wavy_data()
    single = problem(tuple(a.astype(np.float32) for a in data))
    state = states(single, START.astype(np.float32), Exact(2.1 * L, L), 10)[-1]
    *_, (x0, _, _) = reference.consensus(data, WEIGHT, START, 2.1 * L, L, [FULL[0]] * 10, True)
    assert state.x0.dtype == np.float32
    close(state.x0, x0, 1e-4)
