"""A traced function without its calls, so that a `jax.jit` inside it hides nothing."""

import jax
from jax.extend import core

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.fingerprint import Atom

_CALLS = ("jit", "pjit", "checkpoint", "remat2")


def inlined(fn: Function, *examples: PyTree) -> core.ClosedJaxpr:
    closed = jax.make_jaxpr(fn)(*examples)
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    eqns: list[core.JaxprEqn] = []

    def expand(jaxpr: core.Jaxpr, known: dict[core.Var, Atom]) -> list[Atom]:
        """Its results. Variables are new, since one jaxpr may be called twice."""

        def atom(v: Atom) -> Atom:
            return v if isinstance(v, core.Literal) else known[v]

        for eqn in jaxpr.eqns:
            operands = list(map(atom, eqn.invars))
            if eqn.primitive.name in _CALLS:
                called = eqn.params["jaxpr"]
                if not isinstance(called, core.ClosedJaxpr):  # in newer jax every Jaxpr is one
                    called = core.ClosedJaxpr(called, [])
                held = [core.Var(v.aval) for v in called.jaxpr.constvars]
                constants.update(zip(held, called.consts, strict=True))
                inputs = [*called.jaxpr.constvars, *called.jaxpr.invars]
                results = expand(called.jaxpr, dict(zip(inputs, held + operands, strict=True)))
            else:
                eqns.append(
                    eqn.replace(invars=operands, outvars=[core.Var(v.aval) for v in eqn.outvars])
                )
                results = list(eqns[-1].outvars)
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(atom, jaxpr.outvars))

    top = closed.jaxpr
    results = expand(top, {v: v for v in (*top.constvars, *top.invars)})
    flat = core.Jaxpr(list(constants), top.invars, results, eqns, top.effects, top.debug_info)
    return core.ClosedJaxpr(flat, list(constants.values()))
