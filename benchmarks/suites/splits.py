"""Classic splits against a textbook ADMM at its best penalty: `python -m benchmarks splits`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, Entry, Failed, OverTheCap, contest, once
from benchmarks.peers import split_peers
from benchmarks.peers.split_peers import TOLERANCES
from benchmarks.problems.split_workloads import (
    LinearProgram,
    Split,
    TotalVariation,
    TrendFilter,
    all_workloads,
)

_QUICK = ("lad", "robust-pca", "tv-denoise")  # few, since each solve compiles for seconds


def _row(workload: Split, name: str, enter: Callable, budget: Budget) -> dict:
    """`enter(workload, budget)` returns an `Entry` and a note, or a finished row's figures."""
    row = {"workload": workload.name, "solver": name}
    try:
        found = enter(workload, budget)
    except OverTheCap:
        return row | {"note": f"over the cap of {budget.cap:g} s", "at_least": budget.cap}
    except Failed as failure:
        return row | {"note": f"failed: {failure}"}
    if isinstance(found, dict):
        return row | found
    entry, note = found
    return contest(workload, name, lambda *_: entry, budget) | {"note": note}


def _on_device(tree):
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def _ours(workload: Split, name: str, problem, budget: Budget) -> Iterator[dict]:
    """At the loosest tolerance that closes the gap, and then with no setting at all."""
    problem, start = _on_device((problem, workload.start))

    def solve(**options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status is in the note
            return jadmm.solve(problem, start, **options)

    def loosest(*_):
        for tol in map(float, TOLERANCES):
            seconds, found = once(partial(solve, tol=tol))
            if (gap := workload.residual(found.x)) <= workload.target:
                entry = Entry(lambda tol=tol: solve(tol=tol).x, int(found.iterations), first=first)
                return entry, f"tol {tol:.0e}" + f", {found.status.name}" * (not found.converged)
            if seconds > budget.cap:
                raise OverTheCap
            if not found.converged:
                break
        raise Failed(f"{found.status.name} at a gap of {gap:.0e}")

    def untouched(*_):
        return Entry(lambda: solve().x, int(default.iterations), first=first), default.status.name

    jax.clear_caches()
    first, default = once(solve)
    yield _row(workload, name, loosest, budget)
    yield _row(workload, f"{name}, default tol", untouched, budget)


def splits(budget: Budget) -> Iterator[dict]:
    for workload in all_workloads(budget.quick):
        if budget.quick and workload.name not in _QUICK:
            continue
        name, peers = "jadmm", {"textbook ADMM": split_peers.textbook}
        if isinstance(workload, TotalVariation):
            name = "jadmm, matrix-free"
            peers |= {"PyProximal": split_peers.pyproximal, "SCICO": split_peers.scico}
        if isinstance(workload, TrendFilter | LinearProgram):
            peers["Clarabel"] = split_peers.clarabel
        if workload.with_x_step is not None:
            yield from _ours(workload, "jadmm, given x step", workload.with_x_step(), budget)
        yield from _ours(workload, name, workload.problem(), budget)
        for peer, enter in peers.items():
            yield _row(workload, peer, enter, budget)
