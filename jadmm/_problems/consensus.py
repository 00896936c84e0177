"""The consensus problem, as users state it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._blocks.mapper import Execution, Stack
from jadmm._blocks.rows import Tiers, deal, split, summed_over
from jadmm._inputs import arguments, modes
from jadmm._inputs.layout import as_point
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._inputs.regularizer import on_vector, operator_or_none
from jadmm._inputs.sparse import ragged_sparse, restore_sparse, stack_sparse
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.consensus_form import ConsensusForm, ConsensusSpace
from jadmm._problems.problem import Problem
from jadmm._problems.row_hessian import RowLoss


class Consensus(Problem):
    """Minimise Σₖ `loss(x, data[k], *args)` + h(x), where x is any pytree.

    Args:
        loss: smooth in x, possibly nonconvex, and returning a real scalar.
        data: a pytree of arrays, dense or BCOO, each with leading axis K.
        regularizer: h, an operator from `jadmm.prox`, or None.
        args: parameters common to all blocks, traced like the data.
    """

    _static = ("loss",)
    _losses: dict[tuple, Function]  # the loss, once it has been read for each shape of data

    @modes.relaxed()
    def __init__(
        self, loss: Function, data: PyTree, regularizer: Any = None, args: tuple = ()
    ) -> None:
        data = arguments.as_arrays(data, "data")
        count = arguments.leading_size(data, "data")
        stack = Stack(arguments.on_device(stack_sparse(data, "data")), count)
        self._setup(arguments.function(loss, "loss"), (stack,), regularizer, args, None)

    @classmethod
    @modes.relaxed()
    def from_rows(
        cls,
        row_loss: Function,
        rows: PyTree,
        *,
        num_blocks: int | None = None,
        groups: Any = None,
        regularizer: Any = None,
        args: tuple = (),
    ) -> "Consensus":
        """Minimise the mean over rows of `row_loss(x, row, *args)`, plus h(x).

        The split into blocks never changes the objective.

        Args:
            row_loss: smooth in x, and returning a real scalar.
            rows: a pytree of arrays, BCOO matrices or data frames, each with one entry per row.
            num_blocks: split the rows, in order, into this many blocks; 8 by default.
            groups: or give each row's block label, an integer or a string. Blocks may have any
                sizes, and come in the sorted order of their labels.
            regularizer: h, an operator from `jadmm.prox`, or None.
            args: parameters common to all rows, traced like the data.
        """
        rows = arguments.as_arrays(rows, "rows")
        plan = split(arguments.leading_size(rows, "rows"), num_blocks, groups)
        problem = object.__new__(cls)
        stacks = deal(ragged_sparse(rows, "rows"), plan)
        problem._setup(
            arguments.function(row_loss, "row_loss"), stacks, regularizer, args, plan.labels
        )
        return problem

    def _setup(
        self, loss: Function, stacks: tuple, regularizer: Any, args: tuple, labels: Any
    ) -> None:
        self.loss, self._stacks, self.args = loss, stacks, arguments.as_args(args)
        self.regularizer = operator_or_none(regularizer)
        self._labels = _Labels(labels)

    @property
    def num_blocks(self) -> int:
        """K."""
        return sum(stack.count for stack in self._stacks)

    def __repr__(self) -> str:
        return (
            f"Consensus of {self.num_blocks} blocks\n"
            f"  loss         {describe(self.loss)}\n"
            f"  regularizer  {self.regularizer}"
        )

    def _point(self, start: PyTree) -> PyTree:
        return as_point(start)

    def _space(self, point: PyTree) -> ConsensusSpace:
        return ConsensusSpace(point)

    @property
    def _by_rows(self) -> bool:
        return isinstance(self._stacks[0].data, Tiers)

    def _examples(self) -> dict[tuple, PyTree]:
        """One of each shape of data that the user's loss is given: sparse rows have several."""
        items = [stack.example() for stack in self._stacks]
        if self._by_rows:
            items = [Stack(part.rows, 0).example() for item in items for part in item.parts]
        return {_shapes(item): item for item in items}

    def _read(self, read: Reader, space: ConsensusSpace) -> "Consensus":
        name = "row_loss" if self._by_rows else "loss"

        def loss(x: PyTree, item: PyTree, *args: PyTree) -> Array:
            item = restore_sparse(item)
            try:
                return self.loss(x, item, *args)
            except (TypeError, ValueError) as error:
                shapes = jax.tree.map(np.shape, (space.example_variables(), item))
                error.add_note(f"in {name}, with a start of shape {shapes[0]} and data {shapes[1]}")
                raise

        return self._replace(
            loss=None,
            _losses={
                shapes: read.loss(
                    loss, name, space.example(), item, args=self.args, source=self.loss
                )
                for shapes, item in self._examples().items()
            },
            regularizer=read.operator(self.regularizer, space),
            args=(),
        )

    def _read_block_prox(self, read: Reader, space: ConsensusSpace, prox: Function) -> Function:
        """The user's `prox(v, rho, data[k], *args)` of one block's loss."""
        if self._by_rows:
            raise ValueError(
                "inner as a function needs Consensus(loss, data): from_rows pads its blocks"
            )

        def inner(v: PyTree, rho: Array, data: PyTree, *args: PyTree) -> PyTree:
            return prox(v, rho, restore_sparse(data), *args)

        examples = space.example(), read.scalar(), self._stacks[0].example()
        return read.function(inner, *examples, args=self.args)

    def _form(self, space: ConsensusSpace, execution: Execution) -> ConsensusForm:
        by_rows = self._by_rows

        def of_item(x: Array, item: PyTree) -> Array:
            return self._losses[_shapes(item)](space.frozen(x), item)

        def of_rows(x: Array, block: Tiers) -> Array:
            return sum(summed_over(part, of_item, x) for part in block.parts) / total

        if by_rows:
            counts = (p.used[: s.count].sum() for s in self._stacks for p in s.data.parts)
            total = jnp.asarray(sum(counts), space.dtype)
        regularizer = on_vector(self.regularizer, space)
        if not by_rows:
            return ConsensusForm(of_item, self._stacks, regularizer, space, execution)
        rows = RowLoss(of_item, total)
        return ConsensusForm(of_rows, self._stacks, regularizer, space, execution, rows)

    def _block_name(self, index: int) -> str:
        labels = self._labels.values
        return f"block {index}" + ("" if labels is None else f" (group {labels[index]})")


def _shapes(item: PyTree) -> tuple:
    return tuple(leaf.shape for leaf in jax.tree.leaves(item))


class _Labels:
    """Group labels, for messages only. They are dropped on entering a trace."""

    def __init__(self, values: Any = None) -> None:
        self.values = values


jax.tree_util.register_pytree_node(_Labels, lambda _: ((), None), lambda *_: _Labels())
