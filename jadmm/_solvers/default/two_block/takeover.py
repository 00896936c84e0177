"""When Newton steps take over from ADMM, and how they mend its weights."""

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import dot, epsilon, norm, rounding
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.semismooth import Step

# All were chosen on the splits benchmark and the random splits.
_PRODUCT_SPEEDUP = 10  # of a product of matrices over one with a vector, per entry
_OVERHEAD = 30_000  # entries that an iteration costs at the least
# ADMM goes first, for about what the Newton steps would cost, and long enough to find its penalty.
_STEPS_EXPECTED, _VARIABLES_PER_STEP, LEAST_ADMM = 5, 20, 10
_LAG, _BOOST = 100, 10  # chosen on the problems of known status


def takeover(problem: TwoBlock) -> int | None:
    """After how many of ADMM's products with its matrix Newton steps take over, if they apply."""
    cheap = all(term.g.differentiable for term in problem.terms)
    if not cheap:
        return None
    product, size = 2 * sum(problem.cost), problem.size
    step = size * (product + size**2 // 3) // _PRODUCT_SPEEDUP
    return (_STEPS_EXPECTED + size // _VARIABLES_PER_STEP) * step // (product + _OVERHEAD)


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
