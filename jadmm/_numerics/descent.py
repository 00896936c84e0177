"""Inner solvers: they minimise one subproblem to working precision, from a warm start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jadmm._numerics.implicit import with_root_derivative
from jadmm._numerics.penalty import NO_PENALTY, Penalty
from jadmm._numerics.vectors import choose, dot, epsilon, norm, ratio, repeat

_MOST_TRIPS = 5000
_PATIENCE = 50


class Subproblem(NamedTuple):
    """Minimise smooth + penalty."""

    smooth: Callable[[Array], Array]
    curvature: Array  # about the largest of `smooth`
    force: Array  # the size of the terms that cancel in its gradient
    penalty: Penalty = NO_PENALTY
    inverse: Array | None = None  # about the inverse Hessian; for no penalty only

    def residual(self, x: Array, gradient: Array) -> Array:
        if self.penalty.absent:
            return gradient
        forward = x - gradient / self.curvature
        return (
            gradient + (forward - self.penalty.prox(forward, 1 / self.curvature)) * self.curvature
        )

    def rounding(self, x: Array) -> Array:
        return epsilon(x) * (self.force + self.curvature * norm(x))

    def is_solved(self, x: Array, residual: Array) -> Array:
        """A third of the digits may go to rounding inside the user's function."""
        return residual <= epsilon(x) ** (-1 / 3) * self.rounding(x)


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
    problem: Subproblem, start: Array, optimiser: Any = None, unrolled: bool = False
) -> tuple[Array, Array]:
    """The minimiser, and whether it was found."""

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


def _spectral(problem: Subproblem, start: Array) -> tuple[Array, Array]:
    """Proximal gradient with Barzilai-Borwein steps, preconditioned if there is an inverse."""
    penalty, inverse = problem.penalty, problem.inverse
    first = 1 / problem.curvature if inverse is None else jnp.ones_like(problem.curvature)

    def advance(walk: _Walk) -> _Walk:
        direction = walk.gradient if inverse is None else inverse @ walk.gradient
        forward = walk.x - walk.step * direction
        x = penalty.prox(forward, walk.step)
        value, gradient = jax.value_and_grad(problem.smooth)(x)
        value += penalty.value(x)
        move = x - walk.x
        bend = dot(move, gradient - walk.gradient)
        length = dot(move, move) if inverse is None else -walk.step * dot(move, walk.gradient)
        noise = 10 * (epsilon(x) * jnp.abs(value) + problem.rounding(x) * norm(x))
        residual = norm(gradient + (forward - x) / walk.step if not penalty.absent else gradient)
        accepted = jnp.isfinite(value + residual) & (value <= walk.ceiling + noise)
        step = jnp.where(bend > 0, ratio(length, bend), walk.step)
        if not penalty.convex:  # longer steps would change which points are fixed
            step = jnp.minimum(step, first)
        ceiling = jnp.where(jnp.isinf(walk.ceiling), value, 0.8 * walk.ceiling + 0.2 * value)
        gained = accepted & ((residual < 0.99 * walk.best) | (value < walk.value - noise))
        best = jnp.minimum(residual, walk.best)
        moved = _Walk(x, value, gradient, ceiling, step, residual, best, walk.idle)
        walk = choose(accepted, moved, walk._replace(step=walk.step / 4))
        return walk._replace(idle=jnp.where(gained, 0, walk.idle + 1))

    def unfinished(walk: _Walk) -> Array:
        patience = jnp.where(problem.is_solved(walk.x, walk.residual), 8, _PATIENCE)
        return ~(walk.residual <= 8 * problem.rounding(walk.x)) & (walk.idle < patience)

    value, gradient = jax.value_and_grad(problem.smooth)(start)
    value += penalty.value(start)
    unknown = jnp.full_like(value, jnp.inf)
    begin = _Walk(start, value, gradient, value, first, unknown, unknown, jnp.int32(0))
    end = repeat(unfinished, advance, begin, _MOST_TRIPS)
    return end.x, end.residual


def _optax(problem: Subproblem, start: Array, optimiser: Any) -> tuple[Array, Array]:
    """Run the user's optimiser and keep its best point, since many never settle."""
    optimiser = optax.with_extra_args_support(optimiser)

    def advance(carry: tuple) -> tuple:
        x, state, best_x, best, idle = carry
        value, gradient = jax.value_and_grad(problem.smooth)(x)
        updates, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=problem.smooth
        )
        residual = norm(gradient)
        kept = choose(residual < best, (x, residual, 0 * idle), (best_x, best, idle + 1))
        return (x + updates.astype(x.dtype), state, *kept)

    def unfinished(carry: tuple) -> Array:
        _, _, x, best, idle = carry
        return (best > 8 * problem.rounding(x)) & (idle < 4 * _PATIENCE)

    begin = (start, optimiser.init(start), start, jnp.asarray(jnp.inf, start.dtype), jnp.int32(0))
    return repeat(unfinished, advance, begin, _MOST_TRIPS)[2:4]
