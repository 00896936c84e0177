"""Immutable pytree classes, and a way to take functions and strings through `jax.jit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import jax
import numpy as np

PyTree: TypeAlias = Any
Function: TypeAlias = Callable[..., Any]


class Node:
    """A pytree whose attributes are set once. Those named in `_static` are not leaves."""

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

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
        names = tuple(sorted(name for name in fields if name not in self._static))
        static = tuple((name, fields[name]) for name in self._static if name in fields)
        return [fields[name] for name in names], (names, static)

    def _flatten_with_keys(self) -> tuple[list[PyTree], tuple]:
        children, aux = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, aux[0]), children, strict=True)), aux

    @classmethod
    def _unflatten(cls, aux: tuple, children: Any) -> Self:
        new = object.__new__(cls)
        new.__dict__.update(zip(aux[0], children, strict=True))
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
        return isinstance(other, Static) and self._key() == other._key()


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def freeze(tree: PyTree) -> PyTree:
    """Hide the leaves that `jax.jit` refuses. `thaw` brings them back."""

    def hide(leaf: object) -> object:
        numeric = is_array(leaf) or isinstance(leaf, int | float | complex)
        return leaf if numeric else Static(leaf)

    return jax.tree.map(hide, tree)


def thaw(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Static),
    )


def describe(value: object) -> str:
    """A short form of a setting: small arrays in full, large ones by shape, functions by name."""
    if isinstance(value, jax.Array | np.ndarray):
        if value.size > 4 or is_traced(value):
            return f"{value.dtype}{list(value.shape)}"
        return np.array2string(np.asarray(value), precision=4, separator=", ")
    return getattr(value, "__name__", None) or repr(value)
