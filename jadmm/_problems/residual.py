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
from jadmm._linalg.loops import when
from jadmm._linalg.probes import row_norms_and_image
from jadmm._linalg.vectors import dot, epsilon, far, norm, ratio, root, rounding, sums
from jadmm._problems.hidden_descent import Landscape, hidden_descent, may_hide_descent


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
_SHARED, _MOST_SHARED = 0.1, 30  # of a typical subgradient, and of the own scale; chosen on splits
_MODEL_ERROR = 10  # by which a metric may fall short of the Hessian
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
        start = jnp.where(self.start > 0, self.start, jnp.maximum(self.origin, jnp.abs(x).max()))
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
    """size / scale, where 0 / 0 is 0 and a scale that overflowed gives no credit."""
    quotient = jnp.minimum(size / jnp.where(size == 0, 1, scale), 1 / epsilon(size) ** 2)
    return jnp.where(jnp.isfinite(scale), quotient, jnp.nan)


def cancelled(first: Array, second: Array) -> Array:
    """How much of two terms is lost in their sum."""
    return jnp.where((first < 0) != (second < 0), jnp.minimum(jnp.abs(first), jnp.abs(second)), 0)


class _Attempt(NamedTuple):
    curved: Array  # these two say what the next one is to be
    long: Array
    open: Array
    rows: Array  # the curvature of each variable
    along: Array  # and that along x
    slope: Array  # |⟨r, x⟩|
    length: Array  # ‖r‖
    shares: Array  # each variable's dual residual
    residual: Array
    free: Array  # r, in the variables that h does not pin


def measure(
    x: Array,
    evaluation: Evaluation,
    spread: Array,
    landscape: Landscape,
    step: Array,
    target: Target,
    thorough: Array,
    delta: float | None = None,
    slope_of_rows: Array | float = 0,
) -> tuple[Measure, Array]:
    """The measure without any rows, and each variable's dual residual.

    The curvature costs Hessian products, so it is added only if `thorough` and the test fails
    without it, and would not fail as well with the most that the solver's model could give. The
    long one of the two test steps is taken only if the short one passes, or the check is the last.
    """
    h, floors, standard = landscape.regularizer, target.floors(x), PRECISION[x.dtype]
    sizes, weight, value = jnp.abs(x) + floors, delta or standard.delta, h.value(x)
    magnitude = evaluation.magnitude + jnp.abs(value)

    # A floor lets x be off by this much, so the curvature must still hold that far from zero:
    # near a singularity, as of x·log x, it is enormous over a much shorter way.
    allowed = jnp.maximum(target.tol, standard.tol) * standard.delta * floors
    outward = x + jnp.sign(jnp.where(x != 0, x, -evaluation.gradient)) * allowed

    def curved(last: _Attempt) -> _Attempt:
        rows, image = row_norms_and_image(hessian_times(landscape.smooth, outward), sizes, x)
        # By Cauchy and Schwarz, an error e in x changes ⟨r, x⟩ by at most (xᵀHx·eᵀHe)^½.
        extent = root(dot(sizes, rows))
        # An x within rounding of the origin has no size of its own, and goes by that rounding.
        least = rounding(root(magnitude))
        rows *= jnp.where(extent < least, ratio(least, extent) / (standard.tol * weight), 1)
        return last._replace(rows=rows, along=root(jnp.abs(dot(x, image))) * extent)

    def attempt(last: _Attempt) -> _Attempt:
        now = when(landscape.is_curved and last.curved & ~last.long, curved, last)
        force = jnp.abs(evaluation.gradient) + spread + now.rows
        errors, subgradient, free = _errors(
            x, evaluation.gradient, force, sizes, h, step, last.long
        )
        terms = spread + jnp.abs(subgradient)
        scale = terms + weight * now.rows
        if h.congruent:
            scale = h.pooled(scale)
        elif not h.separable:
            scale += _shared(x, force, subgradient, h.mean or jnp.sum)
        # With the curvature, the steps are too short to show a slope beside a huge x.
        slope, extent, square = sums(errors * x, terms * sizes, errors**2)
        slope = jnp.where(last.curved | last.long, last.slope, jnp.abs(slope + slope_of_rows))
        gap = relative(slope, magnitude + weight * (extent + now.along))
        shares = jnp.maximum(relative(jnp.abs(errors), scale), jnp.where(last.long, last.shares, 0))
        residual = jnp.maximum(shares.max(), jnp.where(last.long, last.residual, gap))
        passes = residual <= target.tol
        bends = ~passes & ~last.curved & thorough & landscape.is_curved
        if landscape.model is not None:  # |Hᵢⱼ| ≤ √(Hᵢᵢ·Hⱼⱼ) if H is positive semidefinite
            units = jnp.sqrt(landscape.model.diagonal)
            most = _MODEL_ERROR * units * norm(units * sizes)
            bends &= final | ~jnp.any(jnp.abs(errors) > target.tol * (scale + weight * most))
        long = ~bends & ~last.long & (passes | final) & (h.convex and not h.absent)
        length = jnp.maximum(last.length, jnp.where(last.curved, 0, root(square)))
        found = now.rows, now.along, slope, length, shares, residual, free
        return _Attempt(last.curved | bends, long, bends | long, *found)

    zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros((), bool)
    final = no if landscape.final is None else landscape.final
    begin = _Attempt(no, no, ~no, zeros, zero, zero, zero, zeros, zero, zeros)
    end = lax.while_loop(lambda last: last.open, attempt, begin)
    residual, ceiling = end.residual, zero + far(x)
    # In float64 the curvature shows such a slope. A linear loss has none, and its rows a loose tol.
    if x.dtype == jnp.float32 or not landscape.is_curved:

        def probed(known: tuple[Array, Array]) -> tuple[Array, Array]:
            given = x, end.free, spread, sizes, magnitude, target.tol
            hidden, ceiling = hidden_descent(landscape, *given)
            return jnp.maximum(known[0], hidden), ceiling

        due = thorough & (residual <= target.tol)
        due = when(due, lambda _: may_hide_descent(landscape, end.free), due)
        residual, ceiling = when(due, probed, (residual, ceiling))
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
    x: Array,
    gradient: Array,
    force: Array,
    sizes: Array,
    h: Regularizer,
    own_step: Array,
    long: Array,
) -> tuple[Array, Array, Array]:
    """r beyond the prox's own rounding; ξ; and r where x is free."""
    if h.absent:  # one that happens to be exactly zero is no less free
        return gradient, jnp.zeros_like(x), jnp.where(gradient == 0, _least(x), gradient)
    steps = _test_steps(x, force, sizes, h)
    # Which points are fixed by a nonconvex h depends on the step, so it is the solver's.
    step = jnp.where(long, steps[1], steps[0]) if h.convex else own_step
    forward = x - step * gradient
    point = h.prox(forward, step)
    # A prox that couples the entries spreads the rounding of the largest over all of them.
    touched = jnp.where(point != 0, jnp.maximum(jnp.abs(point), jnp.abs(forward)), 0)
    touched = h.pooled(touched) if h.separable or h.congruent or h.mean else touched.max()
    subgradient = (forward - point) / step
    places = _PROX_ROUNDING if h.closed_form else _ITERATIVE_ROUNDING
    lost = places * epsilon(x) * touched / (step if h.convex else steps[0])
    r = gradient + subgradient
    # What is forgiven still counts as one rounding, so that no smaller tol is called met.
    least = jnp.minimum(jnp.abs(r), epsilon(x) * jnp.abs(subgradient))
    error = jnp.sign(r) * jnp.maximum(jnp.abs(r) - lost, least)
    return error, subgradient, jnp.where(point == x, 0, r)


def _test_steps(x: Array, force: Array, sizes: Array, h: Regularizer) -> tuple[Array, Array]:
    """Two steps for the prox of a convex h, with which any step has the same fixed points.

    A long step hides a variable that is near a bound but not on it. A short one may be lost to
    rounding, where a large gradient sets it or h is far from the origin. Each covers for the other.
    """
    sizes = jnp.maximum(sizes, epsilon(x) ** 2)
    if h.congruent:
        sizes, force = h.pooled(sizes), h.pooled(force)
    elif not h.separable:  # weighted, so that a variable pressed against zero has no say
        total = h.mean or jnp.sum
        weights = sizes / total(sizes)
        sizes, force = (total(weights * v) / total(weights) for v in (sizes, force))
    share = PRECISION[x.dtype].test_step / jnp.where(force > 0, jnp.maximum(force, _least(x)), 1)
    longer = jnp.maximum(sizes, 1)
    return share * sizes, share * (h.pooled(longer) if h.congruent else longer) / epsilon(x) ** 0.5


def _least(x: Array) -> float:
    """A force by which a length can be divided without overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.5
