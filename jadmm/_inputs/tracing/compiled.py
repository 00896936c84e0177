"""`jax.jit` with a bound on how many compiled programs stay alive.

JAX keeps every program of a function for as long as the function lives. Each of ours takes tens of
megabytes and hundreds of memory maps, and a process dies when it runs out of those.
"""

import functools
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef

from jadmm._inputs.arguments import shape_of
from jadmm._inputs.node import Function, PyTree, Static
from jadmm._inputs.tracing.compiler_options import may_take_options, options_for

# A solve uses two, of about 500 maps together. Linux allows a process 65,530 by default.
CAPACITY = 48


class _Entry(NamedTuple):
    hashed: int
    key: tuple
    program: Any  # JAX has no public type with `clear_cache`


# The most recent is last. Not a dict, since keys with callbacks may become equal, or cease to be.
_programs: list[_Entry] = []
_lock = threading.RLock()


def compiled(fn: Function) -> Function:
    """Positional arguments are traced, and keyword arguments are static."""

    @functools.wraps(fn)
    def call(*args: PyTree, **static: Hashable) -> PyTree:
        leaves, treedef = jax.tree.flatten(args)
        shapes = tuple((shape_of(a), getattr(a, "dtype", type(a))) for a in leaves)
        outermost = may_take_options(leaves)
        key = (fn, Static(treedef), shapes, outermost, *static.items())
        with _lock:
            entry = _taken(key) or _Entry(
                hash(key), key, _jitted(fn, treedef, static, leaves if outermost else None)
            )
            _programs.append(entry)
            while len(_programs) > CAPACITY:
                _programs.pop(0).program.clear_cache()
        return entry.program(*leaves)

    return call


def _taken(key: tuple) -> _Entry | None:
    """It keeps its own key, whose callbacks are those that the program calls."""
    hashed = hash(key)
    for place, entry in enumerate(_programs):
        if entry.hashed == hashed and entry.key == key:
            return _programs.pop(place)
    return None


def _jitted(fn: Function, treedef: PyTreeDef, static: dict, examples: list | None) -> Function:
    def flat(*leaves: jax.Array) -> PyTree:
        return fn(*treedef.unflatten(leaves), **static)

    flat.__name__ = fn.__name__
    if examples is None:
        return jax.jit(flat)
    # JAX keeps this trace for the call that follows.
    return jax.jit(flat, compiler_options=options_for(jax.jit(flat).trace(*examples).jaxpr.jaxpr))
