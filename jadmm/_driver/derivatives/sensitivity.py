"""How a stationary point of L(x, y; θ) + h(x; θ), and its objective, move with θ.

L is the smooth part plus ⟨y, q − Ax⟩. With a subgradient u of h and a step t > 0, the point solves

    ∇ₓL + u = 0,    x − prox(x + t·u, t) = 0,    ∇ᵧL = 0,

and the implicit function theorem gives its derivatives of every order. Linearised, with J the
Jacobian of the prox and H that of ∇ₓL, the left sides are

    H·dx + du − Aᵀdy,    (I − J)·dx/t − J·du,    −A·dx.

The objective needs no linear solve. By the envelope theorem its derivative is that of
L + h(p) − ⟨u, p⟩, with p = prox(x + t·u, t), in θ alone. Going through p counts sets that move.

Source: Blondel et al., "Efficient and modular implicit differentiation", NeurIPS 2022, for the
proximal fixed point as the condition to differentiate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jadmm._driver.derivatives.prox_step import curvatures, visible_step
from jadmm._inputs.node import PyTree
from jadmm._linalg.implicit import Map, Scaling, inverses


class Traits(NamedTuple):
    absent: bool  # these three as in `Regularizer`
    convex: bool
    separable: bool
    work: int  # array entries that one evaluation of L touches


class Conditions(NamedTuple):
    saddle: Callable[[PyTree, Array, Array | None], Array]  # (θ, x, y) -> L
    nearest: Callable[[PyTree, Array, Array], tuple[Array, Array]]  # (θ, v, t) -> p, h(p)
    traits: Traits


class _Point(NamedTuple):
    x: Array
    u: Any  # None where it is eliminated
    y: Any  # None without constraints


def attach(
    conditions: Conditions,
    given: PyTree,
    x: Array,
    y: Array | None,
    objective: Array,
    safe_step: Array,
) -> tuple[Array, Array]:
    """x and the objective, unchanged, but with their derivatives in θ = `given`.

    `safe_step` is one at which x is a fixed point. Only a nonconvex h needs it.
    """
    traits, fixed = conditions.traits, lax.stop_gradient(given)
    slopes = jax.grad(conditions.saddle, (1, 2))
    (gradient, _), kkt_times = jax.linearize(lambda x, y: slopes(fixed, x, y), x, y)
    curvature = curvatures(kkt_times, x, y, gradient)
    step, subgradient, jacobian = 1 / curvature, jnp.zeros_like(x), None

    def prox(v: Array, step: Array) -> Array:
        return conditions.nearest(fixed, v, step)[0]

    if not traits.absent:
        first = None if traits.convex else safe_step
        step, subgradient = visible_step(prox, x, -gradient, curvature, traits.separable, first)
        jacobian = jax.linearize(lambda v: prox(v, step), x + step * subgradient)[1]
    # One step for all entries cannot balance J·H, whose stiffest row would drown the others.
    root, unravel = ravel_pytree(_Point(x, None if traits.separable else subgradient, y))

    def completed(root: Array) -> tuple[_Point, Array, Any]:
        x, u, y = unravel(root)
        gradient, residual = slopes(given, x, y)
        if u is None:
            u = subgradient - (gradient - lax.stop_gradient(gradient))
        return _Point(x, u, y), gradient, residual

    def rows(gradient: Array, u: Array, miss: Any, residual: Any) -> Array:
        # The signs keep the spectrum in the right half-plane, where GMRES does best.
        pair = (
            [gradient] if traits.absent else [miss] if traits.separable else [gradient + u, -miss]
        )
        return ravel_pytree((pair, None if residual is None else -residual))[0]

    def equation(root: Array) -> Array:
        (x, u, _), gradient, residual = completed(root)
        return rows(
            gradient, u, (x - conditions.nearest(given, x + step * u, step)[0]) / step, residual
        )

    def product(change: Array) -> Array:
        dx, du, dy = unravel(change)
        gradient, residual = kkt_times(dx, dy)
        du, miss = -gradient if du is None else du, None
        if jacobian is not None:
            # Apart, since in dx + t·du the larger term would round the other away.
            kept, pushed = jnp.unstack(jax.vmap(jacobian)(jnp.stack([dx, du])))
            miss = (dx - kept) / step - pushed
        return rows(gradient, du, miss, residual)

    solvers = inverses(product, _scaling(unravel(root), curvature, step), traits.work)

    def solve(linearised: Map, target: Array) -> Array:
        forward, backward = solvers
        return lax.custom_linear_solve(
            linearised, target, lambda _, b: forward(b), lambda _, b: backward(b)
        )

    point = completed(lax.custom_root(equation, root, lambda _, same: same, solve))[0]
    return point.x, _enveloped(conditions, given, point, step, objective)


def _scaling(point: _Point, curvature: Array, step: Array) -> Scaling:
    """Units in which H has rows of size one. Those of y are left for `inverses` to find."""
    length = lax.rsqrt(curvature)
    y = None if point.y is None else jnp.zeros_like(point.y)
    if point.u is None:
        return Scaling(*[ravel_pytree((length, y))[0]] * 2)
    root = jnp.broadcast_to(jnp.sqrt(step), length.shape)
    return Scaling(ravel_pytree((length, root, y))[0], ravel_pytree((length, 1 / root, y))[0])


def _enveloped(
    conditions: Conditions, given: PyTree, point: _Point, step: Array, objective: Array
) -> Array:
    @jax.custom_jvp
    def value(given: PyTree, point: _Point, step: Array, objective: Array) -> Array:
        return objective

    @value.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        given, (x, u, y), step, _ = primals

        def envelope(given: PyTree) -> Array:
            smooth = conditions.saddle(given, x, y)
            if conditions.traits.absent:
                return smooth
            nearest, h = conditions.nearest(given, x + step * u, step)
            return smooth + h - jnp.sum(u * nearest)

        # The point's tangent is unused here. It enters when this rule is itself differentiated.
        return value(*primals), jax.jvp(envelope, (given,), (tangents[0],))[1]

    return value(given, point, step, objective)
