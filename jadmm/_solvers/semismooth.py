"""Semismooth Newton steps on the augmented Lagrangian, to finish where ADMM crawls.

They serve a split, min f(x) + g(Cx + b), and the prox in a dense metric, which is one.

With z eliminated by its prox, the augmented Lagrangian is smooth in x alone:

    ∇φ(x) = ∇f(x) + Cᵀy,    y = R(s − prox(s)),    s = Cx + b + R⁻¹λ.

For the Jacobian P of the prox, a step solves with ∇²f + CᵀR(I − (1 − μ)P)C and then searches the
line. The damping μ leads from ADMM's own matrix at 1 to Newton's at 0. Once φ is minimised well
enough beside the primal residual, λ becomes y, and R grows if that residual did not fall fast.

References:
    Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving
    Lasso problems", SIAM J. Optim. 28(1), 2018.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.cholesky import Factored
from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, epsilon, norm, rounding
from jadmm._problems.two_block import Map, TwoBlock

# All were chosen on the splits benchmark and the random splits.
_FIRST_DAMPING, _DAMPING_RANGE = 0.01, (0.1, 10)  # and by what a step may change it
_INNER_ACCURACY = 0.3  # Newton's decrement, beside the primal residual in the same norm
_MOST_STEPS, _EASING = 6, 2  # past so many steps for one λ, R falls by this factor in each
# Shares of the usual allowance for rounding: for a residual that is steady, and for none at all.
_STRICT, _EXACT = 0.25, 0.03
_STEADY = 0.01  # the share by which such a residual changes; rounding changes far more
_GROWTH, _CONTRACTION = 5, 0.1  # of R, unless the primal residual fell to that share


class Outer(NamedTuple):
    multiplier: Array  # λ
    growth: Array  # R over ADMM's last penalty
    damping: Array
    residual: Array  # at the last change of λ
    steps: Array  # since then
    noise: Array  # in that residual, when R was last at least ADMM's

    @staticmethod
    def new(y: Array, damping: float = _FIRST_DAMPING) -> "Outer":
        one = jnp.ones((), y.dtype)
        return Outer(y, one, damping * one, 0 * one, jnp.int32(0), 0 * one)


class Step(NamedTuple):
    x: Array
    image: Array
    z: Array
    y: Array
    penalty: Array  # R
    dual: Array  # the dual residual, as a multiplier in the norm of R⁻¹
    noise: Array  # below which that is rounding
    outer: Outer


def newton_step(
    problem: TwoBlock,
    x: Array,
    outer: Outer,
    base: Array,
    factorise: Callable[[Map], Factored],
    unrolled: bool,
    centre: Array | None = None,
    offsets: Array | float = 0,
) -> Step:
    """`base` is ADMM's last penalty, one number per row. `factorise(W)` is ∇²f + CᵀWC.

    For a quadratic f, x may be measured from a `centre`. An offset then costs the steps no digits.
    `offsets` are those that g adds to its rows, whose rounding its prox has.
    """
    penalty, slopes = outer.growth * base, jax.grad(problem.f)
    shift, image = outer.multiplier / penalty, problem.image(x)
    if centre is not None:
        image, (there, bend) = (
            problem.image(centre) + problem.linear(x),
            jax.linearize(slopes, centre),
        )

        def slopes(x: Array) -> Array:
            return there + bend(x)

    def prox(s: Array) -> Array:
        return problem.prox(s, 1 / penalty)

    def multiplier(image: Array, z: Array) -> Array:
        return penalty * (image + shift - z)

    z, jacobian = jax.linearize(prox, image + shift)
    gradient = slopes(x) + problem.adjoint(multiplier(image, z))
    solve, diagonal = factorise(
        lambda rows: penalty * (rows - (1 - outer.damping) * jacobian(rows))
    )
    move = -solve(gradient)
    change = problem.linear(move)

    def slope(t: Array) -> Array:
        moved = image + t * change
        y = multiplier(moved, prox(moved + shift))
        return dot(slopes(x + t * move), move) + dot(y, change)

    t = root_of_slope(slope, dot(gradient, move), unrolled)
    x, image = x + t * move, image + t * change
    z = prox(image + shift)
    y = multiplier(image, z)
    gradient = slopes(x) + problem.adjoint(y)
    move = -solve(gradient)
    decrement = jnp.sqrt(jnp.abs(dot(gradient, move)) / outer.growth)
    residual = norm(jnp.sqrt(base) * (image - z))
    terms = dot(jnp.abs(diagonal), x**2) / outer.growth
    noise = rounding(jnp.sqrt(terms + dot(base, image**2 + shift**2 + offsets**2)))
    # R magnifies the rounding of Cx in y. A step too short to change x can still take that out.
    change, rounded = problem.linear(move), decrement <= noise
    y += jnp.where(rounded, penalty * (change - jacobian(change)), 0)
    factor = jnp.where(t == 1, _DAMPING_RANGE[0], jnp.minimum(0.5 / t, _DAMPING_RANGE[1]))
    damping = jnp.clip(
        jnp.where(rounded, _DAMPING_RANGE[0], factor) * outer.damping, epsilon(x) ** 0.75, 1
    )
    outer = outer._replace(damping=damping, steps=outer.steps + 1)
    if problem.degree > 2:  # f may have flattened since R was matched to it
        eased = jnp.where(outer.steps > _MOST_STEPS, outer.growth / _EASING, outer.growth)
        outer = outer._replace(growth=_bounded(eased))
    solved = rounded | (decrement <= _INNER_ACCURACY * residual)
    dual = jnp.where(rounded, 0, jnp.sqrt(jnp.abs(dot(gradient, move))))
    return Step(
        x,
        image,
        z,
        y,
        penalty,
        dual,
        noise * jnp.sqrt(outer.growth),
        choose(solved, _multiplier_step(outer, y, residual, noise), outer),
    )


def _multiplier_step(outer: Outer, y: Array, residual: Array, noise: Array) -> Outer:
    """R is bounded, and falls again once the primal residual is down to rounding."""
    steady = jnp.abs(residual - outer.residual) <= _STEADY * residual
    level = jnp.where(steady, _STRICT, 1) * noise
    slow = (residual > _CONTRACTION * outer.residual) & (residual > level)
    # Below ADMM's own penalty it falls only as far as costs the primal residual nothing. The noise
    # rises as R falls, so the present one would let it fall without end.
    usual = jnp.where(outer.growth < 1, jnp.minimum(noise, outer.noise), noise)
    met = residual <= jnp.where(outer.growth > 1, level, _EXACT * usual)
    growth = outer.growth * jnp.where(
        met, 1 / _GROWTH, jnp.where(slow | (outer.growth < 1), _GROWTH, 1)
    )
    return Outer(y, _bounded(growth), outer.damping, residual, 0 * outer.steps, usual)


def _bounded(growth: Array) -> Array:
    return jnp.clip(growth, epsilon(growth) ** 2, epsilon(growth) ** -0.75)
