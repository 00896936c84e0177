"""What a traced function costs, and whether it is linear or quadratic, read from its jaxpr."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.inlining import inlined

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "real", "imag", "conj", "complex"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "rev", "copy"),
    *("pad", "fft", "split", "stack", "unstack", "tile", "reshard", "mesh_cast"),
}
_INDEXING = {"gather", "dynamic_slice"}  # linear in their first operand
_BILINEAR = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}
_RENAMING = {"reshape", "squeeze", "slice", "neg", "copy", "convert_element_type"}
_FREE = {"stop_gradient", "reshape", "squeeze"}  # they write nothing
_NOT_POLYNOMIAL = 99


class Profile(NamedTuple):
    """Counts of array entries, and the degree in the first argument."""

    read: int
    written: int
    degree: int  # as a polynomial; large if it is not known to be one


def profile(fn: Function, x: PyTree, *rest: PyTree) -> Profile:
    jaxpr = inlined(fn, x, *rest).jaxpr
    count = len(jax.tree.leaves(x))
    degrees = _degrees(jaxpr, [1] * count + [0] * (len(jaxpr.invars) - count))
    writing = (eqn for eqn in equations(jaxpr) if eqn.primitive.name not in _FREE)
    return Profile(
        read=sum(map(_entries, [*jaxpr.invars, *jaxpr.constvars])),
        written=sum(_entries(v) for eqn in writing for v in eqn.outvars),
        degree=max(degrees, default=0),
    )


def require_linear(fn: Function, like: Any, name: str) -> None:
    try:
        jax.eval_shape(lambda x: jax.linear_transpose(fn, x)(fn(x)), like)
    except (NotImplementedError, AssertionError, ValueError) as error:
        raise ValueError(f"{name} must be a linear function of x, and this one is not") from error


def is_multiple(fn: Function, like: Any) -> bool:
    """Whether a linear map of vectors is known to multiply every entry by one number."""
    jaxpr = inlined(fn, like).jaxpr
    moving = {id(jaxpr.invars[0])}
    for eqn in jaxpr.eqns:
        others = [v for v in eqn.invars if id(v) not in moving]
        if len(others) == len(eqn.invars):
            continue
        scales = eqn.primitive.name in ("mul", "div") and list(map(_entries, others)) == [1]
        if not (scales or (eqn.primitive.name in _RENAMING and not eqn.params.get("dimensions"))):
            return False
        if _entries(eqn.outvars[0]) != like.size:
            return False
        moving.add(id(eqn.outvars[0]))
    return jaxpr.outvars[0].aval.shape == like.shape


def primitives(jaxpr: Any) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def _entries(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _inner(eqn: Any) -> list[Any]:
    values = [*eqn.params.values(), *eqn.params.get("branches", ())]
    nested = (getattr(value, "jaxpr", value) for value in values)
    return [jaxpr for jaxpr in nested if hasattr(jaxpr, "eqns")]


def equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _inner(eqn):
            yield from equations(inner)


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    known = degrees_of_variables(jaxpr, inputs)
    return [known.get(id(v), 0) for v in jaxpr.outvars]


def degrees_of_variables(jaxpr: Any, inputs: list[int]) -> dict[int, int]:
    """By their `id`, given the degrees of the inputs."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for eqn in jaxpr.eqns:
        operands = [known.get(id(v), 0) for v in eqn.invars]
        known.update(dict.fromkeys(map(id, eqn.outvars), _degree(eqn, operands)))
    return known


def _degree(eqn: Any, operands: list[int]) -> int:
    name, highest = eqn.primitive.name, max(operands, default=0)
    if highest == 0 or name in _LINEAR:
        return highest
    if name in _INDEXING and not any(operands[1:]):
        return highest
    if name in _BILINEAR:
        return sum(operands)
    if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
        return 2 * highest
    if (name == "div" and operands[1] == 0) or (name == "select_n" and operands[0] == 0):
        return highest
    if name == "convert_element_type" and eqn.params["new_dtype"].kind in "fc":
        return highest
    return _NOT_POLYNOMIAL
