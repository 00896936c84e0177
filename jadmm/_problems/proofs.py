"""The evidence for INFEASIBLE and for DIVERGED: a direction, verified on the problem itself.

An iteration on an infeasible problem moves its multiplier along a d with ⟨d, r(v)⟩ > 0 at every v
in the set of h, which is Farkas's proof. On an unbounded one it moves v along a ray of descent.
Each sum that must vanish is held against its own terms, and not against the norm of the direction:
that would call a problem unbounded whose answer is merely large.

References:
    Banjac, Goulart, Stellato and Boyd, "Infeasibility detection in the alternating direction method
    of multipliers for convex optimization", J. Optim. Theory Appl. 183, 2019.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.hessian import Map, gradient_and_hessian
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms, row_norms_and_image
from jadmm._linalg.vectors import SPECK, dot, epsilon, far, norm, ratio, rounding, select
from jadmm._problems.lifted import Lifted

_POLISHINGS, _PRODUCTS = 5, 50  # of the direction of a proof, and in each
_NOISE = 0.01  # an entry of which a polishing leaves this share is zero
# Powers of ε, as shares of its largest entry, below which those of a ray are tried as zeros.
_CUTS = (2, 0.75, 0.5, 0.25)
_SHORT_OF_FAR = 0.6  # the power of `far` whose fourth power is still finite
_LEVEL = 0.8  # the power of ε by which a row may tilt along a ray: 24 last places in float32
_STEEP = 0.6  # and that by which the slope must exceed its terms, which no such tilt explains
# A conflict is none if it is within so many last places of its terms, or within the share to which
# data in a file are written; Maros and Mészáros's have such conflicts.
_ROUNDED, _WRITTEN = 10, 1e-10
_AT_REST = 1e-3  # an entry that moved by less than this share of itself is no part of a ray


def is_infeasible(problem: Lifted, v: Array, direction: Array | None) -> Array:
    """Whether ⟨d, r⟩ is positive all over the set. d is the `direction`, or else r(v).

    Where ⟨d, r⟩ has a slope in a free variable, that must be below √ε of its terms, and is then
    followed for ε^(−1/4) times the size of v. So is every slope if the set is not a box.
    """
    assert problem.residual is not None and problem.linear is not None
    residual, linear, h, eps = problem.residual(v), problem.linear, problem.regularizer, epsilon(v)

    adjoint = _adjoint(linear, v)
    columns, share = row_norms(adjoint, jnp.ones_like(residual)), max(_ROUNDED * eps, _WRITTEN)
    terms = row_norms(linear, jnp.abs(v) + SPECK / share)
    reach = eps**-0.25 * (jnp.abs(v) + ratio(norm(residual), columns))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        d = carry[0]
        descent, sizes = -adjoint(d), row_norms(adjoint, jnp.abs(d))
        level = jnp.abs(descent) <= eps**0.5 * sizes
        if h.is_box:
            move = jnp.sign(descent) * select(level, reach, reach + far(v))
        else:  # every entry goes that far, since the set may stop those with the steepest slopes
            each = select(level, 0, ratio(reach, abs(descent))).max()
            move = jnp.maximum(ratio(norm(reach), norm(descent)), each) * descent
        moved = h.project(v + move) - v
        rounded = share * dot(jnp.abs(d), terms)
        # Only for a box is that point the furthest along the slope.
        safety = 1 + eps**0.5 if h.is_box else 2
        proved = dot(d, residual) > safety * jnp.abs(dot(descent, moved)) + rounded
        units = select(level | (moved != 0), ratio(1, sizes), 0)  # only free variables need it
        return _levelled(d, -descent, adjoint, linear, units), proved

    d = residual if direction is None else direction
    begin = ratio(d, jnp.abs(d).max()), jnp.zeros((), bool)
    return repeat(lambda carry: ~carry[1], attempt, begin, _POLISHINGS)[1]


def has_empty_set(h: Regularizer, like: jax.ShapeDtypeStruct) -> Array | bool:
    """Whether h has a lower bound above its upper one, as it may if they were traced."""
    if h.finite or not h.piecewise_quadratic:
        return False
    distant = lax.broadcast_in_dim(np.array([-1, 1], like.dtype) * far(like), (2, *like.shape), [0])
    lower, upper = jnp.unstack(jax.vmap(h.project)(distant))
    return jnp.any(lower > upper)


def _adjoint(linear: Map, like: Array) -> Map:
    return lambda y: jax.linear_transpose(linear, like)(y)[0]


def _levelled(d: Array, image: Array, sums: Map, transposed: Map, units: Array) -> Array:
    """The least relative change of d that takes `image`, its `sums`, to zero where it has units."""

    def change(weights: Array) -> Array:
        return d * (d * transposed(units * weights))

    limits = epsilon(d) ** 0.5, _PRODUCTS
    weights = conjugate_gradients(
        lambda w: units * sums(change(w)), -units * image, lambda w: w, *limits
    )
    new = d + change(weights)
    return select(jnp.abs(new) > _NOISE * jnp.abs(d), new, 0)


def is_unbounded(problem: Lifted, starts: Array, v: Array, earlier: Array) -> tuple[Array, Array]:
    """Whether the objective falls without end along about the way that v has come.

    That way is taken from an `earlier` point, and from each of two `starts`: the run's own, and
    the origin. The ray is followed from each of those, since rounding hides all slopes far out.
    Also whether the objective is lower at v than at the first.
    """
    h = problem.regularizer
    cuts = jnp.asarray(np.repeat(epsilon(v) ** np.array(_CUTS), 4), v.dtype)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, _, fallen = last
        start = h.admit(lax.dynamic_index_in_dim(starts, number & 1, keepdims=False))
        ray = v - select((number & 2) > 0, start, earlier)
        ray = select(jnp.abs(ray) > _AT_REST * jnp.abs(v), ray, 0)
        if h.is_box:  # only the entries that no bound stops
            step = ratio(far(v), jnp.abs(ray).max()) * ray
            ray = select(2 * jnp.abs(h.project(start + step) - start) > jnp.abs(step), ray, 0)
        cut = lax.dynamic_index_in_dim(cuts, number, keepdims=False)
        ray = select(jnp.abs(ray) > cut * jnp.abs(ray).max(), ray, 0)
        ray, level = _along_the_rows(problem, ray)
        descends, lower = _descends(problem, start, v, ray)
        fallen = select(number == 0, lower, fallen)
        return number + 1, fallen & descends & level, fallen

    begin = jnp.int32(0), jnp.zeros((), bool), jnp.ones((), bool)
    return lax.while_loop(lambda c: (c[0] < len(cuts)) & ~c[1] & c[2], attempt, begin)[1:]


def _along_the_rows(problem: Lifted, ray: Array) -> tuple[Array, Array | bool]:
    """The ray, polished until it keeps the rows; and whether it does. No entry changes its sign."""
    if (linear := problem.linear) is None:
        return ray, True
    scale = jnp.abs(ray).max()

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        d = last[0]
        terms, image = row_norms_and_image(linear, jnp.abs(d), d)
        level = jnp.all(jnp.abs(image) <= epsilon(d) ** _LEVEL * terms)
        new = _levelled(d, image, linear, _adjoint(linear, d), ratio(1, terms))
        return select(level, d, select(new * d > 0, new, 0)), level

    begin = ratio(ray, scale), jnp.zeros((), bool)
    ray, level = repeat(lambda last: ~last[1], attempt, begin, _POLISHINGS)
    return scale * ray, level


def _descends(problem: Lifted, start: Array, v: Array, ray: Array) -> tuple[Array, Array]:
    """Linearly or faster, up to overflow, but for a curvature that is rounding.

    Also whether the objective is lower at v than at the start.
    """
    sizes = jnp.abs(ray)
    if problem.is_curved:
        gradient, hessian = gradient_and_hessian(problem.smooth, start)
        curvature = rounding(dot(sizes, row_norms(hessian, sizes)))
    else:
        gradient, curvature = jax.grad(problem.smooth)(start), jnp.zeros((), v.dtype)
    longest = ratio(far(v), sizes.max())
    # A secant over so long a way may be lost in the rounding of the curvature; a tangent is not.
    tangent = dot(gradient, ray)
    if not problem.regularizer.indicator:
        ends = lax.map(problem.regularizer.value, jnp.stack([start + longest * ray, start]))
        tangent += jnp.subtract(*jnp.unstack(ends)) / longest
    # The furthest point at which the slope still shows beside that rounding.
    clear = select(tangent < 0, jnp.minimum(-tangent / (4 * curvature), longest), longest)
    ways = clear, longest * far(v) ** (_SHORT_OF_FAR - 1), longest
    points = [v, v + ray, start, start + ray, *(start + t * ray for t in ways)]
    last, beyond, here, ahead, *values = jnp.unstack(lax.map(problem.objective, jnp.stack(points)))
    slope = jnp.minimum(tangent, ahead - here + curvature)
    low = [f <= here + t * (slope / 2 + curvature * t) for f, t in zip(values, ways, strict=True)]
    overflowed = (values[2] != values[2]) & (values[1] < -far(v))
    falls = low[0] & low[1] & (low[2] | overflowed) & (values[0] < -jnp.abs(here))
    steep = -slope > epsilon(v) ** _STEEP * dot(jnp.abs(gradient), sizes)
    distance = jnp.sqrt(dot(v, v) / dot(ray, ray)) + 1
    at_v = ~(beyond > last + slope / 2 + 4 * curvature * distance**2)
    return falls & steep & at_v, last < here
