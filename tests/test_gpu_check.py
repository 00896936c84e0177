"""The GPU check's scheduling, judges and reading of a profile."""

import os
import time
from functools import partial

import jax
import numpy as np
import pytest
from jobs import dies, hangs, raises, takes_turns
from scipy.optimize import linprog

from benchmarks.harness import workers
from benchmarks.harness.launches import launches
from benchmarks.peers.gpu_contenders import Answer, Contender
from benchmarks.problems.batches import CURVE_START, misfit
from benchmarks.problems.large_control import ControlGradient
from benchmarks.problems.large_fits import Curves, Effects, Logistic
from benchmarks.problems.large_splits import Farmer, SupportVectors
from benchmarks.suites import gpu_check, gpu_workloads


def test_jobs_are_timed_alone_after_all_have_compiled():
    rows = workers.run([partial(takes_turns, pause) for pause in (0, 0.3)], 2, 60, 120)
    assert max(row["compiled"] for row in rows) <= rows[0]["began"]
    assert rows[0]["ended"] <= rows[1]["began"]


def test_a_job_that_fails_leaves_the_others_their_results():
    raised, died, sound = workers.run([raises, dies, partial(takes_turns, 0)], 1, 60, 120)
    assert raised == {"outcome": workers.CRASHED, "note": "ValueError: no data"}
    assert died["outcome"] == workers.CRASHED and "code 3" in died["note"]
    assert "ended" in sound


def test_the_deadline_ends_a_job_and_starts_no_other():
    began = time.monotonic()
    hung, unstarted = workers.run([hangs, raises], 1, 3, 4)
    assert hung["outcome"] == workers.OUT_OF_TIME and time.monotonic() - began < 30
    assert unstarted == {"outcome": workers.OUT_OF_TIME}
    if "pid" in hung:  # a loaded machine may not have got so far
        with pytest.raises(ProcessLookupError):
            os.kill(hung["pid"], 0)


def test_launches_are_read_from_the_streams_of_a_gpu():
    def plane(name):
        events = " ".join(f"events {{ metadata_id: {i} }}" for i in (1, 1, 1, 2, 2, 3))
        lines = (f'lines {{ name: "{line}" {events} }}' for line in ("Stream #7", "XLA Ops"))
        names = (
            f'event_metadata {{ key: {i} value {{ id: {i} name: "{event}" }} }}'
            for i, event in enumerate(("loop_fusion", "MemcpyD2H", "MemcpyD2D"), 1)
        )
        return f'planes {{ name: "{name}" {" ".join([*lines, *names])} }}'

    read, host = jax.profiler.ProfileData.from_text_proto, plane("/host:CPU")
    assert launches(read(host + plane("/device:GPU:0"))) == {"kernels": 3, "copies": 2}
    assert launches(read(host)) == {}


def test_a_peer_gets_the_least_effort_that_meets_the_target_or_else_its_best():
    def chosen(*errors):
        contender = Contender(lambda error: error, [{"error": error} for error in errors])
        return gpu_workloads.least_effort(contender, float)["error"]

    assert chosen(1, 1e-5, 1e-9) == 1e-5
    assert chosen(1, 0.1, np.nan) == 0.1


@pytest.mark.parametrize(
    "error, converged, fails",
    [(0, [True], False), (1e-3, [True], True), (np.nan, [True], True), (0, [True, False], True)],
)
def test_jadmm_must_converge_and_meet_the_target(error, converged, fails):
    row = gpu_workloads.judged(Answer(error, np.ones(1), np.array(converged)), float)
    assert gpu_check.is_failure(row | {"solver": "jadmm"}) == fails
    assert not gpu_check.is_failure(row | {"solver": "a peer"})


def test_a_peer_that_is_not_installed_is_skipped(monkeypatch):
    monkeypatch.setattr(gpu_check, "find_spec", lambda module: None)
    lacks = {i.labels["solver"]: i.lacks for i in gpu_check.plan(["mpc"], "float32", "small", None)}
    assert {solver for solver in lacks if lacks[solver]} == {"qpax"}


@pytest.mark.parametrize(
    "make", [partial(Logistic, 50, 3), partial(Effects, 50, 3), partial(SupportVectors, 200)]
)
def test_a_start_is_no_answer(make):
    workload = make()
    assert workload.error(workload.start) >= 1


def test_the_curves_gradient_is_that_of_autodiff():
    curves, p = Curves(1), np.array([2.0, 0.5, 1.8, 0.1])
    slope = jax.grad(lambda p: (misfit(p, curves.batch.members[0]) ** 2).sum())
    fall = np.linalg.norm(slope(p)) / np.linalg.norm(slope(CURVE_START))
    assert curves.error(p[None]) == pytest.approx(fall)


def test_the_farmers_reference_is_the_optimum():
    farmer = Farmer(30)
    p = farmer.programme
    best = linprog(p.cost, p.A, p.b, bounds=np.c_[p.lower, p.upper])
    assert farmer.reference == pytest.approx(best.fun, rel=1e-9)


def test_the_controllers_reference_is_the_optimum():
    control = ControlGradient(20)
    us, zs = control.exact
    slacks = control.sides - us @ control.M.T
    assert zs.min() >= 0 and zs.max() > 0 and slacks.min() > -1e-9
    assert np.abs(zs * slacks).max() < 1e-9
    assert np.abs(us @ control.controller.P + control.costs + zs @ control.M).max() < 1e-9
    assert control.error(1.01 * control.slopes) == pytest.approx(0.01)
