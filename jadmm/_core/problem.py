"""What the three kinds of problem have in common."""

from abc import abstractmethod
from typing import Any

import jax
from jax import Array

from jadmm._core.method import Form, Space
from jadmm._numerics.blocks import Execution
from jadmm._numerics.node import Node, PyTree, freeze, thaw


class ProblemBase(Node):
    def objective(self, x: PyTree) -> Array:
        """The function being minimised, at x. Outside the regulariser's set it is inf."""
        return _objective(freeze(self), self._point(x))

    @abstractmethod
    def _point(self, start: PyTree) -> PyTree: ...

    @abstractmethod
    def _space(self, point: PyTree) -> Space: ...

    @abstractmethod
    def _form(self, space: Any, execution: Execution) -> Form: ...

    def _block_name(self, index: int) -> str:
        return f"block {index}"


@jax.jit
def _objective(problem: ProblemBase, point: PyTree) -> Array:
    space = problem._space(point)
    with jax.default_matmul_precision("highest"):
        return thaw(problem)._form(space, Execution()).objective(space.pack(point))
