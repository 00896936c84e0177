"""Moving a traced function to the mesh on which it is about to run.

A jaxpr records a mesh in the type of every array and in the context of every equation: none, or
that of an array which it captured from `jax.set_mesh`. Inside our `shard_map` it must be ours.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util
from jax.extend.core import primitives
from jax.sharding import NamedSharding, PartitionSpec

from jadmm._inputs.node import Function
from jadmm._inputs.tracing.fingerprint import Atom, opened


def on_current_mesh(jaxpr: core.Jaxpr) -> core.Jaxpr:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and not any(_has_mesh(v.aval) for v in jaxpr.invars):
        return jaxpr
    # A new closure, since a cached trace could come from another context.
    context = jax.make_jaxpr(lambda x: jax.lax.neg(x))(0).eqns[0].ctx
    return _retyped(jaxpr, NamedSharding(mesh, PartitionSpec()), context)


def _has_mesh(aval: object) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and not aval.sharding.mesh.empty


def _retyped(jaxpr: core.Jaxpr, whole: NamedSharding, context: Any) -> core.Jaxpr:
    variables: dict[int, core.Var] = {}

    def variable(v: core.Var) -> core.Var:
        if not isinstance(v.aval, jax.core.ShapedArray):
            return v
        return variables.setdefault(id(v), type(v)(v.aval.update(sharding=whole)))

    def atom(v: Atom) -> Atom:
        if isinstance(v, core.Var):
            return variable(v)
        return core.Literal(_on_host(v.val), v.aval.update(sharding=whole))

    def parameter(eqn: core.JaxprEqn, name: str, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return inner(value)
        if name in ("branches", "jaxprs"):
            parts = [parameter(eqn, "", part) for part in value]
            return value._make(parts) if hasattr(value, "_make") else tuple(parts)
        if name in _RULES:
            rule = functools.partial(_RULES[name], value, eqn.ctx, inner)
            return linear_util.wrap_init(rule, debug_info=value.debug_info)
        is_placed = name in ("sharding", "out_sharding") and isinstance(value, NamedSharding)
        return None if is_placed else value

    def inner(value: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr | core.ClosedJaxpr:
        moved = _retyped(opened(value), whole, context)
        if not isinstance(value, core.ClosedJaxpr):
            return moved
        return core.ClosedJaxpr(moved, list(map(_on_host, value.consts)))

    def equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name in ("reshard", "sharding_constraint"):
            eqn = eqn.replace(primitive=primitives.copy_p, params={}, ctx=context)
        elif eqn.primitive.name != "shard_map":  # the user's own has a mesh of its own
            params = {name: parameter(eqn, name, value) for name, value in eqn.params.items()}
            eqn = eqn.replace(params=params, ctx=context)
        return eqn.replace(
            invars=list(map(atom, eqn.invars)), outvars=list(map(variable, eqn.outvars))
        )

    return jaxpr.replace(
        constvars=list(map(variable, jaxpr.constvars)),
        invars=list(map(variable, jaxpr.invars)),
        eqns=list(map(equation, jaxpr.eqns)),
        outvars=list(map(atom, jaxpr.outvars)),
    )


def _forward(thunk: Any, home: Any, move: Function, *zeros: bool) -> tuple:
    with home.manager:
        jaxpr, consts, *rest = thunk.call_wrapped(*zeros)
    return move(jaxpr), list(map(_on_host, consts)), *rest


def _backward(rule: Any, home: Any, move: Function, *args: object) -> list:
    arrays = {n: a for n, a in enumerate(args) if isinstance(a, jax.Array)}

    def call(arrays: dict) -> list:
        return rule.call_wrapped(*(dict(enumerate(args)) | arrays).values())

    outlines = {
        n: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type)
        for n, a in arrays.items()
    }
    with home.manager:
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(outlines)
    results = core.jaxpr_as_fun(move(closed))(*arrays.values())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


# Derivative rules are closures, which must be traced in the context that they came from.
_RULES: dict[str, Function] = {
    "jvp_jaxpr_fun": _forward,
    "fwd_jaxpr_thunk": _forward,
    "bwd": _backward,
}


def _on_host(value: object) -> object:
    placed = _has_mesh(jax.typeof(value))
    return np.array(value) if placed and not isinstance(value, jax.core.Tracer) else value
