"""What the paper's iterations share: when to review the constants, and when to check."""

from abc import abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._inputs.node import Function
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._problems.rows_form import RowsForm
from jadmm._results.certificate import Certificate
from jadmm._results.status import Status, first_of
from jadmm._solvers.iteration import CHECK_INTERVAL, PARTIAL_CHECK_INTERVAL, Algorithm
from jadmm.schedules import Schedule

if TYPE_CHECKING:  # importing it takes a while
    import optax

_FIRST_REVIEW = 4  # as a power of two


class Settings(NamedTuple):
    """Those of `Exact`, or of `Linearized`, which lacks the last three."""

    exact: bool
    rho: ArrayLike | None
    lipschitz: ArrayLike | None
    schedule: Schedule | None
    sequential: bool
    weak_convexity: ArrayLike | None = None
    inner: "optax.GradientTransformation | Function | None" = None
    inner_steps: int | None = None


class Upkeep(NamedTuple):
    next_review: Array
    inner_failed: Array

    @staticmethod
    def new() -> "Upkeep":
        return Upkeep(jnp.int32(0), jnp.zeros((), bool))

    def reviewed(self, iteration: Array, again: bool, first: int = _FIRST_REVIEW) -> "Upkeep":
        """Reviews come at powers of two, and stop at 2³⁰, after which L can only rise."""
        power = jnp.int32(1) << jnp.maximum(32 - lax.clz(iteration), first)
        never = jnp.iinfo(jnp.int32).max
        return self._replace(next_review=jnp.where(again & (power > 0), power, never))

    def resumed(self) -> "Upkeep":
        """Ask for a refresh, remembering in the sign when the next review is due."""
        return Upkeep(-jnp.abs(self.next_review), jnp.zeros((), bool))

    def failure(self, size: Array) -> Array:
        return first_of(
            (self.inner_failed, Status.INNER_FAILED), (~jnp.isfinite(size), Status.NON_FINITE)
        )


class Upkept(Protocol):
    """A NamedTuple with an `upkeep`."""

    @property
    def upkeep(self) -> Upkeep: ...

    def _replace(self, *, upkeep: Upkeep) -> Self: ...


K = TypeVar("K", bound=Upkept)


class PaperAlgorithm(Algorithm[K]):
    def __init__(self, solver: Settings, count: int) -> None:
        schedule = solver.schedule
        self.chunk = CHECK_INTERVAL if schedule is None else PARTIAL_CHECK_INTERVAL
        wait = 1 if schedule is None else schedule.longest_wait(count)
        self.random = schedule is not None and bool(schedule.random)
        self.regular = wait is not None  # every block is known to be active again and again
        self.period = count if wait is None else wait
        self.inner_steps = solver.inner_steps

    def resume(self, iterate: K) -> K:
        return iterate._replace(upkeep=iterate.upkeep.resumed())

    def needs_refresh(self, iterate: K, iteration: Array) -> Array:
        return iteration >= iterate.upkeep.next_review

    def is_review_due(self, iterate: K, iteration: Array) -> Array:
        return iteration >= jnp.abs(iterate.upkeep.next_review)

    def wants_check(self, iterate: K, iteration: Array, target: Target) -> Array:
        return super().wants_check(iterate, iteration, target) | iterate.upkeep.inner_failed

    @abstractmethod
    def theorem(self, iterate: K) -> Certificate:
        """The paper's result for this iteration, and its conditions."""

    def certificate(self, iterate: K) -> Certificate:
        if self.inner_steps is None:
            return self.theorem(iterate)
        remark = "The theorems need subproblems that are solved, and inner_steps cuts them short."
        return Certificate(None, {}, False, remark)


def with_prices(report: Report, form: RowsForm, multiplier: Array) -> Report:
    """For blocks with terms, whose z no iterate keeps."""
    steps = jnp.full_like(multiplier, report.step)
    split = form.problem.prox(form.image(report.x) - steps * multiplier, steps)
    return report._replace(
        multiplier=multiplier, split=split, penalties=1 / steps, settled=jnp.ones((), bool)
    )
