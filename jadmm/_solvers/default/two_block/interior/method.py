"""An interior point method, for a convex f and polyhedral terms.

It is Newton's method on the conditions of `kinks.py`, with every product of a slack and its dual
held at μ and not at zero. A predictor step aims at μ = 0. How far it gets sets the next μ, and a
corrector with the same factorisation goes there. Semismooth steps cross a few kinks each, and need
hundreds on a linear programme; these see all kinks at once. A row that serves K blocks is
held at K·μ, as if each had a copy, so that the path is the same for any number of them.

References:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2(4),
    1992.
    El-Bakry, Tapia and Zhang, "A study of indicators for identifying zero variables in
    interior-point methods", SIAM Rev. 36(1), 1994.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import choose
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import ZERO, all_finite, dot, epsilon, norm, ratio, row_sum
from jadmm._problems.row_residual import ROW_ROUNDING
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.interior.direction import Equations
from jadmm._solvers.default.two_block.interior.kinks import Kinks
from jadmm._solvers.default.two_block.interior.path import Path
from jadmm._solvers.default.two_block.point import Outlook, Point
from jadmm._solvers.default.two_block.scaling import Scaling, concavity
from jadmm._solvers.stagnation import Stagnation
from jadmm._solvers.systems.system import F, System

_CENTRING = 3  # Mehrotra's power
_LEAST_MU = 2  # as a power of ε: a slack and its dual are then both down to rounding
# The rest were chosen on Maros and Mészáros's QPs, the random splits and the known statuses.
_ROOM = 10  # of the first slacks and duals over typical ones; too little costs more than too much
_SMALLEST = 1e-4  # of that room after a start at an answer, and of x or y beside their first sizes
_MARGINS = 1e-4, 1e-2  # the least and the most that a step leaves of a slack or a dual
_PATIENCE = 15  # steps
# A multiplier below this share of all of them counts as zero. It is float64's epsilon in either
# dtype: float32's would cut off multipliers that die away along a horizon while x still needs them.
_LOST = 2.0**-52
_BLOATED = 10  # times the forces of f and g, past which y's terms excuse no dual residual
_NEAR = 1e-3  # an error from which another method does better to go on than to start over


class Best(NamedTuple):
    x: Array
    y: Array
    error: Array


class Barrier(NamedTuple, Generic[F]):
    point: Point  # with each row on its kink, or else its multiplier on a slope
    path: Path
    kinks: Kinks
    scaling: Scaling
    least: tuple[Array, Array]  # the norms that rows and forces count as having at the least
    rho: Array  # the size of y over that of the rows
    ray: Array  # the last change of y
    factor: F
    stagnation: Stagnation
    spent: Array
    best: Best  # the start, until a point is near
    origin: Best
    most: tuple[Array, Array]  # the norms past which the rows or y have run off

    @property
    def rows(self) -> Array:
        return self.rho * self.scaling.plain


@dataclass(frozen=True)
class Interior(Generic[F]):
    problem: TwoBlock
    system: System[F]
    fixed: bool  # the problem cannot change between iterations
    unrolled: bool
    names = "interior point method", "interior point method"

    def start(self, x: Array, y: Array, scaling: Scaling) -> Barrier[F]:
        problem, kinks, image = self.problem, Kinks.of(self.problem), self.problem.image(x)
        value, gradient = jax.value_and_grad(problem.f)(x)
        root, units = jnp.sqrt(scaling.plain), scaling.units
        length, force, usual = lax.stop_gradient(_sizes(problem, kinks, scaling, x))
        y = scaling.trusted(y, force * problem.rows**0.5)
        # A multiplier that nearly fits needs little room.
        steps = length / (force * root**2)
        misfit = jnp.abs(root * (image - problem.prox(image + steps * y, steps))).max() / length
        misfit += jnp.abs((gradient + problem.adjoint(y)) / units).max() / force
        room = _ROOM * lax.stop_gradient(jnp.where(y.any(), jnp.clip(misfit, _SMALLEST, 1), 1))
        error = jnp.where(all_finite(image, value, gradient), jnp.ones_like(room), jnp.nan)
        least, most = (share * problem.rows**0.5 for share in (_SMALLEST, epsilon(x) ** -0.5))
        origin, room = Best(x, y, jnp.full_like(room, _NEAR)), room * problem.multiplicity**0.5
        return Barrier(
            point=Point(x, image, problem.project(image), y, error, norm(x * units)),
            path=Path.near(problem, kinks, x, y, room * length / root, room * force * root),
            kinks=kinks,
            scaling=scaling,
            least=(least * length, least * usual),
            rho=force / length,
            ray=0 * y,
            factor=self.system.init(x),
            stagnation=Stagnation.new(x.dtype),
            # Newton's method is drawn to a saddle point as much as to a minimum.
            spent=concavity(problem, x, units) > 0,
            best=origin,
            origin=origin,
            most=(most * length + norm(root * image), most * force),
        )

    def with_room(self, state: Barrier[F]) -> Barrier[F]:
        return state._replace(factor=self.system.init(state.path.x))

    def needs_review(self, state: Barrier[F]) -> Array:
        return jnp.zeros((), bool)

    def reviewed(self, state: Barrier[F]) -> Barrier[F]:
        return state

    def outlook(self, state: Barrier[F]) -> Outlook:
        doubt = jnp.where(state.stagnation.seen > 0, state.point.error, 0)
        rest = state.ray, jnp.int32(0), jnp.ones((), bool), state.spent, doubt
        return Outlook(state.point, state.rho, state.rows, *rest)

    def legacy(self, state: Barrier[F]) -> tuple[Array, Array]:
        return state.best.x, state.best.y

    def advance(self, state: Barrier[F]) -> Barrier[F]:
        problem, old, units = self.problem, state.path, state.scaling.units
        kinks = state.kinks if self.fixed else Kinks.of(problem)
        given = state.factor, kinks, old, state.rows, units * jnp.sqrt(state.rho), self.unrolled
        equations = Equations(problem, self.system, *given)
        shares = problem.multiplicity
        count = jnp.maximum(jnp.sum(kinks.paired * shares, dtype=old.x.dtype), 1)

        def mean_product(path: Path) -> Array:
            return kinks.per_kink(path.slacks * path.duals).sum() / count

        mu = mean_product(old)
        least = epsilon(mu) ** _LEAST_MU * dot(state.rows, state.point.image**2) / count

        def pass_(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Path, Path]]:
            """The predictor, which aims at zero, and then the corrector."""
            aim, left, margin = carry
            move = equations.direction(aim, left)
            new = old.moved(move, margin)
            share = jnp.minimum(ratio(mean_product(new), mu), 1)
            aim = shares * jnp.maximum(share**_CENTRING * mu, least) - move.slacks * move.duals
            return lax.stop_gradient((aim, share**_CENTRING, jnp.clip(share, *_MARGINS))), (
                new,
                move,
            )

        paths, moves = lax.scan(pass_, (0 * old.slacks, 0 * mu, 0 * mu), length=2)[1]
        path = jax.tree.map(lambda both: both[1], paths)
        path = self._searched(old, path) if problem.degree > 2 else path
        # What the predictor would more than halve is on its way to zero.
        vanishing = jax.tree.map(lambda v, both: jnp.sign(v) * (v / 2 + both[0]) < 0, old, moves)
        point, best, rho = self._found(state, kinks, path, vanishing)
        # The residuals and μ each reach their rounding, and then only the other shows progress.
        level, residual = jnp.log(jnp.maximum(mu, least)), equations.residual / jnp.sqrt(state.rho)
        stagnation = state.stagnation.observe(level, jnp.ones_like(level), residual)
        spent = stagnation.expired(_PATIENCE)
        if problem.degree > 2:
            spent |= concavity(problem, path.x, units) > 0
        new = state._replace(
            point=point,
            path=path,
            kinks=kinks,
            rho=rho,
            ray=row_sum(path.y - old.y),
            stagnation=stagnation,
            spent=spent,
            best=choose(best.error < state.best.error, best, state.best),
        )
        # Without an answer the path runs off, to where rounding hides what is wrong with it.
        root = jnp.sqrt(state.scaling.plain)
        gone = (norm(root * point.image) > state.most[0]) | (norm(point.y / root) > state.most[1])
        broken = state.spent | gone | ~jnp.isfinite(point.error)
        return choose(
            broken, state._replace(spent=broken, best=choose(gone, state.origin, state.best)), new
        )

    def _searched(self, old: Path, new: Path) -> Path:
        """Where f itself, with the model of all the rest, is least on the way."""
        move, f = jax.tree.map(jnp.subtract, new, old), self.problem.f
        rest = dot(move.slacks * old.duals / old.slacks, move.slacks)
        before, bend = jax.grad(f)(old.x), dot(hessian_times(f, old.x)(move.x), move.x)

        def slope(t: Array) -> Array:
            return dot(jax.grad(f)(old.x + t * move.x) - before, move.x) - bend + (t - 1) * rest

        t = lax.stop_gradient(root_of_slope(slope, -bend - rest, self.unrolled))
        return jax.tree.map(lambda v, change: v + t * change, old, move)

    def _found(
        self, state: Barrier[F], kinks: Kinks, path: Path, vanishing: Path
    ) -> tuple[Point, Best, Array]:
        """The answer that the path points to, its legacy, and the next ρ."""
        problem, x, units = self.problem, path.x, state.scaling.units
        image, gradient, root = (
            problem.image(x),
            jax.grad(problem.f)(x),
            jnp.sqrt(state.scaling.plain),
        )
        length, y = norm(root * image) + state.least[0], row_sum(path.y)
        # A variable may press on its own bound with any force, and leave the others as they are.
        force = norm(jnp.where(problem.is_identity, 0, y) / root) + state.least[1]
        lost = jnp.abs(path.y) < _LOST * force * root
        z, y = path.settled(kinks, problem.project(image), vanishing._replace(y=vanishing.y | lost))
        if problem.degree > 2 and problem.terms[-1].is_h:  # an entropy has no slope on its bound
            *others, own = problem.split(z)
            z = problem.join([*others, jnp.where(jnp.isfinite(jax.grad(problem.f)(own)), own, x)])
        primal, dual = norm(root * (image - z)), norm((gradient + problem.adjoint(y)) / units)
        # Where the rows leave no interior, y keeps a part that cancels, as large as it began.
        own = norm(gradient / units) + norm(kinks.slopes / root) + state.least[1]
        error = jnp.maximum(primal / length, dual / (own + jnp.minimum(force, _BLOATED * own)))
        if len(kinks.at) > 2:  # beside an offset, that would leave open which rows are on a kink
            way = root * jnp.where(kinks.exists[2], image - kinks.at[2], 0)
            miss = root * (jnp.abs(image - z) - ROW_ROUNDING * epsilon(x) * jnp.abs(z))
            miss = jnp.where(kinks.exists[2] & (z == kinks.at[2]), miss, 0).max() * z.size**0.5
            error = jnp.maximum(error, miss / (norm(way) + _SMALLEST * length + state.least[0]))
            # Nor may it count as a length, which would make ρ, and so the heaviest weight, too low.
            ways = norm(jnp.where(kinks.exists[2], way, root * image))
            length = jnp.minimum(length, ways + _SMALLEST * length + state.least[0])
        point = Point(x, image, z, y, error, norm(x * units))
        best = Best(x, jnp.where(force < _BLOATED * own, y, 0), error)
        return point, best, lax.stop_gradient(jnp.sqrt(state.rho * force / length))


def _sizes(problem: TwoBlock, kinks: Kinks, scaling: Scaling, x: Array) -> tuple[Array, ...]:
    """How far a row may have to go, and the force on it: a large one, and a typical one."""
    root, units, image = jnp.sqrt(scaling.plain), scaling.units, problem.image(x)

    def large(v: Array) -> Array:
        return norm(v) / v.size**0.5

    def typical(v: Array) -> Array:
        logs = jnp.log(jnp.where(v != 0, jnp.abs(v), 1))
        return jnp.where(v.any(), jnp.exp(logs.sum() / jnp.sum(v != 0, dtype=v.dtype)), 0)

    # A bound of 1e15 often stands for none, and one of 1e-15 for zero.
    ways = jnp.where(kinks.exists & (jnp.abs(image - kinks.at) > ZERO), image - kinks.at, 0)
    length = typical(root * ways) + large(root * (image - problem.admit(image)))
    length = jnp.where(length > 0, length, 1)
    curvature = hessian_times(problem.f, x)(probe_like(x) / units) / units
    forces = jax.grad(problem.f)(x) / units, kinks.slopes / root, curvature * length
    totals = (sum(map(mean, forces)) for mean in (large, typical))
    return length, *(jnp.where(total > 0, total, length) for total in totals)
