"""The residual of min f(x) + h(x) + g(Cx + b): of `Composite`, and of `Constrained` with g = {0}.

`residual.py` judges x for the multiplier y. That y is a subgradient of g at w = Cx + b where

    w = z,    z = prox of g, with any step t, at w + t·y.

    primal residual = maxⱼ |wⱼ − zⱼ| / lengthⱼ,    at the t that makes t·y as long as the row
    gap             = (g(w) − g(z) − ⟨y, w − z⟩ + ⟨|y|, violation⟩) / the objective's terms
    excess          = maxⱼ violationⱼ beyond rounding / the terms of variables off their bounds
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.equilibration import imbalance
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import choose, repeat
from jadmm._linalg.probes import probe_like, row_norms
from jadmm._linalg.vectors import ZERO, dot, epsilon, far, norm, ratio, rounding, select
from jadmm._problems.form import Report
from jadmm._problems.hidden_descent import Landscape
from jadmm._problems.residual import (
    PRECISION,
    Evaluation,
    Measure,
    Target,
    cancelled,
    measure,
    relative,
)
from jadmm._problems.two_block import Map, Term, TwoBlock

# First-order splitting gains digits slowly, and these already give a relative gap of their size.
TOL = {jnp.dtype("float64"): 1e-6, jnp.dtype("float32"): 1e-4}
_LEAST_DELTA = 1e-2  # what a first-order method can reach; chosen on the sweep
_EXACT_FIT = 1e-4  # the share of its terms by which a row is moved, to scale an exact fit
ROW_ROUNDING = 4  # machine epsilons of a row's terms
_UNSEEN = 0.5  # machine epsilons of them, by which the largest term is rounded
_COARSEST = 0.01  # the share of the objective that such rounding may hide
_LARGEST_SUMMAND = 100  # of a bound that should be zero; Maros and Mészáros's are off by 1e-13
_FAINT = 100  # machine epsilons of all multipliers, which a solve for them together may lose
_SLACK = 10  # by which `row_norms` may fall short
_NOISE, _ATTEMPTS = 0.01, 3  # a multiplier that tends to zero leaves a residual above the first
_LONGER = 100  # times the step at which an average row's jump is just taken back


class Rows:
    """w = Cx + b at one x, with the size of what is summed in each row."""

    def __init__(self, problem: TwoBlock, x: Array, target: Target, pooled: Array | float = 0):
        """`pooled` is added to |x| where a prox spreads its rounding over all entries."""
        self.problem, self.image, self.offset = problem, problem.image(x), problem.image(0 * x)
        self.tol = tol = jnp.maximum(target.tol, PRECISION[x.dtype].tol)
        self.largest = largest = jnp.abs(x).max()
        reach = jnp.minimum(jnp.maximum(target.origin, largest), 1)
        # Beside a big constant, a variable must be that much smaller to count as zero.
        leverage = jnp.exp(imbalance(row_norms(problem.adjoint, jnp.ones_like(self.image)))[1])
        small = jnp.maximum(leverage, 1) * jnp.abs(x) <= _SLACK * tol * target.floors(x)
        sizes = [select(small, 0, abs(x)) + pooled, select(small, abs(x), 0), jnp.ones_like(x)]
        if has_bounds := problem.h.separable and not problem.h.finite:
            sizes.append(select(_is_on_bound(problem.h, x), 0, sizes[0]))
        found = lax.map(lambda s: row_norms(problem.linear, s), jnp.stack(sizes))
        main, rest, norms, *free = jnp.unstack(found)
        # Variables that count as zero excuse a row only if it has no others, and only for as much
        # as they add to it. Otherwise a big constant beside one of them would excuse anything.
        noise = ZERO * jnp.minimum(jnp.maximum(largest, 1), _LARGEST_SUMMAND) * norms
        specks = ZERO / tol * jnp.minimum(largest, 1) * norms  # coefficients that are rounding
        self.terms = select(main > noise, main + rest + specks, (_SLACK * rest + noise) / tol)
        self.norms, self.typical = norms, reach * norms
        self.vanished = select(main > noise, 0, self.typical)  # a length for rows without terms
        self.extents = self.terms + self.vanished
        # The way to g's own minimiser is the length of a row whose terms are all zero.
        self.lowest = problem.lowest(self.image)
        self.way = jnp.abs(self.lowest - self.image)
        self.lengths = self._pooled(self.terms + self.way)
        self.inside = problem.admit(self.image)
        self.violation = jnp.abs(self.image - self.inside)
        # A variable on its bound is a constant of its row, as the indicator of a big-M row is. It
        # adds rounding, but the tolerance is a share of the other terms.
        self.excess: Array | None = None
        if has_bounds:
            miss = self.violation - ROW_ROUNDING * epsilon(x) * (main + jnp.abs(self.image))
            self.excess = select(free[0] > noise, miss / (_SLACK * free[0]), 0).max()

    def _pooled(self, rows: Array) -> Array:
        return self.problem.join(self.problem.each(lambda term, v: term.g.pooled(v), rows))

    @property
    def values(self) -> Array:
        """Each gⱼ, with sets as zero. Within the tolerance a nonconvex one may fall by a jump."""

        def one(term: Term, w: Array, lengths: Array) -> Array:
            value = term.g.value(w)
            if term.g.convex:
                return value
            room = jnp.maximum(self.tol, TOL[w.dtype]) * lengths
            steps = _LONGER * ratio(room**2, 2 * jnp.abs(value) / term.size)
            near = term.g.prox(w, steps if term.g.entry_steps else steps.mean())
            held = jnp.abs(near - w) <= room if term.g.separable else norm(near - w) <= norm(room)
            return jnp.fmin(value, term.g.value(jnp.where(held, near, w)))

        return jnp.stack(self.problem.each(one, self.inside, self.lengths + self.typical))

    def judged(self, y: Array, own_steps: Array) -> tuple[Array, Array, Array]:
        """z, each row's primal residual, and what y lacks of a subgradient at z."""
        problem, price = self.problem, self._pooled(jnp.abs(y))
        t = select(price > 0, jnp.minimum(self.lengths / price, far(y)), far(y))
        convex = problem.convex or problem.join([float(t.g.convex) for t in problem.terms]) > 0
        t = select(convex & (self.lengths > 0), t, own_steps)
        z = problem.prox(self.image + t * y, t)
        # A row that g holds at zero may have no terms left. The gap still has it in full.
        at_rest = self._pooled(select((z == 0) & (self.violation == 0), self.typical, 0))
        errors = relative(jnp.abs(self.image - z), self.lengths + at_rest)
        return z, errors, select(convex & (price > 0), (self.image - z) / t, 0)

    def gap(self, y: Array, z: Array, size: Array, cancelling: Array, values: Array) -> Array:
        """Relative to the `size` of the objective's terms. Within f, so much more is `cancelling`.

        Each row may first move toward z by its own rounding, which is of no use to another row. An
        x that has run off along a flat direction would excuse any gap. So what it adds to the rows'
        own data, z and b, counts only as far as that leaves the objective some digits. One
        that cancels to zero has none, and goes by what cancels, up to 1.
        """
        problem, last_places = self.problem, ROW_ROUNDING * epsilon(z)
        data, prices = jnp.abs(z) + jnp.abs(self.offset), jnp.abs(y)
        cost = prices.sum()  # of a unit move of all rows. Beside a kink it is the slope, and not y
        if not problem.has_only_sets:
            cost = jnp.maximum(cost, ratio(abs(values).sum(), self.way.mean()))
        hidden = _COARSEST / last_places * (size + jnp.minimum(cancelling, 1)) / cost
        if not problem.has_only_sets:  # an exact fit goes by the spread of what it fits
            spreads = problem.each(_spread, self.lowest, lax.sign(self.way))
            hidden += _SLACK * TOL[z.dtype] / last_places * problem.join(spreads)
        terms = jnp.fmin(self.terms, data + hidden)
        # A row that is all rounding shows no violation, and so counts as missed by its last place.
        missed = jnp.maximum(self.violation, _UNSEEN * epsilon(z) * self.terms)
        gap = dot(prices, jnp.maximum(missed - last_places * terms, 0))
        lengths = jnp.minimum(_EXACT_FIT * terms, data)
        lengths += _EXACT_FIT * PRECISION[z.dtype].floor * self.vanished
        # What so short a move of the rows costs stands in for an objective of zero.
        exact_fit = dot(prices, lengths)
        if problem.convex:
            way, room = self.inside - z, last_places * self._pooled(terms)
            w = z + way * jnp.maximum(1 - ratio(room, self._pooled(jnp.abs(way))), 0)
            rise: Array | float = 0.0
            if not problem.has_only_sets:
                values = lax.map(problem.value, jnp.stack([w, z, z + lengths]))
                at_w, at_z, beside = jnp.unstack(values)
                rise, moved = at_w - at_z, jnp.abs(beside - at_z)
                exact_fit = jnp.maximum(exact_fit, select(lax.is_finite(moved), moved, 0))
            gap += jnp.abs(rise - dot(y, w - z))
        return relative(gap, size + exact_fit)

    def sizes(self, y: Array, price: Array) -> Array:
        """Of the multipliers, for the dual residual. `price` is one that the objective can cause.

        Where x and y die away together, as along a horizon, the last y are all rounding. A
        scenario is solved by itself, so a rare one loses nothing to the others.
        """
        sizes, scenarios = jnp.abs(y), self.problem.scenarios
        whole = norm(y * self.norms) if scenarios is None else scenarios.largest(sizes * self.norms)
        lost = epsilon(y) * jnp.minimum(whole, price)
        return sizes + ratio(_FAINT / self.tol * lost, self.norms)

    def blur(self, x: Array, y: Array) -> Array:
        """What the rounding of x adds to the sizes of held rows, through the gradient they meet.

        It matters only at a degenerate minimum, where the gradient and y vanish slowly together.
        """
        problem, (lower, upper) = self.problem, self.problem.bounds()
        noise = ROW_ROUNDING * epsilon(x) * row_norms(hessian_times(problem.f, x), jnp.abs(x))
        lost = ratio(row_norms(problem.linear, noise), self.norms**2)
        return select((y != 0) | (lower == upper), lost / self.tol, 0)

    def stiffness(self, y: Array) -> Map:
        """Products with the Hessian of a quadratic that has g's slope at w, and its minimiser.

        A row counts as no nearer to its kink than a typical one, so that a step may leave that.
        """
        ways = self.problem.each(lambda _, way: jnp.maximum(way, way.mean()), self.way)
        weights = ratio(jnp.abs(y), self.problem.join(ways) + self.tol * self.extents)
        return lambda v: self.problem.adjoint(weights * self.problem.linear(v))


def _is_on_bound(h: Regularizer, x: Array) -> Array:
    """For a separable h: whether its set keeps an entry from being halved, or doubled."""
    ends = jax.vmap(h.project)(jnp.stack([x / 2, 2 * x]))
    return (ends == x).any(axis=0)


def _spread(term: Term, targets: Array, counted: Array) -> Array | float:
    """The mean absolute deviation of those that have a one, unless they are bounds."""
    if term.g.indicator:
        return 0.0
    shares = ratio(counted, counted.sum())
    return dot(shares, abs(targets - dot(shares, targets)))


class _Attempt(NamedTuple):
    y: Array
    best: Measure
    made: Array
    open: Array


def measure_with_rows(
    rows: Rows, report: Report, y: Array, target: Target, thorough: Array
) -> Measure:
    problem, x, values = rows.problem, report.x, rows.values
    value, gradient = jax.value_and_grad(problem.f)(x)
    delta = max(_LEAST_DELTA, PRECISION[x.dtype].delta)
    own_steps = jnp.ones_like(y) if report.penalties is None else 1 / report.penalties
    infeasibility = relative(rows.violation, rows.lengths).max()
    magnitude = jnp.abs(value) + jnp.abs(values).sum()
    size = magnitude + jnp.abs(problem.h.value(x))
    blur = rows.blur(x, y) if problem.degree > 2 else None

    def judged(y: Array) -> tuple[Measure, Array]:
        """Also the rows whose multiplier may be noise."""
        z, errors, lack = rows.judged(y, own_steps)
        primal = jnp.maximum(
            errors.max(), rows.gap(y, z, size, jnp.abs(gradient * x).sum(), values)
        )
        primal = primal if rows.excess is None else jnp.maximum(primal, rows.excess)

        def penalty(x: Array) -> Array:
            image = problem.image(x)
            inside = problem.admit(image)
            values = 0 if problem.has_only_sets else problem.value(inside)
            return values + _price(y, size, rows) @ jnp.abs(image - inside)

        landscape = Landscape(
            problem.f,
            problem.h,
            report.curvature,
            is_curved=problem.degree >= 2,
            stiffness=rows.stiffness(y),
            penalty=penalty,
            may_hide_descent=report.may_hide_descent,
        )
        price = problem.adjoint(y)
        evaluation = Evaluation(value, gradient + price, norm(gradient) + norm(price), magnitude)
        sizes = rows.sizes(y, size / jnp.maximum(rows.largest, 1))
        sizes = sizes if blur is None else sizes + blur
        spread = cancelled(gradient, price) + row_norms(problem.adjoint, sizes)
        given = x, evaluation, spread, landscape, report.step, target, thorough
        found, shares = measure(*given, delta, dot(lack, rows.image))
        touched = problem.linear(select(shares > _NOISE, probe_like(x), 0)) != 0
        return Measure(
            found.objective + values.sum(),
            jnp.maximum(found.residual, primal),
            found.distance,
            rounding(size),
            norm(rows.violation),
            infeasibility,
            found.ceiling,
        ), touched | (errors > _NOISE) | (size == 0)

    # Any multiplier that fits proves stationarity, and one that tends to 0 never fits itself.
    hopeful = thorough & (infeasibility <= target.tol)

    def attempt(last: _Attempt) -> _Attempt:
        found, noisy = judged(last.y)
        best = choose((last.made > 0) & ~(found.residual < last.best.residual), last.best, found)
        again = hopeful & (best.residual > target.tol) & jnp.any(noisy & (last.y != 0))
        return _Attempt(select(noisy, 0, last.y), best, last.made + 1, again)

    begin = _Attempt(y, Measure.blank(x), jnp.int32(0), jnp.ones((), bool))
    return repeat(lambda last: last.open, attempt, begin, _ATTEMPTS).best


def _price(y: Array, size: Array, rows: Rows) -> Array:
    """Of a violation, high enough that none beyond the tolerance can pay."""
    return 2 * jnp.abs(y) + ratio(size, rows.tol * rows.lengths)
