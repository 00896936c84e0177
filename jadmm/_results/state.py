"""The state of a run."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.node import Node, PyTree
from jadmm._results import naming

VARIABLES = ("x", "x0", "xs", "y")  # what every iterate of jadmm's shows, flat


class Variables(Protocol):
    """What every iterate has, flat."""

    @property
    def x0(self) -> Array: ...

    @property
    def xs(self) -> Array: ...

    @property
    def y(self) -> Array: ...


def variable(iterate: Variables, name: str) -> Array:
    return iterate.x0 if name == "x0" else iterate.xs if name == "xs" else iterate.y


def shown(iterate: PyTree) -> dict[str, Array]:
    """The `VARIABLES` of an iterate of jadmm's."""
    return {"x": iterate.x, "x0": iterate.x0, "xs": iterate.xs, "y": iterate.y}


class Space(Protocol):
    """A pytree that translates between the user's variables and flat arrays."""

    @property
    def answer(self) -> str:
        """Which of "x0" and "xs" is the candidate answer."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def size(self) -> int: ...

    def pack(self, point: PyTree) -> Array: ...

    def frozen(self, x: Array) -> PyTree: ...

    def show(self, name: str, iterate: Variables) -> PyTree:
        """The iterate's "x0", "xs" or "y", shaped for the user."""

    def prices(self, iterate: Variables) -> list[PyTree]: ...


class Clock(NamedTuple):
    """What a partial schedule carries between iterations."""

    state: PyTree
    key: Array | None
    waiting: Array  # x₀ and the blocks that have not been active in this round
    rounds: Array


class Kept(NamedTuple):
    """Stands in for an iterate that was restored without its memory, until that is rebuilt."""

    x: Array
    x0: Array
    xs: Array
    y: Array
    others: dict[str, Array]  # whatever else the iterate documents

    @staticmethod
    def of(iterate: PyTree) -> "Kept":
        named = naming.named(iterate, naming.documented)
        others = {name: array for name, array in named.items() if name not in VARIABLES}
        return Kept(iterate.x, iterate.x0, iterate.xs, iterate.y, others)

    def _documented(self) -> dict[str, PyTree]:
        return self.others | shown(self)


class State(Node):
    """The variables of a run, with the paper's meaning and signs. `solve` resumes from one.

    Attributes:
        iteration: how many iterations led here.
    """

    def __init__(self, space: Space, iterate: PyTree, clock: Clock | None, origin: Array) -> None:
        self._space, self._iterate, self._clock = space, iterate, clock
        self._origin = origin  # the flat start of the run
        self._failed: Array = jnp.zeros((), bool)  # whether its last solve did
        self.iteration: Array = jnp.int32(0)

    @property
    def _x(self) -> Array:
        """The flat candidate answer."""
        ours = naming.is_documented(self._iterate)
        return self._iterate.x if ours else variable(self._iterate, self._space.answer)

    @property
    def x0(self) -> PyTree:
        """Consensus: the common x. Sharing: a copy of ΣAₖxₖ. Constrained: q. Composite: the z."""
        return self._space.show("x0", self._iterate)

    @property
    def xs(self) -> PyTree:
        """The blocks' variables, stacked along a leading axis or in a list. Composite: x.

        With `local`, a pair of the blocks' copies of x and of u.
        """
        return self._space.show("xs", self._iterate)

    @property
    def y(self) -> PyTree:
        """The unscaled multipliers: one per block for consensus, one per term, or one in all."""
        return self._space.show("y", self._iterate)

    @property
    def prices(self) -> list[PyTree]:
        """A subgradient of g for each term, stacked like the blocks; and last, that of the limit.

        It is positive where an upper bound binds, and is what a unit more of that would save.
        """
        return self._space.prices(self._iterate)
