"""What the paper's iterations share: certified penalties, and when to review and check."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._core.settings import Exact, Linearized
from jadmm._core.stationarity import Target
from jadmm._core.status import Status, first_of

MARGIN = 1.05


def exact_penalty(lipschitz: Array, concavity: Array) -> Array:
    """The smallest ρ with ρ(ρ − μ) ≥ 2L²: 2L at μ = L, and √2·L at μ = 0."""
    return (concavity + jnp.hypot(concavity, 8**0.5 * lipschitz)) / 2


def linearized_ratio(period: Array) -> Array:
    """The smallest ρ/L of Assumption B: the top root of r³ − 7r² − 4r − 16 or r³ − 16T²r − 64T²."""
    first_root = 7.778657523079348
    # From the right of the root Newton's method falls to it, to rounding within these steps.
    r = 4 * period + 2
    for _ in range(4):
        r -= (r**3 - 16 * period**2 * (r + 4)) / (3 * r**2 - 16 * period**2)
    return lax.stop_gradient(jnp.maximum(r, first_root))


class Upkeep(NamedTuple):
    next_review: Array
    inner_failed: Array

    @staticmethod
    def new() -> "Upkeep":
        return Upkeep(jnp.int32(0), jnp.zeros((), bool))

    def reviewed(self, iteration: Array, again: bool) -> "Upkeep":
        """Reviews come at powers of two, and stop at 2³⁰, after which L can only rise."""
        power = jnp.int32(1) << jnp.maximum(32 - lax.clz(iteration), 4)
        never = jnp.iinfo(jnp.int32).max
        return self._replace(next_review=jnp.where(again & (power > 0), power, never))

    def resumed(self) -> "Upkeep":
        """Ask for a refresh, remembering in the sign when the next review is due."""
        return Upkeep(-jnp.abs(self.next_review), jnp.zeros((), bool))

    def failure(self, size: Array) -> Array:
        return first_of(
            (self.inner_failed, Status.INNER_FAILED), (~jnp.isfinite(size), Status.NON_FINITE)
        )


class PaperMethod:
    """An iterate is a NamedTuple with a field `upkeep`."""

    def __init__(self, solver: Exact | Linearized, count: int) -> None:
        schedule = solver.schedule
        # A check evaluates every block, so under a partial schedule it has to be rarer.
        self.chunk = 10 if schedule is None else 40
        wait = 1 if schedule is None else schedule.longest_wait(count)
        self.random = schedule is not None and bool(schedule.random)
        self.regular = wait is not None  # every block is known to keep getting turns
        self.period = count if wait is None else wait

    def resume(self, iterate: Any) -> Any:
        return iterate._replace(upkeep=iterate.upkeep.resumed())

    def needs_refresh(self, iterate: Any, iteration: Array) -> Array:
        return iteration >= iterate.upkeep.next_review

    def is_review_due(self, iterate: Any, iteration: Array) -> Array:
        return iteration >= jnp.abs(iterate.upkeep.next_review)

    def wants_check(self, iterate: Any, iteration: Array, target: Target) -> Array:
        interval = jnp.where(target.tol > 0, self.chunk, 10 * self.chunk)
        return (iteration % interval == 0) | (iteration == self.chunk) | iterate.upkeep.inner_failed

    def audit(self, iterate: Any, iteration: Array, target: Target) -> Any:
        return iterate
