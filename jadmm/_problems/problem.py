"""What all kinds of problem have in common."""

from abc import abstractmethod
from typing import Generic, Self, TypeVar

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jadmm._blocks.mapper import Execution, Stack, moved
from jadmm._inputs import modes
from jadmm._inputs.layout import integer_leaves, working_dtype
from jadmm._inputs.node import Node, PyTree, freeze, thaw
from jadmm._inputs.tracing.compiled import compiled
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.form import Form
from jadmm._problems.residual import PRECISION
from jadmm._results.state import Space

S = TypeVar("S", bound=Space)


class Problem(Node, Generic[S]):
    _stacks: tuple[Stack, ...]

    def objective(self, x: PyTree) -> Array:
        """The function being minimised, at x. Outside the regulariser's set it is inf."""
        with modes.relaxed() as promotion, modes.precision("highest"):
            point = self._point(x)
            read = Reader(working_dtype(point), promotion)
            space = self._space(point, read)
            problem = read.typed(freeze(self._read(read, space)))
            value = _objective(*moved((problem, space, point), None))
        return modes.handed_back(value)

    def _frozen_variable(self, point: PyTree, read: Reader) -> str | None:
        """The name of an integer of the start that may be meant as a variable, if there is one.

        That is one which the user's functions need, and would take as a float too. So it is no
        size or index.
        """

        def is_readable(point: PyTree) -> bool:
            try:
                self._read(read, self._space(point, read))
            except Exception:  # the user's functions may refuse it in any way
                return False
            return True

        for name, as_float, without in integer_leaves(point):
            if is_readable(as_float) and not is_readable(without):
                return name
        return None

    @abstractmethod
    def _point(self, start: PyTree) -> PyTree: ...

    @abstractmethod
    def _space(self, point: PyTree, read: Reader | None = None) -> S:
        """It runs at each call, outside `jax.jit`, so it must look at shapes only.

        `read` is None for a problem that has been read.
        """

    @abstractmethod
    def _read(self, read: Reader, space: S) -> Self:
        """A copy in which all of the user's code has gone through `read`, taking `args` along.

        `_space` and `_form` are then called on that copy.
        """

    def _resumed(self, space: S) -> S:
        """The space of an earlier state, with whatever it holds of the problem made current."""
        return space

    def _with_like_blocks_stacked(self, space: S) -> Self:
        """After `_read`, for a solver that keeps nothing group by group."""
        return self

    def _default_tol(self, dtype: np.dtype) -> float:
        return PRECISION[dtype].tol

    def _order(self, space: S) -> int:
        """That of a matrix as large as those of `metric="dense"`."""
        return space.size

    def _count(self, space: S) -> int:
        return sum(stack.count for stack in self._stacks)

    @abstractmethod
    def _form(self, space: S, execution: Execution) -> Form: ...

    def _thawed(self) -> Self:
        """The blocks' data stays frozen, since it has still to cross `jax.vmap`."""
        return thaw(self._replace(_stacks=()))._replace(_stacks=self._stacks)

    def _placed(self, mesh: Mesh) -> Self:
        return self._replace(_stacks=tuple(stack.place(mesh) for stack in self._stacks))

    def _block_name(self, index: int, count: int) -> str:
        return f"block {index}"


@compiled
def _objective(problem: Problem, space: Space, point: PyTree) -> Array:
    return problem._thawed()._form(space, Execution()).objective(space.pack(point))
