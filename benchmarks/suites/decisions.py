"""How often a GPU would wait for the host, on real data: `python -m benchmarks decisions`."""

from collections.abc import Iterator

import numpy as np

import jadmm
from benchmarks.harness.timing import Budget
from benchmarks.harness.waits import count_waits
from benchmarks.problems.workloads import Regression


def decisions(budget: Budget) -> Iterator[dict]:
    for name in ["digits"] if budget.quick else ["digits", "mnist", "diamonds", "flights"]:
        workload = Regression.load(name, np.float32)
        found, waits = count_waits(jadmm.solve, workload.problem(), workload.start)
        steps = int(found.iterations)
        note = f"{waits} waits, {waits / steps:.1f} per iteration"
        yield {"workload": name, "solver": "jadmm, default tol", "steps": steps, "note": note}
