"""What users see: printed forms, history, the progress bar, figures, and Ctrl-C."""

import _thread
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import FAMILIES, KEY, N, close, family, lasso, states

import jadmm
from jadmm.schedules import Random


@pytest.mark.parametrize("name", FAMILIES)
def test_problems_print_in_a_few_lines(name):
    lines = str(family(name)[0]).splitlines()
    assert len(lines) <= 4 and lines[0].lower().startswith(name) and "4 blocks" in lines[0]


def test_solution_summary_history_and_figure():
    every, third = (jadmm.solve(lasso(), np.zeros(N), jadmm.Exact(), history=n) for n in (True, 3))
    assert all(word in str(every) for word in ("CONVERGED", "objective", "residual", "Theorem 2.4"))
    close(third.history.stationarity, every.history.stationarity[2::3], 1e-12)
    assert np.isfinite(every.history.objective).sum() == every.iterations
    lines = jadmm.plot.convergence({"all": every, "third": third}, "objective").lines
    assert lines[1].get_xdata()[:2].tolist() == [3, 6]
    close(lines[0].get_ydata(), every.history.objective)
    with pytest.raises(ValueError, match="no history"):
        jadmm.plot.convergence(every._replace(history=None))


def test_activity_shows_the_blocks_that_a_run_moves():
    run = states(lasso(), np.zeros(N), jadmm.Linearized(10.0, 1.0, Random(0.5)), 9)
    moved = [np.any(a.xs != b.xs, axis=1) for a, b in zip(run, run[1:], strict=False)]
    image = jadmm.plot.activity(Random(0.5), 4, 9, KEY).images[0].get_array()
    assert np.array_equal(image[1:].T, moved)


def fit(weight):
    return jadmm.solve(lasso(weight), np.zeros(N), jadmm.Linearized(), progress=True).iterations


@pytest.mark.parametrize(
    "run, weight", [(fit, 0.1), (jax.jit(fit), 0.1), (jax.vmap(fit), np.array([0.1, 1.0]))]
)
def test_each_call_draws_one_bar_that_ends_at_its_count(run, weight, capsys):
    for _ in range(2):
        count = np.max(run(weight))
        jax.effects_barrier()
        drawn = capsys.readouterr().err
        assert drawn.count("\n") == 1
        assert f"{count}/{count}" in drawn.split("\r")[-1] and "residual" in drawn
        assert ("compiling" in drawn) == (run is fit)


def test_a_status_prints_as_its_word():
    status = jadmm.Status.STALLED
    assert (str(status), f"{status}", f"{status:>8}", f"{status:d}") == (
        "STALLED",
        "STALLED",
        " STALLED",
        "2",
    )


def test_float64_is_refused_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(TypeError, match="start is float64, which a TPU lacks"):
        jadmm.solve(lasso(0.1), np.zeros(N))


def test_ctrl_c_reaches_a_running_solve():
    jadmm.solve(lasso(), np.zeros(N), jadmm.Linearized())
    # A process started in the background inherits a handler that ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        jadmm.solve(lasso(), np.zeros(N), jadmm.Linearized(), tol=0, max_iters=10**7)
    signal.signal(signal.SIGINT, inherited)
    frame = next(entry for entry in caught.traceback if entry.name == "in_segments")
    assert frame.locals["run"].state.iteration < 10**7


def test_a_solution_says_what_ran_and_leads_with_what_was_verified():
    plain = jadmm.Composite(lambda x: jnp.sum((x - 1) ** 2))
    found = jadmm.solve(plain, np.zeros(3))
    assert found.algorithm == "proximal Newton method" and found.algorithm in str(found)
    assert str(found.certificate).startswith("The residual is verified")
    assert "No guarantee" not in str(found) and not found.certificate.applies
    split = jadmm.Composite(plain.loss, [(jnp.diff, jadmm.prox.L1())])
    for problem, solver, name in [
        (split, None, "interior point method"),
        (jadmm.Composite(plain.loss, [(jnp.diff, jadmm.prox.L2Norm())]), None, "augmented"),
        (split, jadmm.Linearized(rho=1.0), "linearized two-block ADMM"),
        (plain, jadmm.Exact(metric="dense"), "consensus ADMM (Algorithms 1 and 2) in a dense"),
    ]:
        assert jax.eval_shape(jadmm.solve, problem, np.zeros(3), solver).algorithm.startswith(name)


def test_a_failed_solution_does_not_call_its_residual_verified():
    problem = jadmm.Composite(lambda x: jnp.sum((x - 1) ** 2))
    assert "residual is verified" in str(jadmm.solve(problem, np.zeros(3)))
    with pytest.warns(RuntimeWarning, match="MAX_ITERS"):
        failed = jadmm.solve(problem, np.zeros(3), max_iters=0)
    assert "verified" not in str(failed) and "theorems do not cover" in str(failed)
