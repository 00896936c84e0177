"""Mehrotra's direction, from Newton's equations with the slacks and the duals eliminated.

Each kink is relaxed by δ times the change of its multiplier, as in the proximal method of
multipliers. Its weight is then W = 1/(Σ slack/dual + δ), for an equation too, and what is left is
the system of `systems/system.py`. One factorisation serves several passes. The first is the
predictor, which aims at μ = 0. How far it gets sets the next μ, and the second, the corrector, aims
there. Each pass solves for the residual that the one before left, and so also refines it.

References:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2(4),
    1992.
    Schwan, Jiang, Kuhn and Jones, "PIQP: a proximal interior-point quadratic programming solver",
    IEEE Conference on Decision and Control, 2023.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, epsilon, norm, ratio, rounding, row_sum, select
from jadmm._problems.row_residual import ROW_ROUNDING
from jadmm._solvers.default.rows.kinks import Kinks
from jadmm._solvers.default.rows.path import Path
from jadmm._solvers.systems.refinement import Pair, refined
from jadmm._solvers.systems.system import C, System

_CENTRING = 3  # Mehrotra's power
# The rest were chosen on Maros and Mészáros's QPs, the random splits and the known statuses.
DELTA = 0.8  # δ is this power of ε over a typical weight
_MOST_LEFT = 0.5  # of the residuals, that a step aims to leave
_MARGINS = 1e-4, 1e-2  # the least and the most that a step leaves of a slack or a dual
FADED = 1e-6  # a shift below this no longer marks the problem as nonconvex
_ACCURACY = 1e-3  # of GMRES, beside the residuals that the step is to remove


class Linearisation(NamedTuple):
    """A point of the path, and what Newton's equations need to know there."""

    path: Path
    kinks: Kinks
    image: Array
    gradient: Array
    weights: Array  # a typical one for each row
    units: Array  # the root of a typical curvature for each variable
    shift: Array  # added to the Hessian, in those units
    tightening: Array  # each row's δ is divided by this

    @property
    def is_shifted(self) -> Array:
        return self.shift > FADED


class Step(NamedTuple):
    path: Path  # where it ends
    vanishing: Path  # which of its entries are on their way to zero
    definite: Array  # whether the matrix was positive definite; if not, the step is of no use
    kept: Array  # a row's residual, if its relaxation took up most of that; otherwise 0
    # These three are from before the step.
    complementarity: Array  # the sum of the pairs' products
    residual: Array  # the norm of the primal and the dual one
    slope: Array  # and that of the dual one alone


class _Pass(NamedTuple):
    dx: Array
    dy: Array
    met: Array  # C·dx − dy/W, if the system is exact
    aim: Array  # the products that the pairs are to have
    left: Array  # the share of the residuals that is to remain
    margin: Array
    vanishing: Path
    path: Path


def capped(system: System, weights: Array, typical: Array) -> Array:
    """The factor takes lighter weights than the equations, except on its diagonal."""
    lighter = jnp.minimum(weights, typical / epsilon(weights) ** system.weight_range)
    return select(system.problem.is_identity, weights, lighter)


class Equations:
    """Newton's equations at one point, factorised."""

    def __init__(self, system: System, constants: C, at: Linearisation, unrolled: bool) -> None:
        self.system, self.problem, self.at = system, system.problem, at
        path, kinks, eps = at.path, at.kinks, epsilon(at.image)
        gaps = select(kinks.exists, kinks.plus_give(at.image - kinks.at, -path.y), 0)
        self.inside = kinks.per_kink(kinks.signs * path.slacks)
        # A residual within rounding is dropped, or 1/δ would magnify it in y.
        noise = rounding(abs(gaps)) + ROW_ROUNDING / 2 * eps * abs(at.image)
        self.primal = select(abs(gaps - self.inside) > noise, gaps - self.inside, 0)
        self.dual = -at.gradient - self.problem.adjoint(kinks.plus_slope(row_sum(path.y), at.image))
        root = jnp.sqrt(at.weights)
        self.slope = norm(self.dual / at.units)
        self.residual = norm(root * self.primal) + self.slope
        self.size, self.complementarity = norm(root * at.image), self._products(path)
        self.least = (eps * self.size) ** 2  # slacks and duals are then both down to rounding

        self.typical = at.tightening * at.weights
        self.delta = eps**DELTA / self.typical
        give = kinks.plus_give(kinks.per_kink(path.slacks / path.duals) + self.delta, 1)
        self.of_kinks = lax.stop_gradient(select(kinks.exists, 1 / give, 0))
        self.weights = jnp.maximum(
            kinks.plus_curvature(row_sum(self.of_kinks), 1), eps**2 * self.typical
        )
        self.capped = capped(system, self.weights, self.typical)
        given = constants, path.x, self.capped, (at.shift + eps) * at.units**2, at.units
        self.factor = system.factor(*lax.stop_gradient(given))
        self.definite = system.is_definite(self.factor)
        self.exact = system.is_exact
        self.by_gmres = not (self.exact or unrolled)  # autodiff cannot reverse GMRES
        if unrolled:  # and would multiply a failed factor's NaN by zero
            self.factor = jax.tree.map(lambda a: jnp.nan_to_num(a, nan=1), self.factor)

    def _products(self, path: Path) -> Array:
        return select(self.at.kinks.paired, path.slacks * path.duals, 0).sum()

    def _curvature(self, dx: Array) -> Array:
        at = self.at
        return hessian_times(self.problem.f, at.path.x)(dx) + at.shift * at.units**2 * dx

    def _matvec(self, dx: Array, dy: Array) -> Pair:
        top = self.problem.adjoint(dy)
        top = top + self._curvature(dx) if self.problem.degree >= 2 else top
        return top, self.problem.linear(dx) - dy / self.weights

    def _solve(self, rhs: Array, target: Array) -> Pair:
        def rough(rhs: Array, target: Array) -> Pair:
            return self.system.solve(self.factor, self.at.path.x, self.capped, rhs, target)

        if not self.by_gmres:
            return rough(rhs, target)
        residuals = jnp.maximum(self.residual, ratio(self.complementarity, self.size))
        enough = jnp.maximum(_ACCURACY * residuals, rounding(self.size))
        scales = 1 / self.at.units, jnp.sqrt(jnp.minimum(self.typical, self.weights))
        return refined(self.problem, rough, self._matvec, (rhs, target), scales, enough)

    def _corrected(self, last: _Pass, rhs: Array, target: Array) -> tuple[Array, Array, Array]:
        """dx and dy, after a solve for what the last ones leave of these two sides; and `met`."""
        if not self.exact:
            top, bottom = self._matvec(last.dx, last.dy)
            dx, dy = map(jnp.add, last[:2], self._solve(rhs - top, target - bottom))
            return dx, dy, last.met
        # An exact system eliminates dy. Asked for the whole of that, it takes half the products.
        rhs = rhs - self._curvature(last.dx) if self.problem.degree >= 2 else rhs
        change, dy = self._solve(rhs, target - last.met - last.dy / self.capped)
        return last.dx + change, dy, target + (dy - last.dy) * (1 / self.capped - 1 / self.weights)

    def _one_pass(self, last: _Pass, is_predictor: Array) -> tuple[_Pass, None]:
        path, kinks, portions = self.at.path, self.at.kinks, self.of_kinks / self.weights
        # If the residuals fell faster than μ, x or y would run off where the answer is not unique.
        removed = 1 - last.left
        centred = kinks.per_kink(kinks.signs * last.aim / path.duals)
        misses = self.inside + removed * self.primal - centred
        target = -row_sum(portions * misses)
        dx, dy, met = self._corrected(last, removed * self.dual, target)
        # The heaviest kink takes what the others leave, since its own formula is all rounding.
        own = self.of_kinks * (misses + target)
        of_each = own + portions * (dy - kinks.plus_curvature(row_sum(own), target))
        duals = select(kinks.paired, -kinks.signs * kinks.per_pair(of_each), 0)
        slacks = (last.aim - path.slacks * duals) / path.duals - path.slacks
        move = Path(dx, of_each, select(kinks.paired, slacks, 0), duals)
        new = path.moved(move, last.margin, self.problem.scenarios)
        targets = choose(is_predictor, lax.stop_gradient(self._targets(move, new)), last[3:7])
        return _Pass(dx, dy, met, *targets, new), None

    def _targets(self, predictor: Path, end: Path) -> tuple[Array, Array, Array, Path]:
        """What the corrector aims at, given the predictor's direction and where its step ends."""
        path, shares = self.at.path, self.problem.multiplicity
        reached = jnp.minimum(ratio(self._products(end), self.complementarity), 1)
        sigma = reached**_CENTRING
        count = jnp.maximum(jnp.sum(self.at.kinks.paired.astype(sigma.dtype) * shares), 1)
        # While a shift holds x back, μ must not run ahead, or x would jam at the first bounds.
        held = self.at.shift * jnp.sum((self.at.units * (end.x - path.x)) ** 2)
        least = jnp.maximum(self.least, jnp.minimum(held, self.complementarity))
        mu = jnp.maximum(sigma * self.complementarity, least) / count
        # A curved f, or unequal lengths, let the predictor be trusted only as far as it got.
        if self.problem.degree > 2 or self.problem.scenarios is not None:
            second_order = (end.slacks - path.slacks) * (end.duals - path.duals)
        else:
            second_order = predictor.slacks * predictor.duals
        # Without that term the step descends on the barrier function, as a nonconvex f needs.
        second_order = select(self.at.is_shifted, 0, second_order)
        left, margin = jnp.minimum(sigma, _MOST_LEFT), jnp.clip(reached, *_MARGINS)
        # What the predictor cuts by a third is on its way to zero. It halves a degenerate pair.
        ahead = Path(*(v + 3 * change < 0 for v, change in zip(path, predictor, strict=True)))
        vanishing = ahead._replace(y=ahead.y != (path.y < 0))
        return shares * mu - second_order, left, margin, vanishing

    def step(self) -> Step:
        """By the predictor and the corrector; and a third pass, unless GMRES has refined them."""
        problem, path, image = self.problem, self.at.path, self.at.image
        zero, definite = jnp.zeros_like(self.size), self.definite
        dx, dy, aim = map(jnp.zeros_like, (path.x, image, path.slacks))
        begin = _Pass(dx, dy, dy, aim, zero, zero, Path(*(v < 0 for v in path)), path)
        end = lax.scan(self._one_pass, begin, np.arange(2 if self.by_gmres else 3) == 0)[0]
        if not self.exact and problem.degree >= 2:
            # The factor does not know the whole Hessian, so the curvature along the step is tested.
            curvature = dot(end.dx, self._curvature(end.dx)) + dot(end.dy, end.dy / self.weights)
            definite &= ~(curvature < 0)
        miss = row_sum(self.of_kinks * self.primal) / self.weights
        relaxation = end.dy * (1 / self.capped - 1 / self.weights + self.delta)
        kept = select(relaxation / miss > (1 - end.left) / 2, abs(miss), 0)
        complementarity = jnp.maximum(self.complementarity, self.least)
        return Step(
            end.path, end.vanishing, definite, kept, complementarity, self.residual, self.slope
        )
