"""On a CPU, a batch of problems with rows is solved one member at a time.

Their steps are factorisations and searches, whose lengths differ from member to member. In one
`jax.vmap` every member waits for the longest of each, and gains nothing, since LAPACK takes the
matrices in turn anyway. Two batched LAPACK calls at once can also wait for each other's threads.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap

from jadmm._driver.job import Job
from jadmm._inputs.node import PyTree, is_builtin
from jadmm._results.state import Space

T = TypeVar("T")


def in_turn(work: Callable[..., T], job: Job, space: Space, *args: PyTree) -> T:
    """`work(job, *args)`, without a derivative if members take turns."""
    # A user's solver may close over members of the batch, which would not be taken apart.
    if jax.default_backend() != "cpu" or job.execution.mesh or not is_builtin(job.solver):
        return work(job, *args)
    with job.opened(space) as engine:
        apart = engine.form.has_constraints
    return sequential_vmap(work)(*lax.stop_gradient((job, *args))) if apart else work(job, *args)
