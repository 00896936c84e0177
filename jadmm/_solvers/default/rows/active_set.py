"""The conditions that keep an answer of the interior point method stationary as its problem moves.

At the answer each row is *held* on a kink or a bound c, or is free. With η the change of y,

    ∇f(x) + Cᵀy = 0,    Cx + b − c = η/W,

where W is infinite for a held row, and is the curvature of g for a free one. Linearised,
these are the equations of `systems/system.py`. So the method's own factorisation solves them, in
time and memory that are linear in the number of blocks.

If more rows are held than can move together, they get the finite W of the method's relaxation,
which gives the derivative of a problem whose kinks and bounds are slightly rounded.

If x is not unique, the equations of reverse mode have no solution. They are then solved with the
weights 1/slack² that the free rows have on the central path, which follows its centre among the
answers. That has a derivative in the bounds, but jumps with the costs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.node import PyTree
from jadmm._linalg.equilibration import typical
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.implicit import unless
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import dot, epsilon, norm, ratio, row_sum, select
from jadmm._solvers.default.rows.direction import DELTA, capped
from jadmm._solvers.default.rows.interior import Memory
from jadmm._solvers.systems.refinement import Pair, refined_by_equation, scaled_norm
from jadmm._solvers.systems.system import System

_FAINT = 2 / 3  # the power of ε, of a typical weight, for the nearest free row beside a curvature
_UNMET = 1 / 3  # and that, of its own terms, by which an equation may be left unmet
_UNFACTORED = 2 / 3  # and that of the right side, with weights that the factorisation lacks
_MOST_DOUBT = 0.05  # the relative error, ε·|solution|/|right side|, beyond which it is noise
_SHIFT = 8  # times the method's last shift, which it had already lowered


class _Attempt(NamedTuple):
    change: Pair
    met: Array
    made: Array  # attempts, this one included


class ActiveSet:
    """Of one answer. Nothing that it reads from the memory has a derivative."""

    def __init__(self, system: System, memory: Memory) -> None:
        self.memory = memory = lax.stop_gradient(memory)
        now, kinks, eps = memory.candidate, memory.kinks, epsilon(memory.shift)
        self.problem = system.problem
        self.system = system.of(self.problem.linearised(now.x, now.y))
        self.curvature, sharp = kinks.plus_curvature(jnp.zeros_like(now.z), 1), kinks.exists
        if kinks.compliance is not None:  # a rounded kink holds no row, but curves g
            inside = (kinks.slopes[3] < now.y) & (now.y < kinks.slopes[2])
            self.curvature += select(inside, ratio(1, kinks.compliance[2]), 0)
            sharp &= kinks.compliance == 0
        # An offset in x lowers ρ, but neither of the two curvatures.
        of_g = typical(self.curvature / memory.scaling.weights, self.curvature > 0)
        rho = jnp.maximum(now.rho, jnp.maximum(memory.stiffness, of_g))
        self.units = jnp.sqrt(rho) * memory.scaling.units
        self.typical = rho * memory.scaling.weights
        slacks = select(sharp, abs(now.z - kinks.at), jnp.inf)
        self.slack = slacks.min(axis=0)
        self.held = self.slack == 0
        self.nearest = jnp.arange(len(slacks))[:, None] == slacks.argmin(axis=0)
        free = jnp.maximum(self.curvature, eps**2 * self.typical)
        self.weights = select(self.held, memory.tightening * self.typical / eps**DELTA, free)
        self.capped = capped(system, self.weights, memory.tightening * self.typical)

    def variables(self, x: Array, change: Array) -> tuple[Array, Array, Array]:
        """z and y, for that x and that `change` η; and the second condition."""
        problem, now = self.problem, self.memory.candidate
        image, flat = problem.image(x), self.curvature == 0
        places = row_sum(select(self.nearest & (self.held | flat), self._places(), 0))
        y = now.y + select(flat & ~self.held, 0, change)
        if not problem.has_only_sets:
            moved = _change(image)
            slope = _change(problem.slope(now.z + moved)) - self.curvature * moved
            y += select(self.held, 0, slope)
        z = now.z + _change(select(self.held, places, image))
        return z, y, image - places - change / self.weights

    def conditions(self, x: Array, change: Array) -> Pair:
        _, y, rows = self.variables(x, change)
        y += select((self.curvature == 0) & ~self.held, change, 0)
        return jax.grad(self.problem.f)(x) + self.problem.linearised(x).adjoint(y), rows

    def _places(self) -> Array:
        """Of the kinks, as functions of the problem's data."""
        kinks, places = self.memory.kinks, list(self.problem.bounds())
        if not kinks.are_bounds:  # the prox holds a point with the mean slope on the kink
            place, right, left = kinks.at[2], *kinks.slopes[2:]
            step = ratio(abs(place) + 1, right - left)
            slope = kinks.plus_slope((left + right) / 2, place)
            places.append(self.problem.prox(place + step * slope, step))
        return select(kinks.exists, jnp.stack(places), 0)

    def envelope(self, x: Array, z: Array, y: Array) -> Array:
        """With these three fixed, it has the derivative of the least objective."""
        now, problem = self.memory.candidate, self.problem
        step = ratio(abs(now.z) + abs(now.y) / self.typical, abs(now.y))
        nearest = problem.prox(z + step * y, step)
        return problem.f(x) + dot(y, problem.image(x) - nearest) + problem.value(nearest)

    def factor(self) -> PyTree:
        x, shift = self.memory.candidate.x, _SHIFT * self.memory.shift + epsilon(self.units)
        given = self.system.constants(x), x, self.capped, shift * self.units**2, self.units
        return self.system.factor(*given)

    def solve(self, factor: PyTree, rhs: Array, target: Array) -> Pair:
        """The linearised conditions. What cannot be verified is NaN."""
        problem, x, eps = self.system.problem, self.memory.candidate.x, epsilon(rhs)
        nearness = select(self.held, 0, 1 / (self.typical * self.slack**2))
        central = self.typical * ratio(nearness, nearness.max())
        # Faint weights leave a curvature undisturbed, but magnify dx and so its rounding.
        is_curved = self.curvature.any() | (problem.degree >= 2)
        central = select(is_curved, eps**_FAINT * central, central)

        def attempt(last: _Attempt) -> _Attempt:
            """With the rows held exactly; then relaxed; and then with the central weights too."""
            is_exact, is_central = last.made == 0, last.made > 1
            weights = self.weights + (added := select(is_central, central, 0))
            give = select(self.held & is_exact, 0, 1 / weights)
            scales = 1 / self.units, jnp.sqrt(jnp.minimum(self.typical, weights))

            def rough(rhs: Array, target: Array) -> Pair:
                return self.system.solve(factor, x, self.capped + added, rhs, target)

            def matvec(dx: Array, dy: Array) -> Pair:
                top = problem.adjoint(dy)
                top = top + hessian_times(problem.f, x)(dx) if problem.degree >= 2 else top
                return top, problem.linear(dx) - give * dy

            (dx, dy), left, terms = refined_by_equation(
                problem, rough, matvec, (rhs, target), scales
            )
            # Held rows that contradict each other leave their difference to the relaxation.
            left = left[0], left[1] - select(self.held, give * dy, 0)
            beyond = jax.tree.map(
                lambda r, t: jnp.maximum(abs(r) - eps**_UNMET * t, 0), left, terms
            )
            whole, noise = scaled_norm(scales, (rhs, target)), eps * norm(self.units * dx)
            least = select(is_central, eps**_UNFACTORED * whole, eps * whole)
            met = scaled_norm(scales, beyond) <= (least + noise) / _MOST_DOUBT
            return _Attempt((dx, dy), met & (noise <= _MOST_DOUBT * whole), last.made + 1)

        begin = _Attempt((rhs, target), jnp.zeros((), bool), jnp.zeros((), x.dtype))
        (dx, dy), met, made = repeat(lambda last: ~last.met, attempt, begin, 3)
        return unless(~met | (made > 2), dx), unless(~met, dy)


def _change(v: Array) -> Array:
    """Zero, with the derivatives of v."""
    return v - lax.stop_gradient(v)
