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
from jadmm._linalg.loops import choose, repeat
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
# A conflict is none if it is within so many last places of its terms. One within the share to which
# data in a file are written, as in Maros and Mészáros's, counts only once the run has failed.
_ROUNDED, _WRITTEN = 10, 1e-10
_AT_REST = 1e-3  # an entry that moved by less than this share of itself is no part of a ray


def is_infeasible(
    problem: Lifted, v: Array, direction: Array | None, ended: Array, affine: bool = True
) -> Array:
    """Whether ⟨d, r⟩ is positive all over the set. d is the `direction`, or else r(v).

    Where ⟨d, r⟩ has a slope in a free variable, that must be below √ε of its terms, and is then
    followed for ε^(−1/4) times the size of v. So is every slope if the set is not a box.
    """
    assert problem.residual is not None and problem.linear is not None
    residual, linear, h, eps = problem.residual(v), problem.linear, problem.regularizer, epsilon(v)

    adjoint = _adjoint(linear, v)
    columns, least = row_norms(adjoint, jnp.ones_like(residual)), v.dtype.type(_ROUNDED * eps)
    share = least if least > _WRITTEN else jnp.where(ended, least, _WRITTEN)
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
        losses = descent * moved
        loss = jnp.abs(losses.sum())
        proved = dot(d, residual) > safety * loss + rounded
        # Only free variables need levelling; and while some have no bound, only those.
        units = select(level | (abs(losses) > eps * loss), ratio(1, sizes), 0)
        return _levelled(d, -descent, adjoint, linear, units), proved

    d = residual if direction is None else direction
    if not affine:  # the proof rests on the linear rows alone
        d = select(terms > 0, d, 0)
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


def is_unbounded(problem: Lifted, start: Array, v: Array, earlier: Array) -> tuple[Array, Array]:
    """Whether the objective falls without end along about the way that v has come.

    That way is taken from an `earlier` point, and from the run's `start`. Rounding hides all slopes
    far out, so the ray is followed from that start, and from where its line through v passes the
    origin. An offset in x swells the gradient at the first of those, and not at the second.
    Also whether the objective is lower at v than at the start.
    """
    h = problem.regularizer
    cuts = jnp.asarray(np.repeat(epsilon(v) ** np.array(_CUTS), 4), v.dtype)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = last[0]
        ray = v - select((number & 2) > 0, start, earlier)
        ray = select(jnp.abs(ray) > _AT_REST * jnp.abs(v), ray, 0)
        if h.is_box:  # only the entries that no bound stops
            step = ratio(far(v), jnp.abs(ray).max()) * ray
            ray = select(2 * jnp.abs(h.project(start + step) - start) > jnp.abs(step), ray, 0)
        cut = lax.dynamic_index_in_dim(cuts, number, keepdims=False)
        ray = select(jnp.abs(ray) > cut * jnp.abs(ray).max(), ray, 0)
        ray, tilt = _along_the_rows(problem, ray)
        unit = ratio(ray, jnp.abs(ray).max())
        foot = select((number & 1) > 0, v - ratio(dot(v, unit), dot(unit, unit)) * unit, start)
        descends, lower = _descends(problem, foot, v, ray, tilt)
        descends &= tilt <= epsilon(v) ** _LEVEL
        return number + 1, descends, select(number == 0, lower, last[2])

    begin = jnp.int32(0), jnp.zeros((), bool), jnp.zeros((), bool)
    return lax.while_loop(lambda c: (c[0] < len(cuts)) & ~c[1], attempt, begin)[1:]


def _along_the_rows(problem: Lifted, ray: Array) -> tuple[Array, Array | float]:
    """The ray, polished until it keeps the rows; and by what share of its terms the worst one
    still tilts. No entry changes its sign.
    """
    if (linear := problem.linear) is None:
        return ray, 0.0
    scale = jnp.abs(ray).max()

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d = last[2]
        terms, image = row_norms_and_image(linear, jnp.abs(d), d)
        tilt = ratio(jnp.abs(image), terms).max()
        new = _levelled(d, image, linear, _adjoint(linear, d), ratio(1, terms))
        return *choose(tilt < last[1], (d, tilt), last[:2]), select(new * d > 0, new, 0)

    begin = ray, jnp.ones_like(scale), ratio(ray, scale)
    least = _ROUNDED * epsilon(ray)
    ray, tilt, _ = repeat(lambda last: last[1] > least, attempt, begin, _POLISHINGS)
    return scale * ray, tilt


def _descends(
    problem: Lifted, start: Array, v: Array, ray: Array, tilt: Array | float
) -> tuple[Array, Array]:
    """Linearly or faster, up to overflow, but for a curvature that is rounding.

    Also whether the objective is lower at v than at the start.
    """
    sizes = jnp.abs(ray)
    if problem.is_curved:
        gradient, hessian = gradient_and_hessian(problem.smooth, start)
        response = row_norms(hessian, sizes)
        curvature, noise = (rounding(dot(u, response)) for u in (sizes, jnp.abs(start)))
    else:
        gradient = jax.grad(problem.smooth)(start)
        curvature = noise = jnp.zeros((), v.dtype)
    share: Array | float = epsilon(v) ** _STEEP
    if problem.linear is not None or not problem.is_curved:
        # Where f is linear along the ray, only the rows' tilt can fake a slope.
        least = epsilon(v) ** (_STEEP - _LEVEL) * jnp.maximum(tilt, 2 * epsilon(v))
        share = select(curvature > 0, share, least) if problem.is_curved else least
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
    half = slope / 2
    low = [f <= here + t * (half + curvature * t) for f, t in zip(values, ways, strict=True)]
    overflowed = (values[2] != values[2]) & (values[1] < -far(v))
    falls = (
        low[0] & low[1] & (low[2] | overflowed) & (jnp.minimum(values[0], last) < -jnp.abs(here))
    )
    steep = -slope > noise + share * dot(jnp.abs(gradient), sizes)
    square = dot(v, v) / dot(ray, ray) + 1  # of the distance, in lengths of the ray
    at_v = ~(beyond > last + half + 4 * curvature * square)
    return falls & steep & at_v, last < here
