"""What every iteration on a two-block problem finds, and what the loop asks of it."""

from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.scaling import Scaling

M = TypeVar("M")


class Point(NamedTuple):
    x: Array
    image: Array  # Cx + b
    z: Array
    y: Array
    error: Array  # the larger of the primal and the dual residual, each relative and in norm
    size: Array  # of x, in its units


class Outlook(NamedTuple):
    """A method's memory, as far as the loop looks at it. What it does not use is never computed."""

    point: Point
    rho: Array
    penalties: Array  # for each row
    ray: Array  # where y is heading
    products: Array  # with K, so far
    is_newton: Array
    is_spent: Array  # it can do no more
    doubt: Array  # an error that the verdict may not see, and that must be within tol too


class Method(Protocol[M]):
    """M is its memory: a NamedTuple whose `factor` has all of its matrices."""

    @property
    def problem(self) -> TwoBlock: ...

    @property
    def names(self) -> tuple[str, str]:
        """Before its steps are Newton's, and after."""

    def start(self, x: Array, y: Array, scaling: Scaling) -> M: ...

    def with_room(self, memory: M) -> M:
        """With a `factor` again, in place of None."""

    def needs_review(self, memory: M) -> Array: ...

    def reviewed(self, memory: M) -> M:
        """After the work that is too expensive for each step."""

    def advance(self, memory: M) -> M: ...

    def outlook(self, memory: M) -> Outlook: ...

    def legacy(self, memory: M) -> tuple[Array, Array]:
        """The x and y from which the next stage starts."""
