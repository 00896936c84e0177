"""What the loop is told about an iteration that is built on the search of `search.py`."""

from typing import Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import dot, epsilon
from jadmm._problems.form import Form, Report
from jadmm._problems.residual import AIM, Target, gradient_mapping, relative
from jadmm._results.certificate import UNCOVERED, Certificate
from jadmm._results.solution import Record
from jadmm._results.status import Status, first_of
from jadmm._solvers.default.search import ProximalNewton, Search
from jadmm._solvers.iteration import Algorithm, Progress
from jadmm._solvers.metrics.choice import plan
from jadmm._solvers.metrics.metric import safe_metric

# A run with a small gradient ends once its step is below this many tol of x, or has not helped this
# often. Both were chosen on the random sweep.
_SMALL_STEP, _FRUITLESS_STEPS = 100, 2
_ROUNDED = 0.85  # the power of ε below which a Newton step is rounding: 11 last places in float32


class Searching(Protocol):
    @property
    def search(self) -> Search: ...


S = TypeVar("S", bound=Searching)


class SearchAlgorithm(Algorithm[S]):
    """When a search is over, and what it reports."""

    kind = "proximal quasi-Newton method"

    def __init__(self, form: Form, metric: str, scheduled: bool = True) -> None:
        self.form, self.h, self.unrolled = form, form.regularizer, form.execution.unrolled
        self.plan = plan(metric, form, scheduled)
        self.method = ProximalNewton(self.h, self.plan, self.unrolled)
        self.chunk = 8 if scheduled else 16  # under vmap, the members' checks wait for its end
        self.name = f"{self.kind} ({self.plan.name})"

    def is_ready(self, iterate: S, target: Target) -> Array:
        """Whether a check may succeed, going by norms."""
        point, idle = iterate.search.point, iterate.search.stagnation.idle
        # A small gradient can hide a long way to go along a flat direction; the step shows it.
        # Newton's method soon reaches the rounding of x, so that an offset in x buys nothing.
        if self.plan.is_newton:
            near = jnp.maximum(target.tol ** (2 * AIM), epsilon(point.x) ** (2 * _ROUNDED))
        else:
            near = (_SMALL_STEP * target.tol) ** 2
        fruitless = idle > _FRUITLESS_STEPS
        if self.plan.is_newton:  # steps that are all rounding are soon rejected
            fruitless &= (iterate.search.streak < 0) | (
                point.distance <= target.tol * point.evaluation.terms
            )
        arrived = (point.way <= near) | fruitless | (point.distance == 0)
        vanished = point.length < target.tol * epsilon(point.x) ** 0.5 * target.reach
        return ((point.distance <= target.tol * point.scale) & arrived) | vanished

    def is_broken(self, iterate: S) -> Array:
        point = iterate.search.point
        return ~jnp.isfinite(point.objective + point.evaluation.terms)

    def wants_check(self, iterate: S, iteration: Array, target: Target) -> Array:
        return self.is_ready(iterate, target) & (target.tol > 0) | self.is_broken(iterate)

    def progress(self, iterate: S) -> Progress:
        return Progress(iterate.search.stagnation, self.plan.patience)

    def extent(self, iterate: S) -> Array:
        return iterate.search.point.length

    def report(self, iterate: S, target: Target) -> Report:
        point, bound = iterate.search.point, iterate.search.metric.bound
        largest = bound.max()
        return Report(
            x=point.x,
            multiplier=None,
            step=1 / safe_metric(self.h, bound),
            settled=jnp.ones((), bool),
            size=jnp.zeros_like(largest),
            failure=first_of((self.is_broken(iterate), Status.NON_FINITE)),
            residual=relative(point.distance, point.scale),
            rho=largest,
            lipschitz=largest,
            stops_at_tol=False,
        )

    def record(self, iterate: S) -> Record:
        point = iterate.search.point
        one = jnp.ones_like(point.length)
        mapping = gradient_mapping(point.x, point.evaluation.gradient, self.h, one)
        return Record(point.objective, point.objective, 0 * one, dot(mapping, mapping))

    def certificate(self, iterate: S) -> Certificate:
        return Certificate(None, {} if self.h.convex else {"h is convex": False}, True, UNCOVERED)
