"""What a traced function costs, and whether it is linear or quadratic, read from its jaxpr.

The degree of each variable as a polynomial in x is propagated through the equations: a linear
primitive keeps the highest degree of its operands, and a product adds them. The result is an upper
bound, so a function may be linear without being recognised.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.jaxprs import (
    array_of,
    entries,
    equations,
    inlined,
    inner_jaxprs,
    is_float,
    opened,
)

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "real", "imag", "conj", "complex"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "rev", "copy"),
    *("pad", "fft", "split", "stack", "unstack", "tile", "reshard", "mesh_cast"),
    "sharding_constraint",
}
_CALLS = {"shard_map", "jit"}  # whose operands are the inputs of one inner program
_INDEXING = {"gather", "dynamic_slice"}  # linear in their first operand
# Linear in an array and in what is written to it. These are the operands that say where.
_UPDATES = dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2))
_UPDATES["dynamic_update_slice"] = slice(2, None)
_BILINEAR = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}
_RENAMING = {"reshape", "squeeze", "slice", "neg", "copy", "convert_element_type"}
_FREE = {"stop_gradient", "reshape", "squeeze"}  # they write nothing
NOT_POLYNOMIAL = 99  # any degree above 2 would do


class Profile(NamedTuple):
    """The cost of one evaluation, and how the function depends on its first argument."""

    read: int  # array entries in its inputs and constants
    written: int  # array entries in its intermediate and final results
    degree: int  # as a polynomial; large if it is not known to be one


def profile(fn: Function, x: PyTree, *rest: PyTree) -> Profile:
    jaxpr = opened(inlined(fn, x, *rest))
    count = len(jax.tree.leaves(x))
    degrees = _degrees(jaxpr, [1] * count + [0] * (len(jaxpr.invars) - count))
    writing = (eqn for eqn in equations(jaxpr) if eqn.primitive.name not in _FREE)
    return Profile(
        read=sum(map(entries, [*jaxpr.invars, *jaxpr.constvars])),
        written=sum(entries(v) for eqn in writing for v in eqn.outvars),
        degree=max(degrees, default=0),
    )


def is_affine(fn: Function, like: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether `fn` has degree 1 or less, or JAX can transpose it with no derivative lost."""
    jaxpr = opened(inlined(fn, like))
    if max(_degrees(jaxpr, [1])) <= 1:
        return True
    if _cuts_derivatives(jaxpr, [True]):
        return False
    try:
        jax.eval_shape(lambda x: jax.linear_transpose(fn, x)(fn(x)), like)
    except Exception:  # each primitive refuses with an error of its own
        return False
    return True


def _cuts_derivatives(jaxpr: core.Jaxpr, inputs: list[bool]) -> bool:
    """Whether a value that depends on the marked inputs is made an integer or a constant."""
    known = degrees_of_variables(jaxpr, list(map(int, inputs)))
    for eqn in jaxpr.eqns:
        moving = [known.get(id(v), 0) > 0 for v in eqn.invars]
        if not any(moving):
            continue
        if eqn.primitive.name == "while":
            return True
        for inner in inner_jaxprs(eqn):  # a branch's inputs follow the index
            count = len(inner.invars)
            if count <= len(moving) and _cuts_derivatives(inner, moving[len(moving) - count :]):
                return True
        exact = not all(map(is_float, eqn.outvars))
        if eqn.primitive.name == "stop_gradient" or (exact and not inner_jaxprs(eqn)):
            return True
    return False


def is_multiple(fn: Function, like: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether a linear map of vectors is known to multiply every entry by one number."""
    jaxpr = opened(inlined(fn, like))
    moving = {id(jaxpr.invars[0])}
    for eqn in jaxpr.eqns:
        others = [v for v in eqn.invars if id(v) not in moving]
        if len(others) == len(eqn.invars):
            continue
        scales = eqn.primitive.name in ("mul", "div") and list(map(entries, others)) == [1]
        if not (scales or (eqn.primitive.name in _RENAMING and not eqn.params.get("dimensions"))):
            return False
        if entries(eqn.outvars[0]) != like.size:
            return False
        moving.add(id(eqn.outvars[0]))
    return array_of(jaxpr.outvars[0]).shape == like.shape


def is_linear_in(eqn: core.JaxprEqn, variables: list) -> bool:
    return _degree(eqn, [int(any(v is own for own in variables)) for v in eqn.invars]) == 1


def _degrees(jaxpr: core.Jaxpr, inputs: list[int]) -> list[int]:
    known = degrees_of_variables(jaxpr, inputs)
    return [known.get(id(v), 0) for v in jaxpr.outvars]


def degrees_of_variables(jaxpr: core.Jaxpr, inputs: list[int]) -> dict[int, int]:
    """The degree of each variable, keyed by its `id`, given the degrees of the inputs."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for eqn in jaxpr.eqns:
        operands = [known.get(id(v), 0) for v in eqn.invars]
        known.update(dict.fromkeys(map(id, eqn.outvars), _degree(eqn, operands)))
    return known


def _degree(eqn: core.JaxprEqn, operands: list[int]) -> int:
    name, highest = eqn.primitive.name, max(operands, default=0)
    if highest == 0 or name in _LINEAR:
        return highest
    if name in _CALLS:
        return max(_degrees(inner_jaxprs(eqn)[0], operands), default=0)
    if name in _INDEXING and not any(operands[1:]):
        return highest
    if name in _UPDATES and not any(operands[_UPDATES[name]]):
        return highest
    if name in ("integer_pow", "pow") and exponent(eqn) == 1:
        return highest
    if name in _BILINEAR:
        return sum(operands)
    if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
        return 2 * highest
    if (name == "div" and operands[1] == 0) or (name == "select_n" and operands[0] == 0):
        return highest
    if name == "convert_element_type" and eqn.params["new_dtype"].kind in "fc":
        return highest
    return NOT_POLYNOMIAL


def exponent(eqn: core.JaxprEqn) -> object:
    given = eqn.invars[-1]
    known = given.val if isinstance(given, core.Literal) and np.ndim(given.val) == 0 else None
    return eqn.params.get("y", known)
