"""The programs of functions that `purity.py` can vouch for."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import jax

from jadmm._inputs.node import Static, is_array, is_traced
from jadmm._inputs.tracing.compiled import CAPACITY
from jadmm._inputs.tracing.program import Program, outline

_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.Lock()


def remembered(key: Hashable, read: Callable[[], Program], examples: tuple, args: tuple) -> Program:
    """`read()`, or what it gave before for this key and these shapes, with the present `args`."""
    # Another container may have methods of its own, of which nothing is known.
    leaves, tree = jax.tree.flatten((examples, args), lambda v: type(v) not in (tuple, list, dict))
    plain = all(is_array(v) or isinstance(v, jax.ShapeDtypeStruct | int) for v in leaves)
    if not plain or is_traced(leaves):
        return read()
    key, given = (key, tree, *map(outline, leaves), _settings.eval_shape()), jax.tree.leaves(args)
    with _lock:
        program = _programs.get(key)
    if program is None:
        program = read()
        program = program._replace(captured=program.captured[: len(program.captured) - len(given)])
        with _lock:
            _programs[key] = program
            if len(_programs) > CAPACITY:
                _programs.popitem(last=False)
    return program._replace(captured=[*program.captured, *given])


@jax.jit
def _settings() -> Static:
    """New whenever JAX would trace anew: under another precision, say, or on another mesh."""
    return Static(object())
