"""A proximal quasi-Newton method for min g(x) + h(x), with g smooth and perhaps nonconvex.

One step proposes

    x⁺ = argmin ⟨∇g(x), z − x⟩ + ½(z − x)ᵀB(z − x) + h(z),

has the caller evaluate g there, and then accepts or rejects x⁺ and updates the metric B. The parts
are `metrics/` for B and the prox in it, `globalisation.py` for the acceptance test, and
`stagnation.py` for the end of progress.

References:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM J. Optim. 24(3), 2014.
    Scheinberg and Tang, "Practical inexact proximal quasi-Newton method with global complexity
    analysis", Math. Program. 160, 2016, for scaling B in place of a line search.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import all_finite, norm, ratio, root, rounding, sums
from jadmm._problems.residual import Evaluation, distance, mapping_at
from jadmm._solvers.default import globalisation, handover
from jadmm._solvers.default.memoryless_bfgs import MemorylessBFGS
from jadmm._solvers.default.search import Search
from jadmm._solvers.iteration import Drift
from jadmm._solvers.metrics.choice import LONGEST_LIFETIME, Plan
from jadmm._solvers.metrics.metric import Budget, Curvature, Hessian, Metric, Model, Trial
from jadmm._solvers.metrics.replayed import Replayed
from jadmm._solvers.stagnation import Stagnation

# A run still going after 40 steps is held back by the accuracy of its prox, so the inner budget
# doubles then, and again every eight steps. Chosen on the random sweep.
_BOOST_AFTER, _BOOST_EVERY = 32, 8
_MOST_CANCELLED = 1e-6  # a step is never measured more finely, since the least objective may be 0


class QuasiNewton:
    def __init__(self, h: Regularizer, plan: Plan, unrolled: bool) -> None:
        self.h, self.plan, self.unrolled = h, plan, unrolled

    def start(self, x: Array, evaluation: Evaluation) -> Search:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        guess, value = _guess_curvature(x, evaluation), self.h.value(x)
        curved = not (self.plan.frugal or self.h.separable)
        staged = self.plan.handover is not None
        return Search(
            x=x,
            evaluation=evaluation,
            h=value,
            distance=distance(x, evaluation, self.h, 1 / guess),
            length=norm(x),
            response=zero,
            last_step=zero,
            trial=Trial(x, jnp.zeros_like(x), value, zero),
            metric=self.plan.new(x, guess),
            memoryless=MemorylessBFGS.new(mapping_at(x, evaluation, self.h)) if curved else None,
            age=count,
            lifetime=count,
            rejections=count,
            stagnation=Stagnation.new(x.dtype),
            reserve=Replayed.new(x, LONGEST_LIFETIME) if staged else None,
            dear=jnp.zeros((), bool) if staged else None,
            concave=jnp.zeros((), bool) if staged else None,
        )

    def drift(self, search: Search, now: Evaluation, spread: Array | float = 0) -> Drift:
        """`now` is g at the search's point, afresh. `spread` adds to the gradient's terms."""
        known, h = search.evaluation, self.h.value(search.x)
        changes = norm(now.gradient - known.gradient), now.value - known.value, h - search.h
        sizes = now.terms + spread, now.magnitude, jnp.abs(search.h)
        return Drift(jnp.abs(jnp.stack(changes)), rounding(jnp.stack(sizes)))

    def is_stalled(self, search: Search) -> Array:
        return search.stagnation.expired(self.plan.patience)

    def _is_stuck(self, search: Search, ahead: int = 0) -> Array:
        """Halfway to a stall, or `ahead` steps before that."""
        idle = search.stagnation.idle + ahead
        return (idle > 0) & (idle % (self.plan.patience // 2) == 0)

    def is_stale(self, search: Search) -> Array:
        stuck = self._is_stuck(search) & (search.age > 0)
        return stuck if self.plan.lifetimes is None else stuck | (search.age >= search.lifetime)

    def needs_rebuild(self, search: Search) -> Array:
        stale = self.is_stale(search)
        return stale | ~search.metric.formed if isinstance(search.metric, Replayed) else stale

    def rebuild(self, search: Search, hessian: Hessian) -> Search:
        x, guess = search.x, _guess_curvature(search.x, search.evaluation)
        stale = self.is_stale(search) | (not isinstance(search.metric, Replayed))
        curvature = Curvature(hessian, guess, self._is_stuck(search), stale, self.unrolled)
        metric = search.metric.rebuilt(Model(x, search.evaluation.gradient, self.h), curvature)
        # Lifetimes double, so that the Hessian of a poor start is soon replaced. One that had to be
        # made definite is kept longer than it costs, since only the updates can mend it.
        first, usual, longest = self.plan.lifetimes or (1, 1, 1)
        lifetime = jnp.clip(2 * search.age, first, jnp.where(metric.exact, usual, longest))
        new = search._replace(
            response=_response(metric, search), age=0 * search.age, lifetime=lifetime
        )
        return choose(stale, new, search)._replace(metric=metric)

    def propose(self, search: Search) -> Search:
        x, gradient, weights = search.x, search.evaluation.gradient, search.metric.bound
        wanted: Array | bool = True
        if (memoryless := search.memoryless) is not None:
            gradient, wanted = gradient + memoryless.correction, ~memoryless.active
            weights = jnp.where(wanted, weights, memoryless.weight)
        late = (search.stagnation.seen - _BOOST_AFTER) // _BOOST_EVERY
        boost = jnp.int32(1) << jnp.clip(late, 0, self.plan.most_boost)
        model, budget = (
            Model(x, gradient, self.h),
            Budget(self.plan.inner_iterations, boost, self.unrolled),
        )
        trial = search.metric.minimise(model, model.gradient_step(weights), wanted, budget)

        # A stuck search evaluates x again, in case the problem changed between calls of `step`.
        def again(trial: Trial) -> Trial:
            return trial._replace(point=x, h=self.h.value(x))

        stuck = self._is_stuck(search, 1)
        if self.h.separable and self.plan.assembled:  # then its value costs less than a branch
            return search._replace(trial=choose(stuck, again(trial), trial))
        return search._replace(trial=when(stuck, again, trial, self.unrolled))

    def conclude(self, search: Search, evaluation: Evaluation) -> tuple[Search, Array]:
        """Take in the evaluation of the trial point; also say whether that was accepted."""
        trial, memoryless = search.trial, search.memoryless
        s, change = trial.point - search.x, evaluation.gradient - search.evaluation.gradient
        moved = self._moved(search, evaluation)
        tally = globalisation.Tally.of(search, moved)
        finite, still = all_finite(moved.objective, evaluation.terms), tally.square == 0
        accepted = finite & (still | globalisation.is_sufficient(search, moved, tally))
        change, excess = globalisation.lesson(search, s, change, finite, tally)
        metric = globalisation.adapted(search, s, change, accepted, excess, tally, self.unrolled)
        if self.h.convex:  # a step that rounds to nothing was too short, so the next is doubled
            metric = metric.scaled(jnp.where(still & (search.distance > 0), 0.5, 1).astype(s.dtype))
        moved = moved._replace(response=_response(metric, moved))
        stayed = search._replace(memoryless=memoryless and memoryless.rejected())
        search = choose(accepted, moved, stayed)
        search = search._replace(
            metric=metric,
            age=search.age + (1 if memoryless is None else (~memoryless.active).astype(jnp.int32)),
            rejections=jnp.where(accepted, 0, search.rejections + 1),
            stagnation=search.stagnation.observe(search.objective, search.noise, search.distance),
        )
        if self.plan.handover is not None:
            concave = accepted & (excess < 0)
            search = handover.reviewed(search, self.plan.handover, self.is_stalled(search), concave)
        return search, accepted

    def _moved(self, search: Search, evaluation: Evaluation) -> Search:
        """The search as it stands if the trial point is accepted."""
        trial, memoryless = search.trial, search.memoryless
        if memoryless is not None:
            s, change = trial.point - search.x, evaluation.gradient - search.evaluation.gradient
            memoryless = memoryless.accepted(s, change, mapping_at(trial.point, evaluation, self.h))
        residual, squares = evaluation.gradient + trial.subgradient, trial.point**2
        size, length, extent = sums(residual**2, squares, search.metric.diagonal * squares)
        if self.plan.frugal:
            size = root(size)
        elif memoryless is not None and self.h.convex:
            size = norm(memoryless.mapping)
        else:
            size = distance(trial.point, evaluation, self.h, search.steps(self.h))
        # Large weights on collinear columns cancel, and then overstate the size of the objective.
        extent = jnp.minimum(extent, evaluation.magnitude + _MOST_CANCELLED * extent)
        return search._replace(
            x=trial.point,
            evaluation=evaluation,
            h=trial.h,
            distance=size,
            last_step=ratio(trial.sBs, extent),
            length=root(length),
            memoryless=memoryless,
        )


def _response(metric: Metric, search: Search) -> Array:
    diagonal = metric.diagonal
    return norm(diagonal * search.x) if diagonal.ndim else diagonal * search.length


def _guess_curvature(x: Array, evaluation: Evaluation) -> Array:
    """The curvature at which a gradient step is as long as x, or of length one."""
    return jnp.where(evaluation.terms > 0, evaluation.terms, 1) / jnp.maximum(norm(x), 1)
