"""Blocks that turn out to be alike once their functions have been read, stacked for a vmap.

Closures made in a loop are different functions with one trace, and differ only in the numbers that
they captured. Those numbers become the stack's data.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._blocks.mapper import Stack
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, Node, PyTree, Static, freeze, is_traced, thaw
from jadmm._problems.piece import Kind, Terms
from jadmm._problems.split_space import Groups, grouped

FEWEST = 3  # of a pair, one may be the slack of the other


class Alike(Node):
    """A `Kind` of which each block has some leaves of its own, beside its data."""

    _static = ("tree",)

    def __init__(self, tree: Static, shared: list) -> None:
        self.tree, self.shared = tree, shared  # with None for each of those leaves

    def _kind(self, own: list) -> Kind:
        leaves = iter(own)
        whole = (next(leaves) if leaf is None else leaf for leaf in self.shared)
        return thaw(self.tree.value.unflatten(whole))

    @property
    def A(self) -> Function | None:
        """For its shapes only."""
        return self._kind([0] * len(self.shared)).A

    def __call__(self, block: PyTree) -> Terms:
        matrix, (data, own) = block
        return self._kind(own)((matrix, data))


def alike(kinds: Sequence[Kind], stacks: Sequence[Stack], layouts: Sequence[Layout]) -> Groups:
    """The groups, in sets that can be one."""

    def outline(group: int) -> object:
        leaves, tree = jax.tree.flatten(freeze((kinds[group], stacks[group].data, layouts[group])))
        if stacks[group].count > 1 or jax.tree.leaves(layouts[group]):
            return group
        return Static(tree), *((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)

    sets = grouped([outline(group) for group in range(len(kinds))])
    return tuple(sorted(part for s in sets for part in ([s] if len(s) >= FEWEST else zip(s))))


def merged(
    kinds: Sequence[Kind], stacks: Sequence[Stack], groups: Sequence[int], blocks: Sequence[int]
) -> tuple[Kind | Alike, Stack]:
    """One kind and one stack for those groups, which hold these blocks."""
    kinds, stacks = [kinds[group] for group in groups], [stacks[group] for group in groups]
    if len(groups) == 1:
        return kinds[0], stacks[0]

    def joined(*parts: PyTree) -> PyTree:
        return (jnp if is_traced(parts) else np).concatenate(parts)

    tree = Static(jax.tree.structure(freeze(kinds[0])))
    columns = list(zip(*(jax.tree.leaves(freeze(kind)) for kind in kinds), strict=True))
    shared = [leaves[0] if all(v is leaves[0] for v in leaves) else None for leaves in columns]
    own = [
        (jnp if is_traced(leaves) else np).stack(leaves)
        for leaves, common in zip(columns, shared, strict=True)
        if common is None
    ]
    matrices, data = jax.tree.map(joined, *(stack.data for stack in stacks))
    return Alike(tree, shared), Stack((matrices, (data, own)), len(stacks), jnp.int32(blocks))
