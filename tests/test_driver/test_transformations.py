"""vmap and derivatives."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    FAMILIES,
    KEY,
    SOLVERS,
    K,
    N,
    close,
    constrained,
    family,
    lasso,
    regression,
    sharing,
    sharing_data,
    solve_quietly,
    squared_error,
    wavy,
    wavy_data,
)

import jadmm
from jadmm import Consensus, Status, prox
from jadmm.schedules import Random


def built(name, shift, weight):
    """A family's problem, in which `shift` moves every array of data."""
    if name == "consensus":
        return lasso(weight, rows=tuple(a + shift * np.cos(a) for a in regression()))
    data = tuple(a + shift * np.cos(a) for a in sharing_data())
    return sharing(data, weight=weight) if name == "sharing" else constrained(data, weight)


@pytest.mark.parametrize(
    "name, solver",
    [
        pytest.param("consensus", "default", marks=pytest.mark.quick),
        ("consensus", "exact"),
        ("sharing", "linearized"),
        ("constrained", "default"),
    ],
)
def test_each_member_of_a_batch_is_solved_as_if_alone(name, solver):
    shifts, weights, start = np.array([0, np.nan, 0.5]), np.array([0.01, 0.1, 0.6]), family(name)[1]

    def fit(shift, weight):
        return solve_quietly(built(name, shift, weight), start, SOLVERS[solver])

    batch = jax.vmap(fit)(shifts, weights)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert "2 CONVERGED, 1 NON_FINITE" in str(batch)
    for member in (0, 2):
        alone = fit(shifts[member], weights[member])
        assert batch.iterations[member] == alone.iterations
        close(jax.tree.map(lambda a, m=member: a[m], batch.x), alone.x, 1e-10)


def test_batch_of_starts_keys_and_penalties():
    def fit(start, key, rho):
        solver = jadmm.Linearized(rho, 1.0, Random(0.5))
        return jadmm.solve(lasso(), start, solver, key=key, tol=0, max_iters=30).state

    members = np.arange(2.0 * N).reshape(2, N), jax.random.split(KEY), np.array([9.0, 20.0])
    close(jax.vmap(fit)(*members).xs[1], fit(*(member[1] for member in members)).xs, 1e-12)


def test_two_threads_each_finish_a_batch():
    command = [sys.executable, Path(__file__).with_name("two_threads.py")]
    assert subprocess.run(command, capture_output=True, text=True, timeout=300).stdout == "True\n"


def central_difference(fn, point, h=1e-4):
    steps = h * np.eye(len(point))
    return np.stack([(fn(point + step) - fn(point - step)) / (2 * h) for step in steps], axis=-1)


@pytest.mark.parametrize("name", FAMILIES)
def test_implicit_derivatives_match_finite_differences(name):
    def outputs(numbers):
        found = jadmm.solve(built(name, *numbers), family(name)[1], tol=1e-11)
        return jnp.append(jnp.ravel(jnp.asarray(found.x)), found.objective)

    point = np.array([0.1, 0.8])
    assert np.any(outputs(point) == 0)  # some entries sit at the kink
    expected = central_difference(outputs, point)
    close(jax.jacrev(outputs)(point), expected, 1e-5)
    if name == "consensus":
        close(jax.jacfwd(outputs)(point), expected, 1e-5)


@pytest.mark.quick
def test_derivatives_through_data_args_and_closures():
    def answer(in_data, in_args, closed_over, weight):
        def loss(x, a, b):
            return (x - a - b - closed_over) ** 2 / 2

        problem = Consensus(loss, in_data[None], prox.L1(weight), args=(in_args,))
        return jadmm.solve(problem, 0.0, jadmm.Linearized()).x

    close(jax.grad(answer, (0, 1, 2, 3))(*jnp.ones(4)), [1, 1, 1, -1])


def test_derivative_through_a_closure_alone_under_vmap():
    def answer(a):
        return jadmm.solve(
            Consensus(lambda x, _: (x - a) ** 2 / 2, np.zeros(1), prox.L1(1.0)), 0.0
        ).x

    close(jax.vmap(jax.grad(answer))(np.array([3.0, 0.5])), [1, 0])


def test_derivatives_at_active_constraints():
    def outputs(bounds):
        h = prox.Box(-bounds[0], bounds[0]) + prox.L2Ball(bounds[1])
        problem = Consensus.from_rows(squared_error, regression(), regularizer=h, args=(1.0,))
        found = jadmm.solve(problem, np.zeros(N), tol=1e-10)
        return jnp.append(found.x, found.objective)

    point = np.array([0.25, 0.45])
    x = outputs(point)[:-1]
    close((np.abs(x).max(), np.linalg.norm(x)), point, 1e-9)
    close(jax.jacfwd(outputs)(point), central_difference(outputs, point), 1e-4)


def test_a_gradient_stores_no_iterations():
    def objective(weight):
        return jadmm.solve(lasso(weight), np.zeros(N), max_iters=987_654).objective

    residuals = jax.eval_shape(lambda w: jax.vjp(objective, w)[1], 0.1)
    assert sum(leaf.size for leaf in jax.tree.leaves(residuals)) < 5 * regression()[0].size


@pytest.mark.parametrize(
    "name, solver",
    [
        ("wavy", jadmm.Exact(40.0, 19.0)),
        ("wavy", jadmm.Linearized(150.0, 19.0, Random(0.5))),
        ("sharing", jadmm.Exact(3.0, 1.0, sequential=True)),
    ],
)
def test_steps_unroll(name, solver):
    @jax.jit
    def after_steps(numbers):
        if name == "wavy":
            A, b = wavy_data()[0]
            problem, start = Consensus(wavy, (A, b + numbers[0]), prox.L1(numbers[1])), np.ones(3)
        else:
            problem, start = built(name, *numbers), np.ones((K, 2))
        state = jadmm.init(problem, start, solver, key=KEY)
        state = jax.lax.fori_loop(0, 4, lambda _, state: jadmm.step(problem, state, solver), state)
        return jnp.sum(state.xs**2)

    point = np.array([0.1, 0.4])
    close(jax.grad(after_steps)(point), central_difference(after_steps, point), 1e-6)


def test_steps_of_the_default_solver_unroll():
    def after_steps(a):
        problem = Consensus(lambda x, _: jnp.sum((x - a) ** 2) / 2, np.zeros(1), prox.L1(1.0))
        state = jadmm.init(problem, np.zeros(2))
        return jax.lax.fori_loop(0, 6, lambda _, s: jadmm.step(problem, s), state).x0.sum()

    close(jax.grad(after_steps)(np.array([3.0, 0.5])), [1, 0], 1e-4)
