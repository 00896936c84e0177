"""Algorithm 4 and its extensions against NumPy, and the lemmas of section 3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import K, close, sharing, sharing_data, states, tracking

import jadmm
from benchmarks.problems.workloads import Charging
from jadmm import Exact, Linearized, prox
from jadmm.schedules import Table

RIPPLE, L, RHO, WEIGHT = 2.0, 3.0, 6.3, 0.3
START = np.ones((K, 2))
TABLE = np.array([[1, 1, 0, 0, 1], [0, 0, 1, 0, 0], [1, 0, 1, 1, 1]], bool)


def compare(run, expected):
    for state, (x0, xs, y) in zip(run[1:], expected, strict=True):
        close(np.concatenate(list(state.xs)), xs, 1e-9)
        close((state.x0, state.y), (x0, y), 1e-9)


@pytest.mark.parametrize("sequential", [pytest.param(True, marks=pytest.mark.quick), False])
def test_exact_iterates_match_numpy(sequential):
    A, centers, target = sharing_data()
    solver = Exact(RHO, L, schedule=Table(TABLE), sequential=sequential)
    masks = reference.table_masks(TABLE, 12)
    expected = reference.sharing(
        A, lambda x, k: (x - centers[k]) / 2, target, RIPPLE, WEIGHT, START, RHO, masks, sequential
    )
    compare(states(sharing(ripple=RIPPLE), START, solver, 12), expected)


@pytest.mark.parametrize("sequential", [True, False])
def test_proximal_iterates_match_numpy_with_unequal_widths(sequential):
    rng, target = np.random.default_rng(1), sharing_data()[2]
    A = [rng.normal(size=(6, width)) for width in (2, 3, 2, 1)]
    start = [np.ones(a.shape[1]) for a in A]
    problem = jadmm.Sharing(tracking, A=A, regularizer=prox.L1(WEIGHT), args=(target, RIPPLE))
    whole = 1.02 * np.linalg.norm(np.hstack(A), 2) ** 2
    tau = [RHO * (np.linalg.norm(a, 2) ** 2 if sequential else whole) for a in A]
    masks = np.ones((12, K + 1), bool)
    expected = reference.sharing(
        A, lambda x, k: 0, target, RIPPLE, WEIGHT, start, RHO, masks, sequential, tau
    )
    compare(states(problem, start, Linearized(RHO, L, sequential=sequential), 12), expected)


@pytest.mark.parametrize("kind", [Exact, Linearized])
@pytest.mark.parametrize("sequential", [True, False])
def test_lemmas_3_1_to_3_3(kind, sequential):
    solver = kind(RHO, L, schedule=Table(TABLE), sequential=sequential)
    for seed in range(3):
        A, centers, target = data = sharing_data(seed)
        problem, values = sharing(data, RIPPLE), []
        run = states(problem, START, solver, 30)
        for state in run:
            gap = state.x0 - np.einsum("kmn,kn->m", A, state.xs)
            costs = np.sum((state.xs - centers) ** 2) / 4 + WEIGHT * np.abs(state.xs).sum()
            values.append(
                costs + tracking(state.x0, target, RIPPLE) + (state.y + RHO / 2 * gap) @ gap
            )
            close(state.y, -reference.tracking_gradient(state.x0, target, RIPPLE), 1e-10)
            assert values[-1] >= problem.objective(state.xs) + (RHO - L) / 2 * gap @ gap - 1e-10
        moduli = RHO * np.linalg.eigvalsh(A.transpose(0, 2, 1) @ A)[:, 0]
        for old, new, change in zip(run, run[1:], np.diff(values), strict=False):
            bound = moduli / 2 @ np.sum((new.xs - old.xs) ** 2, axis=1)
            bound += ((RHO - L) / 2 - L**2 / RHO) * np.sum((new.x0 - old.x0) ** 2)
            assert change <= -bound + 1e-10


@pytest.mark.parametrize("solver", [None, Exact(sequential=True)])
def test_conditions_of_theorem_3_4_and_rank(solver):
    for deficient in (False, True):
        A, centers, target = sharing_data()
        A[0, :, 1] = 2 * A[0, :, 0] if deficient else A[0, :, 1]
        found = jadmm.solve(sharing((A, centers, target), RIPPLE), START, solver)
        x, x0, y = found.x, found.state.x0, found.state.y
        close(x, reference.soft(x - (x - centers) / 2 + y @ A, WEIGHT))
        close(y, -reference.tracking_gradient(x0, target, RIPPLE))
        close(np.einsum("kmn,kn->m", A, x), x0)
        assert found.certificate.applies == (solver is not None and not deficient)
        assert ("column rank" in str(found.certificate)) == (solver is not None and deficient)


def test_certified_penalty_covers_concave_costs_and_corollary_3_5():
    def hill(x, height, *_):
        return -height * jnp.sum(x**2) / 2

    solver = Exact(lipschitz=1.0, weak_convexity=0.0, sequential=True)
    for height, rho in [(0.0, 1.05 * 2**0.5), (10.0, 1.05 * 1.1 * 10)]:
        problem = jadmm.Sharing(
            tracking,
            cost=hill,
            data=np.full(K, height),
            regularizer=prox.Box(-1, 1),
            args=(0.3, 0.0),
        )
        found = jadmm.solve(problem, START / 2, solver)
        assert found.converged and found.certificate.applies
        close(found.rho, rho)


def test_charging_matches_clarabel():
    fleet = Charging(30)
    found = jadmm.solve(fleet.problem(), fleet.start)
    assert abs(fleet.objective(found.x) / fleet.program().solve("CLARABEL") - 1) < 1e-7
    assert np.all((found.x >= 0) & (found.x <= fleet.upper))
    close(found.x.sum(axis=1), fleet.energy, 1e-9)


def test_identities_are_never_materialised():
    problem = jadmm.Sharing(tracking, regularizer=prox.NonNegative(), args=(1.0, 0.0))
    program = jax.make_jaxpr(lambda x: jadmm.solve(problem, x, Exact()).x)(np.zeros((3, 777)))
    assert "777,777" not in str(program)


def test_an_empty_set_is_not_convergence():
    problem = jadmm.Sharing(
        tracking,
        data=np.array([1.0, 9.0]),
        regularizer=lambda e: prox.CappedSimplex(1.0, e),
        args=(0.0, 0.0),
    )
    with pytest.warns(RuntimeWarning, match="block 1"):
        assert not jadmm.solve(problem, np.zeros((2, 3))).converged
