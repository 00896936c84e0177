"""On a CPU, `jax.vmap` solves the members of a batch one at a time.

Side by side, every member would wait for the slowest and pay for each branch that any takes, and a
CPU has no idle cores to make up for that. Groups that are refilled as their members finish were
from a quarter faster to twice as slow on the batches benchmark, and took half as long again to
compile. A loop also makes no batched LAPACK calls, two of which can wait for each other for ever.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_batching import sequential_vmap

from jadmm._driver.job import Job
from jadmm._inputs.node import PyTree, is_builtin

T = TypeVar("T")


def in_turn(job: Job, work: Callable[..., T], *args: PyTree) -> T:
    """`work(*args)`, which must not be differentiated."""
    # A user's solver may close over members of the batch, which would not be taken apart.
    if jax.default_backend() != "cpu" or job.execution.mesh or not is_builtin(job.solver):
        return work(*args)
    return sequential_vmap(work)(*args)
