"""Names for the arrays of a pytree that outlast the names of its fields.

An iterate of jadmm's has a method `_documented`, which returns some of its leaves in a dict under
the names of docs/checkpoints.md. It may only pick leaves and not compute, since it also runs on
their positions. The leaves that it omits are memory, which the solver must be able to rebuild.
"""

from collections.abc import Callable

import jax
from jax import Array

from jadmm._inputs.node import PyTree

Names = Callable[[PyTree], dict[str, PyTree]]


def is_documented(iterate: PyTree) -> bool:
    return hasattr(iterate, "_documented")


def documented(iterate: PyTree) -> dict[str, PyTree]:
    return iterate._documented()


def undocumented(iterate: PyTree) -> list[Array]:
    taken = set(_positions(iterate, documented).values())
    return [leaf for k, leaf in enumerate(jax.tree.leaves(iterate)) if k not in taken]


def by_path(tree: PyTree) -> dict:
    """The leaves under their paths, such as "a-0-b"."""
    leaves: dict = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="-")
        while name in leaves:  # a user's keys may hold the separator
            name += "+"
        leaves[name] = leaf
    return leaves


def named(tree: PyTree, names: Names) -> dict[str, Array]:
    """The leaves that `names` picks, each under its path in what that returns."""
    return by_path(names(tree))


def filled(tree: PyTree, names: Names, arrays: dict[str, Array]) -> PyTree:
    """The inverse of `named`: the tree with those leaves taken from `arrays`."""
    leaves, treedef = jax.tree.flatten(tree)
    for name, position in _positions(tree, names).items():
        leaves[position] = arrays[name]
    return jax.tree.unflatten(treedef, leaves)


def _positions(tree: PyTree, names: Names) -> dict[str, int]:
    leaves, treedef = jax.tree.flatten(tree)
    return by_path(names(jax.tree.unflatten(treedef, range(len(leaves)))))
