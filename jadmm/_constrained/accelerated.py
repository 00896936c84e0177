"""`Accelerated` for linear constraints: the method of multipliers around the guarded step.

All blocks lower the augmented Lagrangian (1.2) together. Then y takes the step (1.4), and ρ grows
if the constraints did not improve enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._constrained.form import ConstrainedForm
from jadmm._core.method import Record, Report
from jadmm._core.stationarity import Sample, Target
from jadmm._core.status import RUNNING, Status, first_of
from jadmm._core.watchdog import Watchdog
from jadmm._numerics.curvature import dense, extreme_eigenvalues, hessian_times
from jadmm._numerics.vectors import choose, dot, epsilon, norm, ratio, when
from jadmm._sharing.accelerated import AcceleratedSplit, Iterate
from jadmm._sharing.form import penalty_terms

_PATIENCE = 14  # multiplier steps without progress; ρ may grow tenfold in each
_MOST_RETREATS = 8


class Outer(NamedTuple):
    multiplier: Array  # the y of the Lagrangian being lowered; the iterate's y is one step ahead
    rho: Array
    map_norm: Array  # ‖[A₁ … A_K]‖
    gap: Array  # q − Ax at the accepted point
    anchor: Array  # x at the last multiplier step
    anchor_gap: Array
    retreats: Array
    watchdog: Watchdog


class AcceleratedConstrained(AcceleratedSplit):
    form: ConstrainedForm

    def start(self, x: Array) -> Iterate:
        form, x = self.form, self.penalty.admit(x)
        gap, square = form.gap(x), form.squared_norm(x)
        lowest, highest = extreme_eigenvalues(hessian_times(form.smooth, x), x)
        length = jnp.maximum(jnp.maximum(norm(x), ratio(norm(gap), square**0.5)), 1)
        curvature = jnp.maximum(highest - lowest, norm(jax.grad(form.smooth)(x)) / length)
        rho = 10 * ratio(jnp.where(curvature > 0, curvature, 1), square) + (square == 0).astype(
            x.dtype
        )
        rho, map_norm = lax.stop_gradient((rho, square**0.5))
        outer = Outer(
            0 * gap, rho, map_norm, gap, x, norm(gap), jnp.int32(0), Watchdog.new(x.dtype)
        )
        search = self.guard.start(x, self._evaluate(x, outer)[0])
        return Iterate(search, x if self.partial else None, form.q, rho * gap, outer)

    def _evaluate(self, x: Array, outer: Outer) -> tuple[Sample, Array]:
        (value, gradient), gap = jax.value_and_grad(self.form.smooth)(x), self.form.gap(x)
        y = outer.multiplier + outer.rho * gap
        pull = self.form.adjoint(y, x)
        magnitude = jnp.abs(value) + norm(y) * (norm(gap) + outer.map_norm * norm(x))
        value += penalty_terms(gap, outer.multiplier, outer.rho)
        return Sample(value, gradient - pull, norm(gradient) + norm(pull), magnitude), gap

    def sample(self, iterate: Iterate) -> Sample:
        return self._evaluate(self.penalty.admit(iterate.x), iterate.outer)[0]

    def resume(self, iterate: Iterate) -> Iterate:
        resumed, outer = super().resume(iterate), iterate.outer
        afresh = (resumed.search.lifetime == 0) | outer.watchdog.expired(_PATIENCE)
        watchdog = choose(afresh, Watchdog.new(outer.rho.dtype), outer.watchdog)
        gap = jnp.where(afresh, self.form.gap(resumed.x), outer.gap)
        return self._shown(resumed, outer._replace(gap=gap, watchdog=watchdog))

    def _shown(self, iterate: Iterate, outer: Outer) -> Iterate:
        return iterate._replace(
            x0=self.form.q, y=outer.multiplier + outer.rho * outer.gap, outer=outer
        )

    def hessian(self, iterate: Iterate) -> Array:
        def lagrangian(x: Array) -> Array:
            return self.form.lagrangian(x, iterate.outer.multiplier, iterate.outer.rho)

        return dense(hessian_times(lagrangian, iterate.x), iterate.x, self.form.written)

    def conclude(self, iterate: Iterate, before: Iterate) -> Iterate:
        outer = iterate.outer
        sample, gap = self._evaluate(iterate.search.trial.point, outer)
        search, accepted = self.guard.judge(iterate.search, sample)
        outer = outer._replace(gap=jnp.where(accepted, gap, outer.gap))
        return self._shown(iterate._replace(search=search), outer)

    def _has_run_off(self, outer: Outer) -> Array:
        """With too small a ρ, the Lagrangian of a nonconvex problem may have no minimum."""
        room = outer.anchor_gap + outer.map_norm * jnp.maximum(norm(outer.anchor), 1)
        return (norm(outer.gap) > 100 * room) & (outer.retreats < _MOST_RETREATS)

    def _is_inner_done(self, iterate: Iterate) -> Array:
        search, outer = iterate.search, iterate.outer
        # The move that the remaining gradient could cause must be small beside the gap.
        enough = (
            search.distance
            <= 0.01
            * outer.rho
            * outer.map_norm
            * norm(outer.gap)
            / (1 + outer.watchdog.idle.astype(outer.rho.dtype)) ** 4
        )
        stuck = search.watchdog.idle >= self.guard.patience // 4
        return (search.watchdog.seen > 0) & (enough | stuck | self._has_run_off(outer))

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        return self._is_inner_done(iterate) | super().needs_refresh(iterate, iteration)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        iterate = when(self._is_inner_done(iterate), self._multiplier_step, iterate, self.unrolled)
        rebuild, due = super().refresh, super().needs_refresh(iterate, iteration)
        return when(due, lambda iterate: rebuild(iterate, iteration), iterate, self.unrolled)

    def _multiplier_step(self, iterate: Iterate) -> Iterate:
        search, old = iterate.search, iterate.outer
        size, run_off = norm(old.gap), self._has_run_off(old)
        rounding = 10 * epsilon(size) * (old.map_norm * norm(search.x) + norm(self.form.q))
        slow = (size > old.anchor_gap / 4) & (size > rounding)
        # Once the constraints hold to rounding, a large ρ only magnifies that rounding.
        factor = jnp.where(slow | run_off, 10, jnp.where(size > rounding, 1, 0.1)).astype(
            size.dtype
        )
        progress = size + ratio(search.distance, old.rho * old.map_norm) * (
            size <= rounding
        ).astype(size.dtype)
        stepped = old._replace(
            multiplier=iterate.y,
            anchor=search.x,
            anchor_gap=size,
            watchdog=old.watchdog.observe(0 * size, 0 * size, progress),
        )
        outer = choose(run_off, old._replace(retreats=old.retreats + 1), stepped)
        outer = outer._replace(rho=factor * old.rho)
        sample, gap = self._evaluate(outer.anchor, outer)
        new = self.guard.start(outer.anchor, sample)
        kept = new._replace(metric=search.metric, age=search.age, lifetime=search.lifetime)
        iterate = iterate._replace(search=choose(factor == 1, kept, new))
        return self._shown(iterate, outer._replace(gap=gap))

    def is_ready(self, iterate: Iterate, target: Target) -> Array:
        search, outer = iterate.search, iterate.outer
        room = norm(self.form.q) + outer.map_norm * norm(target.sizes(search.x))
        still = (search.distance <= target.tol * search.scale) | self._is_inner_done(iterate)
        return (norm(outer.gap) <= target.tol * room) & still

    def failure(self, iterate: Iterate, target: Target) -> Array:
        inner = super().failure(iterate, target)
        stalled = iterate.outer.watchdog.expired(_PATIENCE) & (target.tol > 0)
        return first_of((inner != RUNNING, inner), (stalled, Status.STALLED))

    def report(self, iterate: Iterate, target: Target) -> Report:
        return super().report(iterate, target)._replace(multiplier=iterate.y, rho=iterate.outer.rho)

    def record(self, iterate: Iterate) -> Record:
        record, gap = super().record(iterate), iterate.outer.gap
        return record._replace(
            objective=self.form.objective(iterate.x),
            primal_residual=norm(gap),
            stationarity=record.stationarity + dot(gap, gap),
        )
