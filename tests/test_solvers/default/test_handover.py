"""The rule of cost: L-BFGS goes first on a wide problem, and Newton steps take over if need be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, compilations, solve_quietly

import jadmm
from jadmm import Accelerated
from jadmm._driver import memory

N = 440
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
ANSWER, ZERO = np.random.default_rng(1).normal(size=N) / 4, np.zeros(N)


def loss(x, roots):
    z = roots * (BASIS @ (x - ANSWER))
    return jnp.sum(z**2 / 2 + z**4)


def problem(condition):
    return jadmm.Composite(loss, args=(jnp.geomspace(1, condition**-0.5, N),))


def is_dear(state):
    return state._iterate.search.dear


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
    while not is_dear(state):
        state = run(state, 1)
    whole, cut = run(ZERO, int(state.iteration) + 7), run(state, 5)
    assert cut._iterate.search.reserve.updates.number > 0
    jadmm.save(tmp_path, cut)
    close(run(jadmm.restore(tmp_path, jadmm.init(problem(1e7), ZERO)), 2).x0, whole.x0, 1e-10)
    for _ in range(7):
        state = jadmm.step(problem(1e7), state)
    close(state.x0, whole.x0, 1e-10)


def test_each_member_of_a_batch_hands_over_by_itself_and_has_its_derivative():
    def fit(roots, shift):
        found = jadmm.solve(jadmm.Composite(lambda x: loss(x - shift, roots)), ZERO)
        return found.x.sum(), (found.converged, is_dear(found.state))

    roots = jnp.stack([problem(condition).args[0] for condition in (4.0, 1e5)])
    slopes, (converged, dear) = jax.vmap(jax.grad(fit, 1, has_aux=True), (0, None))(roots, 0.0)
    assert converged.all() and dear.tolist() == [False, True]
    close(slopes / N, [1, 1])


@pytest.mark.parametrize("limit, offered", [(2**30, False), (2**34, True)])
def test_a_matrix_that_would_not_fit_is_never_attempted(limit, offered, monkeypatch):
    monkeypatch.setattr(memory, "_limit", lambda: limit)
    wide = jadmm.Composite(lambda x: jnp.sum(jnp.cosh(x)))
    state = jax.eval_shape(lambda: jadmm.solve(wide, np.ones(4000)).state)
    assert (is_dear(state) is not None) == offered


def test_a_run_that_has_met_negative_curvature_waits_longer_for_its_dearer_hessian():
    def handover(start):
        well = jadmm.Composite(lambda x: loss(x, problem(1e7).args[0]) + 9 * jnp.cos(x[0]))
        state = jadmm.init(well, ZERO + start * np.eye(N)[0])
        while not is_dear(state):
            state = jadmm.solve(well, state, tol=0, max_iters=5).state
        return state.iteration

    assert handover(0.1) > 1.5 * handover(np.pi)
