"""The method of multipliers, for min f(x) + h(x) subject to Ax = q.

All blocks together lower the augmented Lagrangian, (1.2) of the paper, by the steps of `smooth.py`:

    x⁺ ≈ argmin f(x) + h(x) + ⟨y, r⟩ + (ρ/2)‖r‖²,    r = q − Ax.

The rows of A and q are first scaled to one norm. Then y⁺ = y + ρr, and ρ grows if the primal
residual r did not fall enough. Unlike a sweep over three or more blocks, this converges on every
convex problem.

References:
    Hestenes, "Multiplier and gradient methods", J. Optim. Theory Appl. 4, 1969.
    Bertsekas, Constrained Optimization and Lagrange Multiplier Methods, 1982, section 2.2.5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.equilibration import PROBES, imbalance
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.loops import choose, when
from jadmm._linalg.probes import probe_like, row_norms
from jadmm._linalg.vectors import dot, epsilon, norm, rounding
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report, penalty_terms
from jadmm._problems.residual import Evaluation, Target
from jadmm._results.solution import Record
from jadmm._solvers.default.search import Search
from jadmm._solvers.default.split import Iterate, SplitAlgorithm
from jadmm._solvers.iteration import Progress
from jadmm._solvers.metrics.metric import Hessian
from jadmm._solvers.stagnation import Stagnation

# Bertsekas's rule: ρ grows tenfold unless ‖r‖ fell to a quarter.
_GROWTH, _CONTRACTION = 10, 0.25
# The rest were chosen on the random sweep.
_FIRST_PENALTY = 10  # ρ‖A‖² over the curvature of f
_PEAK_CURVATURE = 3  # the largest, as a multiple of that along a random direction
_FIRST_CHECK = 32
_PATIENCE = 14  # multiplier steps without progress
_INNER_ACCURACY = 0.01  # the Lagrangian's gradient, beside ρ‖A‖‖r‖
_INNER_TIGHTENING = 4  # the power by which fruitless multiplier steps tighten that
_INNER_PATIENCE, _LONGEST_INNER = 0.25, 3  # as multiples of the steps that make a stall
_RUNAWAY, _MOST_RETREATS = 100, 8  # a growth of ‖r‖ that shows the Lagrangian has no minimum
_FLATTENING, _LARGEST_CUT = 100, 1e-3  # ρ follows f's curvature down, once that has fallen so far


class Outer(NamedTuple):
    multiplier: Array  # the y of the Lagrangian being lowered; the iterate's y is one step ahead
    rho: Array
    rows: Array  # factors that even out the rows of A; all below are of the scaled rows
    map_norm: Array  # ‖A‖
    curvature: Array  # of f, to which ρ was matched
    residual: Array  # q − Ax at the accepted point
    anchor: Array  # x at the last multiplier step
    anchor_residual: Array  # and ‖r‖ there
    retreats: Array
    stagnation: Stagnation


class Multipliers(SplitAlgorithm):
    kind = "method of multipliers"
    form: ConstrainedForm
    keeps_best = True

    def start(self, x: Array) -> Iterate:
        return self._begun(self.h.admit(x), self._outer(self.h.admit(x)))

    def restarted(self, iterate: Iterate, x: Array, warm: Array) -> Iterate:
        x, old = self.h.admit(x), iterate.outer
        new = self._outer(x)
        return self._begun(
            x, choose(warm, new._replace(multiplier=old.multiplier, rho=old.rho), new)
        )

    def _begun(self, x: Array, outer: Outer) -> Iterate:
        search = self.method.start(x, self._lagrangian(x, outer)[0])
        return self._shown(Iterate(search, x if self.partial else None, x, x), outer)

    def _outer(self, x: Array) -> Outer:
        form = self.form
        norms = row_norms(form.image, jnp.ones_like(x), PROBES)
        rows = lax.stop_gradient(jnp.exp(-imbalance(norms)[1]))
        _, largest = extreme_eigenvalues(
            lambda y: rows * form.image(form.adjoint(rows * y, x)), rows
        )
        residual, map_norm = rows * form.residual(x), lax.stop_gradient(largest**0.5)
        map_norm = jnp.where(map_norm > 0, map_norm, 1)
        curvature = self._curvature(x, norm(residual) / map_norm)
        return Outer(
            multiplier=0 * residual,
            rho=_FIRST_PENALTY * curvature / map_norm**2,
            rows=rows,
            map_norm=map_norm,
            curvature=curvature,
            residual=residual,
            anchor=x,
            anchor_residual=norm(residual),
            retreats=jnp.int32(0),
            stagnation=Stagnation.new(x.dtype),
        )

    def _curvature(self, x: Array, distance: Array) -> Array:
        """A typical curvature of f at x; for a flat f, its slope over a length."""
        probe = probe_like(x)
        along = norm(hessian_times(self.form.smooth, x)(probe)) / norm(probe)
        slope = norm(jax.grad(self.form.smooth)(x)) / jnp.maximum(norm(x) + distance, 1)
        return lax.stop_gradient(jnp.where(along + slope > 0, _PEAK_CURVATURE * along + slope, 1))

    def _residual(self, x: Array, outer: Outer) -> Array:
        return outer.rows * self.form.residual(x)

    def _lagrangian(self, x: Array, outer: Outer) -> tuple[Evaluation, Array]:
        (value, gradient), residual = (
            jax.value_and_grad(self.form.smooth)(x),
            self._residual(x, outer),
        )
        y = outer.multiplier / outer.rows + outer.rho * residual
        At_y = self.form.adjoint(outer.rows * y, x)
        magnitude = jnp.abs(value) + norm(y) * (norm(residual) + outer.map_norm * norm(x))
        value += penalty_terms(residual, outer.multiplier / outer.rows, outer.rho)
        return Evaluation(value, gradient - At_y, norm(gradient) + norm(At_y), magnitude), residual

    def evaluate(self, iterate: Iterate) -> Evaluation:
        return self._lagrangian(self.h.admit(iterate.x), iterate.outer)[0]

    def _shown(self, iterate: Iterate, outer: Outer) -> Iterate:
        y = outer.multiplier + outer.rho * outer.rows * outer.residual
        return iterate._replace(x0=self.form.q, y=y, outer=outer)

    def hessian(self, iterate: Iterate) -> Hessian:
        def lagrangian(x: Array) -> Array:  # its linear term has no curvature
            residual = self._residual(x, iterate.outer)
            return self.form.smooth(x) + iterate.outer.rho / 2 * dot(residual, residual)

        return Hessian.of(lagrangian, self.form.written)

    def conclude(self, iterate: Iterate, before: Iterate) -> Iterate:
        outer = iterate.outer
        evaluation, residual = self._lagrangian(iterate.search.trial.point, outer)
        search, accepted = self.method.conclude(iterate.search, evaluation)
        outer = outer._replace(residual=jnp.where(accepted, residual, outer.residual))
        return self._shown(iterate._replace(search=search), outer)

    def _has_run_off(self, outer: Outer) -> Array:
        """With too small a ρ, the Lagrangian of a nonconvex problem may have no minimum."""
        room = outer.anchor_residual + outer.map_norm * jnp.maximum(norm(outer.anchor), 1)
        return (norm(outer.residual) > _RUNAWAY * room) & (outer.retreats < _MOST_RETREATS)

    def _is_overdue(self, search: Search) -> Array:
        return search.stagnation.seen >= _LONGEST_INNER * self.method.plan.patience

    def _is_inner_done(self, iterate: Iterate) -> Array:
        search, outer = iterate.search, iterate.outer
        fruitless = outer.stagnation.idle.astype(outer.rho.dtype)
        share = _INNER_ACCURACY / (1 + fruitless) ** _INNER_TIGHTENING
        enough = search.distance <= share * outer.rho * outer.map_norm * norm(outer.residual)
        stuck = search.stagnation.idle >= int(_INNER_PATIENCE * self.method.plan.patience)
        ended = enough | stuck | self._is_overdue(search) | self._has_run_off(outer)
        return (search.stagnation.seen > 0) & ended

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        return self._is_inner_done(iterate) | super().needs_refresh(iterate, iteration)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        iterate = when(self._is_inner_done(iterate), self._multiplier_step, iterate, self.unrolled)
        rebuild, due = super().refresh, super().needs_refresh(iterate, iteration)
        return when(due, lambda iterate: rebuild(iterate, iteration), iterate, self.unrolled)

    def _multiplier_step(self, iterate: Iterate) -> Iterate:
        search, old = iterate.search, iterate.outer
        size, run_off, overdue = (
            norm(old.residual),
            self._has_run_off(old),
            self._is_overdue(search),
        )
        met = size <= rounding(old.map_norm * norm(search.x) + norm(old.rows * self.form.q))
        slow = (size > _CONTRACTION * old.anchor_residual) & ~met & ~overdue
        # Too large a ρ slows the inner steps and magnifies rounding, so it also comes down.
        curvature = self._curvature(search.x, 0 * size)
        flattened = curvature < old.curvature / _FLATTENING
        cut = jnp.maximum(curvature / old.curvature, _LARGEST_CUT)
        factor = jnp.select([run_off | slow, flattened, met], [_GROWTH, cut, 1 / _GROWTH], 1)
        progress = size + jnp.where(met, search.distance / (old.rho * old.map_norm), 0)
        stagnation = old.stagnation.observe(0 * size, 0 * size, progress)
        stepped = old._replace(
            multiplier=iterate.y,
            curvature=jnp.where(flattened, old.curvature * jnp.minimum(factor, 1), old.curvature),
            anchor=search.x,
            anchor_residual=size,
            stagnation=choose(overdue | flattened & ~slow, Stagnation.new(size.dtype), stagnation),
        )
        outer = choose(run_off, old._replace(retreats=old.retreats + 1), stepped)
        # Beyond this ρ, the rounding of Ax would leave y with half of its digits.
        ceiling = (
            _FIRST_PENALTY
            * jnp.maximum(old.curvature, curvature)
            / old.map_norm**2
            / epsilon(size) ** 0.5
        )
        factor = jnp.where((factor > 1) & (old.rho >= ceiling), 1, factor)
        outer = outer._replace(rho=factor * old.rho)
        evaluation, residual = self._lagrangian(outer.anchor, outer)
        new = self.method.start(outer.anchor, evaluation)
        kept = new._replace(metric=search.metric, age=search.age, lifetime=search.lifetime)
        iterate = iterate._replace(search=choose(factor == 1, kept, new))
        return self._shown(iterate, outer._replace(residual=residual))

    def is_ready(self, iterate: Iterate, target: Target) -> Array:
        search, outer = iterate.search, iterate.outer
        sizes = jnp.abs(search.x) + target.floors(search.x)
        room = norm(outer.rows * self.form.q) + outer.map_norm * norm(sizes)
        still = (search.distance <= target.tol * search.scale) | self._is_inner_done(iterate)
        return (norm(outer.residual) <= target.tol * room) & still

    def progress(self, iterate: Iterate) -> Progress:
        return Progress(iterate.outer.stagnation, _PATIENCE)

    def wants_check(self, iterate: Iterate, iteration: Array, target: Target) -> Array:
        """Also at each doubling of the iterations, for the best point."""
        doubled = (iteration >= _FIRST_CHECK) & (iteration & (iteration - 1) == 0)
        return (doubled & (target.tol > 0)) | self.is_over(iterate, target)

    def report(self, iterate: Iterate, target: Target) -> Report:
        return (
            super()
            .report(iterate, target)
            ._replace(
                multiplier=iterate.y,
                rho=iterate.outer.rho,
                ray=iterate.outer.rows * iterate.outer.residual,
                settled=self.is_over(iterate, target),
            )
        )

    def record(self, iterate: Iterate) -> Record:
        record, residual = super().record(iterate), iterate.outer.residual / iterate.outer.rows
        return record._replace(
            objective=self.form.objective(iterate.x),
            primal_residual=norm(residual),
            stationarity=record.stationarity + dot(residual, residual),
        )
