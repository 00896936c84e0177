"""The units of a two-block problem, and a first penalty, both read from the problem itself.

ADMM's penalty on row i is ρ·weightᵢ. The weights give every row of C the norm one, after its
variables have been given units that even out the KKT matrix, by Ruiz's equilibration as in OSQP.
So rescaling a row, the data or the objective rescales the iterates, and changes nothing else.

References:
    Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP: an operator splitting solver for quadratic
    programs", Math. Program. Comput. 12(4), 2020, section 5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.equilibration import PROBES, equilibrated, imbalance
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.probes import probe_like, row_norms
from jadmm._linalg.vectors import ZERO, dot, epsilon, far, norm, ratio, rounding
from jadmm._problems.two_block import Term, TwoBlock

_EQUALITY = 1e3  # the extra weight of a row that is held to one value; OSQP's, section 5.2
_IDLE = 1e3  # times a typical range, a bound most likely stands for none
_DWARFS = 1e3  # beyond this it takes longer to unlearn than to find; chosen on the random splits


class Scaling(NamedTuple):
    units: Array  # of the variables: x is measured as units·x
    weights: Array
    free: Array  # the rows that are not equations

    @property
    def plain(self) -> Array:
        """The weights, with none extra for an equation."""
        return jnp.where(self.free, self.weights, self.weights / _EQUALITY)

    def trusted(self, y: Array, expected: Array) -> Array:
        """A multiplier that dwarfs the norm expected, as another problem's may, is dropped."""
        return jnp.where(norm(y / jnp.sqrt(self.weights)) <= _DWARFS * expected, y, 0)


def scaling_of(problem: TwoBlock, x: Array) -> Scaling:
    if problem.x_step is not None:  # it takes one penalty for all rows
        one = jnp.ones((), x.dtype)
        return Scaling(one, one, one > 0)
    shaped = not problem.other_rows and problem.degree < 2  # the units may suit a congruent g
    units, rows = (
        (_congruent_units(problem, x), problem.join([1.0] * len(problem.terms)))
        if shaped
        else _equilibrated(problem, x)
    )

    def weight(term: Term, rows: Array) -> Array:
        scale = rows if term.multiple is None else units / jnp.abs(term.multiple)
        if term.g.mean is not None:
            return term.g.evened(scale**2)
        alike = not all(g.entry_steps or (g.congruent and shaped) for g in (term.g, problem.h))
        return jnp.exp(2 * jnp.mean(jnp.log(scale))) if alike else scale**2

    lower, upper = _bounds(problem, x)
    weights = problem.join(problem.each(weight, rows))
    return Scaling(units, jnp.where(lower == upper, _EQUALITY * weights, weights), lower != upper)


def _congruent_units(problem: TwoBlock, x: Array) -> Array:
    """Against a linear loss, log det settles at the inverse of the slope. That gives the units."""
    for g in (problem.h, *(term.g for term in problem.terms)):
        if g.congruent:
            slopes = g.pooled(jnp.abs(jax.grad(problem.f)(x)))
            return jnp.where(slopes.min() > 0, slopes, 1)
    return jnp.ones_like(x)


def _equilibrated(problem: TwoBlock, x: Array) -> tuple[Array, Array]:
    """Units for the variables, and factors that make the rows' norms one. Identities have no say.

    A variable that all blocks share is weighed in the rows as in one block alone. Its column can
    be no shorter than the root of their number, and would otherwise be scaled down without end.
    """
    shared = problem.sharers**0.5

    def factors(units: Array) -> Array:
        norms = row_norms(problem.linear, shared / units, PROBES)
        return jnp.exp(-problem.join(problem.each(lambda _, v: jnp.add(*imbalance(v)), norms)))

    def columns(units: Array) -> Array:
        return row_norms(problem.adjoint, factors(units) * ~problem.is_identity, PROBES)

    hessian = hessian_times(problem.f, x) if problem.degree >= 2 else None
    first = shared * _units_of_bounds(problem, x)
    units = equilibrated(hessian, first, columns if problem.other_rows else None)
    return units, factors(units)


def _units_of_bounds(problem: TwoBlock, x: Array) -> Array:
    """A first guess, in which every bounded variable has a like range.

    A sparse C has many scalings that look even, and Ruiz's method stops at the nearest.
    """
    lower, upper = _bounds(problem, x)
    widths = jnp.full_like(x, jnp.inf)
    for term, width in zip(problem.terms, problem.split(upper - lower), strict=True):
        if term.multiple is not None:
            known = jnp.where(width < far(x) / 2, width / jnp.abs(term.multiple), jnp.inf)
            widths = jnp.minimum(widths, known)
    uneven = imbalance(widths)[1]
    return jnp.exp(-imbalance(jnp.where(uneven > jnp.log(_IDLE), jnp.inf, widths))[1])


def _bounds(problem: TwoBlock, x: Array) -> tuple[Array, Array]:
    """Where a separable gⱼ confines each row. Other rows have bounds of ±`far`."""

    def toward(far: float) -> Array:
        def one(term: Term, v: Array) -> Array:
            return term.g.project(v) if term.g.separable else v

        return problem.join(problem.each(one, jnp.full(problem.rows, far, x.dtype)))

    return toward(-far(x)), toward(far(x))


def first_penalty(problem: TwoBlock, scaling: Scaling, x: Array) -> Array:
    """The curvature of f, or else the force of f and the gⱼ over the way that z has to go."""
    weights = jnp.broadcast_to(scaling.plain, (problem.rows,))
    image, probe = problem.image(x), probe_like(x) / scaling.units
    map_square = norm(problem.adjoint(weights * problem.linear(probe)) / scaling.units)
    hessian_square = norm(hessian_times(problem.f, x)(probe) / scaling.units)
    gain = ratio(map_square, norm(probe * scaling.units)) ** 0.5
    force = ratio(norm(jax.grad(problem.f)(x) / scaling.units), gain)
    curvature = ratio(hessian_square, map_square)

    def way_to(point: Array) -> Array:
        near = jnp.abs(point) < far(x) / 2  # not the end of a way without one
        return norm(jnp.sqrt(weights) * jnp.where(near, point - image, 0))

    lowest = problem.lowest(image)
    ways = [way_to(lowest), sum(map(way_to, _bounds(problem, x))), ratio(force, curvature)]
    way, least = jnp.asarray(problem.rows**0.5, x.dtype), way_to(image + ZERO)
    least += rounding(way_to(0 * image))  # a start in a set may be that far from its projection
    for candidate in reversed([*ways, way_to(0 * image)]):
        way = jnp.where(candidate > least, candidate, way)

    def slope(term: Term, lowest: Array, weights: Array) -> Array:
        if not term.g.differentiable:  # too expensive for a guess
            return 0 * way
        move = probe_like(lowest) * way / jnp.sqrt(weights * term.size)
        rise = term.g.value(term.g.project(lowest + move)) - term.g.value(lowest)
        return jnp.where(jnp.isfinite(rise), jnp.abs(rise), 0) / way

    forces = jnp.stack([force, *problem.each(slope, lowest, weights)])
    rho = jnp.maximum(curvature, jnp.sqrt(dot(forces, forces)) / way)
    return jnp.where((rho > 0) & jnp.isfinite(rho), rho, 1)


def concavity(problem: TwoBlock, x: Array, units: Array) -> Array:
    """The most negative curvature of f, in the units of ρ; zero if it may be rounding."""
    if problem.degree < 2:
        return jnp.zeros((), x.dtype)
    hessian = hessian_times(problem.f, lax.stop_gradient(x))
    lowest, highest = extreme_eigenvalues(lambda v: hessian(v / units) / units, x)
    return lax.stop_gradient(jnp.where(-lowest > epsilon(x) ** 0.5 * highest, -lowest, 0))
