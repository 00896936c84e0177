"""The proximal Newton-type method for min F = f + h, with f smooth and perhaps nonconvex.

One step proposes the minimiser x + s of a model with the metric B (see `metrics/`), has the caller
evaluate f there, and accepts it if it gives sufficient decrease,

    F(x + s) ≤ F(x) − σ·min(sᵀBs, |F(x)|).

The second term lets a run leave the slope of a logarithm, which promises far more than it gives.
There is no line search: a rejection makes B larger, and the next trial is a new prox. Near a
solution the change of F is lost in rounding long before the gradient is. If F has risen by no more
than its rounding, the change is therefore taken as the mean of the slopes at both ends times s,
which is exact for a quadratic.

References:
    Scheinberg and Tang, "Practical inexact proximal quasi-Newton method with global complexity
    analysis", Math. Program. 160, 2016, for enlarging B in place of a line search.
    Hager and Zhang, "A new conjugate gradient method with guaranteed descent and an efficient line
    search", SIAM J. Optim. 16(1), 2005, for the test by slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, epsilon, norm, ratio, rounding, select, weighted_square
from jadmm._problems.residual import PRECISION, Evaluation, gradient_mapping
from jadmm._solvers.iteration import Drift
from jadmm._solvers.metrics.choice import Plan
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.inner_admm import first_penalty
from jadmm._solvers.metrics.metric import Hessian, Metric, Model, Outcome, Trial
from jadmm._solvers.stagnation import Stagnation

SUFFICIENT_DECREASE = 1e-4  # σ: Armijo's usual constant (Nocedal and Wright, section 3.1)
# How far cancellation inside the user's loss may exceed the visible rounding. Chosen on the sweep.
_HIDDEN_NOISE = 1e2
_MOST_CANCELLED = 1e-6  # a step is never measured more finely, since the least objective may be 0
_WIDEST_GROWTH = 5  # so a first rejection shortens the step 2 to 10 times, as line searches do
_FRACTION_TO_BOUNDARY = 0.9  # as in interior methods, but for a step that no barrier has shaped
_LONGEST_STREAK = 8  # so that no power of it overflows float32


class Point(NamedTuple):
    """A point at which f and h have been evaluated."""

    x: Array
    evaluation: Evaluation  # of f
    h: Array
    distance: Array  # from stationarity: ‖∇f + ξ‖ for a subgradient ξ of h
    length: Array  # ‖x‖
    response: Array  # ‖diag(B)·x‖, which stands in for the curvature term of the residual
    # The squared distance left to the answer, relative to x, as the last step shows it. It is
    # infinite if `flat_step.py` has found descent from here.
    way: Array

    @property
    def objective(self) -> Array:
        return self.evaluation.value + self.h

    @property
    def magnitude(self) -> Array:
        """The size of the terms of the objective."""
        return self.evaluation.magnitude + jnp.abs(self.h)

    @property
    def scale(self) -> Array:
        """About the norm of the residual's denominators."""
        return self.evaluation.terms + PRECISION[self.x.dtype].delta / 2 * self.response


class Search(NamedTuple):
    """What the method carries from one step to the next."""

    point: Point  # the last that was accepted
    trial: Trial
    metric: Metric
    age: Array  # steps accepted since the metric was built
    lifetime: Array  # the age at which it is rebuilt; 0 before the first build
    streak: Array  # as in `Outcome`
    stagnation: Stagnation
    first_magnitude: Array  # of the objective at the start
    retry: Array | None  # whether `trial` is the next one too; None if it never is


class ProximalNewton(NamedTuple):
    h: Regularizer
    plan: Plan
    unrolled: bool

    @property
    def _may_be_singular(self) -> bool:
        """Whether h may hold a variable on a bound, at which f may have no slope."""
        return self.h.separable and self.h.convex and not self.h.finite

    def start(self, x: Array, evaluation: Evaluation) -> Search:
        zero, count, h = jnp.zeros((), x.dtype), jnp.int32(0), self.h
        length = norm(x)
        guess = curvature_guess(evaluation, length)
        distance = norm(gradient_mapping(x, evaluation.gradient, h, 1 / guess))
        point = Point(x, evaluation, h.value(x), distance, length, zero, zero)
        no = jnp.zeros((), bool)
        newton = no if self.plan.is_newton or self.plan.handover else None
        trial = Trial(x, jnp.zeros_like(x), zero, ~no, first_penalty(h, x), newton)
        metric, stagnation = self.plan.new(x, guess), Stagnation.new(x.dtype)
        retry = no if self._may_be_singular else newton
        return Search(point, trial, metric, count, count, zero, stagnation, point.magnitude, retry)

    def drift(self, search: Search, now: Evaluation, spread: Array | float = 0) -> Drift:
        """`now` is f at the search's point, afresh. `spread` adds to the gradient's terms."""
        x, known, h = search.point[:3]
        changes = norm(now.gradient - known.gradient), now.value - known.value, self.h.value(x) - h
        sizes = now.terms + spread, now.magnitude, jnp.abs(h)
        return Drift(jnp.abs(jnp.stack(changes)), rounding(jnp.stack(sizes)))

    def _is_stuck(self, search: Search, ahead: int = 0) -> Array:
        """Whether it is `ahead` steps before a multiple of half its patience, without progress."""
        half = self.plan.patience // 2
        return lax.rem(search.stagnation.idle + (ahead - 1), jnp.int32(half)) == half - 1

    def needs_rebuild(self, search: Search) -> Array | bool:
        if self.plan.forms_every_hessian:
            return False
        stale = self._is_stuck(search)
        if self.plan.is_newton:  # a rejection condemns a Hessian from an earlier point
            stale |= search.streak < 0
        stale &= search.age > 0
        if self.plan.convexifies:  # the first failed factorisation asks for the convex model
            stale |= ~search.trial.ok & (search.streak == -1)
        return stale if self.plan.lifetimes is None else stale | (search.age >= search.lifetime)

    def _model(self, search: Search) -> Model:
        point, last = search.point, search.trial._replace(ok=jnp.ones((), bool))
        return Model(point.x, point.evaluation.gradient, self.h, last, self.unrolled)

    def _rebuilt(self, search: Search, hessian: Hessian) -> Metric:
        guess = curvature_guess(search.point.evaluation, search.point.length)
        return search.metric.rebuilt(self._model(search), hessian, guess, self._is_stuck(search))

    def rebuild(self, search: Search, hessian: Hessian) -> Search:
        """Lifetimes double, so that the Hessian of a poor start is soon replaced."""
        first, longest = self.plan.lifetimes or (1, 1)
        return search._replace(
            trial=search.trial._replace(ok=jnp.ones((), bool)),
            metric=self._rebuilt(search, hessian),
            age=0 * search.age,
            lifetime=jnp.clip(jnp.maximum(2 * search.age, search.lifetime), first, longest),
        )

    def propose(self, search: Search, hessian: Hessian | None = None) -> Search:
        """With a new trial. The Hessian at x is needed if the plan forms one in every step."""
        metric = search.metric
        if self.plan.forms_every_hessian:
            assert hessian is not None
            metric = self._rebuilt(search, hessian)
        trial = metric.minimise(self._model(search))
        if self.plan.forms_every_hessian:
            assert isinstance(metric, DampedHessian)
            metric = metric._replace(hessian=None)
        if search.retry is not None:
            trial = choose(search.retry, search.trial, trial)
        # A stuck search evaluates x again, in case the problem changed between calls of `step`.
        point = select(self._is_stuck(search, 1), search.point.x, trial.point)
        return search._replace(trial=trial._replace(point=point), metric=metric)

    def conclude(self, search: Search, evaluation: Evaluation) -> tuple[Search, Array]:
        """Take in the evaluation of f at the trial point; also say whether that was accepted."""
        old, trial, diagonal = search.point, search.trial, search.metric.diagonal
        x, gradient = trial.point, old.evaluation.gradient
        s, change, sBs = x - old.x, evaluation.gradient - gradient, jnp.abs(trial.sBs)
        extent = weighted_square(diagonal, x)
        norms = norm(evaluation.gradient + trial.subgradient), norm(x), norm(diagonal * x)
        if isinstance(search.metric, DampedHessian):
            # The next step will shrink as the gradient has, unless μ hides a flat direction of H.
            share = jnp.fmin(norms[0] / old.distance, 1) ** 2 + search.metric.damping
            way = ratio(share * sBs, extent)
        else:  # large weights on collinear columns cancel, and overstate the size of the objective
            least = _MOST_CANCELLED * jnp.minimum(extent, 1)  # to which an offset in x adds nothing
            way = ratio(sBs, jnp.minimum(extent, evaluation.magnitude + least))
        new = Point(x, evaluation, self.h.value(x), *norms, lax.stop_gradient(way))

        # Terms that cancel inside f are about as large as xᵀdiag(B)x, unless x has an offset.
        magnitude = old.magnitude
        hidden = rounding(_HIDDEN_NOISE * magnitude + search.first_magnitude)
        noise = rounding(magnitude + dot(jnp.abs(gradient), jnp.abs(old.x)))
        noise += jnp.minimum(epsilon(x) * extent, hidden)
        slope, by_slopes = dot(gradient, s), dot(s, change)
        rise = new.objective - old.objective
        required = -SUFFICIENT_DECREASE * jnp.minimum(sBs, magnitude)
        estimate = slope + by_slopes / 2 + dot(trial.subgradient, s)
        lower = (rise < required - noise) | ((rise <= noise) & (estimate <= required))
        if self.plan.is_newton and search.retry is not None:
            # Slopes have vouched for a flat step, at whose end large products round anew.
            is_flat = search.retry & (old.way == jnp.inf)
            lower |= is_flat & (rise <= epsilon(x) * jnp.sqrt(extent * magnitude))
        finite, still = jnp.isfinite(new.objective + evaluation.terms), ~s.any()
        accepted = trial.ok & finite & (lower | still)

        # The curvature of f along s; none along a step that rounds to nothing, which was too short.
        by_values = 2 * (evaluation.value - old.evaluation.value - slope)
        curvature = select(jnp.abs(by_values - by_slopes) > 2 * noise, by_values, by_slopes)
        excess = select(finite, ratio(curvature + (sBs - trial.sBs), sBs), jnp.inf)
        streak = _extended(search.streak, accepted)
        urgency = jnp.exp2(-streak)
        growth = lax.clamp(urgency, excess, _WIDEST_GROWTH * urgency)
        if self._may_be_singular:
            search = _short_of_singularities(search, evaluation.gradient)
            assert search.retry is not None
            streak, growth = choose(
                search.retry, (search.streak, jnp.ones_like(growth)), (streak, growth)
            )
        elif search.retry is not None:
            search = search._replace(retry=jnp.zeros((), bool))
        outcome = Outcome(s, change, trial.ok, accepted, trial.sBs, excess, streak, growth)
        point = choose(accepted, new, old)
        return search._replace(
            point=point,
            metric=search.metric.updated(outcome, self.unrolled),
            age=search.age + accepted.astype(jnp.int32),
            streak=streak,
            stagnation=self._observed(search, point),
        ), accepted

    def _observed(self, search: Search, point: Point) -> Stagnation:
        """The record of progress, with the point after one more trial.

        If the objective tends to zero, every decrease exceeds its rounding, and Newton's method
        could creep on for ever where the Hessian is singular to working precision. So once the
        objective is lost in the rounding of its first value, only halving it counts as progress.
        """
        magnitude, distance = point.magnitude, point.distance
        least_gain = rounding(magnitude)
        if self.plan.is_newton:
            vanished = magnitude < epsilon(magnitude) * jnp.minimum(search.first_magnitude, 1)
            least_gain = select(vanished, magnitude, least_gain)
            distance = select(vanished, jnp.inf, distance)
        return search.stagnation.observe(point.objective, least_gain, distance)


def _extended(streak: Array, accepted: Array) -> Array:
    """The streak after one more trial."""
    sign = select(accepted, 1, jnp.full_like(streak, -1))
    return sign * jnp.minimum(jnp.maximum(sign * streak, 0) + 1, _LONGEST_STREAK)


def _short_of_singularities(search: Search, gradient: Array) -> Search:
    """With a second try at the trial, if only some entries of its gradient were not finite.

    Those variables have met a singularity at a bound, as x·log x has at 0, and alone stop short of
    it. A larger B would hold all others still for as long as these approach their bounds.
    """
    assert search.retry is not None
    x, trial, regular = search.point.x, search.trial, jnp.isfinite(gradient)
    trial = trial._replace(
        point=select(regular, trial.point, x + _FRACTION_TO_BOUNDARY * (trial.point - x)),
        subgradient=select(regular, trial.subgradient, 0),
    )
    return search._replace(trial=trial, retry=regular.any() & ~regular.all() & ~search.retry)


def curvature_guess(evaluation: Evaluation, length: Array) -> Array:
    """The curvature at which a gradient step is as long as x, or of length one."""
    return select(evaluation.terms > 0, evaluation.terms, 1) / jnp.maximum(length, 1)
