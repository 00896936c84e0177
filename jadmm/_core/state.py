"""The state of a run."""

from typing import Any, NamedTuple

from jax import Array

from jadmm._core.method import Space
from jadmm._numerics.node import Node, PyTree


class Clock(NamedTuple):
    """What a partial schedule carries between iterations."""

    state: PyTree
    key: Array | None
    waiting: Array  # x₀ and the blocks that have had no turn in this round
    rounds: Array


class State(Node):
    """The variables of a run, with the paper's meaning and signs. `solve` resumes from one.

    Attributes:
        iteration: how many iterations led here.
    """

    def __init__(
        self, space: Space, iterate: Any, clock: Clock | None, origin: Array, iteration: Array
    ) -> None:
        self._space, self._iterate, self._clock = space, iterate, clock
        self._origin, self.iteration = origin, iteration

    @property
    def x0(self) -> PyTree:
        """Consensus: the common variable. Sharing: the copy of ΣAₖxₖ. Constrained: q."""
        return self._space.show("x0", self._iterate)

    @property
    def xs(self) -> PyTree:
        """The blocks' variables, stacked along a leading axis or in a list."""
        return self._space.show("xs", self._iterate)

    @property
    def y(self) -> PyTree:
        """The unscaled multipliers: one per block for consensus, and otherwise one in all."""
        return self._space.show("y", self._iterate)
