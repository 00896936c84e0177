"""The warning of a solve that did not converge."""

import jax
import numpy as np
from jax import Array

from jadmm._driver.job import Job
from jadmm._driver.loop import Run
from jadmm._inputs.tracing.compiled import compiled
from jadmm._problems.problem import Problem
from jadmm._results.solution import Solution
from jadmm._results.state import State
from jadmm._results.status import Status, explanation

_MOST_NAMED = 5  # blocks, which fit on a line


@compiled
def _faults(job: Job, state: State) -> Array:
    with job.opened(state._space) as engine:
        return engine.form.faults(engine.form.admit(state._x))


def complaint(problem: Problem, job: Job, begun: Run, solution: Solution) -> str:
    status = Status(int(solution.status))
    text = (
        f"jadmm did not converge: {status.name} after {int(solution.iterations)} iterations, "
        f"at a residual of {float(solution.residual):.2e}. "
        f"{explanation(status, solution.objective.dtype)} {job.solver._remedy(status)}"
    ).rstrip()
    if status == Status.NON_FINITE and jax.process_count() == 1:
        faulty = np.flatnonzero(_faults(job, begun.state))
        if faulty.size:
            names = ", ".join(problem._block_name(int(index)) for index in faulty[:_MOST_NAMED])
            unnamed = faulty.size - _MOST_NAMED
            more = f" and {unnamed} more" if unnamed > 0 else ""
            text += f" Not finite at the start: {names}{more}."
    return text
