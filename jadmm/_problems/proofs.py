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
from jax import Array, lax

from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import dot, epsilon, far, norm, ratio, rounding
from jadmm._problems.lifted import Lifted

_POLISHINGS, _PRODUCTS = 5, 50  # of the direction of a proof, and in each
_NOISE = 0.01  # an entry of which a polishing leaves this share is zero
# Powers of ε, as shares of its largest entry, below which those of a ray are tried as zeros.
_CUTS = (2, 0.75, 0.5, 0.25)
_SHORT_OF_FAR = 0.6  # the power of `far` whose fourth power is still finite
_LEVEL = 0.8  # the power of ε by which a row may tilt along a ray: 24 last places in float32
_AT_REST = 1e-3  # an entry that moved by less than this share of itself is no part of a ray


def is_infeasible(problem: Lifted, v: Array, direction: Array | None) -> Array:
    """Whether ⟨d, r⟩ is positive all over the set. d is the `direction`, or else r(v).

    Where ⟨d, r⟩ has a slope in a free variable, that must be below √ε of its terms, and is then
    followed for ε^(−1/4) times the size of v. So is every slope if h couples the variables.
    """
    if problem.residual is None:
        return jnp.zeros((), bool)
    (residual, linear), h, eps = jax.linearize(problem.residual, v), problem.regularizer, epsilon(v)

    def adjoint(d: Array) -> Array:
        return jax.linear_transpose(linear, v)(d)[0]

    columns, terms = row_norms(adjoint, jnp.ones_like(residual)), row_norms(linear, jnp.abs(v))
    reach = eps**-0.25 * (jnp.abs(v) + ratio(norm(residual), columns))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        d = carry[0]
        descent, sizes = -adjoint(d), row_norms(adjoint, jnp.abs(d))
        level = jnp.abs(descent) <= eps**0.5 * sizes
        move = ratio(norm(reach), norm(descent)) * descent
        if h.separable:
            move = jnp.sign(descent) * (reach + jnp.where(level, 0, far(v)))
        moved = h.project(v + move) - v
        rounded = eps ** (2 / 3) * dot(jnp.abs(d), terms)
        # Only for a separable h is that point the furthest along the slope.
        safety = 1 + eps**0.5 if h.separable else 2
        proved = dot(d, residual) > safety * jnp.abs(dot(descent, moved)) + rounded
        # The least relative change of d that levels the slopes in the variables that are free.
        units = jnp.where(level | (moved != 0), ratio(1, sizes), 0)

        def change(weights: Array) -> Array:
            return d * (d * linear(units * weights))

        weights, _ = conjugate_gradients(
            lambda w: units * adjoint(change(w)), units * descent, lambda w: w, eps**0.5, _PRODUCTS
        )
        new = d + change(weights)
        return jnp.where(jnp.abs(new) > _NOISE * jnp.abs(d), new, 0), proved

    d = residual if direction is None else direction
    begin = ratio(d, jnp.abs(d).max()), jnp.zeros((), bool)
    return repeat(lambda carry: ~carry[1], attempt, begin, _POLISHINGS)[1]


def is_unbounded(problem: Lifted, start: Array, v: Array, moved: Array) -> Array:
    """Whether the objective falls without end along about the way that v has `moved`.

    The ray is followed from `start`, since rounding hides all slopes at a huge v.
    """
    h, eps = problem.regularizer, epsilon(v)
    direction = jnp.where(jnp.abs(moved) > _AT_REST * jnp.abs(v), moved, 0)
    longest = ratio(far(v), jnp.abs(direction).max())
    if h.separable:
        reached = h.project(start + longest * direction) - start
        direction = jnp.where(2 * jnp.abs(reached) > longest * jnp.abs(direction), direction, 0)
    cuts = eps ** jnp.asarray(_CUTS, v.dtype) * jnp.abs(direction).max()

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ray = jnp.where(jnp.abs(direction) > cuts[carry[0]], direction, 0)
        return carry[0] + 1, _keeps_the_rows(problem, ray) & _descends(problem, start, v, ray)

    begin = jnp.int32(0), jnp.zeros((), bool)
    return repeat(lambda carry: ~carry[1], attempt, begin, len(_CUTS))[1]


def _keeps_the_rows(problem: Lifted, ray: Array) -> Array:
    if problem.residual is None:
        return jnp.ones((), bool)
    linear = jax.linearize(problem.residual, ray)[1]
    terms = row_norms(linear, jnp.abs(ray))
    return jnp.all(jnp.abs(linear(ray)) <= epsilon(ray) ** _LEVEL * terms)


def _descends(problem: Lifted, start: Array, v: Array, ray: Array) -> Array:
    """Linearly or faster, up to overflow, but for a curvature that is rounding."""
    gradient, sizes = jax.grad(problem.smooth)(start), jnp.abs(ray)
    curvature = rounding(dot(sizes, row_norms(hessian_times(problem.smooth, start), sizes)))
    here, ahead, last, beyond = lax.map(
        problem.objective, jnp.stack([start, start + ray, v, v + ray])
    )
    longest = ratio(far(v), sizes.max())
    # A secant over so long a way may be lost in the rounding of the curvature; a tangent is not.
    rise = problem.regularizer.value(start + longest * ray) - problem.regularizer.value(start)
    slope = jnp.minimum(dot(gradient, ray) + rise / longest, ahead - here + curvature)
    # The furthest point at which the slope still shows beside that rounding.
    clear = jnp.fmin(-slope / (4 * curvature), longest)
    ways = jnp.stack([clear, ratio(far(v) ** _SHORT_OF_FAR, sizes.max()), longest])
    values = lax.map(lambda t: problem.objective(start + t * ray), ways)
    low = values <= here + ways * (slope / 2 + curvature * ways)
    overflowed = jnp.isnan(values[2]) & (values[1] < -far(v))
    falls = low[0] & low[1] & (low[2] | overflowed)
    steep = -slope > epsilon(v) ** (1 / 3) * dot(jnp.abs(gradient), sizes)
    at_v = ~(beyond > last + slope / 2 + 4 * curvature * (ratio(norm(v), norm(ray)) + 1) ** 2)
    return falls & steep & at_v & (values[0] < -jnp.abs(here))
