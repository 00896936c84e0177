"""An x made of blocks. Blocks of one shape form a group, held as one (blocks, entries) array."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.layout import Layout, as_point
from jadmm._inputs.node import Node, PyTree, thaw
from jadmm._linalg.arrow import Pattern
from jadmm._linalg.interleaving import Interleaving
from jadmm._linalg.vectors import pieces
from jadmm._results import naming
from jadmm._results.state import Variables, variable

Groups = tuple[tuple[int, ...], ...]


def as_blocks(start: PyTree, count: int) -> list[PyTree]:
    if not isinstance(start, list | tuple) or len(start) != count:
        seen = f"{len(start)} entries" if isinstance(start, list | tuple) else type(start).__name__
        raise ValueError(
            f"start must be a list with one entry for each of {count} blocks, got {seen}"
        )
    return [as_point(block, f"start[{k}]") for k, block in enumerate(start)]


def grouped(keys: Sequence[Hashable]) -> Groups:
    """The positions of equal keys."""
    members: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        members.setdefault(key, []).append(position)
    return tuple(map(tuple, members.values()))


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


class SplitSpace(Node):
    """With one group the flat x is that group's array; with more, all of them end to end."""

    _static = ("groups", "counts", "order")
    answer = "xs"
    rows: Sequence["SplitSpace"] = ()  # of each of the blocks' terms
    limit: Layout | None = None  # of the limit's rows

    def __init__(
        self, layouts: list[Layout], counts: tuple[int, ...], groups: Groups | None, image: Layout
    ) -> None:
        self.layouts, self.counts = layouts, counts
        self.groups = groups  # None when the user's x is one stacked array, and not a list
        self.image = image  # of ΣAₖxₖ
        self.order: tuple[int, ...] | None = None  # of the blocks in the flat x, if `regrouped`

    def raveled(self) -> "SplitSpace":
        """With a flat x that is a vector even if there is one group."""
        return self._replace(order=sum(self.groups or (), ()))

    def with_rows(self, images: Sequence[Sequence[Layout]], limited: bool) -> "SplitSpace":
        """`images` has for each group the layouts of its terms."""
        terms = (list(layouts) for layouts in zip(*images, strict=True))
        rows = [SplitSpace(each, self.counts, self.groups, self.image).raveled() for each in terms]
        if not (limited or any(space.size for space in rows)):
            return self
        return self.raveled()._replace(rows=rows, limit=self.image if limited else None)

    def regrouped(self, groups: Groups) -> "SplitSpace":
        """The same flat x, in fewer groups."""
        assert self.groups is not None
        if groups == self.groups:
            return self
        layouts = dict(zip((members[0] for members in self.groups), self.layouts, strict=True))
        parts = [layouts[members[0]] for members in groups], tuple(map(len, groups)), groups
        return SplitSpace(*parts, self.image)._replace(order=sum(self.groups, ()))

    def _places(self) -> np.ndarray | None:
        """Where the entries of the groups, end to end, are in the flat x; None if just there."""
        if self.groups is None or self.order in (None, sum(self.groups, ())):
            return None
        pairs = zip(self.groups, self.layouts, strict=True)
        sizes = {k: layout.size for members, layout in pairs for k in members}
        ends = dict(zip(self.order, np.cumsum([sizes[k] for k in self.order]), strict=True))
        return np.concatenate([np.arange(ends[k] - size, ends[k]) for k, size in sizes.items()])

    @property
    def dtype(self) -> np.dtype:
        return self.image.dtype

    @property
    def size(self) -> int:
        return sum(n * layout.size for n, layout in zip(self.counts, self.layouts, strict=True))

    @property
    def pattern(self) -> Pattern:
        groups = zip(self.counts, (layout.size for layout in self.layouts), strict=True)
        return Pattern(0, tuple(groups), self.image.size)

    def split(self, x: Array) -> list[Array]:
        if len(self.counts) == 1 and self.order is None:
            return [x]
        x = x if (places := self._places()) is None else x[..., places]
        groups = self.pattern.groups
        parts = zip(pieces(x, [count * size for count, size in groups]), groups, strict=True)
        return [part.reshape(*x.shape[:-1], *group) for part, group in parts]

    def join(self, parts: Sequence[Array]) -> Array:
        if len(parts) == 1 and self.order is None:
            return parts[0]
        x, places = jnp.concatenate([part.ravel() for part in parts]), self._places()
        return x if places is None else x[np.argsort(places)]

    def pack(self, point: PyTree) -> Array:
        if self.groups is None:
            return self.join([jax.vmap(self.layouts[0].pack)(point)])
        pairs = zip(self.layouts, self.groups, strict=True)
        return self.join([jnp.stack([layout.pack(point[k]) for k in ks]) for layout, ks in pairs])

    def frozen(self, x: Array) -> PyTree:
        if self.groups is None:
            return self.layouts[0].frozen(self.split(x)[0])
        blocks: dict[int, PyTree] = {}
        for layout, members, part in zip(self.layouts, self.groups, self.split(x), strict=True):
            blocks.update(zip(members, map(layout.frozen, jnp.unstack(part, axis=-2)), strict=True))
        return [blocks[k] for k in sorted(blocks)]

    def example(self) -> list[PyTree]:
        """Shaped like the result of `frozen`, where x is a list."""
        blocks: dict[int, PyTree] = {}
        for layout, members in zip(self.layouts, self.groups or (), strict=True):
            blocks.update(dict.fromkeys(members, layout.example()))
        return [blocks[k] for k in sorted(blocks)]

    def show(self, name: str, iterate: Variables) -> PyTree:
        flat = variable(iterate, name)
        return thaw(self.frozen(flat)) if name == "xs" else self.image.unpack(flat)

    def prices(self, iterate: Variables) -> list[PyTree]:
        return prices_of(self.rows, self.limit, iterate)


def prices_of(
    terms: Sequence[SplitSpace], limit: Layout | None, iterate: Variables
) -> list[PyTree]:
    spaces: list[SplitSpace | Layout] = [*terms, limit] if limit else [*terms]
    if not spaces:
        return []
    layout = Interleaving(
        [rows.pattern for rows in terms] + ([Pattern(limit.size, ())] if limit else [])
    )
    parts = layout.split(-naming.documented(iterate)["multiplier"])
    return [thaw(rows.frozen(part)) for rows, part in zip(spaces, parts, strict=True)]
