"""Communication rounds against other ADMM packages: `python -m benchmarks rounds`.

The problems are convex, since the peers ask for that. Each peer gets its best penalty on a grid.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.timing import Budget, OverTheCap, contest, isolated
from benchmarks.peers import contenders
from benchmarks.problems import datasets
from benchmarks.problems.workloads import LOGISTIC, Loss, Regression

_BLOCKS, _MOST_ROUNDS = 8, 3000
_SQUARES = Loss(lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y)


def _workload(name: str, loss: Loss) -> Regression:
    pixels, labels = (a[:1792] for a in datasets.digits())
    # dask-glm refuses constant columns.
    return Regression(name, pixels[:, pixels.std(axis=0) > 0], labels, loss, 1e-3, _BLOCKS)


def _blocks(lasso: Regression) -> tuple[np.ndarray, np.ndarray]:
    scale = len(lasso.targets) ** -0.5
    return tuple(scale * np.stack(np.split(a, _BLOCKS)) for a in (lasso.features, lasso.targets))


def _best(workload: Regression, solver: str, runs: list[list]) -> dict:
    """Each run is a list of (seconds, x), one per round. The fewest rounds win."""
    row, reached = {"workload": workload.name, "solver": solver}, []
    for run in runs:
        meets = (n for n, (_, x) in enumerate(run) if workload.residual(x) <= workload.target)
        if (n := next(meets, None)) is not None:
            reached.append((n + 1, run[n][0]))
    if not reached:
        closest = min(workload.residual(run[-1][1]) for run in runs)
        return row | {"residual": closest, "note": f"not reached in {len(runs[0])} rounds"}
    return row | dict(zip(("steps", "seconds"), min(reached), strict=True))


def _pyproximal(lasso: Regression, rho: float) -> list:
    import pylops
    import pyproximal

    terms = [
        pyproximal.L2(pylops.MatrixMult(A), b, densesolver="factorize")
        for A, b in zip(*_blocks(lasso), strict=True)
    ]
    run, began = [], time.perf_counter()
    pyproximal.optimization.primal.ConsensusADMM(
        [*terms, pyproximal.L1(lasso.weight)],
        lasso.start,
        1 / rho,
        _MOST_ROUNDS,
        callback=lambda x: run.append((time.perf_counter() - began, x.copy())),
    )
    return run


def _scico(lasso: Regression, penalties: list[float]) -> dict:
    """SCICO pins an older jax, so it runs under the interpreter named by SCICO_PYTHON."""
    python = os.environ.get("SCICO_PYTHON")
    if python is None:
        return {"workload": lasso.name, "solver": "SCICO", "note": "SCICO_PYTHON is not set"}
    with tempfile.TemporaryDirectory() as folder:
        file, (A, b) = Path(folder, "lasso.npz"), _blocks(lasso)
        np.savez(file, A=A, b=b, weight=lasso.weight, penalties=penalties, rounds=_MOST_ROUNDS)
        script = Path(__file__).parents[1] / "peers" / "scico_peer.py"
        output = subprocess.run([python, "-P", script, file], capture_output=True, check=True)
    return _best(lasso, "SCICO", json.loads(output.stdout))


def _dask_glm(rho: float, rounds: int) -> tuple[float, np.ndarray]:
    import dask
    import dask.array as da
    from dask_glm.algorithms import admm

    workload = _workload("", LOGISTIC)
    size = len(workload.targets)
    features = da.from_array(workload.features, (size // _BLOCKS, -1))
    labels = da.from_array(workload.targets > 0, size // _BLOCKS)
    options = {"abstol": 0, "reltol": 0, "max_iter": rounds, "normalize": False}
    with dask.config.set(scheduler="synchronous"):
        began = time.perf_counter()
        x = admm(features, labels, lamduh=workload.weight * size, rho=rho, **options)
    return time.perf_counter() - began, np.asarray(x)


def rounds(budget: Budget) -> Iterator[dict]:
    lasso, logistic = _workload("digits lasso", _SQUARES), _workload("digits logistic", LOGISTIC)
    penalties = [3e-3] if budget.quick else [3e-3, 1e-2, 3e-2, 1e-1]
    yield contest(lasso, "jadmm", contenders.ours, budget)
    yield _best(lasso, "PyProximal", [_pyproximal(lasso, rho) for rho in penalties])
    yield _scico(lasso, penalties)
    row, count, tried = (
        {"workload": logistic.name, "solver": "dask-glm"},
        5 if budget.quick else 200,
        [],
    )
    yield contest(logistic, "jadmm", contenders.ours, budget)
    for rho in penalties if budget.quick else [3e-4, 1e-3, 3e-3, 1e-2]:
        try:
            seconds, x = isolated(_dask_glm, 1792 * rho, count, seconds=30 + budget.cap)
            tried.append((logistic.residual(x), seconds))
        except OverTheCap:
            continue
    if not tried:
        yield row | {"note": "over the cap"}
        return
    residual, seconds = min(tried)
    yield row | {"residual": residual, "note": f"after {count} rounds, in {seconds:.0f} s"}
