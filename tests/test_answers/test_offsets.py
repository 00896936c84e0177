"""Steps descend, offsets buy no forgiveness, and easy programmes do not stall."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import solve_quietly
from scipy.optimize import linprog

from benchmarks.problems.disguised import Disguised
from benchmarks.suites import disguises
from jadmm import Composite, Consensus, Sharing, Status, prox
from jadmm._inputs.regularizer import Regularizer
from jadmm._problems.lifted import Lifted
from jadmm._problems.proofs import is_infeasible

SINGLE, DOUBLE = np.float32, np.float64


def right_or_loud(found, value, expected, rel):
    """Only float32 may be too coarse, and then the run must say so."""
    if found.status == Status.STALLED and found.objective.dtype == SINGLE:
        assert "precision of float32" in " ".join(repr(found).split())
    else:
        assert found.converged and value == pytest.approx(expected, rel=rel)


def peak(p, d):
    bins = jnp.arange(len(d), dtype=d.dtype)
    m = p[0] * jnp.exp(-((bins - p[1]) ** 2) / 2 / p[2] ** 2) + p[3]
    return jnp.sum(m - d * jnp.log(m))


@pytest.mark.parametrize(
    ("dtype", "counts", "start", "least"),
    [
        (DOUBLE, [0] * 8 + [3, 41, 119, 176, 88, 18] + [0] * 5 + [1, 0], (176, 10), -1629.36),
        (SINGLE, [0, 1, 0, 0, 0, 14, 45, 113, 122, 83, 25, 6, 0, 0, 0], (122, 7), -1372.63),
        (DOUBLE, [0] * 4 + [1, 21, 52, 34, 3] + [0] * 6, (52, 7), -281.13),
    ],
)
def test_no_step_of_a_peak_s_fit_goes_uphill(dtype, counts, start, least):
    box = prox.Box(np.array([0, 0, 0.3, 0]), np.inf)
    problem = Composite(peak, regularizer=box, args=(np.array(counts, dtype),))
    found = solve_quietly(problem, np.array([*start, 1.2, 1], dtype), max_iters=300, history=True)
    assert found.converged and found.objective == pytest.approx(least, abs=0.02)
    rises = np.diff(found.history.objective[: found.iterations])
    assert rises.max() <= 100 * np.finfo(dtype).eps * abs(least)


@pytest.mark.parametrize(("dtype", "first", "gap"), [(DOUBLE, 1.7e9, 900), (SINGLE, 45000, 2)])
def test_gaps_between_dates_are_kept(dtype, first, gap):
    def solve(last):
        gaps = [(jnp.diff, prox.Box(gap, np.inf))]
        return solve_quietly(Composite(jnp.sum, gaps, prox.Box(first, last)), np.zeros(3, dtype))

    found, ulp = solve(np.inf), np.spacing(dtype(first))
    assert found.converged
    np.testing.assert_allclose(found.x - first, gap * np.arange(3), atol=20 * ulp)
    assert solve(first + gap).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("dtype", "date", "spread"), [(DOUBLE, 1.7e9, 10), (SINGLE, 20240101, 100)]
)
def test_the_lowest_line_above_points_at_dates(dtype, date, spread):
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 40)
    X, y = np.c_[np.ones(40), date + spread * z].astype(dtype), 5 * z + 0.2 * rng.normal(size=40)
    centred = np.c_[np.ones(40), X[:, 1] - np.float64(date)]
    problem = Composite(lambda w, c: c @ w, [(X, prox.Box(y, np.inf))], args=(X.mean(0),))
    found = solve_quietly(problem, np.zeros(2, dtype))
    best = linprog(centred.mean(0), -centred, -y, bounds=(None, None)).fun
    right_or_loud(found, found.objective, best, 1e-5)


def ridge(w):
    return w[1] ** 2 / 2


@pytest.mark.parametrize("kind", ["deviations", "margins"])
@pytest.mark.parametrize(("dtype", "date", "rel"), [(DOUBLE, 1.7e9, 1e-6), (SINGLE, 45000, 2e-3)])
def test_a_fit_with_kinks_to_dates_beside_redundant_dummies(kind, dtype, date, rel):
    for rng in map(np.random.default_rng, range(3)):
        z, dummies = rng.uniform(-1, 1, 40), np.eye(2)[np.arange(40) % 2]
        X = np.c_[np.ones(40), date + 10 * z, dummies].astype(dtype)
        y, w = (5 * z + 2 * rng.normal(size=40)).astype(dtype), cp.Variable(4)
        scores = (X - np.array([0, date, 0, 0])) @ w
        if kind == "deviations":
            problem = Composite(None, [(X, prox.Shifted(prox.L1(), y))])
            centred = cp.norm1(scores - y)
        else:
            problem = Composite(ridge, [(np.sign(y)[:, None] * X, prox.Hinge())])
            centred = ridge(w) + cp.sum(cp.pos(1 - cp.multiply(np.sign(y), scores)))
        least = cp.Problem(cp.Minimize(centred)).solve("CLARABEL")
        found = solve_quietly(problem, np.zeros(4, dtype))
        w.value = np.float64(found.x) + np.array([date * float(found.x[1]), 0, 0, 0])
        assert found.converged and centred.value == pytest.approx(least, rel=rel)


def test_a_constant_column_after_a_week_of_dates_does_not_drift():
    for rng in map(np.random.default_rng, range(20)):
        z, other, noise = rng.uniform(-1, 1, (3, 6))
        X, y = np.c_[np.ones(6), 1.7e9 + 3e5 * z, np.full(6, 2024), other], z + other + noise
        found = solve_quietly(Composite(None, [(X, prox.Shifted(prox.L1(), y))]), np.zeros(4))
        w = cp.Variable(3)
        least = cp.Problem(cp.Minimize(cp.norm1(w[0] + w[1] * z + w[2] * other - y))).solve()
        assert found.status == Status.STALLED or found.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
def test_a_ridge_takes_the_weight_of_an_empty_column_to_zero(dtype):
    rng = np.random.default_rng(0)
    X, y = (
        (rng.normal(size=(40, 4)) * [1, 1, 0, 1]).astype(dtype),
        rng.normal(size=40).astype(dtype),
    )
    problem = Composite(None, [(X, prox.Shifted(prox.Huber(), y))], prox.SquaredL2(1.0))
    found = solve_quietly(problem, np.zeros(4, dtype))
    assert found.converged and abs(found.x[2]) < 1e-7


def test_a_slope_that_the_factorisation_cannot_follow_is_never_accepted():
    """Rows that are given as a function are not factorised twice."""

    def scores(w):
        return w[0] + dates * w[1]

    for rng in map(np.random.default_rng, range(10)):
        z = rng.uniform(-1, 1, 40)
        dates, y, w = 1.7e9 + 100 * z, 5 * z + 0.2 * rng.normal(size=40), cp.Variable(2)
        found = solve_quietly(Composite(None, [(scores, prox.Shifted(prox.L1(), y))]), np.zeros(2))
        least = cp.Problem(cp.Minimize(cp.norm1(w[0] + z * w[1] - y))).solve("CLARABEL")
        assert found.status == Status.STALLED or found.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("constant", [0, 1e6])
@pytest.mark.parametrize(
    ("dtype", "spread", "rel"), [(SINGLE, 86400, 0.02), (SINGLE, 8640, 0.02), (DOUBLE, 10, 1e-6)]
)
def test_least_squares_of_large_targets_on_dates(dtype, spread, rel, constant):
    z, noise = np.random.default_rng(0).normal(size=(2, 200))
    X, y = np.c_[np.ones(200), 1.7e9 + spread * z].astype(dtype), 1e6 + 3 * z + noise
    rows = X, y.astype(dtype), np.full(200, constant, dtype)
    problem = Consensus.from_rows(lambda w, r: (r[0] @ w - r[1]) ** 2 + r[2], rows)
    found = solve_quietly(problem, np.zeros(2, dtype))
    misfit, least = X @ np.asarray(found.x, float) - y, np.polyfit(z, y, 1, full=True)[1][0]
    assert found.converged and misfit @ misfit == pytest.approx(least, rel=rel)


@pytest.mark.parametrize(("dtype", "constant"), [(DOUBLE, 1e8), (SINGLE, 1e6), (SINGLE, 1e4)])
def test_a_constant_in_every_cost_of_a_transport_problem(dtype, constant):
    rng = np.random.default_rng(0)
    costs, plan = rng.integers(1, 30, 20), rng.integers(0, 12, 20)
    A = np.r_[np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))]
    rows, args = [(A, prox.Box(A @ plan, A @ plan))], ((costs + constant).astype(dtype),)
    problem = Composite(lambda x, c: c @ x, rows, prox.NonNegative(), args)
    found = solve_quietly(problem, np.zeros(20, dtype))
    right_or_loud(
        found, costs @ np.asarray(found.x), linprog(costs, None, None, A, A @ plan).fun, 5e-3
    )


@pytest.mark.parametrize(("dtype", "size"), [(SINGLE, 1e6), (SINGLE, 1e8), (DOUBLE, 1e14)])
def test_a_weak_prior_beside_large_counts(dtype, size):
    counts = (size * np.exp([-1.5, -0.5, 0, 0.5, 1.5])).astype(dtype)

    def loss(v, y):
        return jnp.exp(v[0] + v[1]) - y * (v[0] + v[1])

    problem = Consensus(loss, counts, local=prox.SquaredL2(1.0))
    found = solve_quietly(problem, (dtype(0), np.zeros(5, dtype)))
    assert found.converged and found.x[0] == pytest.approx(np.log(size), rel=1e-3)


def test_a_lasso_chooses_among_redundant_dummies():
    def loss(w, row):
        return jnp.exp(row[0] @ w) - row[1] * (row[0] @ w)

    for seed in range(5):
        rng = np.random.default_rng(seed)
        group, z = rng.integers(0, 3, 200), rng.normal(size=200)
        X = np.c_[np.ones(200), np.eye(3)[group], 37 + z / 2].astype(SINGLE)
        counts = rng.poisson(np.exp(8 + 0.2 * group + 0.4 * z)).astype(SINGLE)
        penalty = prox.L1(np.array([0, 1, 1, 1, 1]) / 100)
        problem = Consensus.from_rows(loss, (X, counts), regularizer=penalty)
        found = solve_quietly(problem, np.zeros(5, SINGLE))
        # The intercept can take any common part of the effects, so the least L1 norm has median 0.
        assert found.converged and np.median(found.x[1:4]) == pytest.approx(0, abs=0.01)


LOGISTIC = {
    "of margins": lambda w, r: jax.nn.softplus((1 - 2 * r[1]) * (r[0] @ w)),
    "of scores": lambda w, r: jax.nn.softplus(r[0] @ w) - r[1] * (r[0] @ w),
}


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("loss", LOGISTIC)
def test_a_dummy_of_one_row_leaves_a_logistic_fit_no_minimiser(loss, dtype):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(100), rng.normal(size=(100, 2)), np.arange(100) == 0]
    labels = (X[:, 1] + rng.logistic(size=100) > 0) & (X[:, 3] == 0)
    problem = Consensus.from_rows(LOGISTIC[loss], (X.astype(dtype), labels.astype(dtype)))
    assert not solve_quietly(problem, np.zeros(4, dtype)).converged


def test_an_offset_does_not_stop_admm_early(monkeypatch):
    monkeypatch.setattr("jadmm._problems.two_block.TwoBlock.is_piecewise_quadratic", False)
    monkeypatch.setattr("jadmm._solvers.default.rows.choice._for_newton_steps", lambda *_: None)
    monkeypatch.setattr("jadmm._inputs.tracing.compiled._programs", [])
    for seed in (47, 127, 193, 225, 253, 491, 752):
        instance = Disguised.draw("composite", seed, DOUBLE)
        found = solve_quietly(*instance.problem())
        assert "offset" in instance.disguises and "ADMM" in found.algorithm
        assert found.converged and instance.error(found) <= 1


def squares_beside_an_intercept(v, X, y):
    return jnp.mean((X @ v[0] + v[1] - y) ** 2) / 2


COUPLED = {
    "group": (prox.GroupLasso(0.1, 3), lambda w: (0.1 * cp.mixed_norm(w.reshape((4, 3), "C")), [])),
    "ball": (prox.L2Ball(1.0), lambda w: (0, [cp.norm(w) <= 1])),
    "simplex": (prox.Simplex(), lambda w: (0, [w >= 0, cp.sum(w) == 1])),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_coupled_regulariser_beside_uncentred_features(name):
    (operator, model), rng, w = COUPLED[name], np.random.default_rng(0), cp.Variable(12)
    X = rng.normal(size=(300, 12))
    y = X[:, :6].sum(1) + rng.normal(size=300)
    cost, limits = model(w)
    misfit = cp.sum_squares((X - X.mean(0)) @ w - y + y.mean()) / 600
    best = cp.Problem(cp.Minimize(misfit + cost), limits).solve("CLARABEL")
    for mean, level in [(100, 0), (1e3, 1e4), (1e4, 0)]:
        data = SINGLE(X + mean), SINGLE(y + level)
        problem = Composite(squares_beside_an_intercept, [], prox.PerLeaf((operator, None)), data)
        found = solve_quietly(problem, (np.zeros(12, SINGLE), SINGLE(0)), max_iters=1500)
        assert found.converged or mean > 100
        assert not found.converged or found.objective == pytest.approx(best, rel=1e-3)


def test_a_group_lasso_on_groups_in_unlike_units():
    rng, units = np.random.default_rng(0), np.repeat([1e-3, 1, 1e3, 1e6], 3)
    X, y = rng.normal(size=(300, 12)), rng.normal(size=300)

    def fit(units):
        operator = prox.PerLeaf((prox.GroupLasso(0.12 * units[::3], 3), None))
        problem = Composite(squares_beside_an_intercept, [], operator, (X * units, y))
        return solve_quietly(problem, (np.zeros(12), 0.0), max_iters=30)

    plain, raw = fit(np.ones(12)), fit(units)
    assert raw.converged and 0 < np.count_nonzero(raw.x[0]) < 12
    np.testing.assert_allclose(raw.x[0] * units, plain.x[0], atol=1e-8)


NORMS = {
    "group": (prox.GroupLasso(0.1, 2), lambda w: (0.1 * (cp.norm(w[:2]) + cp.norm(w[2:])), [])),
    "ball": (prox.L2Ball(0.5), lambda w: (0, [cp.norm(w) <= 0.5])),
    "one step": (prox.L1Ball(0.5), lambda w: (0, [cp.norm1(w) <= 0.5])),
}


@pytest.mark.parametrize("name", NORMS)
def test_one_norm_over_columns_in_unlike_units(name):
    (operator, model), units, v = NORMS[name], np.array([1e9, 1, 1, 100]), cp.Variable(4)
    for rng in map(np.random.default_rng, range(6)):
        X = rng.normal(size=(200, 4))
        y = X @ rng.normal(size=4) + rng.normal(size=200)
        cost, limits = model(v / units)
        misfit = cp.sum_squares((X - X.mean(0)) @ v - y + y.mean()) / 400
        best = cp.Problem(cp.Minimize(misfit + cost), limits).solve("CLARABEL")
        data = SINGLE((X + [50, 0, 3, 0]) * units), SINGLE(y)
        problem = Composite(squares_beside_an_intercept, [], prox.PerLeaf((operator, None)), data)
        found = solve_quietly(problem, (np.zeros(4, SINGLE), SINGLE(0)), max_iters=200)
        assert found.converged or name == "one step"
        assert not found.converged or found.objective == pytest.approx(best, rel=1e-3)


def test_a_slope_along_a_bent_valley_is_no_answer():
    """A decay that is much lower than its baseline is nearly a line, for many parameters."""
    t = np.linspace(0, 5, 100, dtype=SINGLE)
    y = 1000 + 3 * np.exp(-t) + SINGLE(0.01 * np.random.default_rng(0).normal(size=100))
    residuals = [(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, prox.SquaredL2(1.0))]
    found = solve_quietly(Composite(None, residuals), np.zeros(3, SINGLE), max_iters=50)
    assert not found.converged or found.objective < 0.01


def test_a_column_whose_spread_is_a_few_last_places_is_refused():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (200, 1))
    data = SINGLE(1e6 + z), SINGLE(3 * z[:, 0] + rng.normal(size=200))
    problem = Composite(squares_beside_an_intercept, args=data)
    found = solve_quietly(problem, (np.zeros(1, SINGLE), SINGLE(0)))
    assert found.status == Status.STALLED


@pytest.mark.usefixtures("without_x64")
class TestEasyProgrammes:
    @pytest.mark.parametrize("B", [1, 1e3, 1e6, 1e8])
    def test_an_unrelated_large_column(self, B):
        A = np.array([[1, -1, 0, 0, 0], [0, 0, 1, 0, -B], [0, 0, 0, 1, -B], [0, 0, 0, 0, B]])
        rows = [(A, prox.Box(np.array([0, 0, 0, -500]), np.array([0, 0, 0, 500])))]
        box = prox.Box(np.r_[0, 0, 0, 0, -np.inf], np.r_[2500, 1100, 1000, 800, np.inf])
        problem = Composite(lambda x: jnp.array([1, -100, 1, -100, 0]) @ x, rows, box)
        found = solve_quietly(problem, jnp.zeros(5))
        assert found.converged and found.objective == pytest.approx(-158_400, rel=1e-5)

    @pytest.mark.parametrize("e", [0, 2e-16, -1e-16, 1e-10])
    def test_a_coefficient_that_is_rounding(self, e):
        A = np.array([[1, 0, -1], [-1, e, -1], [0, 1, -1], [0, -1, -1]])
        problem = Composite(lambda x: x[2], [(A, prox.Box(upper=np.array([0, -4, 1, -1])))])
        found = solve_quietly(problem, jnp.zeros(3))
        assert found.converged and found.objective == pytest.approx(2, rel=1e-5)

    @pytest.mark.parametrize("seed", range(4))
    @pytest.mark.parametrize("floor", [-1e6, -1e12])
    def test_a_limit_whose_lower_bound_is_never_reached(self, seed, floor):
        rng = np.random.default_rng(seed)
        prices, needs, cap = rng.uniform(1, 3, 12), rng.uniform(5, 20, 30), 45.0
        problem = Sharing(
            lambda total, prices: prices @ total,
            data=needs,
            regularizer=prox.Box(0.0, 3.0),
            terms=lambda need: [(jnp.sum, prox.Box(need, need))],
            limit=prox.Box(floor, cap),
            args=(prices,),
        )
        found = solve_quietly(problem, jnp.zeros((30, 12)))
        rows = np.kron(np.ones(30), np.eye(12)), np.full(12, cap), np.kron(np.eye(30), np.ones(12))
        best = linprog(np.tile(prices, 30), *rows, needs, (0, 3)).fun
        assert found.converged and found.objective == pytest.approx(best, rel=1e-4)

    @pytest.mark.parametrize(("rarest", "penalty"), [(1e-12, 4), (1e-2, 1e7), (1e-12, 1e7)])
    def test_rare_scenarios_and_a_large_penalty(self, rarest, penalty):
        chances, demands = np.geomspace(1, rarest, 40), np.linspace(20, 100, 40)
        chances /= chances.sum()
        problem = Consensus(
            lambda v, s: s[0] * (v[0] + penalty * v[1]),
            (chances, demands),
            prox.NonNegative(),
            local=prox.NonNegative(),
            terms=lambda s: [(lambda v: v[0] + v[1], prox.Box(s[1], np.inf))],
        )
        found = solve_quietly(problem, (0.0, jnp.zeros(40)))
        best = min(d + penalty * chances @ np.maximum(demands - d, 0) for d in demands)
        assert found.converged and found.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "cell",
    [("composite", DOUBLE), ("scenarios", DOUBLE), ("consensus", DOUBLE), ("huber", DOUBLE)]
    + [("composite", SINGLE), ("deviations", SINGLE), ("limit", SINGLE)],
    ids=str,
)
def test_a_disguise_changes_no_verdict(cell):
    outcomes = [disguises.run(disguises.CELLS.index(cell), seed)[1] for seed in range(100)]
    assert not any(outcome.wrong for outcome in outcomes)
    assert sum(outcome.solved for outcome in outcomes) >= 96


@pytest.mark.parametrize(
    ("dtype", "seeds"), [(DOUBLE, [58, 100, 206, 214, 220, 244]), (SINGLE, [65, 198])]
)
def test_no_false_claim_beside_a_norm(dtype, seeds):
    """214 has far bounds on scaled columns, and the others have offsets."""
    cell = disguises.CELLS.index(("norm", dtype))
    assert not [seed for seed in seeds if disguises.run(cell, seed)[1].wrong]


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("norm", 521, id="a norm gives the units"),
        pytest.param("norm", 389, id="a first penalty blurs y"),
        pytest.param("norm", 233, id="feasibility beside a curvature"),
        pytest.param("norm", 84, id="a ray after a candidate that seemed near"),
        pytest.param("norm", 29, id="a certificate with noise"),
        pytest.param("huber", 500, id="a certificate beside an offset"),
        pytest.param("composite", 334, id="a ray beside a constant in the costs"),
        pytest.param("composite", 1568, id="units through a speck"),
        pytest.param("scenarios", 1164, id="a true range among far bounds"),
    ],
)
def test_a_disguised_programme_gets_its_status(family, seed):
    assert disguises.run(disguises.CELLS.index((family, DOUBLE)), seed)[1].solved


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
def test_a_linear_loss_beside_a_norm_has_an_answer_of_zero(dtype):
    for rng in map(np.random.default_rng, range(4)):
        A, u = rng.normal(size=(9, 6)).astype(dtype), rng.normal(size=9)
        costs = (0.7 * u @ A / np.linalg.norm(u)).astype(dtype)  # so |⟨c, x⟩| ≤ 0.7·‖Ax‖
        problem = Composite(jnp.dot, [(A, prox.L2Norm())], args=(costs,))
        found = solve_quietly(problem, np.ones(6, dtype))
        assert found.converged and abs(found.x).max() < 1e-6


@pytest.mark.parametrize("chance", [1e-5, 1e-9])
def test_a_rare_scenario_gets_its_best_recourse(chance):
    rng = np.random.default_rng(0)
    weights = np.r_[chance, np.full(49, 1 / 49)]
    data = {"p": SINGLE(weights), "demand": SINGLE(np.r_[300, rng.uniform(20, 100, 49)])}
    problem = Consensus(
        lambda v, s: s["p"] * (v[0] + 4 * v[1]),
        data,
        prox.NonNegative(),
        local=prox.NonNegative(),
        terms=lambda s: [(lambda v: v[0] + v[1], prox.Box(lower=s["demand"]))],
    )
    found = solve_quietly(problem, (SINGLE(0), np.zeros(50, SINGLE)))
    assert found.converged
    np.testing.assert_allclose(found.x[1], np.maximum(data["demand"] - found.x[0], 0), atol=0.05)


def test_a_heavy_row_does_not_excuse_the_others():
    assert disguises.run(disguises.CELLS.index(("scenarios", DOUBLE)), 350)[1].solved


@pytest.mark.parametrize(("bound", "proved"), [(-1e-14, False), (-1e-9, True)])
def test_a_bound_that_was_meant_as_zero_proves_no_conflict(bound, proved):
    h = Regularizer(jnp.sum, lambda v, _: jnp.maximum(v, 0), convex=True, separable=True)
    problem = Lifted(jnp.sum, lambda v: v - bound, h, lambda v: v)
    assert is_infeasible(problem, jnp.zeros(2), None, False) == proved


@pytest.mark.parametrize(("dtype", "M"), [(np.float64, 1e11), (np.float32, 1e6)])
def test_a_fixed_indicator_excuses_no_violation_of_its_big_m_row(dtype, M):
    """Three rows say xᵢ ≤ bᵢ + M·(1 − indicatorᵢ), and bounds fix the indicators at 1, 0 and 1."""
    on, statuses = np.array([1, 0, 1]), []
    bounds = prox.Box(dtype(np.r_[np.zeros(6), on]), dtype(np.r_[np.full(6, np.inf), on]))
    for rng in map(np.random.default_rng, range(20)):
        A = np.r_[np.eye(3, 6), rng.integers(-1, 4, (4, 6)), np.ones((1, 6))]
        b, c = np.r_[rng.integers(5, 30, 3), rng.integers(50, 300, 5)], -rng.integers(1, 9, 6)
        rows = dtype(np.c_[A, M * np.eye(8, 3)]), prox.Box(upper=dtype(b + M * (np.arange(8) < 3)))
        problem = Composite(jnp.dot, [rows], bounds, (dtype(np.r_[c, 50, 50, 50]),))
        found = solve_quietly(problem, np.zeros(9, dtype))
        expected = linprog(c, np.delete(A, 1, 0), np.delete(b, 1)).fun + 100
        allowed = 10 * np.finfo(dtype).eps * M * abs(c).max()
        assert not found.converged or abs(found.objective - expected) < allowed
        statuses.append(found.status)
    assert Status.CONVERGED in statuses and set(statuses) <= {Status.CONVERGED, Status.STALLED}
