"""A problem, a solver and how to execute them, checked and ready to cross `jax.jit`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jadmm._core.method import Form, Method, Space, Timetable
from jadmm._core.problem import Problem
from jadmm._core.settings import Accelerated, Solver
from jadmm._core.state import State
from jadmm._numerics.blocks import AXIS, Execution
from jadmm._numerics.layout import working_dtype
from jadmm._numerics.node import Node, PyTree, describe, freeze, is_traced, thaw
from jadmm.schedules import Full

_PRECISIONS = ("highest", "high", "default", None)


class Engine(NamedTuple):
    """A job, opened inside a trace."""

    form: Form
    method: Method
    schedule: Timetable | None
    unrolled: bool


class Job(Node):
    _static = ("execution",)

    def __init__(self, problem: Problem, solver: Solver, execution: Execution) -> None:
        self.problem, self.solver, self.execution = problem, solver, execution

    def executed(self, **changes: Any) -> "Job":
        return self._replace(execution=replace(self.execution, **changes))

    @contextlib.contextmanager
    def opened(self, space: Space) -> Iterator[Engine]:
        """Everything traced inside runs at the job's precision, the user's functions included."""
        problem, solver = self.problem._thawed(), thaw(self.solver)
        precision = self.execution.precision
        with jax.default_matmul_precision(precision) if precision else contextlib.nullcontext():
            form = problem._form(space, self.execution)
            method = problem._method(form, solver)
            yield Engine(form, method, solver.schedule, self.execution.unrolled)


def prepare(
    problem: Any, start: PyTree, solver: Any, mesh: Mesh | None, precision: str | None
) -> tuple[Job, PyTree, np.dtype]:
    """The job, the start as a point or a State, and the dtype of the run."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Consensus, Sharing or Constrained, got {describe(problem)}"
        )
    solver = Accelerated() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be Accelerated(), Exact() or Linearized(), got {describe(solver)}"
        )
    if precision not in _PRECISIONS:
        raise ValueError(f"precision must be one of {_PRECISIONS}, got {precision!r}")
    if type(solver.schedule) is Full:
        solver = solver._replace(schedule=None)
    if isinstance(start, State):
        dtype = start._space.dtype
    else:
        start = problem._point(start)
        dtype = working_dtype(start)
    mesh = _block_mesh(problem, mesh)
    job = Job(
        problem if mesh is None else problem._placed(mesh), solver, Execution(mesh, precision)
    )
    # A Python float would enter as float64 and drag a float32 run up with it.
    job = jax.tree.map(lambda v: dtype.type(v) if type(v) is float else v, freeze(job))
    return job, start, dtype


def as_key(key: Any, job: Job, start: PyTree) -> Array | None:
    if not getattr(job.solver.schedule, "random", False):
        return None
    if key is None:
        if isinstance(start, State) and start._clock is not None and start._clock.key is not None:
            return None
        raise ValueError(
            f"key is None, but the schedule {job.solver.schedule} is random: "
            "pass key=jax.random.key(0)"
        )
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype != np.uint32:
        raise TypeError(f"key must come from jax.random.key, got {key!r}")
    return jax.random.wrap_key_data(key)


def _block_mesh(problem: Problem, mesh: Any) -> Mesh | None:
    """The devices of `mesh`, or else of data that is already spread, along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {describe(mesh)}")
    if mesh is None:
        arrays = (a for a in jax.tree.leaves(problem) if isinstance(a, jax.Array))
        shardings = (a.sharding for a in arrays if not is_traced(a))
        spread = (s for s in shardings if isinstance(s, NamedSharding) and any(s.spec))
        mesh = next((sharding.mesh for sharding in spread), None)
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (AXIS,))
