"""A primal-dual interior point method, for a smooth f and piecewise quadratic terms.

It is Newton's method on the conditions of `kinks.py`, with every product of a slack and its dual
held at μ and not at zero. `direction.py` finds the step. A row that serves K blocks is held at K·μ,
as if each had a copy, so that the path is the same for any number of them.

- If the matrix is not positive definite, the iteration only raises a shift of the Hessian. So on a
  nonconvex problem the steps lead to a minimum, and away from a saddle point.
- Unless f is quadratic and the rows are linear, `line_search.py` chooses the length of the step.
- The rows are relaxed, so a step always exists. If no point is feasible, y grows along Farkas's
  direction; if the problem is unbounded, x grows along a ray. The driver verifies either.
  No scaling can foresee which entries of a row will matter, as with a big constant. So a row that
  keeps its residual through its relaxation gets a tighter one.
- A row may be any smooth function: each step is taken on `TwoBlock.linearised`.

References:
    Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm
    for large-scale nonlinear programming", Math. Program. 106, 2006, section 3.1, for the shift.
    El-Bakry, Tapia and Zhang, "A study of indicators for identifying zero variables in
    interior-point methods", SIAM Rev. 36(1), 1994, for the candidate.
"""

import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.equilibration import typical
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import choose
from jadmm._linalg.probes import probe_like, row_norms
from jadmm._linalg.vectors import (
    SPECK,
    ZERO,
    all_finite,
    dot,
    epsilon,
    norm,
    ratio,
    row_sum,
    select,
)
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._problems.row_residual import ROW_ROUNDING
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.two_block import TwoBlock, View
from jadmm._solvers.default.rows.algorithm import Candidate, Iterate
from jadmm._solvers.default.rows.direction import FADED, Equations, Linearisation
from jadmm._solvers.default.rows.kinks import Kinks
from jadmm._solvers.default.rows.line_search import searched
from jadmm._solvers.default.rows.path import Path
from jadmm._solvers.default.rows.scaling import Scaling, is_idle, scaling_of
from jadmm._solvers.default.rows.second_order import Accuracy, SecondOrder
from jadmm._solvers.iteration import Drift
from jadmm._solvers.stagnation import Stagnation
from jadmm._solvers.systems.system import C, System

_FIRST_SHIFT, _SHIFT_RISE, _SHIFT_FALL = 1e-4, 8, 3  # Wächter and Biegler's
# The rest were chosen on Maros and Mészáros's QPs, the random splits and the known statuses.
_LAG, _TIGHTENING = 100, 10  # a row's δ shrinks by the second, if it lags by the first
_ROOM = 10  # of the first slacks and duals over typical ones; too little costs more than too much
_SMALLEST = 1e-4  # of that room after a start at an answer, and of x or y beside their first sizes
# A multiplier below this share of all of them counts as zero. It is float64's epsilon in either
# dtype: float32's would cut off multipliers that die away along a horizon while x still needs them.
_NEGLIGIBLE = 2.0**-52
_OFFSET = 1e4  # rows or multipliers beyond this times the slacks or the duals have an offset
_STEADY = 0.1  # the share by which such a slope may change, and to which it must fall to be gone
_BLOATED = 10  # times the gradients of f and g, past which y is not to be trusted
_BESIDE = 0.1  # of each variable, or of 1 if that is zero; chosen on CUTEst


class Memory(NamedTuple, Generic[C]):
    candidate: Candidate
    accuracy: Accuracy
    path: Path
    image: Array  # these two at the path's x
    gradient: Array
    shift: Array  # these two as in `Linearisation`
    tightening: Array
    kinks: Kinks
    scaling: Scaling
    length: Array  # the norms that the rows and y were expected to have, at the start
    price: Array
    least_price: Array  # below which y's norm is not followed
    stiffness: Array  # a typical curvature of f
    lowest: Array  # an f below this is progress, until the residuals show some
    slope: Array  # the norm of the path's dual residual, before the last step
    steady: Array  # what it was when a step last left it the same; at first inf
    has_ray: Array
    constants: C | None  # of the system; only during a call


class Interior(SecondOrder[Memory]):
    name = "interior point method"
    patience = 40

    def __init__(
        self, form: RowsForm | ConstrainedForm, view: View, partial: bool, system: System
    ) -> None:
        super().__init__(form, view, partial, system.problem)
        self.system = system

    def init(self, x: Array, y: Array | None) -> Memory:
        problem, bounds = self.problem, self.problem.bounds()
        zeros = jnp.zeros_like(bounds[0])
        if not problem.is_affine:  # the scales must not rest on a slope that vanishes just at x
            problem = problem.linearised(x + _BESIDE * select(x != 0, x, 1) * probe_like(x))
        image, (value, gradient) = self.problem.image(x), jax.value_and_grad(problem.f)(x)
        kinks, scaling = Kinks.of(problem, *bounds), scaling_of(problem, x, gradient, *bounds)
        z, root, count = jnp.clip(image, *bounds), jnp.sqrt(scaling.weights), problem.rows**0.5
        sizes = self._sizes(kinks, scaling, x, image, z, gradient)
        length, price, usual, stiffness = lax.stop_gradient(sizes)
        room = _ROOM * problem.multiplicity**0.5
        if y is not None:  # a multiplier that nearly fits needs little room
            y, steps = scaling.trusted(y, price * count), length / (price * scaling.weights)
            misfit = jnp.abs(root * (image - problem.prox(image + steps * y, steps))).max() / length
            misfit += jnp.abs((gradient + problem.adjoint(y)) / scaling.units).max() / price
            room *= lax.stop_gradient(select(y.any(), jnp.clip(misfit, _SMALLEST, 1), 1))
        path = Path.near(self.problem, kinks, x, y, room * length / root, room * price * root)
        rho, zero = price / length, jnp.zeros_like(length)
        residual = select(all_finite(image, value, gradient), zero + 1, jnp.nan)
        rest = zero, zeros, rho, rho * scaling.weights, Stagnation.new(x.dtype)
        candidate = Candidate(x, z, zeros if y is None else y, residual, *rest)
        if path.x is not x:
            image, gradient = self.problem.image(path.x), jax.grad(self.problem.f)(path.x)
        sizes = count * length, count * price, _SMALLEST * count * usual, stiffness
        no, point = (
            jnp.zeros((), bool),
            (candidate, Accuracy.unknown(zero, 3), path, image, gradient),
        )
        return Memory(
            *point, zero, zeros + 1, kinks, scaling, *sizes, zero, zero, zero + jnp.inf, no, None
        )

    def _sizes(
        self, kinks: Kinks, scaling: Scaling, x: Array, image: Array, z: Array, gradient: Array
    ) -> tuple[Array, Array, Array, Array]:
        """How far a row may go; a large and a typical size for its multiplier; f's curvature."""
        root, units = jnp.sqrt(scaling.weights), scaling.units

        def large(v: Array) -> Array:
            return norm(v) / v.size**0.5

        def usual(v: Array) -> Array:
            return typical(abs(v), v != 0)

        ways = abs(image - kinks.at)
        places = abs(kinks.at)
        scaled = root * places
        meant = kinks.exists & ~is_idle(scaled, select(places > SPECK, scaled, jnp.inf))
        length = typical(root * ways, meant & (ways > ZERO))
        length += large(root * (image - z))
        length, slopes = select(length > 0, length, 1), [gradient / units]
        stiffness = 0 * length
        if self.problem.degree >= 2:
            response = hessian_times(self.problem.f, x)(probe_like(x) / units) / units
            slopes, stiffness = [*slopes, length * response], large(response)
        prices = jax.vmap(lambda v: jnp.stack([large(v), usual(v)]))(jnp.stack(slopes)).sum(0)
        if not kinks.are_bounds:
            prices += jnp.stack([mean(kinks.slopes / root) for mean in (large, usual)])
        if kinks.quadratic is not None:
            prices += usual(kinks.quadratic[0] * length / scaling.weights)
        price, least = jnp.unstack(select(prices > 0, prices, jnp.full(2, length)))
        return length, price, least, stiffness

    def rescaled(self, memory: Memory) -> Memory:
        """With scales for the tangents at its answer, which may be far from those at the start."""
        now = memory.candidate
        problem = self.problem.linearised(now.x, now.y)
        gradient = jax.grad(problem.f)(now.x)
        units, weights = scaling = scaling_of(problem, now.x, gradient, *problem.bounds())
        response = hessian_times(problem.f, now.x)(probe_like(now.x) / units) / units
        stiffness = norm(response) / now.x.size**0.5
        rho = ratio(norm(now.y / jnp.sqrt(weights)) + norm(gradient / units), norm(now.x * units))
        return memory._replace(
            candidate=now._replace(rho=select(rho + stiffness > 0, rho, 1)),
            scaling=scaling,
            stiffness=stiffness,
            tightening=jnp.ones_like(weights),
        )

    def entered(self, iterate: Iterate[Memory]) -> Iterate[Memory]:
        problem, memory, x = self.problem, iterate.memory, iterate.memory.path.x
        if not self.fixed:
            kinks, gradient = Kinks.of(problem, *problem.bounds()), jax.grad(problem.f)(x)
            memory = memory._replace(kinks=kinks, image=problem.image(x), gradient=gradient)
        constants = lax.stop_gradient(self.system.constants(x)) if problem.is_affine else None
        return iterate._replace(memory=memory._replace(constants=constants))

    def left(self, iterate: Iterate[Memory]) -> Iterate[Memory]:
        return iterate._replace(memory=iterate.memory._replace(constants=None))

    def drift(self, iterate: Iterate[Memory]) -> Drift:
        drift, kinks = super().drift(iterate), Kinks.of(self.problem, *self.problem.bounds())
        same = jax.tree.leaves(jax.tree.map(jnp.array_equal, kinks, iterate.memory.kinks))
        return drift._replace(change=select(jnp.stack(same).all(), drift.change, jnp.inf))

    def for_check(self, iterate: Iterate[Memory], target: Target) -> Report:
        return super().for_check(iterate, target)._replace(may_hide_descent=False)

    def _curvature(self, iterate: Iterate[Memory]) -> None:
        return None

    def candidate(self, memory: Memory) -> Candidate:
        return memory.candidate

    def without_objective(self, memory: Memory, x: Array) -> Memory:
        root, rho = jnp.sqrt(memory.scaling.weights), memory.price / memory.length
        room = _ROOM / self.problem.rows**0.5
        path = Path.even(memory.kinks, x, room * memory.length / root, room * memory.price * root)
        # With no costs the barrier would drive x off. These are paid by the first multipliers.
        image = self.problem.image(path.x)
        costs = -self.problem.adjoint(memory.kinks.plus_slope(row_sum(path.y), image))
        return memory._replace(
            candidate=memory.candidate._replace(
                rho=rho, penalties=rho * memory.scaling.weights, stagnation=Stagnation.new(x.dtype)
            ),
            accuracy=Accuracy.unknown(rho, 3),
            path=path,
            image=image,
            gradient=costs,
            shift=0 * rho,
            tightening=jnp.ones_like(root),
            has_ray=jnp.ones((), bool),
        )

    def step(self, memory: Memory) -> Memory:
        problem, old, before, shift = self.problem, memory.path, memory.candidate, memory.shift
        root = jnp.sqrt(before.rho)
        values = memory.image, memory.gradient
        scales = before.penalties, root * memory.scaling.units, shift, memory.tightening
        system, constants = self.system, memory.constants
        if not problem.is_affine:
            old, y = _moderated(problem, memory)
            system = system.of(problem.linearised(old.x, y))
            constants = system.constants(old.x)
        at = Linearisation(old, memory.kinks, *values, *scales)
        equations = Equations(system, constants, at, self.unrolled)
        found = equations.step()
        path, trusted = found.path, found.definite
        if problem.degree > 2:
            path, far_enough = searched(problem, equations, path, memory.has_ray)
            trusted &= far_enough
        image, (value, gradient) = problem.image(path.x), jax.value_and_grad(problem.f)(path.x)
        gradient = select(memory.has_ray, memory.gradient, gradient)
        terms = row_norms(system.problem.linear, abs(path.x))
        new = memory._replace(path=path, image=image, gradient=gradient, slope=found.slope * root)
        same = abs(new.slope - memory.slope) < _STEADY * new.slope
        new = new._replace(steady=select(same, new.slope, memory.steady))
        new = self._with_candidate(new, found.vanishing, terms, path.x - old.x)
        usable = found.definite & lax.is_finite(new.candidate.residual)
        new = choose(usable, new, memory)
        raised = jnp.maximum(_SHIFT_RISE * shift, _FIRST_SHIFT)
        # The residuals and μ each reach their rounding, and then only the other shows progress.
        level = jnp.log(found.complementarity)
        stagnation = before.stagnation.observe(level, 1, found.residual / root)
        # On the way down from a saddle point both may grow, and only the objective shows progress.
        lowest = select(stagnation.idle == 0, jnp.inf, memory.lowest)
        descends = at.is_shifted & usable & (value < lowest)
        gain = epsilon(shift) ** 0.5 * dot(abs(gradient), abs(old.x))
        stagnation = stagnation._replace(idle=select(descends, 0, stagnation.idle))
        # A row lags if its residual is far above the others', each beside its own terms.
        eps, weights = epsilon(shift), jnp.sqrt(memory.scaling.weights)
        lagging = found.kept > _LAG * jnp.maximum(before.residual, eps) * terms
        lagging &= (terms > 0) & (_LAG * weights * found.kept > eps * norm(weights * image))
        tighter = jnp.minimum(_TIGHTENING * memory.tightening, eps**-2)
        return new._replace(
            lowest=select(descends, value - gain, lowest),
            tightening=select(lagging & usable, tighter, memory.tightening),
            shift=select(usable & trusted, shift / _SHIFT_FALL, raised),
            candidate=new.candidate._replace(stagnation=stagnation),
        )

    def _with_candidate(self, memory: Memory, vanishing: Path, terms: Array, move: Array) -> Memory:
        """With the answer that the path points to, and the next ρ: y's size over the rows'."""
        problem, path, kinks, image = self.problem, memory.path, memory.kinks, memory.image
        x, units, root = path.x, memory.scaling.units, jnp.sqrt(memory.scaling.weights)
        floor, ray = _SMALLEST * memory.length, row_sum(path.y)
        y = kinks.plus_slope(ray, image) / root
        # A nonlinear row is often written as c(x) = 0, and then only its terms show its size.
        sizes = image if problem.is_affine else jnp.maximum(abs(image), terms)
        length, size = norm(root * sizes) + floor, norm(x * units)
        # A variable may press on its own bound with any multiplier, and leave the others be.
        price = norm(select(problem.is_identity, 0, y)) + memory.least_price
        extent = jnp.maximum(size / memory.length, (whole := norm(y)) / memory.price)
        # Only the multipliers that have grown with the largest can be part of Farkas's direction.
        ray = select(y**2 * problem.rows**0.5 > abs(y).max() * memory.price, ray, 0)
        negligible = abs(path.y) < _NEGLIGIBLE * price * root
        vanishing = vanishing._replace(y=vanishing.y | negligible)
        z, y = path.purified(kinks, problem.project(image), vanishing)
        if problem.degree > 2 and problem.terms[-1].is_h:  # an entropy has no slope on its bound
            *others, own = problem.split(z)
            z = problem.join([*others, select(lax.is_finite(jax.grad(problem.f)(own)), own, x)])
        # Where the rows leave no interior, y keeps a part that cancels, as large as it began.
        slopes = norm(memory.gradient / units) + memory.least_price
        if not kinks.are_bounds:
            slopes += norm(kinks.plus_slope(kinks.slopes, image) / root)
        slopes += jnp.minimum(price, _BLOATED * slopes)
        errors = self._errors(memory, z, y, terms, move, (length, slopes, size))
        errors = select(memory.has_ray & (errors[0] == 0), 0, errors)  # a feasible point is enough
        residual = (errors / jnp.stack([length, slopes, length * slopes])).max()
        before = memory.candidate
        own = _offset_free(path, kinks, vanishing, root, jnp.stack([length, slopes]))
        # Rounding varies. A slope that stays is real, and the relaxed steps are too short for it.
        noise = ROW_ROUNDING * epsilon(x) * jnp.maximum(slopes, 2 * whole)
        stays = memory.slope > jnp.maximum(noise, _STEADY * memory.steady)
        is_steady = stays if problem.degree <= 2 else jnp.zeros((), bool)
        slack, worth = jnp.unstack(own)
        slack = jnp.minimum(slack, memory.length)  # far bounds excuse no conflict between the rows
        scales = jnp.stack([slack, select(is_steady, epsilon(x) * worth, worth), slack * worth])
        accuracy, taken = memory.accuracy.after(errors, scales)
        if not kinks.are_bounds:  # rows with a kink are measured from there
            from_kinks = norm(root * (image - kinks.at[2]))
            length = jnp.minimum(length, from_kinks + _SMALLEST * length + floor)
        length, price = jnp.unstack(jnp.minimum(jnp.stack([length, price]), _OFFSET * own))
        # The multipliers of a row's two bounds may cancel, and must then be free to fall.
        below, above, *_ = jnp.unstack(path.y)
        price += norm(lax.clamp(x.dtype.type(0), -below, above) / root)
        rho = lax.stop_gradient(jnp.sqrt(before.rho * price / length))
        rest = extent, ray, rho, rho * memory.scaling.weights, before.stagnation
        x, z, y = choose(taken, (x, z, y), before[:3])
        return memory._replace(candidate=Candidate(x, z, y, residual, *rest), accuracy=accuracy)

    def _errors(
        self, memory: Memory, z: Array, y: Array, terms: Array, move: Array, norms: Sequence[Array]
    ) -> Array:
        """The primal and the dual residual and the gap, beyond their rounding.

        The `norms` are those of the rows, of the dual residual's terms, and of x. The gap counts
        what the last `move` gained, since a slope too small to see may be followed a long way.
        """
        path, eps, (length, slopes, size) = memory.path, epsilon(z), norms
        root, gradient = jnp.sqrt(memory.scaling.weights), memory.gradient
        miss = jnp.maximum(abs(memory.image - z) - eps * (ROW_ROUNDING * abs(z) + 2 * terms), 0)
        slope = gradient + self.problem.linearised(path.x).adjoint(y)
        gap = abs(dot(slope, move)) + select(memory.kinks.paired, path.slacks * path.duals, 0).sum()
        errors = jnp.stack([norm(root * miss), norm(slope / memory.scaling.units), gap])
        # Rounding in x excuses nothing where the Hessian is not definite to working precision.
        blur = select(memory.shift > FADED, 0, memory.stiffness * size)
        summed = dot(abs(gradient), abs(path.x)) + dot(abs(y), terms)
        noise = jnp.stack([length, slopes + blur, summed + ROW_ROUNDING * eps * blur * size])
        places = np.array([z.size**-0.5, ROW_ROUNDING, ROW_ROUNDING], z.dtype)
        return jnp.maximum(errors - eps * places * noise, 0)


def _offset_free(path: Path, kinks: Kinks, vanishing: Path, root: Array, whole: Array) -> Array:
    """Norms for the rows and for y, from the slacks and the duals that stay; at most `whole`."""
    pairs = lax.stop_gradient(jnp.stack([root * path.slacks, path.duals / root]))
    counted = kinks.paired & ~jnp.stack([vanishing.slacks, vanishing.duals])
    own = jax.vmap(functools.partial(typical, robust=True))(pairs, counted) * root.size**0.5
    return jnp.clip(select(own > 0, own, _SMALLEST * whole), epsilon(root) * whole, whole)


def _moderated(problem: TwoBlock, memory: Memory) -> tuple[Path, Array]:
    """The path with a moderate y for its equations, and the y for the Hessian of the Lagrangian.

    A large y needs a large shift, which makes the next y larger still. So the constraints' y is
    scaled down if it pulls far harder than the objective does. At an answer the two are equal.
    """
    path, kinks, units = memory.path, memory.kinks, memory.scaling.units
    below, above, *between = jnp.unstack(path.y)
    slopes = sum(between, jnp.zeros_like(below))
    rows = jnp.stack([below + above, kinks.plus_slope(slopes, memory.image)])
    pull, own = jnp.unstack(jax.vmap(problem.linearised(path.x).adjoint)(rows) / units)
    share = ratio(_BLOATED * norm(own + memory.gradient / units), norm(pull))
    share = lax.stop_gradient(select(pull.any(), jnp.minimum(share, 1), 1))
    y = select(kinks.paired[: len(path.y)], path.y, share * path.y)
    return path._replace(y=y), share * (below + above) + slopes
