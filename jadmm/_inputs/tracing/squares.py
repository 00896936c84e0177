"""Recognising a loss φ(r(x)) that squares some residuals r, to get Gauss and Newton's model of it.

That model is φ(r(x₀) + J·(x − x₀)). Where the residuals are large, Newton's Hessian is indefinite,
and the damping that it then needs holds back the flattest directions. The model's needs none.
"""

import jax
from jax import Array
from jax.extend import core

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.inspection import degrees_of_variables, exponent, is_linear_in
from jadmm._inputs.tracing.jaxprs import constants, evaluate, inlined, is_float, opened, rewired


def gauss_newton_model(loss: Function, like: PyTree) -> Function | None:
    """A function of x and x₀; or None if `loss(x)` squares no residual that is nonlinear."""
    closed = inlined(loss, like)
    jaxpr = opened(closed)
    degrees = degrees_of_variables(jaxpr, [1] * len(jaxpr.invars))
    residuals = [r for r in _last_squared(jaxpr, degrees) if degrees[id(r)] > 1 and is_float(r)]
    if jaxpr.effects or not residuals:
        return None
    inputs, given = [*jaxpr.constvars, *jaxpr.invars], set(residuals)
    inner = rewired(jaxpr, inputs, jaxpr.eqns, residuals)
    rest = [
        eqn.replace(outvars=[core.Var(v.aval) if v in given else v for v in eqn.outvars])
        for eqn in jaxpr.eqns
    ]
    outer = rewired(jaxpr, [*inputs, *residuals], _needed(rest, jaxpr.outvars), jaxpr.outvars)

    def model(x: PyTree, centre: PyTree) -> Array:
        leaves, centres = jax.tree.leaves(x), jax.tree.leaves(centre)
        moves = [v - at for v, at in zip(leaves, centres, strict=True)]
        values, changes = jax.jvp(
            lambda *v: evaluate(inner, *constants(closed), *v), centres, moves
        )
        tangents = (value + change for value, change in zip(values, changes, strict=True))
        return evaluate(outer, *constants(closed), *leaves, *tangents)[0]

    return model


def _needed(eqns: list[core.JaxprEqn], outputs: list) -> list[core.JaxprEqn]:
    wanted, kept = set(map(id, outputs)), []
    for eqn in reversed(eqns):
        if wanted.intersection(map(id, eqn.outvars)):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _last_squared(jaxpr: core.Jaxpr, degrees: dict[int, int]) -> list[core.Var]:
    """What is squared last on the way to the result, as r is in r², r @ r and r @ W @ r.

    The search passes through functions of one argument, such as a robust loss, but no product.
    """
    makers = {id(v): eqn for eqn in jaxpr.eqns for v in eqn.outvars}

    def moving(eqn: core.JaxprEqn) -> list:
        return [v for v in eqn.invars if degrees.get(id(v), 0)]

    def source(v: core.Var) -> core.Var:
        """The earliest variable of which v is a linear function, or a magnitude."""
        eqn = makers.get(id(v))
        if eqn is None or len(operands := moving(eqn)) != 1:
            return v
        is_plain = eqn.primitive.name == "abs" or is_linear_in(eqn, operands)
        return source(operands[0]) if is_plain else v

    wanted = set(map(id, jaxpr.outvars))
    found: dict[core.Var, None] = {}
    for eqn in reversed(jaxpr.eqns):
        if not wanted.intersection(map(id, eqn.outvars)) or not (operands := moving(eqn)):
            continue
        name = eqn.primitive.name
        if name == "square" or (name in ("integer_pow", "pow") and exponent(eqn) == 2):
            found[source(operands[0])] = None
        elif name in ("mul", "dot_general") and len(operands) == 2:
            first, second = map(source, operands)
            found |= {first: None} if first is second else {}
        else:
            wanted.update(id(v) for v in operands if v not in found)
    return list(found)
