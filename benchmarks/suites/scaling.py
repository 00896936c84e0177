"""How time, memory and compilation grow with the size of a problem."""

import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, isolated, once
from benchmarks.problems.workloads import Charging, Regression
from benchmarks.suites.overheads import gaussian_logistic, iteration_seconds, row


def _program_megabytes(problem, start, solver) -> float:
    program = jax.jit(jadmm.solve).lower(problem, start, solver).compile().memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(program, f"{part}_size_in_bytes") for part in parts) / 1e6


def _peak_over_data(name: str, features: np.ndarray, targets: np.ndarray) -> dict:
    """The peak of resident memory in a solve, above the process without the data."""
    import psutil

    jax.config.update("jax_enable_x64", True)
    small = Regression.load("digits")
    jadmm.solve(small.problem(), small.start)  # the compiler's own memory belongs to idle
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def sample():
        while not done.wait(0.002):
            readings.append(process.memory_info().rss)

    threading.Thread(target=sample).start()
    table = Regression.load(name, data=(features, targets))
    jadmm.solve(table.problem(), table.start)
    done.set()
    data = features.nbytes + targets.nbytes
    peak = max(readings) - readings[0] + data
    note = f"{peak / data:.2f} times the data, the NumPy original included"
    return row(f"{name}, peak memory", "jadmm", megabytes=peak / 1e6, note=note)


def scaling(budget: Budget) -> Iterator[dict]:
    unit = 20 if budget.quick else 1000
    sizes = [(unit // 4, 256), (10 * unit // 4, 256), (unit // 4, 2560)][: 1 if budget.quick else 3]
    cases = [
        (f"{k} blocks of {m} rows", gaussian_logistic(k, m), np.zeros(64), 1, 7) for k, m in sizes
    ]
    for fleet in map(Charging, [unit] if budget.quick else [10 * unit, 100 * unit]):
        cases.append((f"{fleet.count} vehicles", fleet.problem(), jnp.asarray(fleet.start), 2, 12))
    for name, problem, start, few, many in cases:
        seconds = iteration_seconds(problem, start, None, few, many, budget._replace(repeats=3))
        megabytes = _program_megabytes(problem, start, None)
        yield row(f"{name}, one iteration", "jadmm", seconds=seconds, megabytes=megabytes)
    if budget.quick:
        return
    seconds, found = once(lambda: jadmm.solve(problem, start))
    yield row(f"{name}, default tol", "jadmm", seconds=seconds, steps=int(found.iterations))
    for count in (8, 8192):
        problem = gaussian_logistic(count, 16)
        jax.clear_caches()
        seconds, _ = once(lambda p=problem: jax.jit(jadmm.solve).lower(p, np.zeros(64)).compile())
        yield row(f"{count} blocks, compilation", "jadmm", seconds=seconds)
    flights = Regression.load("flights")
    yield isolated(_peak_over_data, "flights", flights.features, flights.targets, seconds=300)
