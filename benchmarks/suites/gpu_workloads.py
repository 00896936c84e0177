"""The workloads of the GPU check, and how one contender is judged and timed on one of them."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness.launches import launches, profile
from benchmarks.harness.timing import once, warm
from benchmarks.harness.workers import ALONE, Updates
from benchmarks.peers import gpu_contenders as by
from benchmarks.peers.gpu_contenders import Answer, Contender
from benchmarks.problems.large_control import Control, ControlGradient
from benchmarks.problems.large_fits import Curves, Effects, Lasso, Logistic
from benchmarks.problems.large_splits import (
    Batteries,
    Deblurring,
    Farmer,
    RobustBlocks,
    SupportVectors,
)

TARGET = 1e-4  # for every workload's `error`, as for the other benchmarks in float32
OURS, MET, MISSED = "jadmm", "met", "missed"
# These give a contender the device for five seconds or so, and all of them for under three minutes.
_REPEATS, _REPEAT_SECONDS, _LONGEST_PROFILE = 7, 1.5, 2.5


class Entrant(NamedTuple):
    prepare: Callable[[Any], Contender]
    needs: tuple[str, ...] = ()  # modules that jadmm does not depend on


class Workload(NamedTuple):
    make: Callable[..., Any]
    full: tuple[int, ...]  # the arguments of `make`
    medium: tuple[int, ...]  # for timing on a CPU
    small: tuple[int, ...]
    entrants: dict[str, Entrant]  # jadmm first


_LOGISTIC = {
    OURS: Entrant(by.ours),
    "optax's L-BFGS": Entrant(by.optax),
    "bare Newton": Entrant(by.logistic_newton),
}
_SPLIT = {OURS: Entrant(by.ours), "bare ADMM": Entrant(by.admm)}
WORKLOADS = {
    "lasso": Workload(
        Lasso,
        (),
        (),
        (),
        {OURS: Entrant(by.ours), "jaxopt": Entrant(by.jaxopt, ("jaxopt", "threadpoolctl"))},
    ),
    "tall": Workload(Logistic, (2_000_000, 256), (200_000, 25), (8000, 20), _LOGISTIC),
    "wide": Workload(Logistic, (100_000, 4096), (10_000, 400), (2000, 160), _LOGISTIC),
    "mpc": Workload(
        Control,
        (16_384,),
        (1024,),
        (64,),
        {
            OURS: Entrant(by.ours_batched),
            "qpax": Entrant(by.qpax, ("qpax",)),
            "bare interior point": Entrant(by.control_interior),
            "bare ADMM": Entrant(by.control_admm),
        },
    ),
    "mpc-gradient": Workload(
        ControlGradient,
        (16_384,),
        (1024,),
        (64,),
        {OURS: Entrant(by.ours_gradient), "qpax": Entrant(by.qpax_gradient, ("qpax",))},
    ),
    "curves": Workload(
        Curves,
        (65_536,),
        (4096,),
        (128,),
        {
            OURS: Entrant(by.ours_batched),
            "Optimistix": Entrant(by.optimistix, ("optimistix",)),
            "bare Levenberg-Marquardt": Entrant(by.curves_newton),
        },
    ),
    "batteries": Workload(Batteries, (20_000,), (2000,), (64,), _SPLIT),
    "deblur": Workload(Deblurring, (1024,), (256,), (64,), _SPLIT),
    "svm": Workload(SupportVectors, (500_000,), (50_000,), (2000,), _SPLIT),
    "effects": Workload(
        Effects,
        (2_000_000, 50_000),
        (200_000, 5000),
        (8000, 200),
        {OURS: Entrant(by.ours), "bare Newton": Entrant(by.effects_newton)},
    ),
    "paper": Workload(
        RobustBlocks,
        (256,),
        (256,),
        (64,),
        {OURS: Entrant(by.ours_linearized), "bare loop": Entrant(by.linearized)},
    ),
    # Last, so that Clarabel's long solve is what a shortage of time cuts off.
    "farmer": Workload(
        Farmer,
        (100_000,),
        (10_000,),
        (200,),
        {
            OURS: Entrant(by.ours),
            "bare interior point": Entrant(by.farmer_interior),
            "Clarabel, on the CPU": Entrant(by.clarabel, ("clarabel", "threadpoolctl")),
        },
    ),
}


def _x(result: Any) -> Any:
    return result.x if isinstance(result, Answer) else result


def least_effort(contender: Contender, error: Callable[[Any], float]) -> dict:
    """The first setting that meets the target, or else the one that comes nearest."""
    errors = []
    for setting in contender.settings:
        errors.append(error(_x((contender.trial or contender.run)(**setting))))
        if errors[-1] <= TARGET:
            return setting
    return contender.settings[np.argmin(np.nan_to_num(errors, nan=np.inf))]


def judged(result: Any, error: Callable[[Any], float]) -> dict:
    row: dict = {"residual": error(_x(result))}
    unconverged = 0
    if isinstance(result, Answer):
        row["steps"] = int(np.max(result.iterations))
        unconverged = 0 if result.converged is None else np.sum(~np.asarray(result.converged))
    if unconverged:
        row["note"] = f"{unconverged} of {np.size(result.converged)} did not converge"
    return row | {"outcome": MET if row["residual"] <= TARGET and not unconverged else MISSED}


def race(name: str, solver: str, dtype: str, size: str) -> Updates:
    jax.config.update("jax_enable_x64", dtype == "float64")
    # A GPU's default products are too coarse for the target, whoever takes them.
    jax.config.update("jax_default_matmul_precision", "highest")
    warnings.simplefilter("ignore")
    listed = WORKLOADS[name]
    workload = listed.make(*listed._asdict()[size])
    contender = listed.entrants[solver].prepare(workload)
    setting = contender.settings[0]
    if len(contender.settings) > 1:
        setting = least_effort(contender, workload.error)
        jax.clear_caches()
    run = functools.partial(contender.run, **setting)
    first, result = once(run)
    yield {"first": first, "note": ", ".join(f"{key} {v:.4g}" for key, v in setting.items())}
    yield judged(result, workload.error)
    yield ALONE
    seconds = float(np.median(warm(run, _REPEATS, _REPEAT_SECONDS)))
    yield {"seconds": seconds}
    if seconds <= _LONGEST_PROFILE:
        yield launches(profile(run))
