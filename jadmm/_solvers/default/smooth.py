"""The proximal quasi-Newton method as an iteration of the loop, in any problem family.

In ADMM's terms, every block's variable moves to one trial point and the multipliers stay at minus
the gradients there. The augmented Lagrangian is then the objective, and its x₀ step is a proximal
gradient step, here in the metric of `quasi_newton.py`. Where it runs under a partial schedule, one
step takes a round: it is concluded when every block has been at the trial point.
"""

from abc import abstractmethod
from typing import Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import when
from jadmm._linalg.vectors import all_finite, dot, epsilon
from jadmm._problems.form import Form, Report
from jadmm._problems.residual import Evaluation, Target, gradient_mapping, relative
from jadmm._results.certificate import UNCOVERED, Certificate
from jadmm._results.solution import Record
from jadmm._results.status import Status, first_of
from jadmm._solvers.default import handover
from jadmm._solvers.default.quasi_newton import QuasiNewton
from jadmm._solvers.default.search import Search
from jadmm._solvers.iteration import Active, Algorithm, Drift, Progress
from jadmm._solvers.metrics.choice import plan
from jadmm._solvers.metrics.metric import Hessian

# A run with a small gradient ends once its step is below this many tol of x, or has not helped this
# often. Both were chosen on the random sweep.
_SMALL_STEP, _FRUITLESS_STEPS = 100, 2
_NEWTON = "proximal Newton method"


class Searching(Protocol):
    """A NamedTuple with a `search`."""

    @property
    def search(self) -> Search: ...

    def _replace(self, *, search: Search) -> Self: ...


S = TypeVar("S", bound=Searching)


class SearchAlgorithm(Algorithm[S]):
    """When a search is over, and what it reports."""

    chunk = 8  # the usual life of a metric
    may_hand_over = False
    kind = "proximal quasi-Newton method"

    def __init__(self, form: Form, metric: str) -> None:
        self.form = form
        self.h, self.unrolled = form.regularizer, form.execution.unrolled
        self.method = QuasiNewton(self.h, plan(metric, form, self.may_hand_over), self.unrolled)
        self.name = f"{self.kind} ({self.method.plan.name})"

    def is_ready(self, iterate: S, target: Target) -> Array:
        """Whether a check may succeed, going by norms."""
        search = iterate.search
        # A small gradient can hide a long way to go along a flat direction; the step shows it.
        short = search.last_step <= (_SMALL_STEP * target.tol) ** 2
        arrived = short | (search.stagnation.idle > _FRUITLESS_STEPS) | (search.distance == 0)
        vanished = search.length < target.tol * epsilon(search.x) ** 0.5 * target.reach
        return ((search.distance <= target.tol * search.scale) & arrived) | vanished

    def progress(self, iterate: S) -> Progress:
        return Progress(iterate.search.stagnation, self.method.plan.patience)

    def extent(self, iterate: S) -> Array:
        return iterate.search.length

    def is_broken(self, iterate: S) -> Array:
        return ~all_finite(iterate.search.objective, iterate.search.evaluation.terms)

    def is_over(self, iterate: S, target: Target) -> Array:
        return self.is_ready(iterate, target) & (target.tol > 0) | self.is_broken(iterate)

    def wants_check(self, iterate: S, iteration: Array, target: Target) -> Array:
        return self.is_over(iterate, target)

    def report(self, iterate: S, target: Target) -> Report:
        search = iterate.search
        return Report(
            x=search.x,
            multiplier=None,
            step=search.steps(self.h),
            settled=jnp.ones((), bool),
            size=jnp.zeros_like(search.step),
            failure=first_of((self.is_broken(iterate), Status.NON_FINITE)),
            residual=relative(search.distance, search.scale),
            rho=1 / search.step,
            lipschitz=1 / search.step,
        )

    def record(self, iterate: S) -> Record:
        search = iterate.search
        one = jnp.ones_like(search.step)
        mapping = gradient_mapping(search.x, search.evaluation.gradient, self.h, one)
        return Record(search.objective, search.objective, 0 * one, dot(mapping, mapping))

    def certificate(self, iterate: S) -> Certificate:
        return Certificate(None, {} if self.h.convex else {"h is convex": False}, True, UNCOVERED)


class SmoothAlgorithm(SearchAlgorithm[S]):
    """Every step is one of the search."""

    def __init__(self, form: Form, metric: str, partial: bool = False) -> None:
        self.partial, self.may_hand_over = partial, not partial
        super().__init__(form, metric)
        chosen = self.method.plan
        self.stages = 1 if chosen.handover is None and not form.execution.stage else 2
        if chosen.lifetimes is not None:  # the rest of a chunk idles once the metric is stale
            self.chunk = min(self.chunk, chosen.lifetimes.usual)
        if chosen.assembled and self.may_hand_over:
            self.name = _NEWTON

    @property
    def names(self) -> tuple[str, ...]:
        return self.name, _NEWTON

    def ran(self, iterate: S) -> Array | int:
        return self.stage_due(iterate) * (iterate.search.stagnation.seen > 0)

    @abstractmethod
    def evaluate(self, iterate: S) -> Evaluation:
        """The smooth part at the accepted point, afresh."""

    @abstractmethod
    def hessian(self, iterate: S) -> Hessian: ...

    @abstractmethod
    def visit(self, iterate: S, blocks: Array | None) -> S:
        """These blocks, or all, move to the trial point."""

    @abstractmethod
    def conclude(self, iterate: S, before: S) -> S:
        """Every block has been there: accept or reject the trial point."""

    def advance(self, iterate: S, active: Active | None) -> S:
        def propose(iterate: S) -> S:
            return iterate._replace(search=self.method.propose(iterate.search))

        if active is None or active.round is None:
            return self.conclude(self.visit(propose(iterate), None), iterate)
        first, opens, closes = active.round
        iterate = self.visit(when(opens, propose, iterate, self.unrolled), first)
        return when(closes, lambda it: self.conclude(it, it), iterate, self.unrolled)

    def drift(self, iterate: S) -> Drift:
        return self.method.drift(iterate.search, self.evaluate(iterate))

    def needs_refresh(self, iterate: S, iteration: Array) -> Array:
        return self.method.needs_rebuild(iterate.search)

    def refresh(self, iterate: S, iteration: Array) -> S:
        return iterate._replace(search=self.method.rebuild(iterate.search, self.hessian(iterate)))

    def stage_due(self, iterate: S) -> Array | int:
        return 0 if iterate.search.dear is None else iterate.search.dear.astype(jnp.int32)

    def entered(self, iterate: S) -> S:
        return iterate._replace(search=handover.entered(iterate.search))

    def left(self, iterate: S) -> S:
        return iterate._replace(search=handover.left(iterate.search, self.h))

    def may_pause(self, iterate: S) -> Array:
        return self.method.is_stale(iterate.search) | (not self.form.execution.stage)
