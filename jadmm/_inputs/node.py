"""Immutable pytree classes, and a way to take functions and strings through `jax.jit`."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias, TypeGuard

import jax
import numpy as np

from jadmm._inputs import modes

PyTree: TypeAlias = Any
AnyArray: TypeAlias = np.ndarray | np.generic | jax.Array
Function: TypeAlias = Callable[..., Any]

# `jax.Array` comes last, since testing for it runs Python code.
_ARRAYS = (np.ndarray, np.generic, jax.Array)
_NUMBERS = (int, float, complex, jax.ShapeDtypeStruct, *_ARRAYS)


class Node:
    """A pytree whose attributes are set once. Those named in `_static` are not leaves.

    If such an attribute is a callable pytree, like an Equinox module, its arrays are still leaves.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )
        # These constructors compute with arrays, and users call them under their own JAX settings.
        if cls.__module__.startswith(("jadmm.prox", "jadmm.schedules")) and "__init__" in vars(cls):
            cls.__init__ = modes.relaxed()(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        self.__dict__[name] = value

    def __repr__(self) -> str:
        shown = (f"{k}={describe(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"

    def _replace(self, **changes: object) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        return new

    def _flatten(self) -> tuple[list[PyTree], tuple]:
        fields = self.__dict__
        if not self._static:  # every call flattens some forty nodes, and most are this simple
            names = tuple(sorted(fields))
            return [fields[name] for name in names], (names, ())
        static = {n: fields[n] for n in self._static if n in fields and not _is_code(fields[n])}
        names = tuple(sorted(name for name in fields if name not in static))
        children = [_hold(fields[n]) if n in self._static else fields[n] for n in names]
        return children, (names, tuple(static.items()))

    def _flatten_with_keys(self) -> tuple[list[PyTree], tuple]:
        children, aux = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, aux[0]), children, strict=True)), aux

    @classmethod
    def _unflatten(cls, aux: tuple, children: Iterable) -> Self:
        new = object.__new__(cls)
        for name, child in zip(aux[0], children, strict=True):
            new.__dict__[name] = child.released() if isinstance(child, _Held) else child
        new.__dict__.update(aux[1])
        return new


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Static:
    """A value that is part of the compiled program. Unhashable ones compare by identity."""

    value: Any

    def _key(self) -> tuple:
        try:
            hash(self.value)
        except TypeError:
            return (id(self.value),)
        return (type(self.value), self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Static) and self._key() == other._key()
        except (TypeError, ValueError):  # its `==` compares arrays
            return False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Held:
    """A function as a pytree: its arrays are the leaves, and all else is static."""

    arrays: tuple
    # Its tree structure, then each of its leaves as a `Static`, or None where an array goes.
    rest: tuple = field(metadata={"static": True})

    def released(self) -> PyTree:
        # JAX also unflattens with placeholders, which a second flattening must find again.
        if not all(map(is_array, self.arrays)):
            return self
        arrays, (tree, *leaves) = iter(self.arrays), self.rest
        return tree.value.unflatten(next(arrays) if v is None else v.value for v in leaves)


def _is_code(value: object) -> bool:
    return callable(value) or isinstance(value, _Held)


def _hold(fn: Function) -> PyTree:
    if isinstance(fn, Node | _Held):
        return fn
    leaves, tree = jax.tree.flatten(fn)
    arrays = tuple(filter(is_array, leaves))
    if not arrays:  # the function itself comes back, and not a copy
        return _Held((), (Static(jax.tree.structure(0)), Static(fn)))
    return _Held(arrays, (Static(tree), *(None if is_array(v) else Static(v) for v in leaves)))


def identity(fn: Function | None) -> Hashable:
    """A key that two functions share only if they have the same code and the same array objects."""
    arrays, tree = jax.tree.flatten(None if fn is None else _hold(fn))
    return Static(tree), *map(id, arrays)


def is_builtin(tree: PyTree) -> bool:
    """Whether this holds only numbers and jadmm's own classes, and so none of the user's code."""

    def is_foreign(node: object) -> bool:
        if isinstance(node, Node):
            return not type(node).__module__.startswith("jadmm.")
        return isinstance(node, _Held) or hasattr(node, "prox") or hasattr(node, "draw")

    return all(map(_is_number, jax.tree.leaves(tree, is_leaf=is_foreign)))


def is_array(leaf: object) -> TypeGuard[AnyArray]:
    return isinstance(leaf, _ARRAYS)


def is_static(leaf: object) -> TypeGuard[Static]:
    return isinstance(leaf, Static)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, _NUMBERS)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def freeze(tree: PyTree) -> PyTree:
    """Wrap in `Static` the leaves that `jax.jit` refuses, such as strings. `thaw` unwraps them."""
    return jax.tree.map(lambda leaf: leaf if _is_number(leaf) else Static(leaf), tree)


def thaw(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.value if is_static(v) else v, tree, is_leaf=is_static)


def describe(value: object) -> str:
    """A short form of a setting: small arrays in full, large ones by shape, functions by name."""
    if isinstance(value, jax.Array | np.ndarray):
        if value.size > 4 or is_traced(value):
            return f"{value.dtype}{list(value.shape)}"
        return np.array2string(np.asarray(value), precision=4, separator=", ")
    return getattr(value, "__name__", None) or repr(value)
