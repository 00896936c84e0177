"""What Sharing and Constrained have in common: blocks of x, as functions of the flat x."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._blocks.mapper import Execution, Mapper, Stack, merge
from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.regularizer import Regularizer
from jadmm._inputs.tracing.inspection import is_affine, is_multiple, profile
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.vectors import all_finite
from jadmm._problems.block_terms import Blockwise
from jadmm._problems.form import Splitting
from jadmm._problems.piece import Columns, Piece, Terms
from jadmm._problems.split_space import SplitSpace


class Traits(NamedTuple):
    """What all blocks of a group have in common."""

    has_cost: bool
    has_dense_matrix: bool
    is_multiple: bool  # A is known to be a multiple of the identity
    regularizer: Regularizer  # for its flags only


class Blocks(NamedTuple):
    terms: Sequence[Callable[[PyTree], Terms]]  # for each group, as a function of a block's data
    stacks: Sequence[Stack]
    space: SplitSpace
    execution: Execution


class SplitForm(Splitting):
    """Inputs and results that have a row per block are lists, with an entry per group."""

    space: SplitSpace

    def __init__(self, blocks: Blocks) -> None:
        self._terms, self.stacks, self.space, self.execution = blocks
        self.count, self.size = sum(self.space.counts), self.space.size
        self.traits: list[Traits] = []
        self.examples: list[Piece] = []  # one of each group, for their flags only
        self.nonlinear: set[int] = set()  # the places of the terms with nonlinear maps
        self.mappers = [self._inspect(group) for group in range(len(self.stacks))]
        self.written = sum(m.stack.count * m.written for m in self.mappers)
        self.work = self.written + sum(m.stack.count * m.read for m in self.mappers)
        self.regularizer = self._joint_regularizer()

    def piece(self, group: int, data: PyTree) -> Piece:
        return Piece(self._terms[group](data), self.space.layouts[group], self.space.image)

    def only_piece(self, group: int) -> Piece:
        """That of a group of one block."""
        return self.piece(group, jax.tree.map(lambda a: a[0], self.stacks[group].data))

    def _inspect(self, group: int) -> Mapper:
        def block(x: Array, data: PyTree) -> tuple[Array, Array]:
            piece = self.piece(group, data)
            if callable(piece.terms.A) and not is_affine(piece.apply, x):
                raise ValueError("A must be a linear function of x, and is not")
            self.nonlinear |= {j for j, term in piece.rows.items() if not is_affine(term.apply, x)}
            self.examples.append(piece)
            dense = isinstance(piece.terms.A, Columns)
            multiple = is_multiple(piece.apply, x) and not piece.terms.may_vanish
            self.traits.append(
                Traits(piece.terms.cost is not None, dense, multiple, piece.regularizer)
            )
            return piece.apply(x), piece.cost(x)

        like = jax.ShapeDtypeStruct((self.space.layouts[group].size,), self.space.dtype)
        cost = profile(block, like, self.stacks[group].example())
        return Mapper(
            self.stacks[group], self.execution, cost.read, cost.written + like.size, like.size
        )

    def _on_piece(self, fn: Function, group: int) -> Function:
        return lambda data, *rest: fn(self.piece(group, data), *rest)

    def map(self, fn: Function, *inputs: Sequence[PyTree]) -> list[PyTree]:
        """`fn(piece, *inputs[k])` for every block."""
        return [self.map_group(g, fn, *rest) for g, rest in enumerate(zip(*inputs, strict=True))]

    def at(self, fn: Function, x: Array, *inputs: Sequence[PyTree]) -> list[PyTree]:
        """`fn(piece, xₖ, *inputs[k])` for every block."""
        return self.map(fn, self.space.split(x), *inputs)

    def map_group(self, group: int, fn: Function, *inputs: PyTree) -> PyTree:
        return self.mappers[group].map(self._on_piece(fn, group), *inputs)

    def update(self, fn: Function, state: list, active: Array | None, *inputs: list) -> list:
        """`state` with each active block's row replaced by `fn(piece, state[k], *inputs[k])`."""
        groups = enumerate(zip(self.mappers, state, self.share(active), *inputs, strict=True))
        return [mapper.update(self._on_piece(fn, g), *rest) for g, (mapper, *rest) in groups]

    def accumulate(self, fn: Function, state: list, active: Array) -> tuple[list, PyTree]:
        """`fn(piece, state[k])` gives an active block's new row, and a term of the sum returned."""
        groups = enumerate(zip(self.mappers, state, self.share(active), strict=True))
        results = [mapper.accumulate(self._on_piece(fn, g), *rest) for g, (mapper, *rest) in groups]
        rows, totals = zip(*results, strict=True)
        return list(rows), jax.tree.map(lambda *terms: sum(terms), *totals)

    def sweep(self, fn: Function, state: list, carry: PyTree) -> tuple[list, PyTree]:
        """Visit the blocks in order: `fn(piece, state, group, row, carry)` gives (row, carry)."""
        counts = self.space.counts
        places = [np.stack([np.full(n, g), np.arange(n)], 1) for g, n in enumerate(counts)]

        def branch(group: int, state: list, row: Array, carry: PyTree) -> tuple[list, PyTree]:
            piece = self.piece(group, jax.tree.map(lambda a: a[row], self.stacks[group].data))
            # Only rows leave the switch: whole arrays would be copied at every block.
            rows = jax.tree.map(lambda a: a[0], state)
            rows[group], carry = fn(piece, state, group, row, carry)
            return rows, carry

        def visit(both: tuple[list, PyTree], place: Array) -> tuple[tuple[list, PyTree], None]:
            (state, carry), (group, row) = both, place
            branches = [functools.partial(branch, g) for g in range(len(counts))]
            rows, carry = lax.switch(group, branches, state, row, carry)
            targets = [jnp.where(group == g, row, count) for g, count in enumerate(counts)]
            return (list(map(_set_row, state, targets, rows)), carry), None

        order = merge(self.stacks, [jnp.asarray(place, jnp.int32) for place in places])
        return lax.scan(visit, (state, carry), order)[0]

    def share(self, per_block: PyTree) -> list[PyTree]:
        return [stack.share(per_block) for stack in self.stacks]

    def merge(self, per_group: Sequence[PyTree]) -> PyTree:
        return merge(self.stacks, per_group)

    def _total(self, fn: Function, x: Array) -> Array:
        return functools.reduce(jnp.add, (r.sum(axis=0) for r in self.map(fn, self.space.split(x))))

    def image(self, x: Array) -> Array:
        """ΣAₖxₖ."""
        if not all(traits.has_dense_matrix for traits in self.traits):
            return self._total(Piece.apply, x)
        # Transposing the adjoint gives one product over all blocks, with no Aₖxₖ held in memory.
        y = jnp.zeros(self.space.image.size, x.dtype)
        return jax.vjp(lambda y: self.adjoint(y, jnp.zeros_like(x)), y)[1](x)[0]

    def adjoint(self, y: Array, like: Array) -> Array:
        return self.space.join(self.map(lambda piece, _: piece.adjoint(y), self.space.split(like)))

    def squared_norm(self, like: Array) -> Array:
        """‖[A₁ … A_K]‖², estimated from below."""
        y = jnp.zeros(self.space.image.size, like.dtype)
        return extreme_eigenvalues(lambda y: self.image(self.adjoint(y, like)), y)[1]

    def costs(self, x: Array) -> Array:
        return self._total(Piece.cost, x)

    def _joint_regularizer(self) -> Regularizer:
        h = Blockwise[Piece](self.map, self.space.split, self.space.join).regularizer(
            lambda piece: piece.regularizer, [traits.regularizer for traits in self.traits]
        )
        # Only the two-block iterations and their verdict take a step for each block.
        return h if self.space.rows or self.space.limit else replace(h, mean=None)

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        """The x that is `new` in the blocks of the mask, and `old` in the others."""
        masks = (part[:, None] for part in self.share(mask))
        return self.space.join(list(map(jnp.where, masks, *map(self.space.split, (new, old)))))

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"x0": (self.space.image.size,), "xs": x.shape, "y": (self.space.image.size,)}

    def primal_residual(self, x0: Array, xs: Array) -> Array:
        return x0 - self.image(xs)

    def faults(self, x: Array) -> Array:
        def is_faulty(piece: Piece, x: Array) -> Array:
            cost, gradient = jax.value_and_grad(piece.cost)(x)
            return ~all_finite(piece.apply(x), cost, gradient, piece.regularizer.value(x))

        return self.merge(self.map(is_faulty, self.space.split(x)))


def _set_row(arrays: PyTree, row: Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda a, value: a.at[row].set(value, mode="drop"), arrays, values)
