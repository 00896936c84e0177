"""Proving that a Python function is as it was, so that it need not be traced again.

Tracing takes a millisecond, which is a third of a small solve. A function's trace is settled by its
code and by what that reads: its defaults, the variables that it closes over, and the globals that
it names. `snapshot` lists those, if all are numbers, strings, plain containers, JAX's functions or
such functions in turn. Of anything else, arrays and objects included, it proves nothing.
"""

import builtins
import dis
import functools
import sys
import types
from collections.abc import Hashable

import numpy as np

_PURE_BUILTINS = (abs, dict, enumerate, float, int, len, list, max, min, range, sum, tuple, zip)
# In the names of JAX's functions that read a file, or keep a function to call after the trace.
_UNSETTLED = ("load", "fromfile", "callback", "custom", "checkpoint", "remat")
_IMPURE = ("IMPORT_NAME", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "LOAD_BUILD_CLASS")
_MOST_ITEMS, _DEEPEST = 32, 6  # beyond these, looking costs more than tracing; it also ends a cycle


class _Unknown(Exception):
    pass


def snapshot(value: object) -> Hashable | None:
    """Equal for two values only if they behave alike. None if that cannot be told."""
    try:
        return (_of(value, 0),)
    except _Unknown:
        return None


def _of(value: object, depth: int) -> Hashable:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return kind, value
    if kind in (float, complex, np.float32, np.float64):
        return kind, repr(value)  # −0.0 equals 0.0, and NaN nothing
    if any(value is known for known in _PURE_BUILTINS) or _is_jax(value):
        return value
    if depth >= _DEEPEST:
        raise _Unknown
    return kind, *(_of(part, depth + 1) for part in _parts(value)), *_code(value)


def _code(value: object) -> tuple:
    return (value.__code__,) if isinstance(value, types.FunctionType) else ()


def _parts(value: object) -> list[object]:
    if type(value) is types.FunctionType and not vars(value):
        return [value.__defaults__, value.__kwdefaults__, *_read_by(value)]
    if type(value) is functools.partial and not vars(value):
        return [value.func, value.args, value.keywords]
    if type(value) is dict and len(value) <= _MOST_ITEMS:
        return [*value, *value.values()]
    if (type(value) is tuple or type(value) is list) and len(value) <= _MOST_ITEMS:
        return list(value)
    raise _Unknown


def _is_jax(value: object) -> bool:
    """One of its own, by name: what a transformation returns may wrap any function."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and module.split(".")[0] == "jax"):
        return False
    settled = not any(word in name for word in _UNSETTLED)
    return settled and vars(sys.modules.get(module, builtins)).get(name) is value


def _read_by(function: types.FunctionType) -> list[object]:
    paths = _global_paths(function.__code__)
    if paths is None:
        raise _Unknown
    try:
        found = [cell.cell_contents for cell in function.__closure__ or ()]
        for name, *attributes in paths:
            known = function.__globals__ if name in function.__globals__ else function.__builtins__
            value = known[name]
            for attribute in attributes:
                if not isinstance(value, types.ModuleType):
                    break
                value = vars(value)[attribute]
            found.append(value)
    except (KeyError, ValueError):  # it is not assigned yet
        raise _Unknown from None
    return found


@functools.lru_cache(maxsize=256)
def _global_paths(code: types.CodeType) -> tuple[tuple[str, ...], ...] | None:
    """Such as ("jax", "nn", "softplus"), in nested functions too. None if it has side effects."""
    if any(name.startswith("_") and name.endswith("__") for name in code.co_names):
        return None
    paths: list[tuple[str, ...]] = []
    following = False
    for step in dis.get_instructions(code):
        if step.opname in _IMPURE or (
            step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars
        ):
            return None
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            paths.append((step.argval,))
            following = True
        elif following and step.opname in ("LOAD_ATTR", "LOAD_METHOD") and not step.is_jump_target:
            paths[-1] += (step.argval,)
        else:
            following = False
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_paths(constant)) is None:
                return None
            paths += inner
    return tuple(dict.fromkeys(paths))
