"""What ADMM and the augmented Lagrangian method share: their start, and their residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.equilibration import typical
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import all_finite, epsilon, far, norm, ratio, rounding, select
from jadmm._problems.residual import relative
from jadmm._problems.row_residual import ROW_ROUNDING
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.rows.algorithm import Candidate
from jadmm._solvers.default.rows.penalty import first_penalty
from jadmm._solvers.default.rows.scaling import Scaling, scaling_of
from jadmm._solvers.stagnation import Stagnation

_EQUALITY = 1e3  # the extra weight of a row that is held to one value, as in OSQP
# Of z in the scale of y and of y in that of z, since either may tend to zero. Chosen on the splits.
_SHARE = 0.01
COARSEST = 0.01  # the share of y that rounding in the rows may blur, at a raised penalty
_RAISED = 10  # times the first, which is as far as ADMM's wanders in a usual run
_OFFSET = 10  # times the norms that are free of offsets, beyond which the whole ones count as one


class Start(NamedTuple):
    candidate: Candidate
    scaling: Scaling
    free: Array  # the rows that are not equations
    image: Array  # Cx + b

    @staticmethod
    def of(problem: TwoBlock, x: Array, y: Array | None) -> "Start":
        """y is the multiplier of a warm start."""
        one, bounds = jnp.ones((), x.dtype), problem.bounds()
        image, (value, gradient) = problem.image(x), jax.value_and_grad(problem.f)(x)
        given = problem.x_step is not None  # it takes one penalty for all rows
        scaling = Scaling(one, one) if given else scaling_of(problem, x, gradient, *bounds)
        rho = lax.stop_gradient(first_penalty(problem, scaling, x, bounds))
        free = given | (bounds[0] != bounds[1])
        if not given:
            extra = select(free, 1, jnp.full_like(bounds[0], _EQUALITY))
            scaling = scaling._replace(weights=scaling.weights * extra)
        z = problem.project(image)
        if y is None:
            y = jnp.zeros_like(z)
        else:
            y = scaling.trusted(y, rho * norm(jnp.sqrt(scaling.weights) * (abs(image) + abs(z))))
        residual = select(all_finite(image, value, gradient), one, jnp.nan)
        rest = 0 * one, jnp.zeros_like(z), rho, rho * scaling.weights, Stagnation.new(x.dtype)
        return Start(Candidate(x, z, y, residual, *rest), scaling, free, image)


def relative_residual(image: Array, z: Array, y: Array, root: Array, dual: Array) -> Array:
    """The larger of the primal and the dual one. `root` is √R, and `dual` is in the norm of R⁻¹."""
    length, price = jnp.maximum(norm(root * image), norm(root * z)), norm(y / root)
    primal = ratio(norm(root * (image - z)), length + _SHARE * price)
    return jnp.maximum(primal, ratio(dual, price + _SHARE * length))


def offset_free(
    problem: TwoBlock, image: Array, z: Array, y: Array, lowest: Array, root: Array
) -> tuple[Array, Array]:
    """Norms for the rows and for y, stacked; and which of them are known to be free of offsets.

    An offset in x swells the rows, but not their distances from their bounds and their minimisers,
    `lowest`. A constant in the costs swells only the equations' y.
    """
    room = problem.join(problem.each(lambda t, v: abs(v) if t.g.finite else 0.0, z - lowest))
    y /= root
    whole = price = norm(y)
    if not all(term.g.finite for term in problem.terms):
        lower, upper = problem.bounds()
        slack = jnp.minimum(z - lower, upper - z)
        slack = select(slack > 0, slack, upper - lower)  # a row on one bound still has its range
        room, price = select(slack < far(z) / 2, slack, room), norm(select(lower < upper, y, 0))
    room *= root
    room = typical(room, room > rounding(abs(root * z)), robust=True) * z.size**0.5
    wholes, own = jnp.stack([norm(root * image), whole]), _OFFSET * jnp.stack([room, price])
    are_free = own > 0
    return select(are_free, jnp.minimum(own, wholes), wholes), are_free


def beyond_rounding(problem: TwoBlock, x: Array, misses: Array, sizes: Array, root: Array) -> Array:
    """The norm of the misses, less each row's own rounding and that of one typical row."""
    eps = epsilon(x)
    sizes = ROW_ROUNDING * sizes + 2 * row_norms(problem.linear, abs(x))
    sizes = root * problem.join(problem.each(lambda term, v: term.g.pooled(v), sizes))
    left = norm(jnp.maximum(root * abs(misses) - eps * sizes, 0))
    return jnp.maximum(left - eps * typical(sizes, sizes > 0), 0)


def doubt(problem: TwoBlock, image: Array, now: Candidate, first: Array) -> Array:
    """ADMM's `relative_residual` beyond rounding, and relative to what no offset changes.

    Far above the `first` penalty, a step that matters may be lost in that rounding. Then it is 1.
    """
    root, lowest = jnp.sqrt(now.penalties), problem.lowest(image)
    norms, are_free = offset_free(problem, image, now.z, now.y, lowest, root)
    sizes = abs(now.z) + abs(now.y / now.penalties) + abs(lowest)
    miss = beyond_rounding(problem, now.x, image - now.z, sizes, root)
    length, price = jnp.unstack(select(are_free, norms, 0))
    # Where only one of the two is known, a share of it stands in for the other.
    scale = select(length > 0, jnp.minimum(length, price + _SHARE * length), _SHARE * price)
    found = relative(miss, select(scale > 0, scale, norms.min()))
    blurs = epsilon(miss) / COARSEST * norm(root * sizes) > price
    return select(blurs & (now.rho > _RAISED * first), 1, found)


def sample_of_prox(problem: TwoBlock, image: Array, now: Candidate) -> Array:
    """`image`, plus something that changes with g, unless its prox is too expensive."""
    if not all(term.g.differentiable for term in problem.terms):
        return image
    penalties = jnp.broadcast_to(now.penalties, image.shape)
    return image + problem.prox(now.z + now.y / penalties, 1 / penalties)
