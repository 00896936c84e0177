"""The rule of cost: L-BFGS goes first on a wide problem, and Newton steps take over if need be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, compilations, solve_quietly

import jadmm
from jadmm import Accelerated
from jadmm._driver import memory
from jadmm._solvers.metrics import choice

N = 440
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
ANSWER, ZERO = np.random.default_rng(1).normal(size=N) / 4, np.zeros(N)


def loss(x, roots):
    z = roots * (BASIS @ (x - ANSWER))
    return jnp.sum(z**2 / 2 + z**4)


def problem(condition):
    return jadmm.Composite(loss, args=(jnp.geomspace(1, condition**-0.5, N),))


def stage(state):
    """0 before the handover, 1 after it, and 2 back with L-BFGS."""
    return state._iterate.stages.number


def test_an_easy_problem_has_no_matrix_and_a_hard_one_gets_newton_steps():
    easy = jadmm.solve(problem(4.0), ZERO)
    assert easy.converged and "L-BFGS" in easy.algorithm
    with compilations() as seen:
        hard = jadmm.solve(problem(1e7), ZERO)
    assert hard.converged and hard.iterations < 150 and hard.algorithm == "proximal Newton method"
    assert len(seen) >= 1  # which the easy one was spared
    close(np.stack([easy.x, hard.x]), np.stack([ANSWER, ANSWER]))
    assert max(leaf.size for leaf in jax.tree.leaves(hard.state)) < N**2 / 10
    assert not solve_quietly(
        problem(1e7), ZERO, Accelerated(metric="low-rank"), max_iters=300
    ).converged


def test_resumed_restored_and_stepped_runs_equal_an_uninterrupted_one(tmp_path):
    def run(start, count):
        return jadmm.solve(problem(1e7), start, tol=0, max_iters=count).state

    state = run(ZERO, 1)
    while not stage(state):
        state = run(state, 1)
    whole, cut = run(ZERO, int(state.iteration) + 7), run(state, 5)
    jadmm.save(tmp_path, cut)
    close(run(jadmm.restore(tmp_path, jadmm.init(problem(1e7), ZERO)), 2).x0, whole.x0, 1e-10)
    for _ in range(7):
        state = jadmm.step(problem(1e7), state)
    close(state.x0, whole.x0, 1e-10)


def test_each_member_of_a_batch_hands_over_by_itself_and_has_its_derivative():
    def fit(roots, shift):
        found = jadmm.solve(jadmm.Composite(lambda x: loss(x - shift, roots)), ZERO)
        return found.x.sum(), found

    roots = jnp.stack([problem(condition).args[0] for condition in (4.0, 1e5)])
    slopes, found = jax.vmap(jax.grad(fit, 1, has_aux=True), (0, None))(roots, 0.0)
    assert found.converged.all() and stage(found.state).tolist() == [0, 1]
    first, second = found.algorithm.split("; ")
    assert "L-BFGS" in first and second == "proximal Newton method"
    close(slopes / N, [1, 1])


@pytest.mark.parametrize("limit, offered", [(2**30, False), (2**34, True)])
def test_a_matrix_that_would_not_fit_is_never_attempted(limit, offered, monkeypatch):
    monkeypatch.setattr(memory, "_limit", lambda: limit)
    wide = jadmm.Composite(lambda x: jnp.sum(jnp.cosh(x)))
    state = jax.eval_shape(lambda: jadmm.solve(wide, np.ones(4000)).state)
    assert (state._iterate.stages is not None) == offered


def test_newton_steps_that_have_spent_their_budget_give_way_again(monkeypatch):
    monkeypatch.setattr(choice, "_NEWTON_BUDGET", 0)
    jax.clear_caches()
    found = solve_quietly(problem(1e7), ZERO, max_iters=300)
    jax.clear_caches()
    assert found.iterations == 300 and stage(found.state) == 2 and "L-BFGS" in found.algorithm


def test_a_hessian_that_is_singular_at_the_answer_does_not_prolong_the_run():
    def quartic(x):
        return jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2

    found = solve_quietly(jadmm.Composite(quartic), (-1.0) ** np.arange(N))
    assert found.iterations < 500 and found.objective < 1e-18
