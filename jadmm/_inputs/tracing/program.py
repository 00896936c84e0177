"""A user's function, traced, with the numbers that it reads separated from its code.

A `Program` is called like the function. It is a pytree whose leaves are those numbers (literals,
globals and closed-over arrays), and whose static part is a jaxpr that compares by structure. So
under `jax.jit`, neither new numbers nor the same code defined again cause a new compilation.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jadmm._inputs.node import Function, Node, PyTree, freeze, is_traced, thaw
from jadmm._inputs.tracing.fingerprint import fingerprint
from jadmm._inputs.tracing.jaxprs import Atom, array_of, evaluate, opened, rewired
from jadmm._inputs.tracing.meshes import on_current_mesh
from jadmm._inputs.tracing.reverse_only import has_second_derivatives, with_differences
from jadmm._linalg.vectors import pieces


class Code:
    """A jaxpr of (scalars, captured arrays, arguments), and the tree of its results."""

    def __init__(self, jaxpr: core.Jaxpr, results: PyTreeDef, dtypes: tuple, smooth: int) -> None:
        self.jaxpr, self.results = jaxpr, results
        self.dtypes = dtypes  # of the scalars, which travel as one array per dtype
        self.smooth = smooth  # how many leading arguments hold x, if this is a loss
        self._key = (fingerprint(jaxpr), results, smooth)

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def run(self, *operands: Array) -> list[Array]:
        return evaluate(on_current_mesh(self.jaxpr), *operands)


class Program(Node):
    """A `Code`, with the values of its scalars and of its captured arrays."""

    _static = ("code", "traced")

    def __init__(self, code: Code, scalars: list, captured: list) -> None:
        self.code, self.scalars, self.captured = code, scalars, captured
        self.traced = tuple(map(is_traced, captured))  # only these can be differentiated

    @property
    def is_reverse_only(self) -> bool:
        """Whether this is a loss whose gradient cannot be differentiated."""
        captured = len(self.code.dtypes) + len(self.captured)
        return bool(self.code.smooth) and not _is_twice_differentiable(self.code, captured)

    @property
    def has_a_zero(self) -> bool:
        """Whether any scalar that the function reads is known to be 0."""
        single = [value for value in self.captured if np.size(value) == 1 and not is_traced(value)]
        with jax.ensure_compile_time_eval():
            return not all(np.all(np.asarray(values)) for values in [*self.scalars, *single])

    def example_result(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.code.results.unflatten(outline(v.aval) for v in self.code.jaxpr.outvars)

    def __call__(self, *args: PyTree) -> PyTree:
        # A zero tangent is not harmless: it turns into NaN at a square root of 0, or at inf.
        arrays = {array.dtype: _entries(lax.stop_gradient(array)) for array in self.scalars}
        captured = [next(arrays[dtype]) for dtype in self.code.dtypes]
        for value, traced in zip(self.captured, self.traced, strict=True):
            captured.append(value if traced else lax.stop_gradient(value))
        slots = self.code.jaxpr.invars[len(captured) :]
        given = [_converted(a, array_of(v)) for a, v in zip(numbers(args), slots, strict=True)]
        run = with_differences(self.code.run) if self.is_reverse_only else self.code.run
        return thaw(jax.tree.unflatten(self.code.results, run(*captured, *given)))


def _entries(vector: Array) -> Iterator[Array]:
    if vector.ndim == 0:
        return iter([vector])
    return (entry.reshape(()) for entry in pieces(vector, [1] * len(vector)))


def numbers(tree: PyTree) -> list:
    """The numeric leaves, which a program takes as inputs. Other leaves are fixed in its code."""
    return jax.tree.leaves(freeze(tree))


def trace(fn: Function, *examples: PyTree, given: PyTree = (), smooth: bool = False) -> Program:
    """Trace `fn(given, *args)` to a program that takes args shaped like `examples`.

    The numbers in `given` become leaves of the program. `smooth` says that `fn` is a loss: it
    returns a real scalar, which solvers will differentiate twice in the first of args.
    """
    kept, kept_tree = jax.tree.flatten(freeze(given))
    leaves, tree = jax.tree.flatten(freeze(examples))
    results = []

    # This closure is new at each call, so JAX has no earlier trace to give back.
    def flat(kept: list, leaves: list) -> list:
        result = fn(
            thaw(jax.tree.unflatten(kept_tree, kept)), *thaw(jax.tree.unflatten(tree, leaves))
        )
        outputs, result_tree = jax.tree.flatten(freeze(result))
        results.append(result_tree)
        return outputs

    closed = jax.make_jaxpr(flat)(*jax.tree.map(outline, (kept, leaves)))
    jaxpr, scalars, arrays = _without_literals(opened(closed))
    dtypes = tuple(scalar.dtype for scalar in scalars)
    packed = [np.array([s for s in scalars if s.dtype == d], d) for d in dict.fromkeys(dtypes)]
    code = Code(jaxpr, results[0], dtypes, len(numbers(examples[0])) if smooth else 0)
    return Program(
        code, [*map(np.squeeze, packed)], [*map(_as_array, [*arrays, *closed.consts]), *kept]
    )


def outline(leaf: Any) -> jax.ShapeDtypeStruct:
    """The type of an array without its sharding, which is the solver's to choose."""
    aval = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _as_array(value: object) -> Array | np.ndarray:
    return value if isinstance(value, jax.Array) else np.asarray(value)


def _without_literals(
    jaxpr: core.Jaxpr,
) -> tuple[core.Jaxpr, Sequence[np.ndarray], Sequence[object]]:
    """Turn constants, float literals and array literals into inputs. Also return the literals."""
    scalars: dict[core.Var, np.ndarray] = {}
    arrays: dict[core.Var, object] = {}

    def lifted(atom: Atom) -> Atom:
        if not isinstance(atom, core.Literal):
            return atom
        aval = array_of(atom)
        variable = core.Var(aval)
        if aval.shape:
            arrays[variable] = atom.val
        elif jnp.issubdtype(aval.dtype, jnp.inexact):
            scalars[variable] = np.asarray(atom.val, aval.dtype)
        else:
            return atom
        return variable

    def rewritten(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if not any(isinstance(atom, core.Literal) for atom in eqn.invars):
            return eqn
        # XLA turns a known exponent into products and square roots.
        count = 1 if eqn.primitive.name == "pow" else len(eqn.invars)
        return eqn.replace(invars=[*map(lifted, eqn.invars[:count]), *eqn.invars[count:]])

    eqns, outputs = list(map(rewritten, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    inputs = [*scalars, *arrays, *jaxpr.constvars, *jaxpr.invars]
    return rewired(jaxpr, inputs, eqns, outputs), list(scalars.values()), list(arrays.values())


def _converted(value: ArrayLike, aval: jax.core.ShapedArray) -> Array:
    if jnp.shape(value) != aval.shape:
        raise ValueError(f"expected an array of shape {aval.shape}, got {jnp.shape(value)}")
    return (
        value
        if isinstance(value, Array) and value.dtype == aval.dtype
        else jnp.asarray(value, aval.dtype)
    )


@functools.lru_cache(maxsize=16)  # a compilation asks many times about its few functions
def _is_twice_differentiable(code: Code, captured: int) -> bool:
    avals = list(map(array_of, code.jaxpr.invars))
    places = range(captured, captured + code.smooth)
    variables = [n for n in places if jnp.issubdtype(avals[n].dtype, jnp.inexact)]
    return has_second_derivatives(on_current_mesh(code.jaxpr), variables)
