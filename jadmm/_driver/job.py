"""A problem, a solver and how to execute them, checked, read and ready to cross `jax.jit`."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jadmm._blocks.mapper import AXIS, Execution, moved
from jadmm._driver.memory import require_room_for_metric, room_for_matrices
from jadmm._driver.traced_schedule import read_schedule
from jadmm._inputs import modes
from jadmm._inputs.layout import working_dtype
from jadmm._inputs.node import Node, PyTree, describe, freeze, is_traced, thaw
from jadmm._inputs.tracing.program import Program
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.form import Form
from jadmm._problems.problem import Problem
from jadmm._results.state import Space, State
from jadmm._solvers.default.accelerated import Accelerated
from jadmm._solvers.flat_problem import FlatProblem
from jadmm._solvers.iteration import Active, Iteration
from jadmm._solvers.solver import Solver, checked_init, checked_schedule, checked_step
from jadmm.schedules import Full, Schedule

_PRECISIONS = ("highest", "high", "default", None)


class Engine(NamedTuple):
    """A job, opened inside a trace."""

    form: Form
    solver: Solver
    iteration: Iteration

    @property
    def schedule(self) -> Schedule | None:
        return self.solver.schedule

    @property
    def unrolled(self) -> bool:
        return self.form.execution.unrolled

    def start(self, x: Array) -> PyTree:
        return checked_init(self.solver, FlatProblem(self.form, self.solver), x)

    def advance(self, iterate: PyTree, active: Active) -> PyTree:
        return checked_step(self.solver, FlatProblem(self.form, self.solver), iterate, active)


class Job(Node):
    _static = ("execution",)

    def __init__(self, problem: Problem, solver: Solver, execution: Execution) -> None:
        self.problem, self.solver, self.execution = problem, solver, execution

    def executed(self, **changes: Any) -> "Job":
        return self._replace(execution=replace(self.execution, **changes))

    @property
    def is_reverse_only(self) -> bool:
        parts = jax.tree.leaves(self.problem, is_leaf=lambda part: isinstance(part, Program))
        return any(isinstance(part, Program) and part.is_reverse_only for part in parts)

    def replicated(self, tree: PyTree) -> PyTree:
        """Inside a trace: whole on every device, and so readable in every process."""
        if self.execution.mesh is None:
            return tree
        whole = NamedSharding(self.execution.mesh, PartitionSpec())
        return jax.lax.with_sharding_constraint(tree, whole)

    @contextlib.contextmanager
    def opened(self, space: Space) -> Iterator[Engine]:
        """Everything traced inside runs at the job's precision, the user's functions included."""
        problem, solver = self.problem._thawed(), thaw(self.solver)
        with modes.precision(self.execution.precision), modes.promotion():
            form = problem._form(space, self.execution)
            yield Engine(form, solver, solver._iteration(form))


class Prepared(NamedTuple):
    job: Job
    start: PyTree  # a point or a State
    key: Array | None
    dtype: np.dtype


def prepare(
    problem: Problem,
    start: PyTree,
    solver: Solver | None,
    key: Array | None,
    mesh: Mesh | None,
    precision: str | None,
    promotion: tuple,
    lenient: bool = False,
) -> Prepared:
    """Check a call's arguments and read the user's functions. It runs under `modes.relaxed`.

    If `lenient`, a doubtful start gets only a warning: a checkpoint may need it for its shape.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a Composite, Consensus, Sharing or Constrained, "
            f"got {describe(problem)}"
        )
    solver = Accelerated() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be a Solver, such as Accelerated() or Exact(); got {describe(solver)}"
        )
    if precision not in _PRECISIONS:
        raise ValueError(f"precision must be one of {_PRECISIONS}, got {precision!r}")
    if type(checked_schedule(solver.schedule)) is Full:
        solver = solver._replace(schedule=None)
    start = start if isinstance(start, State) else problem._point(start)
    key, mesh = _as_key(key, solver, start), _block_mesh(problem, mesh)
    with modes.precision(precision):
        resumed = isinstance(start, State)
        read = Reader(start._space.dtype if resumed else working_dtype(start), promotion)
        if read.dtype == np.float64 and jax.default_backend() == "tpu":
            raise TypeError(
                "start is float64, which a TPU lacks: pass it as float32, and leave "
                "jax_enable_x64 off"
            )
        space = problem._resumed(start._space) if resumed else problem._space(start, read)
        start = start._replace(_space=space) if resumed else start
        if not resumed and (name := problem._frozen_variable(start, read)):
            text = (
                f"{name} holds integers, so it would not be solved for. Write it with floats, as "
                "0.0; or, to keep it fixed, pass it in args"
            )
            if not lenient:
                raise TypeError(text)
            warnings.warn(text, RuntimeWarning, stacklevel=3)
        require_room_for_metric(getattr(solver, "metric", None), problem._order(space), space.dtype)
        drawn = _carried_key(start) if key is None else key
        schedule = read_schedule(solver.schedule, read, problem._count(space), drawn)
        solver = solver._read(read, problem, space)._replace(schedule=schedule)
        problem = solver._stacked(problem._read(read, space), space)
    execution = Execution(
        mesh, precision, room=room_for_matrices(max(space.size, problem._order(space)), space.dtype)
    )
    job = Job(problem if mesh is None else problem._placed(mesh), solver, execution)
    # As a list, since each pass over the job's own tree takes a twentieth of a small solve.
    leaves, tree = jax.tree.flatten(job)
    leaves, start, key = moved((read.typed(freeze(leaves)), start, key), mesh)
    return Prepared(jax.tree.unflatten(tree, leaves), start, key, space.dtype)


def is_random(solver: Solver) -> bool:
    return (schedule := checked_schedule(solver.schedule)) is not None and schedule.random


def _carried_key(start: PyTree) -> Array | None:
    return start._clock.key if isinstance(start, State) and start._clock is not None else None


def _as_key(key: Array | None, solver: Solver, start: PyTree) -> Array | None:
    if not is_random(solver):
        return None
    if key is None:
        if _carried_key(start) is not None:
            return None
        raise ValueError(
            f"key is None, but the schedule {solver.schedule} is random: pass key=jax.random.key(0)"
        )
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype != np.uint32:
        raise TypeError(f"key must come from jax.random.key, got {key!r}")
    return jax.random.wrap_key_data(key)


def _block_mesh(problem: Problem, mesh: object) -> Mesh | None:
    """The devices of `mesh`, or else of data that is already spread, along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {describe(mesh)}")
    if mesh is None:
        arrays = (a for a in jax.tree.leaves(problem) if isinstance(a, jax.Array))
        shardings = (a.sharding for a in arrays if not is_traced(a))
        spread = (s for s in shardings if isinstance(s, NamedSharding) and any(s.spec))
        mesh = next((sharding.mesh for sharding in spread), None)
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (AXIS,))
