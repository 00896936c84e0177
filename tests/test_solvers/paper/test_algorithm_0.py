"""Algorithm 0, and the default solver under linear constraints."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import SOLVERS, close, near_one, solve_quietly, states

import jadmm
from jadmm import Block, Constrained, Exact, Status, prox

COLUMNS = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


def test_iterates_match_numpy_with_a_coupling_and_unequal_blocks():
    rng = np.random.default_rng(0)
    A, q = [rng.normal(size=(4, n)) for n in (2, 3, 2)], rng.normal(size=4)
    blocks = [Block(a, near_one, prox.L1(0.2)) for a in A]
    problem = Constrained(blocks, q, lambda xs: 0.3 * xs[0] @ xs[2])
    xs, y = [np.zeros(a.shape[1]) for a in A], np.zeros(4)

    def gradient(x, k):
        return x - 1 + (0 if k == 1 else 0.3 * xs[2 - k])

    for state in states(problem, [x.copy() for x in xs], Exact(rho=2.0), 10)[1:]:
        reference.block_steps(A, xs, q, y, 2.0, range(3), gradient, 0.2, sequential=True)
        y = y + 2.0 * (q - np.hstack(A) @ np.concatenate(xs))
        close(np.concatenate([*state.xs, state.y]), np.concatenate([*xs, y]), 1e-9)


def test_three_block_counterexample():
    for q in (np.zeros(3), np.ones(3)):
        problem = Constrained([Block(column[:, None]) for column in COLUMNS.T], q)
        start = [np.ones(1)] * 3
        swept = solve_quietly(problem, start, Exact(rho=1.0))
        assert swept.status == Status.STALLED and swept.iterations < 1000
        assert "No guarantee applies. Not met: Assumptions D2" in str(swept.certificate)
        found = jadmm.solve(problem, start)
        assert found.converged
        close(np.concatenate(found.x), np.linalg.solve(COLUMNS, q))


def test_two_block_family_gets_its_certified_penalty():
    A = np.array([[2.0, 1.0], [0.0, 1.0]])
    blocks = [Block(np.eye(2), None, prox.L1(0.1)), Block(A, lambda x: jnp.sum(jnp.cos(x)))]
    problem, start = Constrained(blocks, np.array([1.0, 2.0])), [np.zeros(2), np.ones(2)]
    found = jadmm.solve(problem, start, Exact(lipschitz=1.0), history=True)
    close(found.rho, 1.05 * 2 / np.linalg.eigvalsh(A @ A.T)[0])
    assert found.converged and found.certificate.applies and "(4.1)" in str(found.certificate)
    assert np.nanmax(np.diff(found.history.lagrangian)) <= 1e-12
    close(found.state.y @ A, -np.sin(found.x[1]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasible_is_never_converged(solver):
    block = Block(np.ones((1, 2)), near_one, prox.Box(0, 1))
    for q, status in [
        (3.0, Status.CONVERGED),
        (10.0, Status.INFEASIBLE),
        (4.001, Status.INFEASIBLE),
    ]:
        found = solve_quietly(Constrained([block] * 2, [q]), [np.zeros(2)] * 2, SOLVERS[solver])
        assert found.status == status


def test_concave_cost_that_only_the_constraint_bounds():
    blocks = [
        Block(None, lambda x: -jnp.sum(x**2)),
        Block(lambda x: -x, lambda x: 2 * near_one(x) * 2),
    ]
    found = jadmm.solve(Constrained(blocks, np.zeros(2)), [np.zeros(2)] * 2)
    assert found.converged
    close(found.x, np.full((2, 2), 2.0))
