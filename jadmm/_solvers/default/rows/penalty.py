"""The rule by which ADMM sets its penalty.

ADMM is fastest when the primal and the dual variables have equally far to go in its norm, that is
at ρ = ‖y − y*‖/‖z − z*‖. The ways gone since the last review stand in for those, and ρ moves to its
geometric mean with their ratio. This is the primal weight of PDLP. Each term has a ρ of its own,
within a range of the common one. Reviews grow rarer, and ρ stays within bounds.

References:
    Applegate, Díaz, Hinder, Lu, Lubin, O'Donoghue and Schudy, "Practical large-scale linear
    programming using primal-dual hybrid gradient", NeurIPS 2021, section 3.3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import ZERO, dot, epsilon, far, norm, ratio, rounding, select
from jadmm._problems.two_block import Term, TwoBlock
from jadmm._solvers.default.rows.scaling import Scaling

_CONCAVITY_MARGIN = 4  # ρ over f's most negative curvature; the paper's two-block bound is 2
# The rest were chosen on the splits benchmark and the random splits.
_FIRST_REVIEW, _SPACING = 4, 4  # the next comes after a quarter as many iterations again
_LARGEST_CHANGE, _SMALLEST_CHANGE = 100, 1.4  # a change costs a factorisation and Anderson's memory
_BIAS = 1.4  # of ρ over the ratio, since y lags behind z
# The share of the way to it, in logarithms; more if it asks the same again.
_SHARE, _REPEATED_SHARE = 0.5, 0.8
_STILL, _CLEAN = 100, 3e4  # machine epsilons: of a way that is none, and of y over its rounding
_CLEAN_GIVEN = 2.5e5  # for the user's x step, which has the rounding of x and not of its change
_TERM_RANGE = 10  # how far a term's ρ may be from the common one
_NONCONVEX_GROWTH, _NONCONVEX_PROGRESS = 2, 0.8  # of ρ's floor, unless the residual fell to that
_CYCLE = 0.3  # s is cycling if it ends within this share of its path from where it began


class Penalty(NamedTuple):
    rho: Array  # one for each term
    first: Array  # the centre of its bounds
    floor: Array
    # These four are from the last review.
    wish: Array  # the logarithm of the change that the ratio asked for
    z: Array
    y: Array
    residual: Array
    path: Array  # the length of all steps of s since
    due: Array  # the iteration of the next

    @staticmethod
    def new(problem: TwoBlock, rho: Array, z: Array, y: Array) -> "Penalty":
        rhos, worst = jnp.full(len(problem.terms), rho), jnp.finfo(rho.dtype).max
        return Penalty(rhos, rho, 0 * rho, 0 * rhos, z, y, 0 * rho + worst, 0 * rho, jnp.int32(0))

    def of_rows(self, problem: TwoBlock, scaling: Scaling) -> Array:
        if problem.x_step is not None:
            return self.rho[0]
        return scaling.weights * problem.join(list(self.rho))

    def reviewed(
        self,
        problem: TwoBlock,
        scaling: Scaling,
        free: Array,
        x: Array,
        z: Array,
        y: Array,
        age: Array,
    ) -> "Penalty":
        """After `age` iterations, which have led to x, z and y. `free` rows are no equations."""

        def squares(v: Array) -> Array:
            return jnp.stack(problem.each(lambda _, v: v.sum(), select(free, v, 0)))

        def balance(primal: Array, dual: Array, rho: Array) -> Array:
            lowest, highest = rho / _LARGEST_CHANGE**2, rho * _LARGEST_CHANGE**2
            found = jnp.minimum(jnp.maximum(_BIAS * jnp.sqrt(dual / primal), lowest), highest)
            return jnp.where(primal + dual > 0, found, rho)

        weights = scaling.weights
        parts = (
            weights * (z - self.z) ** 2,
            (y - self.y) ** 2 / weights,
            weights * z**2,
            y**2 / weights,
        )
        ways, sizes = jnp.split(jnp.stack(list(map(squares, parts))), 2)
        # A way within rounding counts as that long, or ρ would chase its own rounding.
        least = (_STILL * epsilon(x)) ** 2 * sizes
        primal, dual = jnp.where((ways > least).any(axis=0), jnp.maximum(ways, least), 0)
        wanted = balance(primal.sum(), dual.sum(), jnp.exp(jnp.mean(jnp.log(self.rho))))
        if problem.x_step is None:
            own = balance(primal, dual, wanted)
            wanted = jnp.clip(own, wanted / _TERM_RANGE, wanted * _TERM_RANGE)
        # ρ magnifies the rounding of Cx in y, so it does not rise to where that matters.
        margin = _CLEAN if problem.x_step is None else _CLEAN_GIVEN
        size = margin * epsilon(x) * norm(scaling.units * x)
        ceiling = jnp.where(size > 0, norm(y / jnp.sqrt(scaling.weights)) / size, jnp.inf)
        # If y has fallen a long way since, ρ follows it, but not below the first.
        kept = jnp.minimum(self.rho, jnp.maximum(_LARGEST_CHANGE * ceiling, self.first))
        wanted = jnp.minimum(wanted, jnp.maximum(ceiling, kept))
        wish = jnp.log(wanted / self.rho)
        share = jnp.where(wish * self.wish > 0, _REPEATED_SHARE, _SHARE)
        factor = jnp.exp(jnp.where(age <= _FIRST_REVIEW, wish, share * wish))
        factor = jnp.clip(factor, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        worthwhile = jnp.abs(jnp.log(factor)).max() > jnp.log(_SMALLEST_CHANGE)
        rho = jnp.where(worthwhile & (age > 0), factor * self.rho, self.rho)
        due = age + jnp.maximum(_FIRST_REVIEW, age // _SPACING)
        return self._replace(rho=self.bounded(rho), wish=wish, z=z, y=y, due=due)

    def floored(self, least: Array, nonconvex: Array, residual: Array, way: Array) -> "Penalty":
        """A nonconvex problem converges only above some ρ, so one that cycles gets a higher floor.

        `way` is how far s is from where it was at the last review.
        """
        cycling = (residual > _NONCONVEX_PROGRESS * self.residual) & (way < _CYCLE * self.path)
        floor = jnp.where(nonconvex & cycling, _NONCONVEX_GROWTH * self.rho.min(), self.floor)
        return self._replace(floor=jnp.maximum(floor, least), residual=residual, path=0 * way)

    def bounded(self, rho: Array) -> Array:
        """Beyond these bounds one of z and y/ρ would lose most of its digits beside the other."""
        reach = epsilon(rho) ** -0.75
        return jnp.clip(jnp.maximum(rho, self.floor), self.first / reach, self.first * reach)


def first_penalty(
    problem: TwoBlock, scaling: Scaling, x: Array, bounds: tuple[Array, Array]
) -> Array:
    """The curvature of f, or else the slopes of f and the gⱼ over the way that z has to go."""
    weights = jnp.broadcast_to(scaling.weights, (problem.rows,))
    image, probe = problem.image(x), probe_like(x) / scaling.units
    map_square = norm(problem.adjoint(weights * problem.linear(probe)) / scaling.units)
    hessian_square = norm(hessian_times(problem.f, x)(probe) / scaling.units)
    gain = ratio(map_square, norm(probe * scaling.units)) ** 0.5
    slope_of_f = ratio(norm(jax.grad(problem.f)(x) / scaling.units), gain)
    curvature = ratio(hessian_square, map_square)

    def way_to(point: Array) -> Array:
        near = jnp.abs(point) < far(x) / 2  # not the end of a way without one
        return norm(jnp.sqrt(weights) * select(near, point - image, 0))

    lowest = problem.lowest(image)
    points = jnp.stack([lowest, *bounds, image + ZERO, 0 * image])
    to_lowest, to_lower, to_upper, least, to_zero = lax.map(way_to, points)
    way = jnp.asarray(problem.rows**0.5, x.dtype)
    least += rounding(to_zero)  # a start in a set may be that far from its projection
    for candidate in (to_zero, ratio(slope_of_f, curvature), to_lower + to_upper, to_lowest):
        way = select(candidate > least, candidate, way)

    def slope(term: Term, lowest: Array, weights: Array) -> Array:
        if not term.g.differentiable:  # too expensive for a guess
            return 0 * way
        move = probe_like(lowest) * way / jnp.sqrt(weights * term.size)
        rise = term.g.value(term.g.project(lowest + move)) - term.g.value(lowest)
        return select(jnp.isfinite(rise), jnp.abs(rise), 0) / way

    slopes = jnp.stack([slope_of_f, *problem.each(slope, lowest, weights)])
    rho = jnp.maximum(curvature, jnp.sqrt(dot(slopes, slopes)) / way)
    return select((rho > 0) & jnp.isfinite(rho), rho, 1)


def least_penalty(problem: TwoBlock, x: Array, units: Array) -> Array:
    """The ρ that outweighs the most negative curvature of f; zero if that may be rounding."""
    if problem.degree < 2:
        return jnp.zeros((), x.dtype)
    hessian = hessian_times(problem.f, lax.stop_gradient(x))
    lowest, highest = extreme_eigenvalues(lambda v: hessian(v / units) / units, x)
    concavity = select(-lowest > epsilon(x) ** 0.5 * highest, -lowest, 0)
    return lax.stop_gradient(_CONCAVITY_MARGIN * concavity)
