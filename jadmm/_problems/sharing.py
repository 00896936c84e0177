"""The sharing problem, as users state it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._blocks.mapper import Execution, Stack
from jadmm._inputs import arguments, modes
from jadmm._inputs.layout import Layout, as_point, first_row, layout_of, working_dtype
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._inputs.regularizer import Operator, is_rule, operator_or_none
from jadmm._inputs.sparse import restore_sparse, stack_matrices, stack_sparse
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.block_terms import BlockTerms, StatedTerms
from jadmm._problems.block_terms_form import BlockTermsForm
from jadmm._problems.form import Form
from jadmm._problems.piece import Kind, by_columns, image_of
from jadmm._problems.problem import Problem
from jadmm._problems.row_residual import TOL
from jadmm._problems.sharing_form import SharingForm
from jadmm._problems.split_form import Blocks
from jadmm._problems.split_space import Groups, SplitSpace, as_blocks, grouped
from jadmm._problems.stated_term import flat_operator
from jadmm._problems.two_block import Term


class Sharing(Problem[SplitSpace]):
    """Minimise `coupling(Σₖ Aₖxₖ, *args)` + Σₖ `cost(xₖ, data[k], *args)` + Σₖ hₖ(xₖ).

    x is a (K, N) array, or a list of K arrays. Sets among `terms` and `limit` are met to the
    tolerance, and count as zero in the objective. With either, the default `tol` is `Composite`'s.

    Args:
        coupling: smooth, possibly nonconvex, and returning a real scalar; or None.
        A: a (K, M, N) array; a list of (M, Nₖ) matrices; None for identities; or a linear
            function `(xₖ, data[k]) -> Aₖxₖ`. Matrices may be BCOO.
        cost: smooth and possibly nonconvex, or None. Without data it receives None for data[k].
        data: a pytree of arrays, each with leading axis K.
        regularizer: one operator for every block, or a function `data[k] -> operator`.
        args: parameters common to all blocks, traced like the data.
        terms: each block's own, on xₖ: a list of pairs `(C, g)` as in `Composite`, or a function
            `data[k] -> list`. `state.prices` has their prices.
        limit: an operator on the total Σₖ Aₖxₖ, such as a capacity or a peak charge. `state.y` is
            the total's price, with the paper's sign: it is negative where a capacity binds.
    """

    _static = ("coupling", "cost", "_map", "_rule", "_groups")
    coupling: Function | None
    cost: Function | None
    _map: Function | None
    _kinds: tuple[Kind, ...] = ()  # one per group, once read

    @modes.relaxed()
    def __init__(
        self,
        coupling: Function | None,
        *,
        A: PyTree = None,
        cost: Function | None = None,
        data: PyTree = None,
        regularizer: Operator | Function | None = None,
        args: tuple = (),
        terms: Sequence | Function = (),
        limit: Operator | None = None,
    ) -> None:
        self.coupling = None if coupling is None else arguments.function(coupling, "coupling")
        self.args, self.limit = arguments.as_args(args), operator_or_none(limit, "limit")
        self._terms = StatedTerms.or_none(terms)
        if callable(terms) and data is None:
            raise ValueError("terms is a function of data[k], but data is None")
        self.cost = None if cost is None else arguments.function(cost, "cost")
        self._map = A if callable(A) else None
        per_block = is_rule(regularizer)
        self._rule = regularizer if is_rule(regularizer) else None
        self.regularizer = None if per_block else operator_or_none(regularizer)
        if per_block and data is None:
            raise ValueError("regularizer is a function of data[k], but data is None")
        self._groups, self._stacks = _stack_blocks(None if callable(A) else A, data)

    def __repr__(self) -> str:
        count = sum(stack.count for stack in self._stacks) or "any number of"
        return (
            f"Sharing among {count} blocks\n"
            f"  coupling     {describe(self.coupling)}\n"
            f"  cost         {describe(self.cost)}\n"
            f"  regularizer  {describe(self._rule or self.regularizer)}"
            + f"\n  terms        {self._terms}" * (self._terms is not None)
            + f"\n  limit        {self.limit}" * (self.limit is not None)
        )

    def _linear(self, x: PyTree, data: PyTree) -> PyTree:
        assert self._map is not None
        return (
            self._map(x, restore_sparse(data)) if arguments.accepts(self._map, 2) else self._map(x)
        )

    def _cost(self, x: PyTree, data: PyTree, *args: PyTree) -> Array:
        assert self.cost is not None
        if data is None and not arguments.accepts(self.cost, 2 + len(args)):
            return self.cost(x, *args)
        return self.cost(x, restore_sparse(data), *args)

    def _operator(self, data: PyTree, common: Operator | None) -> Operator | None:
        return common if self._rule is None else self._rule(restore_sparse(data))

    def _read(self, read: Reader, space: SplitSpace) -> "Sharing":
        regularised = self._rule is not None or self.regularizer is not None
        kinds = tuple(
            Kind(
                read,
                layout,
                stack.example()[1],
                A=None if self._map is None else self._linear,
                cost=None if self.cost is None else self._cost,
                args=self.args,
                rule=self._operator if regularised else None,
                rule_args=(self.regularizer,),
            )
            for stack, layout in zip(self._stacks_for(space.counts), space.layouts, strict=True)
        )
        if self._terms is not None and space.rows:
            groups = zip(kinds, space.layouts, self._stacks_for(space.counts), strict=True)
            kinds = tuple(
                kind._replace(
                    terms=self._terms.read(read, x.example(), stack.example()[1], len(space.rows))
                )
                for kind, x, stack in groups
            )
        coupling = self.coupling and read.loss(
            self.coupling, "coupling", space.image.example(), args=self.args
        )
        limit = arguments.named("limit", read.operator)(self.limit, space.image)
        dropped = dict.fromkeys(("cost", "_map", "_rule", "regularizer", "_terms"))
        return self._replace(coupling=coupling, limit=limit, _kinds=kinds, args=(), **dropped)

    def _default_tol(self, dtype: np.dtype) -> float:
        plain = self._terms is None and self.limit is None
        return super()._default_tol(dtype) if plain else TOL[dtype]

    def _order(self, space: SplitSpace) -> int:
        return space.pattern.order if space.rows or space.limit else space.size

    def _block_name(self, index: int, count: int) -> str:
        return "the limit" if index == count else super()._block_name(index, count)

    def _count(self, space: SplitSpace) -> int:
        return sum(space.counts)

    def _point(self, start: PyTree) -> PyTree:
        count = sum(stack.count for stack in self._stacks)
        listed = len(self._stacks) > 1 or (
            isinstance(start, list) and all(hasattr(block, "shape") for block in start)
        )
        if listed:
            return as_blocks(start, count or len(start))
        point = as_point(start)
        if arguments.leading_size(point, "start") != count and count:
            shapes = jax.tree.map(np.shape, point)
            raise ValueError(f"start has shape {shapes}, but the problem has {count} blocks")
        return point

    def _space(self, point: PyTree, read: Reader | None = None) -> SplitSpace:
        dtype = working_dtype(point)
        if isinstance(point, list):
            groups = self._groups or (tuple(range(len(point))),)
            firsts, counts = [point[members[0]] for members in groups], tuple(map(len, groups))
        else:
            groups, counts = None, (arguments.leading_size(point, "start"),)
            firsts = [first_row(point)]
        layouts = [Layout(first, dtype) for first in firsts]
        unread = None if self._map is None else self._linear
        maps = [kind.A for kind in self._kinds] or [unread] * len(counts)
        examples = [stack.example() for stack in self._stacks_for(counts)]
        images = [image_of(*each, read) for each in zip(maps, layouts, examples, strict=True)]
        if len({str(jax.tree.map(np.shape, image)) for image in images}) > 1:
            raise ValueError(f"every Aₖxₖ must have one shape; start gives {images}")
        space = SplitSpace(layouts, counts, groups, layout_of(images[0], dtype))
        terms: list[BlockTerms | StatedTerms | None] = [kind.terms for kind in self._kinds]
        terms = terms or [self._terms] * len(counts)
        rows = [
            [] if own is None else own.layouts(layout.example(), data, dtype)
            for own, layout, (_, data) in zip(terms, layouts, examples, strict=True)
        ]
        if len({tuple(image.size > 0 for image in group) for group in rows}) > 1:
            raise ValueError("terms must give every block as many terms, and rows to the same ones")
        return space.with_rows(rows, self.limit is not None)

    def _stacks_for(self, counts: tuple[int, ...]) -> tuple[Stack, ...]:
        return self._stacks or (Stack((None, None), counts[0]),)

    def _form(self, space: SplitSpace, execution: Execution) -> Form:
        def coupling(total: Array) -> Array:
            assert self.coupling is not None
            return self.coupling(space.image.frozen(total))

        stacks = self._stacks_for(space.counts)
        form = SharingForm(
            self.coupling and coupling, Blocks(self._kinds, stacks, space, execution)
        )
        if space.limit is None:
            return BlockTermsForm(form) if space.rows else form
        g = flat_operator(self.limit, space.limit, "limit")
        return BlockTermsForm(form, Term(form.image, g, space.limit.size))


def _stack_blocks(A: PyTree, data: PyTree) -> tuple[Groups | None, tuple[Stack, ...]]:
    """Each stack's data is (A, data). With neither, only the start will tell K."""
    data = arguments.as_arrays(data, "data")
    count = None if data is None else arguments.leading_size(data, "data")
    data = arguments.on_device(stack_sparse(data, "data"))
    if A is None:
        return None, () if count is None else (Stack((None, data), count),)
    A = arguments.as_arrays(A, "A")
    listed = isinstance(A, list | tuple)
    shapes = [np.shape(matrix) for matrix in A] if listed else [np.shape(A)[1:]]
    if not shapes or any(len(shape) != 2 or shape[0] != shapes[0][0] for shape in shapes):
        raise ValueError(
            "A must be (K, M, N), or a list of (M, Nₖ) matrices with one M; got "
            + (f"shapes {shapes}" if listed else f"shape {np.shape(A)}")
        )
    blocks = len(A) if listed else A.shape[0]
    if count not in (None, blocks):
        raise ValueError(f"A has {blocks} blocks, but data has {count}")
    if not listed:
        return None, (Stack((arguments.on_device(by_columns(stack_sparse(A, "A"))), data), blocks),)
    groups = grouped([(shape, arguments.is_sparse(m)) for shape, m in zip(shapes, A, strict=True)])
    stacks = []
    for members in groups:
        stack = Stack(None, len(members), None if len(groups) == 1 else jnp.int32(members))
        matrices = by_columns(stack_matrices([A[k] for k in members]))
        stacks.append(stack._replace(data=(matrices, stack.share(data))))
    return groups, tuple(stacks)
