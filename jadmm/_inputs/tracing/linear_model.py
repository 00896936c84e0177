"""Recognising a linear model: a loss φ(z) of one number z that is linear in x.

Its Hessian is φ″(z)·∇z∇zᵀ. A sum of those takes one product of matrices, and is made positive
semidefinite by taking |φ″|.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jadmm._inputs.node import PyTree
from jadmm._inputs.tracing.inspection import degrees_of_variables
from jadmm._inputs.tracing.jaxprs import (
    array_of,
    constants,
    entries,
    evaluate,
    inlined,
    opened,
    rewired,
)


class LinearModel(NamedTuple):
    """The two factors of the Hessian, each as a function of x and the data."""

    curvature: Callable[[Array, PyTree], Array]  # φ″
    direction: Callable[[Array, PyTree], Array]  # ∇z


def as_linear_model(
    loss: Callable[[Array, PyTree], Array], like: Array | jax.ShapeDtypeStruct, data: PyTree
) -> LinearModel | None:
    """Split `loss(x, data)` into φ and z, or return None if its jaxpr does not have that form."""
    closed = inlined(loss, like, data)
    jaxpr = opened(closed)
    degrees = degrees_of_variables(jaxpr, [1] + [0] * (len(jaxpr.invars) - 1))
    cuts = (n for n, eqn in enumerate(jaxpr.eqns) if _is_cut(jaxpr, eqn, degrees))
    if jaxpr.effects or (cut := next(cuts, None)) is None:
        return None
    inputs, (z,) = [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns[cut].outvars
    inner = rewired(jaxpr, inputs, jaxpr.eqns[: cut + 1], [z])
    outer = rewired(jaxpr, [*inputs, z], jaxpr.eqns[:cut] + jaxpr.eqns[cut + 1 :], jaxpr.outvars)

    def linear(x: Array, data: PyTree) -> Array:
        return evaluate(inner, *constants(closed), x, *jax.tree.leaves(data))[0].reshape(())

    def curvature(x: Array, data: PyTree) -> Array:
        def phi(t: Array) -> Array:
            operands = *constants(closed), x, *jax.tree.leaves(data), t.reshape(array_of(z).shape)
            return evaluate(outer, *operands)[0]

        t = linear(x, data)
        found = jax.jvp(jax.grad(phi), (t,), (jnp.ones_like(t),))[1].astype(x.dtype)
        return jnp.where(jnp.isfinite(found), found, 0)  # as at a kink

    return LinearModel(curvature, jax.grad(linear))


def _is_cut(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, degrees: dict[int, int]) -> bool:
    """Whether this equation gives z: one real number, linear in x, on every path from x to φ."""
    if len(eqn.outvars) != 1 or degrees.get(id(z := eqn.outvars[0])) != 1 or entries(z) != 1:
        return False
    moving = {id(jaxpr.invars[0])}
    for other in jaxpr.eqns:
        if other is not eqn and moving.intersection(map(id, other.invars)):
            moving.update(map(id, other.outvars))
    return jnp.issubdtype(array_of(z).dtype, jnp.floating) and id(jaxpr.outvars[0]) not in moving
