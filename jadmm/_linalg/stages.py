"""Where each entry goes in a sparse Cholesky factorisation: the symbolic phase, on the host.

Fronts of like sizes are a *stage*. They are padded to one shape, and taken in *steps*, each of
which factorises several that do not depend on each other. So a stage is one `lax.scan`, and the
program does not grow with the height of the tree.

A front has a *panel*, with a row for each pivot, and a column for each pivot and each variable of
its boundary. All panels lie in one array, and only their upper triangles are filled.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jadmm._linalg import cost
from jadmm._linalg.ordering import Tree, elimination_tree

# A further stage must save so many entries, and that share of all, since it takes a while to
# compile. A step costs as much as so many entries. All were chosen on the networks benchmark.
_LEAST_SAVING, _LEAST_SHARE, _STEP = 200_000, 0.5, 2_000

Places = Array | np.ndarray


class Shape(NamedTuple):
    steps: int
    fronts: int  # in each step
    pivots: int
    boundary: int

    @property
    def positions(self) -> int:
        return self.steps * self.fronts * self.pivots

    @property
    def entries(self) -> int:
        return self.positions * (self.pivots + self.boundary)


class Scatter(NamedTuple):
    """Which entries of some matrices are added to the panels, and where; beyond them if nowhere."""

    sources: Places
    targets: Places


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stages:
    """A variable's *position* is its place among the pivots of all fronts, padding included."""

    shapes: tuple[Shape, ...] = field(metadata={"static": True})  # the last is the root's
    variables: Places  # at each position; for padding, the number of variables
    positions: Places
    boundaries: list[Places]  # each stage's positions, by step and front
    scatters: list[Scatter]  # that of the blocks; then each stage's, with targets by step

    @property
    def entries(self) -> int:
        return sum(shape.entries for shape in self.shapes)

    def cost(self, border: int) -> int:
        """Of a factorisation, with so many dense rows as well."""
        *stages, root = self.shapes
        fronts = sum(cost.blocks(s.steps * s.fronts, s.pivots, s.boundary + border) for s in stages)
        scattered = cost.scatter(sum(scatter.targets.size for scatter in self.scatters))
        return fronts + scattered + cost.cholesky(root.pivots + border)


def analysed(places: np.ndarray, last: np.ndarray, size: int) -> Stages | None:
    """For a sum of blocks, each dense on its row of `places`. None if the factor is too large.

    The variables that are to come `last` are in no block, and get their positions after the root.
    """
    others = np.setdiff1d(np.arange(size), last)
    places = np.searchsorted(others, places)
    rows = np.repeat(np.arange(len(places)), places.shape[1])
    members = np.ones(places.size, bool), (rows, places.ravel())
    blocks = sparse.csr_array(members, (len(places), len(others)))
    tree = elimination_tree((blocks.T @ blocks + sparse.eye_array(len(others), dtype=bool)).tocsr())
    if tree is None:
        return None
    panels = _Panels(tree, _schedule(tree))
    if panels.entries >= np.iinfo(np.int32).max:
        return None
    variables, positions = (
        np.full(panels.total + len(last), size, np.int32),
        np.empty(size, np.int32),
    )
    positions[others], positions[last] = panels.positions, panels.total + np.arange(len(last))
    variables[positions] = np.arange(size)
    own = panels.positions[places]
    k, i, j = np.nonzero(upper := own[:, :, None] <= own[:, None, :])
    scatters = [Scatter(np.flatnonzero(upper).astype(np.int32), panels.place(own[k, i], own[k, j]))]
    boundaries: list[Places] = []
    for boundary in panels.boundaries():
        i, j = np.triu_indices(width := boundary.shape[-1])
        real = boundary[..., j] >= 0
        targets = np.full(real.shape, panels.entries, np.int32)
        targets[real] = panels.place(boundary[..., i][real], boundary[..., j][real])
        scatters.append(Scatter((i * width + j).astype(np.int32), targets))
        # A padded column of a panel is zero, so it may stand for any position.
        boundaries.append(np.where(boundary < 0, panels.total - 1, boundary).astype(np.int32))
    return Stages(panels.shapes, variables, positions, boundaries, scatters)


class _Panels:
    """Those of a tree's fronts. A *slot* is a place for a front in a step, and may be empty."""

    def __init__(self, tree: Tree, schedule: list[np.ndarray]) -> None:
        """For each stage, `schedule` has the fronts by step, with −1 for an empty slot."""
        pivots, widths = (np.append(sizes, 0) for sizes in (tree.pivots, tree.widths))
        self.shapes = tuple(
            Shape(
                len(stage),
                stage.shape[1],
                max(int(pivots[stage].max()), 1),
                int(widths[stage].max()),
            )
            for stage in schedule
        )
        self.entries = sum(shape.entries for shape in self.shapes)
        self.total = sum(shape.positions for shape in self.shapes)
        fronts = np.concatenate([stage.ravel() for stage in schedule])
        slots = np.argsort(fronts)[np.count_nonzero(fronts < 0) :]
        *_, self._tall, wide = np.repeat(self.shapes, [stage.size for stage in schedule], 0).T
        self._row, self._widths = self._tall + wide, widths[fronts]
        self._firsts, self._starts = _offsets(self._tall), _offsets(self._tall * self._row)
        self._owners = np.repeat(np.arange(len(fronts)), self._tall)  # the slot of each position
        self.positions = np.empty(len(tree.fronts), int)
        ranks = np.arange(len(tree.fronts)) - np.repeat(_offsets(tree.pivots), tree.pivots)
        by_front = np.argsort(tree.fronts, kind="stable")
        self.positions[by_front] = np.repeat(self._firsts[slots], tree.pivots) + ranks
        boundary = tree.boundaries.tocoo()
        self._keys = np.sort(slots[boundary.row] * self.total + self.positions[boundary.col])

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """That of the entries at these positions, among all panels."""
        slot = self._owners[rows]
        rank = (
            np.searchsorted(self._keys, slot * self.total + columns) - _offsets(self._widths)[slot]
        )
        first, is_pivot = self._firsts[slot], self._owners[columns] == slot
        columns = np.where(is_pivot, columns - first, self._tall[slot] + rank)
        return (self._starts[slot] + (rows - first) * self._row[slot] + columns).astype(np.int32)

    def boundaries(self) -> Iterator[np.ndarray]:
        """For each stage but the root: their positions in order, and then −1, by step and front."""
        widths, positions = self._widths, self._keys % self.total
        for steps, fronts, _, width in self.shapes[:-1]:
            own, widths = np.split(widths, [steps * fronts])
            stack = np.full((len(own), width), -1)
            stack[np.arange(width) < own[:, None]], positions = np.split(positions, [own.sum()])
            yield stack.reshape(steps, fronts, width)


def _offsets(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


def _schedule(tree: Tree) -> list[np.ndarray]:
    """For each stage the fronts by step, with −1 for an empty slot. The root comes alone."""
    sizes, parents, root = tree.pivots + tree.widths, tree.parents.tolist(), len(tree.parents) - 1
    # In the order of the largest front in each subtree, children still come before their parents.
    largest, levels, stages = sizes.tolist(), [0] * len(parents), []
    for front, parent in enumerate(parents):
        largest[parent] = max(largest[parent], largest[front])
    least = max(_LEAST_SAVING, _LEAST_SHARE * np.sum(sizes[:root] ** 2))
    for fronts in _divided(tree, np.argsort(largest[:root], kind="stable"), least) if root else ():
        members = set(fronts.tolist())
        for front in fronts.tolist():
            if (parent := parents[front]) in members:
                levels[parent] = max(levels[parent], levels[front] + 1)
        stages.append(_in_steps(fronts, np.array(levels)[fronts], sizes[fronts].max() ** 2))
    return [*stages, np.array([[root]])]


def _divided(tree: Tree, fronts: np.ndarray, least: float) -> list[np.ndarray]:
    """Cut in two where that saves most padding, for as long as a cut saves the `least`."""

    def padded(fronts: np.ndarray) -> np.ndarray:
        """The entries that the first one, two, ... of them would take together."""
        tall, wide = (np.maximum.accumulate(sizes[fronts]) for sizes in (tree.pivots, tree.widths))
        return np.arange(1, len(fronts) + 1) * (tall + wide) ** 2

    heads, tails = padded(fronts), padded(fronts[::-1])[::-1]
    savings = heads[-1] - heads[:-1] - tails[1:]
    if savings.max(initial=0) <= least:
        return [fronts]
    halves = np.split(fronts, [savings.argmax() + 1])
    return [part for half in halves for part in _divided(tree, half, least)]


def _in_steps(fronts: np.ndarray, levels: np.ndarray, entries: int) -> np.ndarray:
    """Level by level, with as many in a step as costs least. Each has so many `entries`."""
    counts = np.bincount(levels)
    choices = np.unique(-(-counts[:, None] // np.array([1, 2, 4, 8, 16, 32])))
    steps = -(-counts // choices[:, None])
    best = np.argmin(steps.sum(axis=1) * (choices * entries + _STEP))
    room = steps[best] * choices[best]
    slots = np.full(room.sum(), -1)
    places = np.arange(len(fronts)) + np.repeat(_offsets(room) - _offsets(counts), counts)
    slots[places] = fronts[np.argsort(levels, kind="stable")]
    return slots.reshape(-1, choices[best])
