"""The warning of a solve that did not converge."""

import jax
import numpy as np
from jax import Array

from jadmm._driver.job import Job
from jadmm._driver.segments import Begin
from jadmm._inputs.tracing.compiled import compiled
from jadmm._problems.problem import Problem
from jadmm._problems.residual import Target
from jadmm._results.solution import Solution
from jadmm._results.state import State
from jadmm._results.status import Status, explanation

_MOST_NAMED = 5  # blocks, which fit on a line
_LOCALLY_INFEASIBLE = (
    "No feasible point was found. With nonlinear constraints that does not show that there is "
    "none, since the violation may have a local minimum here: try another start. It is largest in"
)


@compiled
def _is_affine(job: Job, state: State) -> bool:
    with job.opened(state._space) as engine:
        return engine.form.is_affine


@compiled
def _faults(job: Job, state: State) -> tuple[Array, int]:
    with job.opened(state._space) as engine:
        return engine.form.faults(engine.form.admit(state._x)), engine.form.count


@compiled
def _conflicts(job: Job, state: State, target: Target) -> tuple[Array | None, int]:
    with job.opened(state._space) as engine:
        report = engine.iteration.report(state._iterate, target)
        return engine.form.conflicts(report), engine.form.count


def complaint(problem: Problem, job: Job, begin: Begin, solution: Solution) -> str:
    status = Status(int(solution.status))
    text = (
        f"jadmm did not converge: {status.name} after {int(solution.iterations)} iterations, "
        f"at a residual of {float(solution.residual):.2e}. "
        f"{explanation(status, solution.objective.dtype)} {job.solver._remedy(status)}"
    ).rstrip()
    if jax.process_count() > 1:
        return text
    if status == Status.NON_FINITE:
        return text + _named(problem, "Not finite at the start", _faults(job, begin()[0].state))
    if status == Status.INFEASIBLE and np.isposinf(solution.objective):  # a set is empty
        return text + _named(problem, "The bounds cross in", _faults(job, begin()[0].state))
    if status == Status.INFEASIBLE or (
        status == Status.STALLED and not _is_affine(job, solution.state)
    ):
        lead = "The conflict is in" if status == Status.INFEASIBLE else _LOCALLY_INFEASIBLE
        return text + _named(problem, lead, _conflicts(job, solution.state, begin()[0].target))
    return text


def _named(problem: Problem, lead: str, found: tuple[Array | None, Array]) -> str:
    marked = np.flatnonzero(() if found[0] is None else found[0])
    names = ", ".join(problem._block_name(int(k), int(found[1])) for k in marked[:_MOST_NAMED])
    more = f" and {marked.size - _MOST_NAMED} more" if marked.size > _MOST_NAMED else ""
    return f" {lead}: {names}{more}." if marked.size else ""
