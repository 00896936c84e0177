"""How the two Newton-type methods for rows end, by a rule in which no offset has a say.

A residual relative to Cx and y is small for any answer once x has an offset, or the costs share a
constant. So a method goes on until only rounding is left, which takes it a step or two. If it stops
gaining before that, its errors must be small beside sizes that no offset changes.

On a ray, such a method runs off before it is feasible. A ray shows nothing unless some point is
feasible, so once the driver has verified one, the method starts again without the objective.
"""

from abc import abstractmethod
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import select
from jadmm._problems.form import Report
from jadmm._problems.residual import AIM, Target
from jadmm._problems.row_residual import TOL
from jadmm._results.status import Status
from jadmm._solvers.default.rows.algorithm import Iterate, RowsAlgorithm, Scaled

# A method has stopped gaining once, with its doubt below tol, so many steps leave that share.
_GAIN, _TRIES = 0.1, 4  # chosen on the disguises; a degenerate programme leaves 0.4


class Accuracy(NamedTuple):
    """That of the best recent candidate."""

    errors: Array  # beyond rounding, and in absolute terms
    doubt: Array  # the largest of those, relative to what no offset changes
    tries: Array  # steps since it last gained

    @staticmethod
    def unknown(like: Array, parts: int) -> "Accuracy":
        one = jnp.ones_like(like)
        return Accuracy(jnp.full(parts, jnp.inf, like.dtype), one, jnp.int32(_TRIES))

    def is_final(self, tol: Array | float) -> Array:
        return (self.doubt <= tol**AIM) | ((self.doubt <= tol) & (self.tries >= _TRIES))

    def after(
        self, errors: Array, scales: Array, counts: Array | int = 1
    ) -> tuple["Accuracy", Array]:
        """With one more candidate; and whether to take that. The `scales` are free of offsets.

        A step from near the answer may be all rounding, so a worse candidate is passed over until
        the better one has been offered. A step that gains too little `counts` as a try.
        """
        old, new = (self.errors / scales).max(), (errors / scales).max()
        tol = TOL[old.dtype]
        kept = (old <= tol) & (old < new) & ~self.is_final(tol)
        errors, doubt = choose(kept, (self.errors, old), (errors, new))
        tries = select((new < _GAIN * old) | (doubt > tol), 0, self.tries + counts)
        return Accuracy(errors, doubt, tries), ~kept


class Judged(Scaled, Protocol):
    @property
    def accuracy(self) -> Accuracy: ...

    @property
    def has_ray(self) -> Array:
        """Whether the objective is known to fall without end, and so is ignored."""


M = TypeVar("M", bound=Judged)


class SecondOrder(RowsAlgorithm[M]):
    seeks_feasibility = True

    @abstractmethod
    def without_objective(self, memory: M, x: Array) -> M:
        """The memory of a new start at x, with `has_ray`."""

    def toward_feasibility(self, iterate: Iterate[M], x: Array) -> tuple[Iterate[M], Array]:
        memory = self.without_objective(iterate.memory, self.view.variable(x))
        return iterate._replace(memory=memory), ~iterate.memory.has_ray

    def is_ready(self, iterate: Iterate[M], tol: Array) -> Array:
        return iterate.memory.accuracy.is_final(tol)

    def for_check(self, iterate: Iterate[M], target: Target) -> Report:
        report, doubt = super().for_check(iterate, target), iterate.memory.accuracy.doubt
        ends = iterate.memory.has_ray & (doubt <= target.tol)
        return report._replace(
            least_residual=select(iterate.age > 0, doubt, 0),
            failure=select(ends, jnp.int32(Status.DIVERGED), report.failure),
        )
