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

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jadmm._driver.derivatives.prox_step import stiffness, visible_step
from jadmm._inputs.node import PyTree
from jadmm._linalg.implicit import Factors, Map, Scaling, row_sizes, unless
from jadmm._linalg.vectors import epsilon, far

# The share of its terms by which a row may be off and still hold: float32's rounding in either
# precision, since data is often that coarse.
_TIE = 2.0**-23


class Traits(NamedTuple):
    absent: bool  # these three as in `Regularizer`
    convex: bool
    separable: bool
    entry_steps: bool  # each entry has a step of its own
    work: int  # array entries that one evaluation of L touches


class Conditions(NamedTuple):
    saddle: Callable[[PyTree, Array, Array | None], Array]  # (θ, x, y) -> L
    nearest: Callable[[PyTree, Array, Array], tuple[Array, Array]]  # (θ, v, t) -> p, h(p)
    traits: Traits

    def slopes(self, given: PyTree, x: Array, y: Array | None) -> tuple[Array, Array | None]:
        return jax.grad(self.saddle, (1, 2))(given, x, y)


class _Point(NamedTuple):
    x: Array
    u: Any  # None where it is eliminated
    y: Any  # None without constraints


class _Linearisation(NamedTuple):
    """What is found once at the answer, and has no derivative of its own."""

    step: Array
    subgradient: Array
    factors: Factors
    clash: Array  # more rows are on their kinks and bounds than can be at once


def attach(
    conditions: Conditions,
    given: PyTree,
    x: Array,
    y: Array | None,
    objective: Array,
    safe_step: Array,
    in_groups: Callable[..., _Linearisation],
    resolvent: Callable[[Array], Map] | None,
) -> tuple[Array, Array | None, Array]:
    """x, y and the objective, unchanged, but with their derivatives in θ = `given`.

    `safe_step` is one at which x is a fixed point. Only a nonconvex h needs it. If the form can
    factorise H, `resolvent(d)` multiplies by about (H + diag(d))⁻¹.
    """
    traits, fixed = conditions.traits, lax.stop_gradient(given)
    linearised = functools.partial(_linearised, conditions)
    step, subgradient, factors, clash = in_groups(linearised, fixed, x, y, safe_step)
    if resolvent is not None and factors.inverse is None and traits.separable:
        # J is diagonal, so the matrix is J·(H + diag(d)). Where J is 0, ε stands for it.
        at, ones = (x + step * subgradient,), (jnp.ones_like(x),)
        moves = jax.jvp(lambda v: conditions.nearest(fixed, v, step)[0], at, ones)[1]
        moves = jnp.maximum(moves, epsilon(x))
        rough = resolvent((1 / moves - 1) / step)
        both = (lambda b: rough(b / moves)), (lambda b: rough(b) / moves)
        factors = factors._replace(preconditioners=both)
    root, unravel = _root(traits, x, subgradient, y)
    product = _product(conditions, fixed, _Point(x, subgradient, y), step)

    def completed(root: Array) -> tuple[_Point, Array, Array | None]:
        x, u, y = unravel(root)
        gradient, residual = conditions.slopes(given, x, y)
        if u is None:
            u = subgradient - (gradient - lax.stop_gradient(gradient))
        return _Point(x, u, y), gradient, residual

    def equation(root: Array) -> Array:
        (x, u, _), gradient, residual = completed(root)
        miss = (x - conditions.nearest(given, x + step * u, step)[0]) / step
        return _rows(traits, gradient, u, miss, residual)

    def by(solve: Callable[[Map, Array, int], Array]) -> Callable[[Map, Array], Array]:
        return lambda _, b: unless(clash & b.any(), solve(product, b, traits.work))

    def solve(linearised: Map, b: Array) -> Array:
        return lax.custom_linear_solve(
            linearised, b, by(factors.solve), by(factors.solve_transposed)
        )

    point = completed(lax.custom_root(equation, root, lambda _, same: same, solve))[0]
    envelope = functools.partial(_envelope, conditions)
    return point.x, point.y, enveloped(envelope, given, (point, step), objective)


def _linearised(
    conditions: Conditions, given: PyTree, x: Array, y: Array | None, safe_step: Array
) -> _Linearisation:
    traits, zero = conditions.traits, jnp.zeros_like(x)
    (gradient, violation), kkt_times = jax.linearize(
        functools.partial(conditions.slopes, given), x, y
    )

    def prox(v: Array, step: Array) -> Array:
        return conditions.nearest(given, v, step)[0]

    endless = jnp.full(x.shape if traits.entry_steps else (), far(x), x.dtype)
    curvature = stiffness(kkt_times, x, y, gradient, prox(x, endless) if traits.convex else x)
    step, u = 1 / curvature, zero
    if not traits.absent:
        first = None if traits.convex else safe_step
        kind = traits.entry_steps, traits.separable
        step, u = visible_step(prox, x, -gradient, curvature, *kind, first)
    product = _product(conditions, given, _Point(x, u, y), step)
    root, unravel = _root(traits, x, u, y)
    factors = Factors.of(product, _scaling(unravel(root), curvature, step), traits.work)
    if y is None:
        return _Linearisation(step, u, factors, jnp.zeros((), bool))
    terms = row_sizes(lambda signs: kkt_times(signs * x, 0 * y)[1], x)
    target, errors = (_rows(traits, zero, zero, zero, r) for r in (violation, -_TIE * terms))
    return _Linearisation(step, u, factors, ~factors.reaches(product, target, errors))


def _root(traits: Traits, x: Array, u: Array, y: Array | None) -> tuple[Array, Callable]:
    # One step for all entries cannot balance J·H, whose stiffest row would drown the others.
    return ravel_pytree(_Point(x, None if traits.entry_steps else u, y))


def _rows(traits: Traits, gradient: Array, u: Array, miss: Array, residual: Array | None) -> Array:
    # The signs keep the spectrum in the right half-plane, where GMRES does best.
    pair = [gradient] if traits.absent else [miss] if traits.entry_steps else [gradient + u, -miss]
    return ravel_pytree((pair, None if residual is None else -residual))[0]


def _product(conditions: Conditions, given: PyTree, point: _Point, step: Array) -> Map:
    """With the matrix of the linearised conditions."""
    traits, (x, u, y) = conditions.traits, point
    kkt_times = jax.linearize(functools.partial(conditions.slopes, given), x, y)[1]
    jacobian = jax.linearize(lambda v: conditions.nearest(given, v, step)[0], x + step * u)[1]
    unravel = _root(traits, *point)[1]

    def product(change: Array) -> Array:
        dx, du, dy = unravel(change)
        gradient, residual = kkt_times(dx, dy)
        du = -gradient if du is None else du
        # Apart, since in dx + t·du the larger term would round the other away.
        miss = (dx - jacobian(dx)) / step - jacobian(step * du) / step
        return _rows(traits, gradient, du, miss, residual)

    return product


def _scaling(point: _Point, curvature: Array, step: Array) -> Scaling:
    """Units in which H has rows of size one. Those of y are left for `inverses` to find."""
    length = lax.rsqrt(curvature)
    y = None if point.y is None else jnp.zeros_like(point.y)
    if point.u is None:
        return Scaling(*[ravel_pytree((length, y))[0]] * 2)
    root = jnp.broadcast_to(jnp.sqrt(step), length.shape)
    return Scaling(ravel_pytree((length, root, y))[0], ravel_pytree((length, 1 / root, y))[0])


def _envelope(conditions: Conditions, given: PyTree, at: tuple[_Point, Array]) -> Array:
    (x, u, y), step = at
    smooth = conditions.saddle(given, x, y)
    if conditions.traits.absent:
        return smooth
    nearest, h = conditions.nearest(given, x + step * u, step)
    return smooth + h - jnp.sum(u * nearest)


def enveloped(
    envelope: Callable[[PyTree, PyTree], Array], given: PyTree, point: PyTree, objective: Array
) -> Array:
    """The objective, with the derivative of `envelope(given, point)` in `given` alone."""

    @jax.custom_jvp
    def value(given: PyTree, point: PyTree, objective: Array) -> Array:
        return objective

    @value.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        given, point, _ = primals
        # The point's tangent is unused here. It enters when this rule is itself differentiated.
        slope = jax.jvp(lambda given: envelope(given, point), (given,), (tangents[0],))[1]
        return value(*primals), slope

    return value(given, point, objective)
