"""Blocks with variables and constraints of their own: `python -m benchmarks blocks`."""

import itertools
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, Entry, Failed, contest, isolated, once
from benchmarks.peers import block_peers
from benchmarks.problems.blocks import (
    Batteries,
    Dictionary,
    Farmer,
    Personalised,
    Planning,
    RandomEffects,
    capacity_plan,
)
from jadmm.schedules import Random

_TOLERANCES = 10.0 ** -np.arange(1, 10.1, 0.5)
_LIMITS = np.geomspace(50, 5000, 21).astype(int)
_LONGEST = 200  # iterations of the largest plan, each of which takes seconds
_SHARE, _RATES = 0.1, (0.001, 0.003, 0.01, 0.03)  # of the clients; FedAvg's step sizes


def _rows(
    workload, peers: dict, budget: Budget, settings: list[dict] | None = None
) -> Iterator[dict]:
    """jadmm at the first of the `settings` that meets the target, and then with none at all."""
    problem, start = workload.problem(), jax.device_put(workload.start)

    def solve(**options) -> jadmm.Solution:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the answer is judged here
            return jadmm.solve(problem, start, **options)

    def entry(options: dict) -> Entry:
        found = solve(**options)
        note = ", ".join([*(f"{k} {v:.3g}" for k, v in options.items()), found.status.name])
        return Entry(lambda: solve(**options).x, int(found.iterations), first=first, note=note)

    def least(*_) -> Entry:
        for options in tried:
            if workload.residual(solve(**options).x) <= workload.target:
                return entry(options)
        raise Failed("no setting reaches the target")

    tried = settings or [{"tol": float(tol)} for tol in _TOLERANCES]
    jax.clear_caches()
    first, _ = once(lambda: solve(**(settings or [{}])[0]))
    yield contest(workload, "jadmm", least, budget)
    if settings is None:
        yield contest(workload, "jadmm, default tol", lambda *_: entry({}), budget)
    yield from (contest(workload, *peer, budget) for peer in peers.items())


def _planning(workload: Planning, peers: dict, budget: Budget) -> Iterator[dict]:
    workload.best = workload.objective(block_peers.clarabel_solver(workload)(1e-10))
    yield from _rows(workload, peers, budget)


def _largest(count: int) -> dict:
    import resource

    jax.config.update("jax_enable_x64", True)
    farmer = Farmer(count)
    first, found = once(lambda: jadmm.solve(farmer.problem(), farmer.start))
    seconds, _ = once(lambda: jadmm.solve(farmer.problem(), farmer.start))
    return {
        "workload": farmer.name,
        "solver": "jadmm, default tol",
        "seconds": seconds,
        "first": first,
        "steps": int(found.iterations),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "note": found.status.name,
    }


def _grown(count: int) -> dict:
    import resource

    warnings.simplefilter("ignore")  # the status is in the note
    problem, start = capacity_plan(count)
    once(lambda: jadmm.solve(problem, start, max_iters=1))
    seconds, found = once(lambda: jadmm.solve(problem, start, max_iters=_LONGEST))
    return {
        "workload": f"capacities, {count:,} scenarios",
        "solver": "jadmm, default tol",
        "seconds": seconds,
        "steps": int(found.iterations),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "note": found.status.name,
    }


def growth(budget: Budget) -> Iterator[dict]:
    """In float32, each size in a process of its own."""
    for count in (100,) if budget.quick else (2000, 20_000, 200_000, 1_000_000):
        yield isolated(_grown, count, seconds=3600)


def _personalised(clients: Personalised) -> Iterator[dict]:
    problem, solver = clients.problem(), jadmm.Accelerated(Random(_SHARE))
    first, found = once(lambda: jadmm.solve(problem, clients.start, solver, key=jax.random.key(0)))
    clients.best, steps = clients.objective(found.x), int(found.iterations)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(found.state)) / 1e6
    row = {"workload": clients.name, "steps": steps}
    yield row | {"solver": "jadmm", "first": first, "megabytes": size, "note": found.status.name}
    gaps = [clients.residual(block_peers.fedavg(clients, rate, steps, _SHARE)) for rate in _RATES]
    yield row | {"solver": "FedAvg", "residual": min(gaps), "note": "at its best step size"}


def blocks(budget: Budget) -> Iterator[dict]:
    peers = {"Clarabel": block_peers.clarabel, "HiGHS": block_peers.highs}
    if budget.quick:
        yield from _planning(Farmer(100), peers, budget)
        return
    yield from _planning(Farmer(1000), {}, budget)
    yield from _planning(Farmer(10_000), peers, budget)
    yield isolated(_largest, 100_000, seconds=600)
    peers = {"Clarabel": block_peers.clarabel, "hand-written ADMM": block_peers.battery_admm}
    yield from _planning(Batteries(200), {}, budget)
    yield from _planning(Batteries(2000), peers, budget)
    for model in map(RandomEffects, ("VerbAgg", "InstEval")):
        model.best = model.objective(
            next(itertools.islice(block_peers.newton_iterates(model), 9, None))
        )
        peers = {"L-BFGS-B": block_peers.lbfgsb, "sparse Newton": block_peers.newton}
        yield from _rows(model, peers, budget)
    coding = Dictionary()
    coding.best = coding.objective(block_peers.alternating(coding, budget.cap).run())
    limits = [{"max_iters": int(limit)} for limit in _LIMITS]
    yield from _rows(coding, {"coordinate descent": block_peers.alternating}, budget, limits)
    for count in (100, 1000):
        yield from _personalised(Personalised(count))
