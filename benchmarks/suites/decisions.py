"""How often a GPU would wait for the host: `python -m benchmarks decisions`.

It waits for the predicate of every branch, and of every trip of a loop whose length is not known.
Those are counted here while a solve runs, on any device.
"""

import contextlib
import itertools
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np
from jax import lax

import jadmm
from benchmarks.harness.timing import Budget
from benchmarks.problems.workloads import Regression


@contextlib.contextmanager
def _counting() -> Iterator[itertools.count]:
    counter, while_loop, cond = itertools.count(), lax.while_loop, lax.cond

    def counted(predicate):
        jax.debug.callback(lambda _: next(counter), predicate)
        return predicate

    def counted_loop(test, body, value):
        return while_loop(lambda carry: counted(test(carry)), body, value)

    def counted_cond(predicate, *rest):
        return cond(counted(predicate), *rest)

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=counted_loop, cond=counted_cond):
        yield counter
    jax.clear_caches()


def decisions(budget: Budget) -> Iterator[dict]:
    for name in ["digits"] if budget.quick else ["digits", "mnist", "diamonds", "flights"]:
        workload = Regression.load(name, np.float32)
        with _counting() as counter:
            steps = int(jadmm.solve(workload.problem(), workload.start).iterations)
            jax.effects_barrier()
        total = next(counter)
        note = f"{total} decisions, {total / steps:.1f} per iteration"
        yield {"workload": name, "solver": "jadmm, default tol", "steps": steps, "note": note}
