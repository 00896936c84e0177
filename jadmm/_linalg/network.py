"""Sparse symmetric matrices PᵀAP, where P gives each block its copies of a few variables.

A is an arrow (`arrow.py`) in those copies, so a few products show all of it. Its corner is for the
variables that every block sees. They are a dense border of the sparse part, which is factorised by
a supernodal Cholesky method, stage by stage (`stages.py`).

References:
    Davis, Rajamanickam and Sid-Lakhdar, "A survey of direct methods for sparse linear systems",
    Acta Numer. 25, 2016, section 9.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg import batched
from jadmm._linalg.arrow import Arrow, Pattern, joined
from jadmm._linalg.matrices import Cholesky, Dense
from jadmm._linalg.stages import Places, Shape, Stages, analysed
from jadmm._linalg.vectors import all_finite, diagonal, pieces


def taken(v: Array, places: Places | tuple) -> Array:
    """`v[places]`, for places that are known to be in range."""
    return v.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(v: Array, places: Places, terms: Array) -> Array:
    return v.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """P. All blocks see the `common` entries of a vector, and each its row of `places`."""

    size: int = field(metadata={"static": True})
    common: Places
    places: Places
    stages: Stages | None  # None if the factor would be too large

    @staticmethod
    def of(size: int, common: np.ndarray, places: np.ndarray) -> "Network":
        stages = analysed(places, common, size)
        return Network(size, common.astype(np.int32), places.astype(np.int32), stages)

    @property
    def pattern(self) -> Pattern:
        """That of the copies."""
        return Pattern(len(self.common), (self.places.shape,))

    def copies(self, v: Array) -> Array:
        """Pv."""
        return joined(taken(v, self.common), [taken(v, self.places)])

    def summed(self, common: Array, own: Array) -> Array:
        """Pᵀ of the copies."""
        return added(added(jnp.zeros(self.size, own.dtype), self.places, own), self.common, common)

    def sharers(self, dtype: np.dtype) -> Array:
        """For each variable, the number of its copies; at least 1."""
        everyone = jnp.full(len(self.common), len(self.places), dtype)
        return jnp.maximum(self.summed(everyone, jnp.ones(self.places.shape, dtype)), 1)

    # These three are as in `Pattern`.

    @property
    def probes(self) -> int:
        return self.pattern.probes

    @property
    def order(self) -> int:
        assert self.stages is not None
        border = len(self.common) * self.size
        return min(math.isqrt(self.pattern.entries + self.stages.entries + border), self.size)

    @property
    def cost(self) -> int:
        assert self.stages is not None
        return self.stages.cost(len(self.common))


class Sparse(NamedTuple):
    """PᵀAP + diag(shift)."""

    network: Network
    arrow: Arrow
    shift: Array

    @property
    def diagonal(self) -> Array:
        places, (blocks,) = self.network.places, self.arrow.blocks
        same = places[:, :, None] == places[:, None, :]  # a block may see a variable twice
        own = jnp.where(same, blocks, 0).sum(axis=2)
        return self.shift + self.network.summed(diagonal(self.arrow.corner), own)

    def plus_diagonal(self, added: Array) -> "Sparse":
        return self._replace(shift=self.shift + added)

    def matvec(self, v: Array) -> Array:
        common, (own,) = self.network.pattern.split(self.arrow.matvec(self.network.copies(v)))
        return self.network.summed(common, own) + self.shift * v

    def factor(self) -> "Factor":
        return _factor(lax.stop_gradient(self))


class Fronts(NamedTuple):
    """Those of a stage, by step. With a panel [H B], and H⁻¹ = RᵀR, these are R and RB."""

    roots: Array
    leaning: Array


class Factor(NamedTuple):
    stages: Stages
    fronts: list[Fronts]
    border: Array | None  # the common variables' columns, after the forward substitution
    root: Cholesky  # of the last front, with those variables

    @property
    def ok(self) -> Array:
        return all_finite(self.root.lower[-1, -1], *(f.roots[..., -1, -1] for f in self.fronts))

    def solve(self, rhs: Array) -> Array:
        return _solve(self, rhs)


def _starts(sizes: list[int], shapes: Sequence[Shape]) -> list[np.ndarray]:
    """Of each step's part, in an array that holds stages of these sizes end to end."""
    firsts = itertools.accumulate(sizes, initial=0)
    triples = zip(firsts, sizes, shapes[:-1], strict=False)
    return [np.arange(at, at + size, size // s.steps, dtype=np.int32) for at, size, s in triples]


def _window(v: Array, start: Array, shape: tuple[int, ...]) -> Array:
    found = lax.dynamic_slice(v, [start], [math.prod(shape)], allow_negative_indices=False)
    return found.reshape(shape)


def _eliminated(sources: Places, width: int, panels: Array, step: tuple) -> tuple[Array, Fronts]:
    start, shifts, targets = step
    count, size = shifts.shape
    square, beyond = lax.split(
        _window(panels, start, (count, size, size + width)), (size, width), 2
    )
    roots = batched.roots(batched.plus_diagonal(square, shifts))
    leaning = roots @ beyond
    update = taken((leaning.mT @ leaning).reshape(count, -1), np.s_[:, sources])
    panels = panels.at[targets].add(-update, mode="drop", wrap_negative_indices=False)
    return panels, Fronts(roots, leaning)


@jax.jit
def _factor(matrix: Sparse) -> Factor:
    network, (corner, (blocks,), (borders,)), shift = matrix
    assert (stages := network.stages) is not None
    ((sources, targets), *updates), shapes = stages.scatters, stages.shapes
    panels = added(jnp.zeros(stages.entries, shift.dtype), targets, taken(blocks.ravel(), sources))
    *sizes, last = (shape.positions for shape in shapes)
    shift = taken(jnp.append(shift, 1), stages.variables)
    *shifts, rest = pieces(shift, [*sizes, last + len(corner)])
    fronts, starts = [], _starts([shape.entries for shape in shapes], shapes)
    for shape, start, own, (sources, targets) in zip(shapes, starts, shifts, updates, strict=False):
        step = functools.partial(_eliminated, sources, shape.boundary)
        panels, found = lax.scan(step, panels, (start, own.reshape(shape[:3]), targets))
        fronts.append(found)
    upper, border = panels[-(last**2) :].reshape(last, last), None
    if len(corner):
        columns = jnp.zeros((len(stages.variables), len(corner)), shift.dtype)
        columns = added(columns, taken(jnp.asarray(stages.positions), network.places), borders)
        columns = jax.vmap(lambda v: _forward(stages, fronts, v), 1, 1)(columns)
        border, beside, _ = lax.split(columns, (sum(sizes), last, len(corner)))
        upper = jnp.block([[upper, beside], [beside.T, corner - border.T @ border]])
    return Factor(stages, fronts, border, Dense(upper).plus_diagonal(rest).factor())


def _steps(stages: Stages, fronts: list[Fronts]) -> list[tuple]:
    starts = _starts([shape.positions for shape in stages.shapes], stages.shapes)
    return list(zip(starts, fronts, stages.boundaries, strict=True))


def _forward(stages: Stages, fronts: list[Fronts], v: Array) -> Array:
    """The substitution through all fronts but the last, of a vector by positions."""

    def substituted(v: Array, step: tuple) -> tuple[Array, Array]:
        start, (roots, leaning), boundary = step
        part = batched.times(roots, _window(v, start, roots.shape[:2]))
        return added(v, boundary, -batched.transposed_times(leaning, part)), part

    parts = []
    for steps in _steps(stages, fronts):
        v, part = lax.scan(substituted, v, steps)
        parts.append(part.ravel())
    return jnp.concatenate([*parts, v[sum(map(len, parts)) :]])


def _backward(v: Array, step: tuple) -> tuple[Array, None]:
    start, (roots, leaning), boundary = step
    part = _window(v, start, roots.shape[:2]) - batched.times(leaning, taken(v, boundary))
    part = batched.transposed_times(roots, part).ravel()
    return lax.dynamic_update_slice(v, part, [start], allow_negative_indices=False), None


@jax.jit
def _solve(factor: Factor, rhs: Array) -> Array:
    stages, fronts, border, last = factor
    v = _forward(stages, fronts, taken(jnp.append(rhs, 0), stages.variables))
    parts, rest = jnp.split(v, [len(v) - len(last.lower)])
    if border is None:
        rest = last.solve(rest)
    else:
        rest = last.solve(rest.at[-border.shape[1] :].add(-parts @ border))
        parts -= border @ rest[-border.shape[1] :]
    v = jnp.append(parts, rest)
    for steps in reversed(_steps(stages, fronts)):
        v = lax.scan(_backward, v, steps, reverse=True)[0]
    return taken(v, stages.positions)
