"""`jax.jit` with a bound on how many compiled programs stay alive.

JAX keeps every program of a function for as long as the function lives. Each of ours takes tens of
megabytes and hundreds of memory maps, and a process dies when it runs out of those.
"""

import functools
import threading
from collections.abc import Hashable
from typing import Protocol, cast

import jax
from jax.tree_util import PyTreeDef

from jadmm._inputs.node import Function, PyTree, Static, is_array

# A solve uses two, of about 500 maps together. Linux allows a process 65,530 by default.
CAPACITY = 48


class _Jitted(Protocol):
    """What `jax.jit` returns. JAX's own annotation omits `clear_cache`."""

    def __call__(self, *leaves: jax.Array) -> PyTree: ...

    def clear_cache(self) -> None: ...


# (hash of the key, key, program), the most recently used last. It is not a dict because two keys
# that hold callbacks are equal only while the callbacks' variables are.
_programs: list[tuple[int, tuple, _Jitted]] = []
_lock = threading.RLock()


def compiled(fn: Function, donated: int | None = None) -> Function:
    """`jax.jit(fn)`, with the positional arguments traced and the keyword arguments static.

    The results may overwrite the arrays of the argument in the place `donated`.
    """

    @functools.wraps(fn)
    def call(*args: PyTree, **static: Hashable) -> PyTree:
        leaves, treedef = jax.tree.flatten(args)
        shapes = tuple([(a.shape, a.dtype) if is_array(a) else type(a) for a in leaves])
        key = (fn, Static(treedef), shapes, *static.items())
        hashed = hash(key)
        with _lock:
            places = [n for n, (h, k, _) in enumerate(_programs) if h == hashed and k == key]
            # A match keeps its old key, whose callbacks are the ones that its program calls.
            if places:
                entry = _programs.pop(places[0])
            else:
                entry = hashed, key, _jit(fn, treedef, static, donated)
            _programs.append(entry)
            while len(_programs) > CAPACITY:
                _programs.pop(0)[2].clear_cache()
        return entry[2](*leaves)

    return call


def _jit(
    fn: Function, treedef: PyTreeDef, static: dict[str, Hashable], donated: int | None
) -> _Jitted:
    def flat(*leaves: jax.Array) -> PyTree:
        return fn(*treedef.unflatten(leaves), **static)

    flat.__name__ = fn.__name__
    owners = [n for n, arg in enumerate(treedef.children()) for _ in range(arg.num_leaves)]
    places = [place for place, owner in enumerate(owners) if owner == donated]
    return cast(_Jitted, jax.jit(flat, donate_argnums=places))
