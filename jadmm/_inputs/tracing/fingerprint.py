"""When two traced programs compute the same thing, so that one compilation serves both.

JAX compares jaxprs by identity. A `Fingerprint` compares them by structure: primitives, wiring,
shapes, parameters and the constants left inside. Equal fingerprints must mean equal behaviour, so
whatever cannot be looked into is compared by identity, which costs a compilation at worst.
"""

import dataclasses
import functools
import hashlib
import itertools
import os
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from jadmm._inputs.node import Static, is_array, is_traced

Atom: TypeAlias = core.Var | core.Literal
# These hold their derivative rules as closures that are new at each trace.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# A rule may call a function with a rule of its own, often the same one. A solve takes two
# derivatives, and so does the derivative of a solve.
_RULES = 2
_MOST_INPUTS = 3  # of a rule that is traced for every set of them; one with more counts as new
# Closures nested deeper than this count as different. It also ends a cycle of references.
_DEEPEST_CLOSURE = 12

# JAX caches the jaxprs of jitted functions, `jnp`'s among them, so most are seen again and again.
_seen: list[weakref.WeakKeyDictionary] = [weakref.WeakKeyDictionary() for _ in range(_RULES + 1)]


class Fingerprint:
    """A nested tuple that is hashed only once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same_hash = isinstance(other, Fingerprint) and self._hash == other._hash
        return same_hash and self._parts == other._parts  # type: ignore[attr-defined]


def fingerprint(jaxpr: core.Jaxpr, depth: int = _RULES) -> Fingerprint:
    """Of everything in a jaxpr but the values of its `constvars`."""
    numbers = {id(v): n for n, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atom(v: Atom) -> Hashable:
        return (v.aval, _contents(v.val)) if isinstance(v, core.Literal) else numbers[id(v)]

    parts: list[Hashable] = [len(jaxpr.constvars)]
    parts += [v.aval for v in [*jaxpr.constvars, *jaxpr.invars]]
    count = len(numbers)
    for eqn in jaxpr.eqns:
        settings = _parameters(jaxpr, eqn, depth)
        parts.append((eqn.primitive, tuple(map(atom, eqn.invars)), settings))
        for v in eqn.outvars:
            numbers[id(v)], count = count, count + 1
    return Fingerprint(*parts, tuple(map(atom, jaxpr.outvars)))


def _parameters(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, depth: int) -> Hashable:
    if eqn.primitive.name not in _CUSTOM_RULES:
        return tuple((name, _key(value, depth)) for name, value in eqn.params.items())
    primal = eqn.params["call_jaxpr"]
    return _key(primal, depth), _rule(jaxpr, eqn, depth) if depth and not _is_jaxs(eqn) else None


def _is_jaxs(eqn: core.JaxprEqn) -> bool:
    """Whether the rule is JAX's own. Tracing one takes milliseconds, in every layer of a net."""
    primal, rule = eqn.params["call_jaxpr"].jaxpr, eqn.params.get("jvp_jaxpr_fun")
    name, _, file = primal.debug_info.func_src_info.partition(" at ")
    source = "" if rule is None else rule.debug_info.func_src_info.partition(" at ")[2]
    wraps = any(inner.primitive.name in _CUSTOM_RULES for inner in primal.eqns)
    # `defjvps` hides the source of anyone's rule.
    hidden = "custom_derivatives" in source and (name != "relu" or wraps)
    return all(path.startswith(jax.__path__[0] + os.sep) for path in (file, source)) and not hidden


def _rule(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, depth: int) -> Hashable:
    """The derivative of one equation, as programs."""
    inputs: list = [core.Var(v.aval) for v in eqn.invars]
    outputs = [core.Var(v.aval) for v in eqn.outvars]
    alone = rewired(jaxpr, inputs, [eqn.replace(invars=inputs, outvars=outputs)], outputs)
    inexact = [
        n
        for n, v in enumerate(inputs)
        if n >= eqn.params["num_consts"] and jnp.issubdtype(v.aval.dtype, jnp.inexact)
    ]

    def derivative(moving: Sequence[int], *operands: jax.Array) -> tuple:
        def call(*moved: jax.Array) -> list:
            values = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            results = evaluate(alone, *values.values())
            return [r for r in results if jnp.issubdtype(r.dtype, jnp.inexact)]

        point = [operands[n] for n in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        results, pull_back = jax.vjp(call, *point)
        return results, pull_back(results)

    def program(moving: Sequence[int]) -> Hashable:
        trace = jax.make_jaxpr(functools.partial(derivative, moving))
        try:
            return _key(trace(*(v.aval for v in inputs)), depth - 1)
        except Exception:  # what cannot be compared counts as new
            return object()

    if not eqn.params["symbolic_zeros"]:
        return program(inexact)
    # Such a rule is told which of its inputs move, and may differ for each set of them.
    if len(inexact) > _MOST_INPUTS:
        return object()
    counts = range(1, len(inexact) + 1)
    return tuple(program(some) for n in counts for some in itertools.combinations(inexact, n))


def opened(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    return jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr


def array_of(v: Atom) -> jax.core.ShapedArray:
    """Its type, which no token or reference has."""
    return cast(jax.core.ShapedArray, v.aval)


def rewired(jaxpr: core.Jaxpr, inputs: list, eqns: list, outputs: list) -> core.Jaxpr:
    """A jaxpr with no constants, whose inputs and outputs have no names."""
    unnamed = jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=None)
    return core.Jaxpr([], inputs, outputs, eqns, jaxpr.effects, unnamed)


def evaluate(jaxpr: core.Jaxpr, *operands: ArrayLike) -> list:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*operands)


def _key(value: object, depth: int) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, tuple | list):
        return type(value), *(_key(item, depth) for item in value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        seen = _seen[depth]
        if value not in seen:
            code = fingerprint(opened(value), depth)
            seen[value] = Fingerprint(code, *map(_contents, getattr(value, "consts", ())))
        return seen[value]
    if is_array(value) or isinstance(value, float | complex):
        return _contents(value)
    return _Behaviour(value) if callable(value) else Static(value)


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        if is_traced(value) or not value.is_fully_addressable:
            return Static(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(data).digest() if array.ndim else data


class _Behaviour:
    """A callback. Two are equal if they run the same code on the same variables.

    A compiled program goes on calling the first one that it was given, so they are compared as
    they are now, and not as they were when traced.
    """

    def __init__(self, callback: object) -> None:
        self.callback = callback

    def __hash__(self) -> int:
        return hash(type(self.callback))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Behaviour) and _alike(self.callback, other.callback, 0)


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
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, types.FunctionType):
        try:
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        except ValueError:  # a variable that has not been assigned yet
            return None
        defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
        return value.__code__, value.__globals__, cells, defaults
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return tuple(getattr(value, field.name, None) for field in dataclasses.fields(value))
    return None
