"""One solver on one problem, as the loop sees it.

`Solver.init` and `Solver.step` make the iterates. An `Iteration` tells the loop the rest: when to
do expensive work, when to check, and what to report. A user's solver gets `generic.py`.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.stagnation import Stagnation

It = TypeVar("It")  # an iterate

# Iterations between checks. A check evaluates every block, so a partial schedule gets fewer.
CHECK_INTERVAL, PARTIAL_CHECK_INTERVAL = 10, 40
_UNHURRIED = 10  # with tol = 0 a check can only notice a breakdown, so it is this much rarer


class Round(NamedTuple):
    """A round ends once x₀ and every block have been active."""

    first: Array  # the blocks that are active for the first time in it
    opens: Array
    closes: Array


class Active(NamedTuple):
    """Who works in one iteration."""

    x0: Array
    blocks: Array
    round: Round | None = None  # None without a schedule, when everyone does


class Progress(NamedTuple):
    """An iteration's own record, for the driver's test of stagnation."""

    stagnation: Stagnation
    patience: Array | int

    def is_over(self, excused: Array | int) -> Array:
        return self.stagnation.expired(self.patience + excused)


class Drift(NamedTuple):
    """How far what an iterate keeps of its problem is from the present one's."""

    change: Array
    rounding: Array


class Iteration(ABC, Generic[It]):
    name: str  # the usual one
    chunk = CHECK_INTERVAL  # the most iterations between two pauses of the loop
    keeps_best = False  # a run that fails returns its best checked point, and not its last
    seeks_feasibility = False  # it has `toward_feasibility`; the others become feasible on a ray
    stages = 1  # that may run in turn; this one is the form's `execution.stage`

    @property
    def names(self) -> tuple[str, ...]:
        """For `Solution.algorithm`: those of all the methods that a run may reach."""
        return (self.name,)

    def ran(self, iterate: It) -> Array | int:
        """Which of them took the last step."""
        return 0

    def drift(self, iterate: It) -> Drift | None:
        """None if the iterate suits any problem, once it is resumed."""
        return None

    def resume(self, iterate: It) -> It:
        """Go on, renewing whatever `drift` does not vouch for."""
        return iterate

    def restarted(self, iterate: It, x: Array, warm: Array) -> It | None:
        """A start at x that keeps the multiplier, if `warm`. None if a plain start does as well."""
        return None

    def progress(self, iterate: It) -> Progress | None:
        """None if it shows only from check to check."""
        return None

    def extent(self, iterate: It) -> Array | None:
        """About the size of x, if that is at hand. A check is due when it has grown."""
        return None

    def toward_feasibility(self, iterate: It, x: Array) -> tuple[It, Array]:
        """Start again at x without the objective, and report DIVERGED at a feasible point.

        Also whether it had not done so already.
        """
        raise NotImplementedError

    def needs_refresh(self, iterate: It, iteration: Array) -> Array | bool:
        return False

    def refresh(self, iterate: It, iteration: Array) -> It:
        """Curvature estimates and factorisations: whatever is too expensive for each iteration."""
        return iterate

    def wants_check(self, iterate: It, iteration: Array, target: Target) -> Array:
        interval = jnp.where(target.tol > 0, self.chunk, _UNHURRIED * self.chunk)
        return (iteration % interval == 0) | (iteration == self.chunk)

    def before_check(self, iterate: It, iteration: Array, target: Target) -> It:
        """Bring up to date whatever `report` reads and the steps leave behind."""
        return iterate

    def stage_due(self, iterate: It) -> Array | int:
        """The stage that takes the next step."""
        return 0

    def entered(self, iterate: It) -> It:
        """Called before a run of steps. It may add matrices that a `State` should not hold."""
        return iterate

    def left(self, iterate: It) -> It:
        """Called after those steps, to remove what `entered` added."""
        return iterate

    @abstractmethod
    def report(self, iterate: It, target: Target) -> Report: ...

    def for_check(self, iterate: It, target: Target) -> Report:
        """The report, with the method's own judgement of it, which only a check reads."""
        return self.report(iterate, target)

    @abstractmethod
    def record(self, iterate: It) -> Record: ...

    @abstractmethod
    def certificate(self, iterate: It) -> Certificate: ...


class Algorithm(Iteration[It]):
    """One of jadmm's own, which also makes its iterates. They have flat x, x0, xs and y."""

    @abstractmethod
    def start(self, x: Array) -> It: ...

    @abstractmethod
    def advance(self, iterate: It, active: Active | None) -> It:
        """One iteration; None means that everyone is active."""
