"""The programs of functions that `purity.py` can vouch for."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import jax

from jadmm._inputs.arguments import is_sparse
from jadmm._inputs.node import Static, is_array, is_traced
from jadmm._inputs.tracing.compiled import CAPACITY
from jadmm._inputs.tracing.program import Program, outline

_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.Lock()


def remembered(key: Hashable, read: Callable[[], Program], examples: tuple, args: tuple) -> Program:
    """`read()`, or what it gave before for this key and these shapes, with the present `args`."""
    leaves, tree = jax.tree.flatten((examples, args), _is_opaque)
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


def _is_opaque(node: object) -> bool:
    """Any other container may have methods of its own, of which nothing is known."""
    ours = is_sparse(node) and type(node).__module__.startswith("jax.")
    return not (ours or type(node) in (tuple, list, dict))


@jax.jit
def _settings() -> Static:
    """New whenever JAX would trace anew: under another precision, say, or on another mesh."""
    return Static(object())
