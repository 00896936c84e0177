"""The variables of blocks that each see only some entries of x.

A block's copy of x has the leaves that all see whole, and then its parts of the others.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.indices import Resolved
from jadmm._inputs.layout import Layout, stand_in, without_static
from jadmm._inputs.node import PyTree
from jadmm._problems.local_space import LocalSpace


class NetworkSpace(LocalSpace):
    def __init__(self, common: Layout, own: Layout | None, count: int, indices: Resolved) -> None:
        super().__init__(common, own, count)
        pairs = list(zip(common.slots, indices.shapes.value, strict=True))
        whole = [stand_in(*slot) if slot and shape is None else None for slot, shape in pairs]
        part = [
            stand_in(shape + slot[0][1:], slot[1]) if slot and shape is not None else None
            for slot, shape in pairs
        ]
        self.whole, self.part = Layout(whole, self.dtype), Layout(part, self.dtype)
        self.places = indices.network.common, indices.network.places

    @property
    def visible(self) -> int:
        return self.whole.size + self.part.size

    def pair(self, v: Array) -> tuple[PyTree, Array]:
        whole, part, u = jnp.split(v, [self.whole.size, self.visible], -1)
        return (whole, part), u

    def _tree(self, whole: list, part: list, passengers: list) -> PyTree:
        leaves = zip(whole, part, passengers, strict=True)
        return jax.tree.unflatten(
            self.common.treedef,
            (next((leaf for leaf in choices if leaf is not None), None) for choices in leaves),
        )

    def _seen_of_x(self, x: tuple[Array, Array]) -> PyTree:
        return self._tree(self.whole.frozen(x[0]), self.part.frozen(x[1]), self.common.passengers)

    def _example_of_x(self) -> PyTree:
        return self._tree(self.whole.example(), self.part.example(), self.common.passengers)

    def copies(self, x: Array) -> Array:
        """A state from `jax.vmap` has leading axes in x and in the places."""
        common, places = self.places[0], self.places[1][..., : self.part.size]
        whole = jnp.take_along_axis(x, common, -1)[..., None, :]
        part = jnp.take_along_axis(x, places.reshape(*x.shape[:-1], -1), -1).reshape(places.shape)
        return jnp.append(jnp.broadcast_to(whole, (*part.shape[:-1], whole.shape[-1])), part, -1)

    def _variables(self, copies: Array) -> PyTree:
        (whole, part), _ = self.pair(copies)
        blank = [None] * len(self.common.slots)
        return without_static(self._tree(self.whole.frozen(whole), self.part.frozen(part), blank))
