"""The dual residual and its share of the gap; docs/statuses.md states the whole rule for users.

With r = ∇f + Cᵀy + ξ, for the subgradient ξ of h that comes nearest to cancelling the rest,

    dual residual = maxᵢ |rᵢ| / (termsᵢ + δ·curvatureᵢ)
    gap           = |⟨r, x⟩| / (the objective's terms + δ·(⟨terms, |x|⟩ + curvature along x))

termsᵢ is the size of what cancels within rᵢ, and curvatureᵢ = (Σⱼ(Hᵢⱼ·sizeⱼ)²)^½ is what a change
of every variable by its own size does to it. The first is a componentwise backward error (Oettli
and Prager, Numer. Math. 6, 1964), so no variable can excuse another. But it forgives any gradient
once x is huge in a flat direction, which the second does not. `row_residual.py` adds the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.hessian import Map, hessian_times
from jadmm._linalg.loops import choose, when
from jadmm._linalg.probes import row_norms_and_image
from jadmm._linalg.vectors import dot, epsilon, far, norm, ratio, root, rounding, select
from jadmm._problems.hidden_descent import Landscape, hidden_descent


class Precision(NamedTuple):
    tol: float  # the default
    delta: float  # Times tol, it is the rounding that a gradient is allowed
    test_step: float  # the share of its size by which the prox is asked to move a variable
    floor: float  # the share of its start below which a variable's size is not followed


# Chosen on the random sweep and CUTEst. The floor is set so that a variable that tends to zero
# ends below the rounding of its start: tol·δ·floor is 1e-16 and 3e-9.
PRECISION = {
    np.dtype(np.float32): Precision(tol=1e-5, delta=0.3, test_step=0.3, floor=1e-3),
    np.dtype(np.float64): Precision(tol=1e-8, delta=1e-4, test_step=1e-3, floor=1e-4),
}
AIM = 2.5  # Newton-type methods go on to this power of tol, which by default is below rounding
_SHARED, _MOST_SHARED = 0.1, 30  # of a typical subgradient, and of the own scale; chosen on splits
_LOWERING = 2  # the least factor for the floors that is worth another pass
# Units in the last place that a prox may lose: one in closed form, and one such as an SVD.
_PROX_ROUNDING, _ITERATIVE_ROUNDING = 4, 16


class Target(NamedTuple):
    tol: Array
    start: Array  # the magnitude of each variable at the start
    origin: Array  # the largest of them, or of any iterate that is known

    @staticmethod
    def new(tol: Array, start: Array) -> "Target":
        return Target(tol, jnp.abs(start), jnp.abs(start).max())

    @property
    def reach(self) -> Array:
        """A length for testing variables that tend to zero. A distant start never raises it."""
        return jnp.minimum(self.origin, 1)

    def floors(self, x: Array) -> Array:
        """Added to |x|, they are its sizes. A variable that began at zero goes by the others."""
        others = jnp.full_like(x, jnp.maximum(self.origin, jnp.abs(x).max()))
        start = select(self.start > 0, self.start, others)
        return PRECISION[x.dtype].floor * jnp.minimum(start, 1)


class Evaluation(NamedTuple):
    """The smooth part at one point."""

    value: Array
    gradient: Array
    terms: Array  # the norm of what was summed into the gradient
    magnitude: Array  # the size of what was summed into the value


class Measure(NamedTuple):
    objective: Array
    residual: Array  # relative
    distance: Array  # the norm of the gradient mapping, in which progress shows
    noise: Array  # rounding in the objective
    violation: Array  # the norm of that of the linear constraints, or of the sets among the terms
    infeasibility: Array  # the worst row of that, relative
    ceiling: Array  # a search has found a point clearly below this objective; `far` if none has

    @staticmethod
    def blank(like: Array) -> "Measure":
        return Measure(*[jnp.zeros((), like.dtype)] * len(Measure._fields))


def gradient_mapping(x: Array, gradient: Array, regularizer: Regularizer, step: Array) -> Array:
    """(x − prox(x − step·gradient))/step, in a form that a tiny step cannot round to zero."""
    if regularizer.absent:
        return gradient
    forward = x - step * gradient
    return gradient + (forward - regularizer.prox(forward, step)) / step


def mapping_at(x: Array, evaluation: Evaluation, regularizer: Regularizer) -> Array:
    """The gradient mapping at a step that is short beside x."""
    length = jnp.maximum(norm(x), epsilon(x))
    step = (
        PRECISION[x.dtype].test_step * length / jnp.where(evaluation.terms > 0, evaluation.terms, 1)
    )
    return gradient_mapping(x, evaluation.gradient, regularizer, step)


def distance(x: Array, evaluation: Evaluation, regularizer: Regularizer, step: Array) -> Array:
    """The length of the gradient mapping. The solver's step matters only if h is nonconvex."""
    if regularizer.convex:
        return norm(mapping_at(x, evaluation, regularizer))
    return norm(gradient_mapping(x, evaluation.gradient, regularizer, step))


def relative(size: Array, scale: Array) -> Array:
    """size / scale, where 0 / 0 is 0 and a scale that overflowed gives NaN."""
    quotient = size / (scale + float(jnp.finfo(size.dtype).tiny))
    return jnp.minimum(quotient, 1 / epsilon(size) ** 2) + 0 * scale


def cancelled(first: Array, second: Array) -> Array:
    """How much of two terms is lost in their sum."""
    return select((first < 0) != (second < 0), jnp.minimum(jnp.abs(first), jnp.abs(second)), 0)


class _Pass(NamedTuple):
    curved: Array  # whether the next one is to add the curvature
    open: Array  # whether there is to be one
    slope: Array  # |⟨r, x⟩|
    length: Array  # ‖r‖
    shares: Array  # each variable's dual residual
    residual: Array
    free: Array  # r, in the variables that h does not pin
    floors: Array  # for the next one


def measure(
    x: Array,
    evaluation: Evaluation,
    spread: Array,
    landscape: Landscape,
    step: Array,
    target: Target,
    thorough: Array,
    delta: float | None = None,
    slope_of_rows: Array | None = None,
) -> tuple[Measure, Array]:
    """The measure without any rows, and each variable's dual residual.

    `spread` is the size of what cancels within each entry of the gradient. The curvature costs
    Hessian products, so a second pass adds it only if `thorough` and the test fails without it.
    A variable in tiny units lies far below its floor, whose curvature would excuse all the others.
    So the floors are lowered, in further passes, until what they allow is lost in the objective.
    """
    h, standard, own = landscape.regularizer, PRECISION[x.dtype], jnp.abs(x)
    weight, value = delta or standard.delta, h.value(x)
    magnitude, gradient = evaluation.magnitude + jnp.abs(value), evaluation.gradient
    zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros((), bool)

    def curvatures(floors: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """That of each variable; that along x; and by what factor the floors are too high."""
        # A floor lets x be off by this much, so the curvature must still hold that far from zero:
        # near a singularity, as of x·log x, it is enormous over a much shorter way.
        allowed = jnp.maximum(target.tol, standard.tol) * standard.delta * floors
        outward = x + lax.sign(select(x != 0, x, -gradient)) * allowed
        rows, image = row_norms_and_image(hessian_times(landscape.smooth, outward), sizes, x)
        # By Cauchy and Schwarz, an error e in x changes ⟨r, x⟩ by at most (xᵀHx·eᵀHe)^½.
        extent = jnp.sqrt(dot(sizes, rows))
        harmless = epsilon(x) / (standard.tol * weight) ** 2 * (1 + magnitude)
        excess = jnp.sqrt(dot(jnp.maximum(floors - own, 0), rows) / harmless)
        # An x within rounding of the origin has no size of its own, and goes by that rounding.
        least = rounding(jnp.sqrt(magnitude))
        rows *= select(extent < least, ratio(least, extent) / (standard.tol * weight), 1)
        return rows, jnp.sqrt(jnp.abs(dot(x, image))) * extent, excess

    def one_pass(last: _Pass) -> _Pass:
        floors, sizes, due = last.floors, own + last.floors, landscape.is_curved and last.curved
        rows, along, excess = when(due, lambda _: curvatures(floors, sizes), (zeros, zero, zero))
        r, worst, subgradient, free = _errors(
            x, gradient, jnp.abs(gradient) + spread + rows, sizes, h, step
        )
        terms = spread + jnp.abs(subgradient)
        scale = terms + weight * rows
        if h.piecewise_quadratic and not h.polyhedral:  # a ridge alone may take a variable to zero
            scale += weight * h.curvature(x) * floors
        if h.congruent:
            scale = h.pooled(scale)
        elif not h.separable:
            scale += _shared(x, jnp.abs(gradient) + spread + rows, subgradient, h.mean or jnp.sum)
        # With the curvature, the steps are too short to show a slope beside a huge x.
        slope = dot(r, x) if slope_of_rows is None else dot(r, x) + slope_of_rows
        slope, length = choose(last.curved, last[2:4], (jnp.abs(slope), jnp.sqrt(dot(r, r))))
        gap = relative(slope, magnitude + weight * (dot(terms, sizes) + along))
        shares = relative(worst, scale)
        residual = jnp.maximum(shares.max(), gap)
        again = select(residual <= target.tol, excess > _LOWERING, thorough & ~last.curved)
        floors /= jnp.maximum(excess, 1)
        return _Pass(again, again, slope, length, shares, residual, free, floors)

    begin = _Pass(no, ~no, zero, zero, zeros, zero, zeros, target.floors(x))
    end = (
        lax.while_loop(lambda p: p.open, one_pass, begin)
        if landscape.is_curved
        else one_pass(begin)
    )
    residual, ceiling = end.residual, zero + far(x)
    # In float64 the curvature shows such a slope. A linear loss has none, and its rows a loose tol.
    if landscape.may_hide_descent and (x.dtype == jnp.float32 or not landscape.is_curved):

        def searched(known: tuple[Array, Array]) -> tuple[Array, Array]:
            given = x, end.free, spread, own + end.floors, magnitude, target.tol
            hidden, ceiling = hidden_descent(landscape, *given)
            return jnp.maximum(known[0], hidden), ceiling

        due = thorough & (residual <= target.tol)
        if landscape.curvature is not None:
            due &= ~landscape.curvature.well_conditioned
        residual, ceiling = when(due, searched, (residual, ceiling))
    figures = evaluation.value + value, residual, end.length, rounding(magnitude)
    return Measure(*figures, zero, zero, ceiling), end.shares


def _shared(x: Array, own: Array, subgradient: Array, total: Map) -> Array:
    """What an h that couples the variables adds to each one's scale.

    Its subgradient is found as a whole, so an entry that happens to be small is no more accurate
    than the others. A variable that the smooth part ignores, as in matrix completion, has only
    this.
    """
    square, count = total(jnp.where(x != 0, subgradient, 0) ** 2), total((x != 0).astype(x.dtype))
    typical = root(ratio(square, count))
    return jnp.where(own > 0, jnp.minimum(_SHARED * typical, _MOST_SHARED * own), typical)


def _errors(
    x: Array, gradient: Array, scale: Array, sizes: Array, h: Regularizer, own_step: Array
) -> tuple[Array, Array, Array, Array]:
    """r beyond the prox's rounding; the larger |r| of both test steps; ξ; and r where x is free.

    `scale` is that of each entry of the gradient.
    """
    if h.absent:  # one that happens to be exactly zero is no less free
        return (
            gradient,
            jnp.abs(gradient),
            jnp.zeros_like(x),
            select(gradient == 0, _least(x), gradient),
        )
    steps = _test_steps(x, scale, sizes, h)

    def at(step: Array) -> tuple[Array, Array, Array]:
        forward = x - step * gradient
        point = h.prox(forward, step)
        # A prox that couples the entries spreads the rounding of the largest over all of them.
        touched = select(point != 0, jnp.maximum(jnp.abs(point), jnp.abs(forward)), 0)
        if not (h.separable or h.iterates):
            touched = h.pooled(touched) if h.congruent or h.mean else touched.max()
        subgradient = (forward - point) / step
        places = _PROX_ROUNDING if h.closed_form else _ITERATIVE_ROUNDING
        lost = places * epsilon(x) * touched / (step if h.convex else steps[0])
        r = gradient + subgradient
        # What is forgiven still counts as one rounding, so that no smaller tol is called met.
        least = jnp.minimum(jnp.abs(r), epsilon(x) * jnp.abs(subgradient))
        error = lax.sign(r) * jnp.maximum(jnp.abs(r) - lost, least)
        return error, subgradient, select(point == x, 0, r)

    if not h.convex:  # which points it fixes depends on the step, so that is the solver's
        error, subgradient, free = at(own_step)
        return error, jnp.abs(error), subgradient, free
    errors, subgradients, free = lax.map(at, jnp.stack(steps))
    short, long = jnp.unstack(errors)
    return short, jnp.maximum(jnp.abs(short), jnp.abs(long)), subgradients[0], free[1]


def _test_steps(x: Array, scale: Array, sizes: Array, h: Regularizer) -> tuple[Array, Array]:
    """Two steps for the prox of a convex h, with which any step has the same fixed points.

    A long step hides a variable that is near a bound but not on it. A short one may be lost to
    rounding, where a large gradient sets it or h is far from the origin. Each covers for the other.
    """
    sizes = jnp.maximum(sizes, epsilon(x) ** 2)
    if h.congruent:
        sizes, scale = h.pooled(sizes), h.pooled(scale)
    elif not (h.separable or h.iterates):  # weighted, so that one pressed against zero has no say
        total = h.mean or jnp.sum
        weights = sizes / total(sizes)
        sizes, scale = (total(weights * v) / total(weights) for v in (sizes, scale))
    share = PRECISION[x.dtype].test_step / select(scale > 0, jnp.maximum(scale, _least(x)), 1)
    longer = jnp.maximum(sizes, 1)
    return share * sizes, share * (h.pooled(longer) if h.congruent else longer) / epsilon(x) ** 0.5


def _least(x: Array) -> float:
    """A scale by which a length can be divided without overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.5
