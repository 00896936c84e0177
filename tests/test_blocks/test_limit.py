"""Sharing with terms that each block has of its own, and a limit on the total."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import KEY, close

import jadmm
from benchmarks.problems.blocks import Batteries
from jadmm import Accelerated, Exact, Linearized, Sharing, Status, prox
from jadmm.schedules import Random

K, T = 5, 4
rng = np.random.default_rng(0)
WISHES, STORES = rng.uniform(0, 2, (K, T)), rng.uniform(2, 4, K)
START = np.zeros((K, T))


def discomfort(x, block):
    return jnp.sum((x - block[0]) ** 2) / 2


def stored(block):
    return [(jnp.cumsum, prox.Box(-np.inf, block[1]))]


def congestion(total):
    return jnp.sum(total**2) / 100


def fleet(capacity=3.5, coupling=congestion):
    limit = None if capacity is None else prox.Box(-np.inf, capacity)
    given = {"cost": discomfort, "data": (WISHES, STORES), "regularizer": prox.NonNegative()}
    return Sharing(coupling, terms=stored, limit=limit, **given)


def reference(capacity=3.5, coupling=congestion):
    """x, the objective, and the prices of the terms and of the limit."""
    x = cp.Variable((K, T), nonneg=True)
    total = cp.sum(x, axis=0)
    cost = cp.sum_squares(x - WISHES) / 2 + (cp.sum_squares(total) / 100 if coupling else 0)
    limits = [cp.cumsum(x, axis=1) <= np.tile(STORES, (T, 1)).T, total <= (capacity or 99)]
    best = cp.Problem(cp.Minimize(cost), limits).solve(
        "CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12
    )
    return x.value, best, *(limit.dual_value for limit in limits)


@pytest.mark.parametrize(
    "given, solver",
    [
        pytest.param({}, None, marks=pytest.mark.quick),
        ({"coupling": None}, Accelerated(Random(0.5))),
        ({"coupling": None}, Exact()),
        ({}, Linearized(sequential=True)),
        ({"capacity": None}, Linearized(rho=0.1)),
    ],
)
def test_the_answer_and_its_prices(given, solver):
    found, (x, best, own, limit) = (
        jadmm.solve(fleet(**given), START, solver, key=KEY),
        reference(**given),
    )
    state, limited = found.state, "capacity" not in given
    assert found.converged and own.max() > 0.1 and (limit.max() > 0.1) == limited
    close(np.append(found.x, found.objective), np.append(x, best), 1e-4)
    close(state.prices[0].sum(1), own.sum(1), 1e-3)  # an idle hour repeats the row before it
    close(state.prices[1:], [limit] if limited else [], 1e-3)
    close(state.y, -limit - x.sum(0) / 50 * ("coupling" not in given), 1e-3)
    close(state.x0, x.sum(0), 1e-4)
    assert found.certificate.applies == (not limited)


def test_a_peak_charge_on_blocks_of_unlike_sizes():
    A = [rng.normal(size=(3, n)) for n in (2, 4, 2)]
    terms, limit = [(jnp.diff, prox.L1(0.2))], prox.LInf(2.0)
    problem = Sharing(None, A=A, cost=lambda x: jnp.sum((x - 1) ** 2), terms=terms, limit=limit)
    found = jadmm.solve(problem, [np.zeros(a.shape[1]) for a in A])
    xs = [cp.Variable(a.shape[1]) for a in A]
    cost = sum(cp.sum_squares(x - 1) + 0.2 * cp.tv(x) for x in xs)
    cost += 2 * cp.norm_inf(sum(a @ x for a, x in zip(A, xs, strict=True)))
    assert found.converged and [p.shape for p in found.state.prices[0]] == [(1,), (3,), (1,)]
    close(found.objective / cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), 1, 1e-5)


def test_without_a_coupling_the_blocks_are_apart():
    problem = Sharing(None, cost=discomfort, data=(WISHES,), regularizer=prox.Box(0, 1))
    close(jadmm.solve(problem, START).x, np.minimum(WISHES, 1))


def test_the_price_of_the_limit_is_the_slope_of_the_objective():
    def objective(capacity):
        found = jadmm.solve(fleet(capacity), START)
        return found.objective + found.x[0, 0], found.state.prices[-1]

    slope, prices = jax.grad(objective, has_aux=True)(3.5)
    moved = (reference(3.5001)[0] - reference(3.4999)[0])[0, 0] / 2e-4
    close(slope, moved - prices.sum(), 1e-3)


def test_a_start_that_is_put_on_its_set_works_in_any_units():
    prices, needs = rng.uniform(0.1, 0.3, T), rng.uniform(5, 15, K)

    def charging(unit):
        limit, data = prox.L2Ball(0.6 * needs.sum() * unit), unit * needs
        given = {"cost": lambda p, _: prices / unit @ p, "regularizer": lambda e: prox.Simplex(e)}
        return jadmm.solve(Sharing(None, data=data, limit=limit, **given), START)

    found = [charging(unit) for unit in (1.0, 1e3, 1e6)]
    assert all(f.converged for f in found)
    close([f.objective for f in found], found[0].objective, 1e-4)


def test_a_bound_that_stands_for_none_changes_nothing():
    def dispatch(big):
        sizes, demand = np.r_[big, 1, 2, 2, 3], np.array([5, 9, 4, 7.0])
        return Sharing(
            None,
            cost=lambda p, unit: unit[1] * p.sum() + p @ p / 100,
            data=(sizes, np.r_[1e3, 1, 2, 3, 4]),
            regularizer=lambda unit: prox.Box(0, unit[0]),
            terms=lambda unit: [(jnp.diff, prox.Box(-unit[0] / 2, unit[0] / 2))],
            limit=prox.Box(demand, demand),
        )

    free, bounded = (jadmm.solve(dispatch(big), START) for big in (np.inf, 1e20))
    assert bounded.converged and bounded.iterations < 2 * free.iterations
    close(bounded.x, free.x, 1e-4)


def test_an_infeasible_limit_is_named():
    with pytest.warns(RuntimeWarning, match=r"conflict is in: the limit\.$"):
        assert jadmm.solve(fleet(-1.0), START).status == Status.INFEASIBLE


def test_the_iterations_hardly_grow_with_the_batteries():
    batteries = Batteries(2000)
    found = jadmm.solve(batteries.problem(), batteries.start)
    assert found.converged and found.iterations <= 20 and batteries.violation(found.x) < 1e-6


@pytest.mark.parametrize(
    "options, error, match",
    [
        ({"limit": 3.0}, TypeError, "limit must"),
        ({"limit": prox.Box(0, np.ones(7))}, ValueError, "in limit"),
        ({"terms": stored}, ValueError, "terms is a function of data"),
        ({"terms": [(np.ones((2, 7)), prox.L1())]}, ValueError, r"C of terms\[0\] has shape"),
    ],
)
def test_bad_input_is_named(options, error, match):
    with pytest.raises(error, match=match):
        jadmm.solve(Sharing(congestion, **options), START)
