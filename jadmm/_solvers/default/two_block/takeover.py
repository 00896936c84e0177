"""When Newton steps take over from ADMM, and how they mend its weights."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import dot, epsilon, norm, rounding
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.semismooth import Step
from jadmm._solvers.systems.system import Direct, F

LEAST_ADMM = 10  # iterations, in which it finds its penalty; chosen on the random splits
_LAG, _BOOST = 100, 10  # chosen on the problems of known status


class Takeover(NamedTuple, Generic[F]):
    system: Direct[F]
    after: int  # so many of ADMM's products with its matrix, which cost what the steps will


def takeover(problem: TwoBlock, system: Direct[F], room: int, most: int) -> Takeover[F] | None:
    """None if Newton steps do not apply, or would wait for more than `most` products."""
    price = system.semismooth_cost(room)
    if price is None or not all(term.g.differentiable for term in problem.terms):
        return None
    after = cost.products(price, 2 * sum(problem.cost))
    return Takeover(system, after) if after < most else None


def reweighted(problem: TwoBlock, x: Array, step: Step, rows: Array, first: Array) -> Array:
    """More weight for each row that lags far behind the others, beside its own terms.

    No scaling that is read from C can foresee which entries of a row will matter, as with a big
    constant. Its residual would hide in the norm by which the common penalty is steered.
    """
    residual, outer = jnp.abs(step.image - step.z), step.outer
    terms = row_norms(problem.linear, jnp.abs(x)) + jnp.abs(step.z)
    whole, size = norm(jnp.sqrt(rows) * residual), norm(jnp.sqrt(rows) * terms)
    lagging = (residual * size > _LAG * whole * terms) & (residual > rounding(terms))
    # Only once the common penalty has done what it can, and only until the row has caught up.
    due = (outer.steps == 0) & ((whole <= rounding(size) + outer.noise) | (outer.growth > _LAG))
    light = (rows * terms**2 < dot(first, terms**2)) & (rows * epsilon(x) ** 2 < first)
    entrywise = problem.join([float(t.g.separable and t.g.convex) for t in problem.terms]) > 0
    return jnp.where(due & lagging & light & entrywise, _BOOST * rows, rows)
