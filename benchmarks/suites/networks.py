"""Blocks that each see a few variables: `python -m benchmarks networks swing-up`."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, once, warm
from benchmarks.problems import networks as problems
from benchmarks.problems import power
from benchmarks.problems import swing_up as pendulums

WORKLOADS = {
    "short chain": partial(problems.robust_fit, 10_000),
    "chain": partial(problems.robust_fit, 100_000),
    "small grid": partial(problems.robust_fit, 50, 50),
    "grid": partial(problems.robust_fit, 158, 158),
    "crossed": problems.crossed,
    "tree": partial(problems.tree, 50),
    "dc": partial(power.direct_current, 300),
    "small ac": partial(power.alternating_current, 30),
    "ac": partial(power.alternating_current, 300),
    "poses": partial(problems.poses, "w10000.graph"),
    "bundle": problems.bundle,
    "completion": partial(problems.completion, 400, 300),
}


def _timed(name: str, solver: str, run: Callable, budget: Budget) -> tuple[dict, object]:
    first, found = once(run)
    times = warm(run, budget.repeats, budget.cap / 5)
    figures = {"seconds": float(np.median(times)), "spread": float(np.ptp(times)), "first": first}
    return {"workload": name, "solver": solver} | figures, found


def race(workload: problems.Workload, budget: Budget) -> Iterator[dict]:
    name, problem, start, peers = workload
    row, found = _timed(name, "jadmm", lambda: jadmm.solve(problem, start), budget)
    figures = {"objective": float(found.objective), "steps": int(found.iterations)}
    yield row | figures | {"outcome": found.status.name}
    for peer, set_up in peers.items():
        row, objective = _timed(name, peer, set_up(), budget)
        yield row | {"objective": float(objective)}


def networks(budget: Budget) -> Iterator[dict]:
    for name in ["small ac"] if budget.quick else WORKLOADS:
        yield from race(WORKLOADS[name](), budget)


def swing_up(budget: Budget) -> Iterator[dict]:
    firsts = pendulums.firsts(4 if budget.quick else 1024)
    name, batch = f"swing-up, {len(firsts)} pendulums", jax.jit(jax.vmap(pendulums.solve))
    row, found = _timed(name, "jadmm", lambda: batch(firsts), budget)
    ours = np.where(found.converged, found.objective, np.nan)
    steps = int(np.median(found.iterations))
    yield row | {"objective": np.nanmean(ours), "steps": steps, "note": _solved(ours)}
    least_cost = pendulums.by_ipopt()
    row, theirs = _timed(name, "Ipopt", lambda: np.array(list(map(least_cost, firsts))), budget)
    yield row | {"objective": np.nanmean(theirs), "note": _solved(theirs)}


def _solved(objectives: np.ndarray) -> str:
    return f"{np.isfinite(objectives).sum()} solved"
