"""What the three kinds of problem have in common."""

from abc import abstractmethod
from typing import Any, Self

import jax
from jax import Array
from jax.sharding import Mesh

from jadmm._core.method import Form, Method, Space
from jadmm._numerics.blocks import Execution, Stack
from jadmm._numerics.node import Node, PyTree, freeze, thaw


class Problem(Node):
    _stacks: tuple[Stack, ...]

    def objective(self, x: PyTree) -> Array:
        """The function being minimised, at x. Outside the regulariser's set it is inf."""
        return _objective(freeze(self), self._point(x))

    @abstractmethod
    def _point(self, start: PyTree) -> PyTree: ...

    @abstractmethod
    def _space(self, point: PyTree) -> Space: ...

    @abstractmethod
    def _form(self, space: Any, execution: Execution) -> Form: ...

    @abstractmethod
    def _method(self, form: Any, solver: Any) -> Method: ...

    def _thawed(self) -> Self:
        """The blocks' data stays frozen, since it has still to cross `jax.vmap`."""
        return thaw(self._replace(_stacks=()))._replace(_stacks=self._stacks)

    def _placed(self, mesh: Mesh) -> Self:
        return self._replace(_stacks=tuple(stack.place(mesh) for stack in self._stacks))

    def _block_name(self, index: int) -> str:
        return f"block {index}"


@jax.jit
def _objective(problem: Problem, point: PyTree) -> Array:
    space = problem._space(point)
    with jax.default_matmul_precision("highest"):
        return problem._thawed()._form(space, Execution()).objective(space.pack(point))
