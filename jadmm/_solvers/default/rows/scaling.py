"""The units of a two-block problem, read from the problem itself.

A typical penalty on row i is ρ·weightᵢ. The weights give every row of C the norm one, after its
variables have been given units that even out the KKT matrix, by Ruiz's equilibration as in OSQP.
So rescaling a row, the data or the objective rescales the iterates, and changes nothing else.

References:
    Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP: an operator splitting solver for quadratic
    programs", Math. Program. Comput. 12(4), 2020, section 5.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.equilibration import MOST_PASSES, PROBES, curvatures, imbalance, over_typical
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import SPECK, far, norm, ratio, select
from jadmm._problems.two_block import Term, TwoBlock

_IDLE = 1e4  # times the lower quartile, a bound most likely stands for none
# A row that holds only one variable makes any too large unit look right to Ruiz's method. So bounds
# raise a first guess no further than this above the typical one; chosen on the disguises.
_MOST_GUESSED = 1e4
_FAINT = 1e-8  # before the units are known, this is midway between a true entry and rounding
_DWARFS = 1e3  # beyond this it takes longer to unlearn than to find; chosen on the random splits


class Scaling(NamedTuple):
    units: Array  # of the variables: x is measured as units·x
    weights: Array  # of the rows

    def trusted(self, y: Array, expected: Array) -> Array:
        """A multiplier that dwarfs the norm expected, as another problem's may, is dropped."""
        return select(norm(y / jnp.sqrt(self.weights)) <= _DWARFS * expected, y, 0)


def scaling_of(problem: TwoBlock, x: Array, gradient: Array, lower: Array, upper: Array) -> Scaling:
    """`lower` and `upper` are the problem's `bounds`."""
    x, slopes = lax.stop_gradient((x, jnp.abs(gradient)))
    shaped = not problem.other_rows and problem.degree < 2  # the units may suit a congruent g
    if shaped:
        units, rows = _congruent_units(problem, slopes), jnp.ones_like(lower)
    else:
        units, rows = _equilibrated(problem, x, slopes, *_units_of_bounds(problem, x, lower, upper))

    def weight(term: Term, rows: Array) -> Array:
        scale = rows if term.multiple is None else units / jnp.abs(term.multiple)
        if term.g.mean is not None:
            return term.g.evened(scale**2)
        alike = not all(g.entry_steps or (g.congruent and shaped) for g in (term.g, problem.h))
        return jnp.exp(2 * jnp.mean(jnp.log(scale))) if alike else scale**2

    return lax.stop_gradient(Scaling(units, problem.join(problem.each(weight, rows))))


def _congruent_units(problem: TwoBlock, slopes: Array) -> Array:
    """Against a linear loss, log det settles at the inverse of the slope. That gives the units."""
    for g in (problem.h, *(term.g for term in problem.terms)):
        if g.congruent:
            slopes = g.pooled(slopes)
            return jnp.where(slopes.min() > 0, slopes, 1)
    return jnp.ones_like(slopes)


def _equilibrated(
    problem: TwoBlock, x: Array, slopes: Array, units: Array, known: Array | None
) -> tuple[Array, Array]:
    """Units for the variables, and factors that make the rows' norms one. Identities have no say.

    A variable that all blocks share is weighed in the rows as in one block alone. Its column can
    be no shorter than the root of their number, and would otherwise be scaled down without end.
    """
    shared = problem.sharers**0.5

    def factor(term: Term, norms: Array) -> Array | float:
        if term.multiple is not None:
            return 0.0
        # Rows that must share a weight share it here too, and so give units to their variables.
        return term.g.evened(jnp.exp(-jnp.add(*imbalance(norms))))

    def improve(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units, factors, _ = last
        squares = []  # each beside its own kind, so that the objective's scale has no say
        if problem.other_rows:
            norms = row_norms(problem.linear, shared / units, PROBES)
            factors = problem.join(problem.each(factor, norms))
            squares.append((row_norms(problem.adjoint, factors, PROBES) / units) ** 2)
        costs = slopes / units
        if problem.degree >= 2:
            squares.append(curvatures(hessian_times(problem.f, x), units) / units**2)
            costs = select(squares[-1] > 0, 0, costs)  # such a slope changes with an offset in x
        total = jax.vmap(over_typical)(jnp.stack(squares)).sum(0)
        # The costs are one more row, so that a column that is all rounding is not blown up.
        uneven = imbalance(jnp.sqrt(total + ratio(costs, costs.max()) ** 2))[1]
        return units * jnp.exp(uneven), factors, uneven.any()

    if known is not None and problem.other_rows:
        units = _propagated(problem, units, known)
    begin = shared * units, jnp.zeros(problem.rows, x.dtype), jnp.ones((), bool)
    return repeat(lambda last: last[2], improve, lax.stop_gradient(begin), MOST_PASSES)[:2]


def _units_of_bounds(
    problem: TwoBlock, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array | None]:
    """A first guess, in which every bounded variable has a like range; and which those are.

    A sparse C has many scalings that look even, and Ruiz's method stops at the nearest. A range
    is idle if it dwarfs the variables' nearer bounds, since most ranges may have one idle end.
    """

    def least_of(rows: Array) -> Array:
        rows = select((rows < far(x) / 2) & (rows > SPECK), rows, jnp.inf)
        pairs = zip(problem.terms, problem.split(rows), strict=True)
        own = (part / jnp.abs(term.multiple) for term, part in pairs if term.multiple is not None)
        return functools.reduce(jnp.minimum, own)

    if problem.other_rows == problem.rows:
        return jnp.ones_like(x), None
    sizes = least_of(abs(jnp.stack([upper - lower, lower, upper])))
    least = jnp.unstack(sizes)[0]
    known = (least < jnp.inf) & ~is_idle(least, sizes.min(0))
    return jnp.minimum(jnp.exp(-imbalance(select(known, least, 0))[1]), _MOST_GUESSED), known


def _propagated(problem: TwoBlock, units: Array, known: Array) -> Array:
    """The other variables take their units from the rows in which they meet the `known` ones."""
    sizes = jnp.stack([select(known, 1 / units, 0), 1 / units])
    norms, whole = jnp.unstack(jax.vmap(lambda v: row_norms(problem.linear, v))(sizes))
    # A speck is faint in its row, as an entry beside a large column is; but among the rows too.
    met = norms > _FAINT * jnp.minimum(whole, norms.max())
    met = (met & ~problem.is_identity).astype(units.dtype)
    # The widest of those rows count most, since a variable must be able to span them.
    both = jax.vmap(lambda v: row_norms(problem.adjoint, v))(jnp.stack([met, met * norms]))
    plain, weighed = jnp.unstack(both)
    columns = plain * ratio(plain, weighed) / problem.sharers**0.5
    return select(~known & (columns > _FAINT * units), columns, units)


def is_idle(bounds: Array, among: Array) -> Array:
    """Which of these sizes are so far above the finite ones `among` that they stand for none."""
    # Positive floats have the order of their bits, which XLA sorts several times as fast.
    bits = lax.bitcast_convert_type(
        lax.stop_gradient(among.ravel()), f"int{8 * among.dtype.itemsize}"
    )
    ordered = lax.bitcast_convert_type(lax.sort(bits, is_stable=False), among.dtype)
    place = (ordered < jnp.inf).sum(dtype=jnp.int32) >> 2
    return bounds > _IDLE * lax.dynamic_slice(ordered, [place], [1], allow_negative_indices=False)
