"""Walking, rebuilding and running jaxprs, the lists of equations that JAX traces a function to."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias, cast

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jadmm._inputs.arguments import shape_of
from jadmm._inputs.node import Function, PyTree

Atom: TypeAlias = core.Var | core.Literal  # an operand of an equation
AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr

# The primitives of `jax.custom_jvp` and `jax.custom_vjp`. Their equations hold the derivative rule
# as a Python closure, which can be seen only by differentiating the equation.
CUSTOM_JVP, CUSTOM_VJP = "custom_jvp_call", "custom_vjp_call"
_CALLS = ("jit", "checkpoint", "remat2")  # primitives that only call their parameter "jaxpr"


def opened(jaxpr: AnyJaxpr) -> core.Jaxpr:
    """From jax 0.12 on there is only one class, which holds its constants."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def with_constants(jaxpr: core.Jaxpr, consts: list) -> AnyJaxpr:
    if core.ClosedJaxpr is core.Jaxpr:
        return jaxpr.with_consts(consts)  # type: ignore[attr-defined]  # from jax 0.12 on
    return core.ClosedJaxpr(jaxpr, consts)


def constants(jaxpr: AnyJaxpr) -> Sequence[ArrayLike]:
    return jaxpr.consts if isinstance(jaxpr, core.ClosedJaxpr) else ()


def array_of(v: Atom) -> jax.core.ShapedArray:
    """The shape and dtype of an operand that is known to be an array."""
    return cast(jax.core.ShapedArray, v.aval)


def entries(v: Atom) -> int:
    return math.prod(shape_of(v.aval))


def is_float(v: Atom) -> bool:
    """Whether the operand is a real or complex array, and so can have a derivative."""
    is_array = isinstance(v.aval, jax.core.ShapedArray)
    return is_array and jax.dtypes.issubdtype(array_of(v).dtype, jax.numpy.inexact)


def inner_jaxprs(eqn: core.JaxprEqn) -> list[core.Jaxpr]:
    """The bodies of a loop, the branches of a conditional, or the function that is called."""
    values = [*eqn.params.values(), *eqn.params.get("branches", ())]
    return [opened(value) for value in values if isinstance(value, AnyJaxpr)]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """All equations, including those of inner jaxprs."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def rewired(jaxpr: core.Jaxpr, inputs: list, eqns: list, outputs: list) -> core.Jaxpr:
    """A new jaxpr without constants, which has the effects and the source location of `jaxpr`."""
    unnamed = jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=None)
    return core.Jaxpr([], inputs, outputs, eqns, jaxpr.effects, unnamed)


def evaluate(jaxpr: core.Jaxpr, *operands: ArrayLike) -> list:
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def as_function(eqn: core.JaxprEqn, parent: core.Jaxpr) -> Function:
    """One equation of `parent`, as a function from its operands to the list of its results."""
    inputs, outputs = ([core.Var(v.aval) for v in side] for side in (eqn.invars, eqn.outvars))
    alone = rewired(parent, inputs, [eqn.replace(invars=[*inputs], outvars=outputs)], outputs)
    return lambda *operands: evaluate(alone, *operands)


def replaced(operands: Sequence[Array], places: Sequence[int], new: Sequence[Array]) -> list[Array]:
    """The operands, with `new[k]` in place of `operands[places[k]]`."""
    return list((dict(enumerate(operands)) | dict(zip(places, new, strict=True))).values())


def restricted(
    fn: Function, operands: Sequence[Array], places: Sequence[int]
) -> tuple[Function, list[Array]]:
    """`fn` as a function of the list of its operands at `places`, and that list."""
    return lambda x: fn(*replaced(operands, places, x)), [operands[n] for n in places]


def inlined(fn: Function, *examples: PyTree) -> AnyJaxpr:
    """The jaxpr of `fn`, with each call of a jitted function replaced by that function's body."""
    closed = jax.make_jaxpr(fn)(*examples)
    held = dict(zip(opened(closed).constvars, closed.consts, strict=True))
    eqns: list[core.JaxprEqn] = []

    def expand(jaxpr: core.Jaxpr, inputs: Sequence[Atom]) -> list[Atom]:
        """Append its equations with new variables, since one jaxpr may be called twice."""
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def atom(v: Atom) -> Atom:
            return v if isinstance(v, core.Literal) else known[v]

        for eqn in jaxpr.eqns:
            operands = list(map(atom, eqn.invars))
            if eqn.primitive.name in _CALLS:
                called = eqn.params["jaxpr"]
                own = [core.Var(v.aval) for v in opened(called).constvars]
                held.update(zip(own, constants(called), strict=True))
                results = expand(opened(called), [*own, *operands])
            else:
                outputs = [core.Var(v.aval) for v in eqn.outvars]
                eqns.append(eqn.replace(invars=operands, outvars=outputs))
                results = [*outputs]
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(atom, jaxpr.outvars))

    top = opened(closed)
    results = expand(top, [*top.constvars, *top.invars])
    flat = core.Jaxpr(list(held), top.invars, results, eqns, top.effects, top.debug_info)
    return with_constants(flat, list(held.values()))
