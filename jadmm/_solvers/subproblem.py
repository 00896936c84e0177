"""Inner solvers: they minimise one subproblem to working precision, from a warm start.

The built-in one takes proximal gradient steps of Barzilai-Borwein length, and accepts a step that
gets below a running mean of the past values.

References:
    Wright, Nowak and Figueiredo, "Sparse reconstruction by separable approximation", IEEE Trans.
    Signal Process. 57(7), 2009.
    Zhang and Hager, "A nonmonotone line search technique and its application to unconstrained
    optimization", SIAM J. Optim. 14(4), 2004.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.implicit import with_root_derivative
from jadmm._linalg.loops import choose, repeat
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, norm, ratio

Optimiser: TypeAlias = optax.GradientTransformation

# All were chosen on the random sweep.
_MOST_ITERATIONS = 5000
_PATIENCE, _SOLVED_PATIENCE, _OPTAX_PATIENCE = 50, 8, 200  # iterations without a gain
_GAIN = 0.99  # the residual must fall to this share of its record
_MEMORY = 0.8  # of the running mean
_BACKTRACK = 4  # by which a rejected step is divided
_NOISE = 10  # times the rounding: a rise of the value that is still accepted
_LOST_DIGITS = 1 / 3  # the share that may go to rounding inside the user's function
_FINAL = 8  # times the rounding: a residual that cannot be bettered


class Subproblem(NamedTuple):
    """Minimise smooth + regularizer."""

    smooth: Callable[[Array], Array]
    curvature: Array  # about the largest of `smooth`
    cancelling: Array  # the size of the terms that cancel in its gradient
    regularizer: Regularizer = NO_REGULARIZER
    inverse: Array | None = None  # about the inverse Hessian; for no regularizer only

    def residual(self, x: Array, gradient: Array) -> Array:
        if self.regularizer.absent:
            return gradient
        forward = x - gradient / self.curvature
        return (
            gradient
            + (forward - self.regularizer.prox(forward, 1 / self.curvature)) * self.curvature
        )

    def rounding(self, x: Array) -> Array:
        return epsilon(x) * (self.cancelling + self.curvature * norm(x))

    def is_solved(self, x: Array, residual: Array) -> Array:
        return residual <= epsilon(x) ** -_LOST_DIGITS * self.rounding(x)


class _Walk(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    ceiling: Array  # a running mean of values, below which a step is accepted
    step: Array
    residual: Array
    best: Array
    idle: Array


def minimise(
    problem: Subproblem,
    start: Array,
    optimiser: Optimiser | None = None,
    unrolled: bool = False,
    steps: int | None = None,
) -> tuple[Array, Array]:
    """The minimiser, and whether it was found. So many `steps` of the optimiser count as that."""
    if optimiser is not None and steps is not None:
        return _trained(problem, start, optimiser, steps), jnp.ones((), bool)

    def search(x: Array) -> tuple[Array, Array]:
        return _spectral(problem, x) if optimiser is None else _optax(problem, x, optimiser)

    if unrolled:
        # Hoisting what the search closes over keeps autodiff out of its loop.
        closed, values = jax.closure_convert(search, start)
        x, residual = closed(*lax.stop_gradient((start, *values)))
        x = with_root_derivative(lambda x: problem.residual(x, jax.grad(problem.smooth)(x)), x)
    else:
        x, residual = search(start)
    return x, problem.is_solved(x, residual)


def smooth_prox(
    smooth: Callable[[Array], Array], v: Array, step: ArrayLike, start: Array, unrolled: bool
) -> Array:
    """argmin smooth(x) + ‖x − v‖²/(2·step), as nearly as the search gets."""
    rho, probe = 1 / jnp.asarray(step, v.dtype), probe_like(v)
    curvature = lax.stop_gradient(norm(hessian_times(smooth, start)(probe)) / norm(probe))
    problem = Subproblem(
        lambda x: smooth(x) + rho / 2 * dot(x - v, x - v), rho + curvature, rho * norm(v)
    )
    return minimise(problem, start, unrolled=unrolled)[0]


def _spectral(problem: Subproblem, start: Array) -> tuple[Array, Array]:
    """Proximal gradient with Barzilai-Borwein steps, preconditioned if there is an inverse."""
    regularizer, inverse = problem.regularizer, problem.inverse
    first = 1 / problem.curvature if inverse is None else jnp.ones_like(problem.curvature)

    def advance(walk: _Walk) -> _Walk:
        direction = walk.gradient if inverse is None else inverse @ walk.gradient
        forward = walk.x - walk.step * direction
        x = regularizer.prox(forward, walk.step)
        value, gradient = jax.value_and_grad(problem.smooth)(x)
        value += regularizer.value(x)
        s = x - walk.x
        sy = dot(s, gradient - walk.gradient)
        length = dot(s, s) if inverse is None else -walk.step * dot(s, walk.gradient)
        noise = _NOISE * (epsilon(x) * jnp.abs(value) + problem.rounding(x) * norm(x))
        residual = norm(
            gradient + (forward - x) / walk.step if not regularizer.absent else gradient
        )
        accepted = jnp.isfinite(value + residual) & (value <= walk.ceiling + noise)
        # Along a linear piece the way may be long.
        step = jnp.where(sy > 0, ratio(length, sy), jnp.where(sy == 0, _BACKTRACK, 1) * walk.step)
        if not regularizer.convex:  # longer steps would change which points are fixed
            step = jnp.minimum(step, first)
        ceiling = jnp.where(
            jnp.isinf(walk.ceiling), value, _MEMORY * walk.ceiling + (1 - _MEMORY) * value
        )
        gained = accepted & ((residual < _GAIN * walk.best) | (value < walk.value - noise))
        best = jnp.minimum(residual, walk.best)
        moved = _Walk(x, value, gradient, ceiling, step, residual, best, walk.idle)
        walk = choose(accepted, moved, walk._replace(step=walk.step / _BACKTRACK))
        return walk._replace(idle=jnp.where(gained, 0, walk.idle + 1))

    def unfinished(walk: _Walk) -> Array:
        patience = jnp.where(problem.is_solved(walk.x, walk.residual), _SOLVED_PATIENCE, _PATIENCE)
        return ~(walk.residual <= _FINAL * problem.rounding(walk.x)) & (walk.idle < patience)

    value, gradient = jax.value_and_grad(problem.smooth)(start)
    value += regularizer.value(start)
    unknown = jnp.full_like(value, jnp.inf)
    begin = _Walk(start, value, gradient, value, first, unknown, unknown, jnp.int32(0))
    end = repeat(unfinished, advance, begin, _MOST_ITERATIONS)
    return end.x, end.residual


def _optax_step(
    problem: Subproblem, optimiser: Optimiser, x: Array, state: optax.OptState
) -> tuple:
    """The next point and state, and the gradient at x."""
    value, gradient = jax.value_and_grad(problem.smooth)(x)
    updates, state = optax.with_extra_args_support(optimiser).update(
        gradient, state, x, value=value, grad=gradient, value_fn=problem.smooth
    )
    return x + updates.astype(x.dtype), state, gradient


def _trained(problem: Subproblem, start: Array, optimiser: Optimiser, steps: int) -> Array:
    """Local training: the last point of a fresh run of the optimiser."""

    def advance(_: Array, carry: tuple) -> tuple:
        return _optax_step(problem, optimiser, *carry)[:2]

    return lax.fori_loop(0, steps, advance, (start, optimiser.init(start)))[0]


def _optax(problem: Subproblem, start: Array, optimiser: Optimiser) -> tuple[Array, Array]:
    """Run the user's optimiser and keep its best point, since many never settle."""

    def advance(carry: tuple) -> tuple:
        x, state, best_x, best, idle = carry
        new, state, gradient = _optax_step(problem, optimiser, x, state)
        residual = norm(gradient)
        kept = choose(residual < best, (x, residual, 0 * idle), (best_x, best, idle + 1))
        return (new, state, *kept)

    def unfinished(carry: tuple) -> Array:
        _, _, x, best, idle = carry
        return (best > _FINAL * problem.rounding(x)) & (idle < _OPTAX_PATIENCE)

    begin = (start, optimiser.init(start), start, jnp.asarray(jnp.inf, start.dtype), jnp.int32(0))
    return repeat(unfinished, advance, begin, _MOST_ITERATIONS)[2:4]
