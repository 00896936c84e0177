"""Deciding whether two jaxprs compute the same thing, so that one compilation serves both.

JAX compares jaxprs by identity, so a function that is traced again would be compiled again. A
`Fingerprint` compares them by structure: primitives, wiring, shapes, parameters, embedded constants
and custom derivative rules. Equal fingerprints must mean equal behaviour. So a parameter that
cannot be inspected is compared by its own `==` or by identity, which at worst costs a compilation.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jadmm._inputs.node import Static, is_array, is_traced
from jadmm._inputs.tracing import jaxprs

# Custom rules are compared up to this order of derivative. A rule may call a function that has a
# rule, often itself, so some bound is needed. A solve takes the Hessian of a loss, and the second
# derivative of a solve, the highest that is offered, takes the third derivative of the loss.
_ORDER = 3
# A rule with `symbolic_zeros` is traced for each subset of its inputs: 7 traces for 3 inputs.
_MOST_INPUTS = 3
# Closures nested deeper than this count as different, which also ends a cycle of references.
_DEEPEST_CLOSURE = 12

# The fingerprints of inner jaxprs, for each order. JAX caches the jaxprs of jitted functions,
# `jnp`'s among them, so the same objects come back at every trace.
_seen: list[weakref.WeakKeyDictionary] = [weakref.WeakKeyDictionary() for _ in range(_ORDER + 1)]


class Fingerprint:
    """A nested tuple that is hashed only once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint):
            return False
        return self._hash == other._hash and self._parts == other._parts


def fingerprint(jaxpr: core.Jaxpr, order: int = _ORDER) -> Fingerprint:
    """The fingerprint of everything in a jaxpr except the values of its `constvars`."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    numbers = {id(v): n for n, v in enumerate(variables)}

    def atom(v: jaxprs.Atom) -> Hashable:
        return (v.aval, _contents(v.val)) if isinstance(v, core.Literal) else numbers[id(v)]

    def equation(eqn: core.JaxprEqn) -> Hashable:
        if eqn.primitive.name in (jaxprs.CUSTOM_JVP, jaxprs.CUSTOM_VJP):
            rule = _derivative_rule(eqn, jaxpr, order) if order else None
            parameters: tuple = _key(eqn.params["call_jaxpr"], order), rule
        else:
            parameters = tuple((name, _key(value, order)) for name, value in eqn.params.items())
        # The context holds settings such as `jax_threefry_partitionable`, which change results.
        return eqn.primitive, tuple(map(atom, eqn.invars)), parameters, eqn.ctx

    signature = len(jaxpr.constvars), tuple(v.aval for v in inputs), tuple(map(atom, jaxpr.outvars))
    return Fingerprint(signature, *map(equation, jaxpr.eqns))


def _derivative_rule(eqn: core.JaxprEqn, parent: core.Jaxpr, order: int) -> Hashable:
    """The fingerprint of the derivative of an equation that has a custom rule."""
    function = jaxprs.as_function(eqn, parent)
    floats = [n for n, v in enumerate(eqn.invars) if jaxprs.is_float(v)]
    floats = [n for n in floats if n >= eqn.params["num_consts"]]

    def float_results(*operands: jax.Array) -> list[jax.Array]:
        return list(itertools.compress(function(*operands), map(jaxprs.is_float, eqn.outvars)))

    def derivative(places: Sequence[int], *operands: jax.Array) -> tuple:
        fn, point = jaxprs.restricted(float_results, operands, places)
        if eqn.primitive.name == jaxprs.CUSTOM_JVP:
            return jax.jvp(fn, (point,), (point,))
        results, pull_back = jax.vjp(fn, point)
        return results, pull_back(results)

    def traced(places: Sequence[int]) -> Hashable | None:
        trace = jax.make_jaxpr(functools.partial(derivative, places))
        try:
            return _key(trace(*(v.aval for v in eqn.invars)), order - 1)
        except Exception:  # each library refuses with an error of its own
            return None

    if not eqn.params["symbolic_zeros"]:
        # Values that the function closed over may lead its operands without being counted in
        # `num_consts`, as in the adjoint of `odeint`. JAX refuses to differentiate in those.
        for first in range(max(len(floats), 1)):
            if (key := traced(floats[first:])) is not None:
                return first, key
    elif len(floats) <= _MOST_INPUTS:
        # This rule is told which inputs are differentiated, and may differ for each subset of them.
        sizes = range(1, len(floats) + 1)
        keys = tuple(traced(some) for n in sizes for some in itertools.combinations(floats, n))
        if None not in keys:
            return keys
    return object()  # a rule that cannot be compared equals no other


def _key(value: object, order: int) -> Hashable:
    """A hashable stand-in for one parameter of an equation."""
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, tuple | list):
        return type(value), *(_key(item, order) for item in value)
    if isinstance(value, jaxprs.AnyJaxpr):
        seen = _seen[order]
        if value not in seen:
            code = fingerprint(jaxprs.opened(value), order)
            seen[value] = Fingerprint(code, *map(_contents, jaxprs.constants(value)))
        return seen[value]
    if is_array(value) or isinstance(value, float | complex):
        return _contents(value)
    return _Callback(value) if callable(value) else Static(value)


def _contents(value: object) -> Hashable:
    """The bytes of a constant, or its identity if they cannot be read from this process."""
    if isinstance(value, jax.Array):
        if is_traced(value) or not value.is_fully_addressable:
            return Static(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(data).digest() if array.ndim else data


class _Callback:
    """A Python function in an equation. Two are equal if they run one code on equal variables.

    A compiled program keeps calling the function that it was compiled with. So the variables are
    compared at the time of each `==`, and not as they were during the trace.
    """

    def __init__(self, function: object) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _alike(self.function, other.function, 0)


def _alike(first: object, second: object, depth: int) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or depth > _DEEPEST_CLOSURE:
        return False
    ours, theirs = _members(first), _members(second)
    if ours is None or theirs is None:
        return Static(first) == Static(second)
    return len(ours) == len(theirs) and all(
        _alike(a, b, depth + 1) for a, b in zip(ours, theirs, strict=True)
    )


def _members(value: object) -> tuple | None:
    """What decides how a function or an immutable container behaves; None for anything else."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, float):
        return (value.hex(),)  # `==` would equate 0.0 with −0.0
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, types.FunctionType):
        try:
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        except ValueError:  # a variable that has not been assigned yet
            return None
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        return value.__code__, value.__globals__, cells, defaults, *vars(value).items()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return tuple(getattr(value, field.name, None) for field in dataclasses.fields(value))
    return None
