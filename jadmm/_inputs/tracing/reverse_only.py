"""Losses that have only a reverse-mode gradient, as through `odeint` or a callback.

Solvers take curvature as `jax.jvp(jax.grad(f))`. Such a loss is wrapped so that this expression
gives central differences of its gradient. Those are accurate enough for a search direction, but
not for the implicit derivative of a solve, which is therefore refused.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.typing import DTypeLike

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.jaxprs import (
    array_of,
    evaluate,
    opened,
    primitives,
    replaced,
    restricted,
)


def has_second_derivatives(jaxpr: core.Jaxpr, variables: Sequence[int]) -> bool:
    """Whether a batch of Hessian-vector products can be traced."""
    # JAX's own primitives and `custom_jvp` rules can be differentiated any number of times.
    if not any("custom_vjp" in name or "callback" in name for name in primitives(jaxpr)):
        return True

    def product(*operands: Array) -> PyTree:
        loss, x = restricted(lambda *inputs: evaluate(jaxpr, *inputs)[0], operands, variables)
        return jax.jvp(jax.grad(loss), (x,), (x,))

    batch = [jax.ShapeDtypeStruct((2, *a.shape), a.dtype) for a in map(array_of, jaxpr.invars)]
    try:
        traced = jax.make_jaxpr(jax.vmap(product))(*batch)
    except Exception:  # each library refuses with an error of its own
        return False
    return "custom_lin" not in primitives(opened(traced))  # this one fails only when it is compiled


def _nonzero(tangents: Sequence[Array]) -> tuple[list[int], list[Array]]:
    """The positions of the tangents that are not symbolic zeros, and those tangents."""
    places = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    return places, [tangents[n] for n in places]


def with_differences(run: Function) -> Function:
    """`run`, with first and second derivatives that need only its reverse-mode gradient."""

    @jax.custom_jvp
    def value(*operands: Array) -> list[Array]:
        return _batchable(run, operands)(*operands)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def _(operands: tuple, tangents: tuple) -> tuple:
        places, direction = _nonzero(tangents)
        level, gradient = _value_and_gradient(run, places)(*operands)
        return [level], [_slope(gradient, direction, level.dtype)]

    return value


def _value_and_gradient(run: Function, places: Sequence[int]) -> Function:
    def plain(*operands: Array) -> tuple[Array, list[Array]]:
        loss, x = restricted(lambda *inputs: run(*inputs)[0], operands, places)
        return jax.value_and_grad(loss)(x)

    @jax.custom_jvp
    def both(*operands: Array) -> tuple[Array, list[Array]]:
        return _batchable(plain, operands)(*operands)

    @functools.partial(both.defjvp, symbolic_zeros=True)
    def _(operands: tuple, tangents: tuple) -> tuple:
        moved, direction = _nonzero(tangents)
        x = [operands[n] for n in moved]
        step = _step(x, direction)

        def at(shift: Array) -> tuple[Array, list[Array]]:
            shifted = [(a + shift * v).astype(a.dtype) for a, v in zip(x, direction, strict=True)]
            return both(*replaced(operands, moved, shifted))

        # A loop, so that the gradient is compiled once for both sides.
        sides = jax.lax.map(at, jnp.stack([step, -step]))
        change = jax.tree.map(lambda a: ((a[0] - a[1]) / (2 * step)).astype(a.dtype), sides)
        return both(*operands), change

    return both


def _slope(gradient: list[Array], direction: list[Array], dtype: DTypeLike) -> Array:
    products = (jnp.sum(g * v).real for g, v in zip(gradient, direction, strict=True))
    return jnp.asarray(sum(products), dtype)


def _step(x: list[Array], direction: list[Array]) -> Array:
    """The step t of a difference: t·direction is small beside the entries of x that it moves."""
    sizes, moves = (jnp.concatenate([jnp.abs(a).ravel() for a in v]) for v in (x, direction))
    # A central difference errs by share² from truncation and eps/share from rounding.
    share = jnp.finfo(sizes.dtype).eps ** (1 / 3)
    longest = jnp.where(moves.max() > 0, moves.max(), 1)
    weights = (moves / longest) ** 2
    typical = jnp.sum(weights * sizes) / jnp.maximum(weights.sum(), 1)
    size = jnp.maximum(typical, share * sizes.max())
    return share * jnp.where(size > 0, size, 1) / longest


def _batchable(fn: Function, operands: Sequence[Array]) -> Function:
    """`fn`, made to loop over a batch if it cannot be vmapped, as some callbacks cannot."""
    batch = [jax.ShapeDtypeStruct((2, *a.shape), a.dtype) for a in operands]
    try:
        jax.eval_shape(jax.vmap(fn), *batch)
    except NotImplementedError:
        return sequential_vmap(fn)
    return fn


@jax.custom_jvp
def refusing_derivatives(tree: PyTree) -> PyTree:
    """The identity, which raises a `TypeError` when it is differentiated."""
    return tree


@refusing_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "this solve cannot be differentiated: that takes second derivatives of its loss, cost or "
        "coupling, and one of them has only a reverse-mode gradient (odeint, a callback, or a "
        "custom_vjp). Give it a custom_jvp, or in Diffrax use adjoint=diffrax.DirectAdjoint()"
    )
