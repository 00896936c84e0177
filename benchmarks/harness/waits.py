"""How often a GPU would wait for the host during one call of a function.

The host reads the predicate of every `while` test and the index of every branch before it launches
the next kernel. A `scan`, which includes a `fori_loop` of known length, needs neither. The count is
taken on any device, by running the function's jaxpr with a counter carried through its control
flow. Of a `lax.platform_dependent`, the branch for a GPU is run, and the choice is no wait.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from benchmarks.harness.equations import inner_jaxprs, walk

Counted = tuple[Sequence[Array], Array]  # the outputs, and the waits so far

_DECISIONS = {"while", "cond"}
# Primitives that run their one inner jaxpr once, on their own operands.
_CALLS = {
    "jit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
    "checkpoint",
    "remat2",
}


def count_waits(function: Callable, *args: Any) -> tuple[Any, int]:
    """`function(*args)` under `jit`, and the waits of that call."""
    program, outline = jax.make_jaxpr(function, return_shape=True)(*args)
    run = jax.jit(lambda *leaves: _evaluate(program, leaves, jnp.int32(0)))
    outputs, waits = run(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(outline), outputs), int(waits)


def _evaluate(program: ClosedJaxpr | Jaxpr, operands: Sequence[Array], waits: Array) -> Counted:
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *operands), strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        outputs, waits = _rule(equation)(equation, read(equation.invars), waits)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), waits


def _rule(equation: JaxprEqn) -> Callable[[JaxprEqn, list[Array], Array], Counted]:
    name = equation.primitive.name
    nested = (inner for jaxpr in inner_jaxprs(equation) for inner in walk(jaxpr))
    if name not in _DECISIONS and not any(e.primitive.name in _DECISIONS for e in nested):
        return _unchanged
    if name in _CALLS:
        return _call
    rules = {"while": _while, "cond": _cond, "scan": _scan, "custom_linear_solve": _linear_solve}
    if name not in rules:
        raise NotImplementedError(f"cannot count the loops and branches inside `{name}`")
    return rules[name]


def _unchanged(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    """As a jaxpr of its own, since the way to bind a primitive differs between versions of JAX."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    label = jax.api_util.debug_info("count_waits", _unchanged, (), {}).with_unknown_names()
    alone = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, label)
    return jaxpr_as_fun(ClosedJaxpr(alone, ()))(*given.values()), waits


def _call(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    (callee,) = (p for p in equation.params.values() if isinstance(p, ClosedJaxpr | Jaxpr))
    return _evaluate(callee, operands, waits)


def _linear_solve(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    """Only `solve` runs. The other three functions serve derivatives."""
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    return _evaluate(equation.params["jaxprs"].solve, given, waits)


def _while(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    params = equation.params
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(carry: list[Array], waits: Array) -> tuple:
        (goes,), waits = _evaluate(params["cond_jaxpr"], operands[:middle] + carry, waits)
        return goes, carry, waits + 1

    def trip(state: tuple) -> tuple:
        goes, carry, waits = state
        moved, waits = _evaluate(params["body_jaxpr"], operands[middle:end] + carry, waits)
        if jnp.ndim(goes):  # under vmap, a member that has finished keeps its carry
            moved = [
                lax.select(lax.broadcast_in_dim(goes, jnp.shape(old), range(goes.ndim)), new, old)
                for new, old in zip(moved, carry, strict=True)
            ]
        return tested(list(moved), waits)

    return lax.while_loop(lambda state: jnp.any(state[0]), trip, tested(operands[end:], waits))[1:]


def _cond(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    (index, *rest), branches = operands, equation.params["branches"]
    if platforms := equation.params.get("branches_platforms"):
        # The default, whose platforms are None, comes last.
        place = next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)
        return _evaluate(branches[place], rest, waits)
    return lax.switch(index, [lambda b=b: _evaluate(b, rest, waits + 1) for b in branches])


def _scan(equation: JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    params = equation.params
    first, carried = params["num_consts"], params["num_carry"]

    def trip(state: Counted, slices: list[Array]) -> tuple[Counted, Sequence[Array]]:
        given = [*operands[:first], *state[0], *slices]
        outputs, waits = _evaluate(params["jaxpr"], given, state[1])
        return (outputs[:carried], waits), outputs[carried:]

    start, stacks = (operands[first : first + carried], waits), operands[first + carried :]
    (carry, waits), stacked = lax.scan(trip, start, stacks, params["length"], params["reverse"])
    return [*carry, *stacked], waits
