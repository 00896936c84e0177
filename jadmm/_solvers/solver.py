"""`Solver`, the base class of every solver, and the contracts that it is held to."""

from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.node import Function, Node, PyTree, describe
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.form import Form, Splitting
from jadmm._problems.problem import Problem
from jadmm._results.state import Space
from jadmm._results.status import Status
from jadmm._solvers.flat_problem import FlatProblem
from jadmm._solvers.generic import Generic
from jadmm._solvers.iteration import Active, Algorithm, Iteration
from jadmm.schedules import Schedule


class Solver(Node):
    """The base of all solvers: subclass it and write `init` and `step`.

    The loop, the verdict, history, progress, `vmap`, meshes, derivatives and checkpoints then work
    as for the built-in solvers. Its attributes are traced, and one named `schedule` is obeyed.
    docs/extending.md has an example, and lists what `problem` and `active` offer.
    """

    schedule: Schedule | None = None

    def init(self, problem: FlatProblem, x: Array) -> PyTree:
        """The iterate at the flat start x: a pytree with attributes `x0`, `xs` and `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define init")

    def step(self, problem: FlatProblem, iterate: PyTree, active: Active) -> PyTree:
        """The next iterate, with the same shapes and dtypes."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def _read(self, read: Reader, problem: Problem, space: Space) -> Self:
        """A copy in which the user's functions among its settings have been read afresh."""
        return self

    def _stacked(self, problem: Problem, space: Space) -> Problem:
        """The problem, once read. A solver that keeps nothing by groups may merge those."""
        return problem

    def _iteration(self, form: Form) -> Iteration:
        self._require_affine(form)
        if not isinstance(form, Splitting):
            raise TypeError(
                f"solver is {type(self).__name__}, but only Accelerated, Exact and Linearized take "
                "blocks with local, terms, limit or indices"
            )
        return Generic(form, self)

    def _require_affine(self, form: Form) -> None:
        if not form.is_affine:
            raise TypeError(
                f"solver is {type(self).__name__}, which needs linear constraints, but the map of "
                "a term is not a linear function of x: use the default solver"
            )

    def _remedy(self, status: Status) -> str:
        """What its own settings can do about that status."""
        return ""


class BuiltIn(Solver):
    """A solver that hands `init` and `step` to the algorithm that it chooses for the problem."""

    def _iteration(self, form: Form) -> Algorithm:
        raise NotImplementedError

    def _algorithm(self, problem: FlatProblem) -> Algorithm:
        if problem._solver is not self:  # the loop would not renew its factorisations
            name = type(self).__name__
            raise TypeError(f"another solver cannot call {name}: subclass it, and call super()")
        return self._iteration(problem._form)

    def init(self, problem: FlatProblem, x: Array) -> PyTree:
        return self._algorithm(problem).start(x)

    def step(self, problem: FlatProblem, iterate: PyTree, active: Active) -> PyTree:
        return self._algorithm(problem).advance(iterate, active if active.round else None)


def checked_schedule(schedule: Schedule | None) -> Schedule | None:
    """A solver's `schedule`, which need only have the attributes of a `Schedule`."""
    complete = all(hasattr(schedule, name) for name in ("random", "init", "draw", "longest_wait"))
    if schedule is not None and not complete:
        raise TypeError(f"schedule must be a jadmm.schedules.Schedule, got {describe(schedule)}")
    return schedule


def checked_init(solver: Solver, problem: FlatProblem, x: Array) -> PyTree:
    iterate, where = solver.init(problem, x), f"{type(solver).__name__}.init"
    for name, shape in problem._form.shapes(x).items():
        if not isinstance(value := getattr(iterate, name, None), jax.Array):
            raise TypeError(
                f"{where} must return a pytree whose {name} is an array, got {describe(value)}"
            )
        hold_to(chex.assert_shape, value, shape, f"{where} must give {name} the shape {shape}")
        hold_to(chex.assert_type, value, x.dtype, f"{where} must give {name} the dtype {x.dtype}")
    if jax.tree_util.all_leaves([iterate]):
        raise TypeError(f"{where} must return a pytree, such as a NamedTuple")
    return jax.tree.map(_strongly_typed, iterate)


def checked_step(solver: Solver, problem: FlatProblem, iterate: PyTree, active: Active) -> PyTree:
    new = jax.tree.map(_strongly_typed, solver.step(problem, iterate, active))
    rule = f"{type(solver).__name__}.step must keep the iterate's structure, shapes and dtypes"
    hold_to(chex.assert_trees_all_equal_shapes_and_dtypes, iterate, new, rule)
    return new


def _strongly_typed(leaf: ArrayLike) -> Array:
    """A weak type would make a state that has been stepped compile apart from a new one."""
    return jnp.asarray(leaf, jnp.result_type(leaf))


def hold_to(assertion: Function, actual: PyTree, expected: object, rule: str) -> None:
    try:
        assertion(actual, expected)
    except (AssertionError, ValueError) as error:
        raise ValueError(f"{rule}. {error}") from None
