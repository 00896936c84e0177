"""How every contender is timed."""

import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

LADDER = 10.0 ** -np.arange(3, 12.1, 0.5)


class Budget(NamedTuple):
    cap: float  # seconds for one solve
    repeats: int
    quick: bool
    folder: Path | None = None  # of a corpus that is read from files


class OverTheCap(Exception):
    pass


class Failed(Exception):
    """A contender ended by itself, short of the target."""


class Entry(NamedTuple):
    """A contender, set to the least effort at which it meets the target."""

    run: Callable[[], Any]  # returns x
    steps: int | None = None
    curve: tuple = ()  # (measured seconds, residual) along the way
    first: float | None = None  # seconds of a first call, if `run` is already warm
    note: str | None = None
    shown: Callable[[Any], Any] = lambda x: x  # that x, in the variables of the judge


def once(fn: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - began, result


def warm(fn: Callable[[], Any], repeats: int, most_seconds: float = 10) -> list[float]:
    """Times of `fn`, which has run before. Slow functions are repeated less."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < most_seconds:
        times.append(once(fn)[0])
    return times


def per_iteration(run: Callable[[int], Any], few: int, many: int, repeats: int) -> float:
    """The difference of two run lengths, so that what a run pays once cancels."""
    once(lambda: run(few))
    short, long = (np.median(warm(lambda n=n: run(n), repeats)) for n in (few, many))
    return float(long - short) / (many - few)


def loosest(solve: Callable[[float], Any], meets: Callable[[Any], bool], cap: float) -> float:
    """The loosest tolerance on the ladder whose answer meets the target."""
    for tol in LADDER:
        seconds, x = once(lambda tol=tol: solve(tol))
        if meets(x):
            return float(tol)
        if seconds > cap:
            raise OverTheCap
    raise Failed("no tolerance reaches the target")


def contest(workload: Any, name: str, enter: Callable[..., Entry], budget: Budget) -> dict:
    """One row of results. `enter(workload, cap)` finds the contender's setting."""
    row = {"workload": workload.name, "solver": name}
    try:
        entry = enter(workload, budget.cap)
    except OverTheCap:
        return row | {"note": f"over the cap of {budget.cap:g} s", "at_least": budget.cap}
    except Failed as failure:
        return row | {"note": f"failed: {failure}"}
    if entry.first is None:  # finding the setting may have compiled some of it
        jax.clear_caches()
    first, x = once(entry.run)
    # Compilation is a small part only of a very long first call.
    times = [first] if first > 30 else warm(entry.run, budget.repeats)
    seconds, x = float(np.median(times)), entry.shown(x)
    return row | {
        "seconds": seconds,
        "spread": float(np.ptp(times)),
        "first": entry.first or first,
        "steps": entry.steps,
        "objective": workload.objective(x),
        "residual": workload.residual(x),
        "curve": list(entry.curve),
        "note": entry.note,
    }


def isolated(fn: Callable, *args: Any, seconds: float) -> Any:
    """`fn(*args)` in a fresh process, which is ended when the time is up."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(fn, args).get(seconds)
        except multiprocessing.TimeoutError:
            raise OverTheCap from None
