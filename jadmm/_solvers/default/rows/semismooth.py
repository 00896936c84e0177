"""The augmented Lagrangian method, with semismooth Newton steps, for any prox with a derivative.

With z eliminated by its prox, the augmented Lagrangian of min f(x) + g(Cx + b) is smooth
in x alone:

    ∇φ(x) = ∇f(x) + Cᵀy,    y = R(s − prox(s)),    s = Cx + b + R⁻¹λ.

For the Jacobian P of the prox, a step solves with ∇²f + CᵀR(I − (1 − μ)P)C and then searches the
line. The damping μ leads from ADMM's matrix at 1 to Newton's at 0. Once φ is minimised well
enough beside the primal residual, λ becomes y, and R grows if that residual did not fall fast.

References:
    Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving
    Lasso problems", SIAM J. Optim. 28(1), 2018.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import choose
from jadmm._linalg.matrices import with_least_shift
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, norm, rounding, select
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.row_residual import TOL
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.two_block import Map, View
from jadmm._solvers.default.rows.algorithm import Candidate, Iterate
from jadmm._solvers.default.rows.penalty import least_penalty
from jadmm._solvers.default.rows.scaling import Scaling
from jadmm._solvers.default.rows.second_order import Accuracy, SecondOrder
from jadmm._solvers.default.rows.splitting import (
    COARSEST,
    Start,
    beyond_rounding,
    offset_free,
    relative_residual,
    sample_of_prox,
)
from jadmm._solvers.stagnation import Stagnation
from jadmm._solvers.systems.system import C, Direct, matvec

# All were chosen on the splits benchmark and the random splits.
_FIRST_DAMPING, _DAMPING_RANGE = 0.01, (0.1, 10)  # and by what a step may change it
_INNER_ACCURACY = 0.3  # Newton's decrement, beside the primal residual in the same norm
_MOST_STEPS, _EASING = 6, 2  # past so many steps for one λ, R falls by this factor in each
_STRICT = 0.25  # of the usual allowance for rounding, for a residual that is steady
_STEADY = 0.01  # the share by which such a residual changes; rounding changes far more
_GROWTH, _CONTRACTION = 5, 0.1  # of R, unless the primal residual fell to that share
_CUT_SHORT = 0.1  # a step length below which R is too stiff for the kinks that the steps cross
_CLEAR = 0.03  # the share of the default tol by which rounding in the rows may blur the last y
_TIGHTER = 0.1  # than ADMM's test of the rows, since a light row counts little in their norm
_NEAR = 0.01  # the share of x by which the steps may leave their centre


class Outer(NamedTuple):
    """The state of the method of multipliers."""

    multiplier: Array  # λ
    growth: Array  # R over the first penalty
    residual: Array  # the primal one, at the last change of λ
    steps: Array  # since then


class Memory(NamedTuple, Generic[C]):
    candidate: Candidate
    accuracy: Accuracy
    scaling: Scaling
    rho: Array  # the first penalty
    least_growth: Array  # which keeps φ bounded below if f is not convex
    outer: Outer
    damping: Array  # μ
    # x is the sum of these two. For a quadratic f the steps change only the second, which is
    # small, so that an offset in x costs them no digits.
    centre: Array
    rest: Array
    has_ray: Array
    constants: C | None  # of the system; only during a call


class AugmentedLagrangian(SecondOrder[Memory]):
    name = "augmented Lagrangian method with semismooth Newton steps"
    patience = 100

    def __init__(
        self, form: RowsForm | ConstrainedForm, view: View, partial: bool, system: Direct
    ) -> None:
        super().__init__(form, view, partial, system.problem)
        self.system = system

    def init(self, x: Array, y: Array | None) -> Memory:
        start, one = Start.of(self.problem, x, y), jnp.ones((), x.dtype)
        least = least_penalty(self.problem, x, start.scaling.units)
        rho = jnp.maximum(start.candidate.rho, least)
        now = start.candidate._replace(rho=rho, penalties=rho * start.scaling.weights)
        outer = Outer(now.y, one, 0 * one, jnp.int32(0))
        damping = _FIRST_DAMPING * one
        rest = start.scaling, rho, least / rho, outer, damping, x, jnp.zeros_like(x)
        return Memory(now, Accuracy.unknown(one, 2), *rest, jnp.zeros((), bool), None)

    def entered(self, iterate: Iterate[Memory]) -> Iterate[Memory]:
        constants = lax.stop_gradient(self.system.constants(iterate.memory.centre))
        return iterate._replace(memory=iterate.memory._replace(constants=constants))

    def left(self, iterate: Iterate[Memory]) -> Iterate[Memory]:
        return iterate._replace(memory=iterate.memory._replace(constants=None))

    def candidate(self, memory: Memory) -> Candidate:
        return memory.candidate

    def sample_of_g(self, image: Array, memory: Memory) -> Array:
        return sample_of_prox(self.problem, image, memory.candidate)

    def without_objective(self, memory: Memory, x: Array) -> Memory:
        now, one = memory.candidate, jnp.ones_like(memory.rho)
        return memory._replace(
            candidate=now._replace(stagnation=Stagnation.new(x.dtype)),
            accuracy=Accuracy.unknown(one, 2),
            outer=Outer(jnp.zeros_like(now.y), one, 0 * one, jnp.int32(0)),
            damping=_FIRST_DAMPING * one,
            centre=x,
            rest=jnp.zeros_like(x),
            has_ray=jnp.ones((), bool),
        )

    def _centred(self, memory: Memory) -> tuple[Array, Array, Array, Map]:
        """The centre, the rest of x, Cx + b, and ∇f as a function of that rest."""
        problem, x, units = self.problem, memory.centre + memory.rest, memory.scaling.units
        if problem.degree > 2:
            return jnp.zeros_like(x), x, problem.image(x), jax.grad(problem.f)
        centre, rest = memory.centre, memory.rest
        near = norm(units * rest) <= _NEAR * norm(units * x)
        centre, rest = choose(near, (centre, rest), (x, jnp.zeros_like(x)))
        there, hessian = jax.linearize(jax.grad(problem.f), centre)
        image = problem.image(centre) + problem.linear(rest)
        return centre, rest, image, lambda rest: there + hessian(rest)

    def step(self, memory: Memory) -> Memory:
        problem, outer, now = self.problem, memory.outer, memory.candidate
        base, units = memory.rho * memory.scaling.weights, memory.scaling.units
        penalty, (centre, x, image, of_f) = outer.growth * base, self._centred(memory)
        shift, offsets = outer.multiplier / penalty, problem.lowest(image)

        def slopes(x: Array) -> Array:
            return select(memory.has_ray, 0, of_f(x))

        def prox(s: Array) -> Array:
            return problem.prox(s, 1 / penalty)

        def multiplier(image: Array, z: Array) -> Array:
            return penalty * (image + shift - z)

        z, jacobian = jax.linearize(prox, image + shift)
        gradient = slopes(x) + problem.adjoint(multiplier(image, z))

        def weigh(rows: Array) -> Array:
            return penalty * (rows - (1 - memory.damping) * jacobian(rows))

        typical_root = units * jnp.sqrt(memory.rho)
        solve = _solver(self.system, memory.constants, centre + x, weigh, typical_root)
        move = -solve(gradient)
        change = problem.linear(move)

        def slope(t: Array) -> Array:
            moved = image + t * change
            y = multiplier(moved, prox(moved + shift))
            return dot(slopes(x + t * move), move) + dot(y, change)

        t = root_of_slope(slope, dot(gradient, move), self.unrolled)
        x, image = x + t * move, image + t * change
        z = prox(image + shift)
        y = multiplier(image, z)
        gradient = slopes(x) + problem.adjoint(y)
        move = -solve(gradient)
        dual = jnp.sqrt(jnp.abs(dot(gradient, move)))  # Newton's decrement
        primal = norm(jnp.sqrt(base) * (image - z))
        probe = x * probe_like(x)  # along which the curvature is about Σ Kᵢᵢ·xᵢ²
        terms = jnp.abs(dot(probe, matvec(problem, x, weigh)(probe))) / outer.growth
        noise = rounding(jnp.sqrt(terms + dot(base, image**2 + shift**2 + offsets**2)))
        decrement = dual / jnp.sqrt(outer.growth)
        # R magnifies the rounding of Cx in y. A step too short to change x can still take that out.
        change, rounded = problem.linear(move), decrement <= noise
        y += select(rounded, penalty * (change - jacobian(change)), 0)
        shortened = jnp.minimum(0.5 / t, _DAMPING_RANGE[1])
        damping = memory.damping * select(rounded | (t == 1), _DAMPING_RANGE[0], shortened)
        solved = rounded | (decrement <= _INNER_ACCURACY * primal)
        # Once f is ignored, its Hessian in the matrix only shortens the steps. So let R rise.
        solved |= memory.has_ray & (t == 1) & (outer.steps >= _MOST_STEPS)
        root = jnp.sqrt(penalty)
        length, price = jnp.unstack(offset_free(problem, image, z, y, offsets, jnp.sqrt(base))[0])
        blur = epsilon(x) * outer.growth * norm(jnp.sqrt(base) * (abs(image) + abs(offsets)))
        blurs = blur > _CLEAR * TOL[x.dtype] * price
        reach = price / jnp.maximum(outer.growth, 1)
        own = select(length > rounding(reach), jnp.minimum(length, reach), reach)  # rows may vanish
        sizes = abs(z) + abs(offsets)  # the rounding of λ/R excuses nothing: a larger R removes it
        miss = beyond_rounding(problem, centre + x, image - z, sizes, jnp.sqrt(base))
        # The norm of all rows' rounding may hide a row that is not met.
        floor = select(miss <= TOL[x.dtype] * jnp.minimum(length, price), noise, 0)
        moved_on = _multiplier_step(outer, y, primal, floor, blurs)
        outer = choose(solved, moved_on, self._eased(outer, t))
        least = jnp.maximum(memory.least_growth, epsilon(x) ** 2)
        outer = outer._replace(growth=jnp.clip(outer.growth, least, epsilon(x) ** -0.75))
        residual = relative_residual(image, z, y, root, select(rounded, 0, dual))
        errors = jnp.stack([miss, jnp.maximum(decrement - noise, 0)])
        errors += select((outer.growth > 1) & (blur > COARSEST * price), own, 0)
        errors = select(memory.has_ray & (miss == 0), 0, errors)  # a feasible point is enough
        scales = jnp.stack([_TIGHTER * own, own + noise]) + jnp.finfo(x.dtype).tiny
        counts = outer.growth <= memory.outer.growth  # while R still rises, there is more to gain
        accuracy, taken = memory.accuracy.after(errors, scales, counts)
        figures = (
            residual,
            norm((centre + x) * units),
            self._ray(penalty * (image - z)),
            memory.rho,
            penalty,
        )
        stagnation = now.stagnation.observe(0 * t, 0, residual)
        return memory._replace(
            candidate=Candidate(*choose(taken, (centre + x, z, y), now[:3]), *figures, stagnation),
            accuracy=accuracy,
            outer=outer,
            damping=jnp.clip(damping, epsilon(x) ** 0.75, 1),
            centre=centre,
            rest=x,
        )

    def _ray(self, y: Array) -> Array:
        return self.problem.join(self.problem.each(lambda t, v: 0 * v if t.g.finite else v, y))

    def _eased(self, outer: Outer, t: Array) -> Outer:
        """After one more step for the same λ, of length t.

        R was matched to the first slope of f, which may since have flattened or been cancelled.
        """
        steps = outer.steps + 1
        is_stiff = (steps > _MOST_STEPS) & ((t < _CUT_SHORT) | (self.problem.degree > 2))
        growth = select(is_stiff, outer.growth / _EASING, outer.growth)
        return outer._replace(steps=steps, growth=growth)


def _solver(system: Direct, constants: C, x: Array, weigh: Map, units: Array) -> Map:
    """For ∇²f + CᵀWC, with the least shift that makes it positive definite."""
    problem, zeros = system.problem, jnp.zeros(system.problem.rows, x.dtype)
    weights = weigh(zeros + 1) if all(term.g.separable for term in problem.terms) else weigh
    # Values that `weigh` closes over must not be differentiated through the loop.
    closed, values = jax.closure_convert(
        lambda shift: system.factor(constants, x, weights, shift * units**2, units),
        jnp.zeros((), x.dtype),
    )
    values = lax.stop_gradient(values)
    factor = with_least_shift(lambda shift: closed(shift, *values), system.is_definite, x)
    return lambda rhs: system.solve(factor, x, zeros, rhs, zeros)[0]


def _multiplier_step(outer: Outer, y: Array, residual: Array, noise: Array, blurs: Array) -> Outer:
    """R rises while the primal residual is slow to fall. Once that is down to its `noise`, R falls
    to the first penalty, and further while it `blurs` y.
    """
    steady = jnp.abs(residual - outer.residual) <= _STEADY * residual
    met = residual <= jnp.where(steady, _STRICT, 1) * noise
    # In exact arithmetic it never grows, so a small one that does is noise too.
    met |= (noise > 0) & ~steady & (residual > outer.residual)
    rises, falls = (
        ~met & (residual > _CONTRACTION * outer.residual),
        met & ((outer.growth > 1) | blurs),
    )
    growth = outer.growth * jnp.where(falls, 1 / _GROWTH, jnp.where(rises, _GROWTH, 1))
    return Outer(y, growth, residual, 0 * outer.steps)
