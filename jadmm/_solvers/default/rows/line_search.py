"""The length of an interior point step, where f is not quadratic or a row is not linear.

Several lengths are tried at once. The merit function is Newton's model of the barrier problem, with
f itself in place of its own model. Nonlinear rows add what an augmented Lagrangian gains or loses
beyond that model. Its penalty is quadratic, so it accepts the full steps near an answer.

References:
    Gill, Murray, Saunders and Wright, "Some theoretical properties of an augmented Lagrangian merit
    function", in Advances in Optimization and Parallel Computing, 1992.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.hessian import by_columns, hessian_times
from jadmm._linalg.vectors import dot, rounding, row_sum, select
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.rows.direction import Equations
from jadmm._solvers.default.rows.path import Path

# Halvings of a step that are tried; and from which the shift rises. Chosen on the random splits.
_LENGTHS, _TRUSTED = 12, 4


def searched(
    problem: TwoBlock, equations: Equations, new: Path, ignored: Array
) -> tuple[Path, Array]:
    """The best step toward `new`, and whether the model held so far. f may be `ignored`."""
    at, model = equations.at, equations.problem
    old, kinks = at.path, at.kinks
    move = jax.tree.map(jnp.subtract, new, old)
    rest = dot(move.slacks * old.duals / old.slacks, move.slacks)
    rest += at.shift * dot(at.units * move.x, at.units * move.x)
    change = model.linear(move.x)
    if kinks.quadratic is not None:
        rest += dot(kinks.quadratic[0] * change, change)
    if kinks.compliance is not None:
        rest += dot(kinks.compliance * move.y, move.y)
    decrement = rest + dot(hessian_times(model.f, old.x)(move.x), move.x)
    removed = kinks.plus_give(kinks.per_kink(kinks.signs * move.slacks), move.y) - change
    # A row that is far from its bound has a small weight, and may curve as it will.
    penalties = None if problem.is_affine else jnp.minimum(at.weights, equations.of_kinks)
    lengths = jnp.asarray(np.r_[0.5 ** np.arange(_LENGTHS), 0], old.x.dtype)

    def value(t: Array) -> Array:
        x = old.x + t * move.x
        if penalties is None:
            return problem.f(x)
        tangent = at.image + t * change
        departure = problem.image(x) - tangent
        y = kinks.plus_slope(row_sum(old.y + t * move.y), tangent + departure / 2)
        residuals = equations.primal - t * removed + departure
        return problem.f(x) + dot(y, departure) + dot(penalties * residuals, residuals) / 2

    values = by_columns(lambda j: value(lengths[j]), len(lengths), problem.cost[1])
    values = select(ignored, 0, values)
    # As in an exact penalty function, a step earns what it removes of the rows' residuals.
    slope = dot(at.gradient, move.x) + decrement + dot(abs(new.y), abs(removed))
    merit = values - values[-1] - lengths * slope + lengths**2 / 2 * rest
    noise = rounding(abs(values[-1]) + dot(abs(at.gradient), abs(old.x)))
    best = jnp.argmin(select(lax.is_finite(merit), merit, jnp.inf))
    best = jnp.where(merit[0] <= noise - decrement / 4, 0, best)
    t = lax.stop_gradient(lengths[best])
    return jax.tree.map(lambda v, change: v + t * change, old, move), best < _TRUSTED
