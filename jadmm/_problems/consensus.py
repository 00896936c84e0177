"""The consensus problem, as users state it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.sharding import Mesh

from jadmm._blocks.mapper import Execution, Stack
from jadmm._blocks.rows import Pieces, Tiers, deal, split, summed_over
from jadmm._inputs import arguments, modes
from jadmm._inputs.indices import Indices, Resolved
from jadmm._inputs.layout import Layout, as_point, first_row, working_dtype
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._inputs.regularizer import (
    NO_REGULARIZER,
    Operator,
    is_rule,
    on_vector,
    operator_or_none,
    with_groups,
)
from jadmm._inputs.sparse import ragged_sparse, restore_sparse, stack_sparse
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.block_terms import BlockTerms, StatedTerms
from jadmm._problems.block_terms_form import BlockTermsForm
from jadmm._problems.consensus_form import ConsensusForm, ConsensusSpace
from jadmm._problems.form import Form
from jadmm._problems.local_form import LocalBlock, LocalForm
from jadmm._problems.local_space import LocalSpace
from jadmm._problems.network_form import NetworkForm
from jadmm._problems.network_space import NetworkSpace
from jadmm._problems.problem import Problem
from jadmm._problems.row_hessian import RowLoss
from jadmm._problems.row_residual import TOL
from jadmm._problems.stated_term import flat_operator
from jadmm._results.state import Space


class Consensus(Problem[ConsensusSpace | LocalSpace]):
    """Minimise Σₖ `loss(x, data[k], *args)` + h(x), where x is any pytree.

    Args:
        loss: smooth in x, possibly nonconvex, and returning a real scalar.
        data: a pytree of arrays, dense or BCOO, each with leading axis K.
        regularizer: h, an operator from `jadmm.prox`, or None.
        args: parameters common to all blocks, traced like the data.
        local: gives each block variables uₖ of its own, and adds Σₖ hₖ(uₖ). It is hₖ: an operator,
            a function `data[k] -> operator`, or True for none. The start and `solution.x` are then
            a pair `(x, u)`, where u has leading axis K, and the loss gets the pair `(x, uₖ)`.
        terms: each block's own, on what its loss gets: a list of pairs `(C, g)` as in `Composite`,
            or a function `data[k] -> list`. The default `tol` is then `Composite`'s, and
            `state.prices` has their prices.
        indices: which entries of x each block sees. It has the structure of x, and in place of a
            leaf it holds integers with leading axis K, or None for a leaf that all see whole. The
            loss and the terms of block k get `leaf[indices[k]]`. It cannot be traced.
    """

    _static = ("loss", "_has_local", "_rule", "_indices", "_is_mean")
    _indices: Indices | None = None  # until they have been read
    _resolved: Resolved | None = None  # and from then on
    _is_mean = False  # of the blocks, which are rows
    _pieces: Pieces | None  # if the stack holds those, and not the blocks
    _rule: Function | None  # of a block's data, for hₖ
    _terms: StatedTerms | BlockTerms | None  # the second, once they have been read
    _losses: dict[tuple, Function]  # the loss, once it has been read for each shape of data

    @modes.relaxed()
    def __init__(
        self,
        loss: Function,
        data: PyTree,
        regularizer: Operator | None = None,
        args: tuple = (),
        *,
        local: Operator | Function | bool | None = None,
        terms: Sequence | Function = (),
        indices: PyTree = None,
    ) -> None:
        data = arguments.as_arrays(data, "data")
        count = arguments.leading_size(data, "data")
        stack = Stack(arguments.on_device(stack_sparse(data, "data")), count)
        self._setup(arguments.function(loss, "loss"), (stack, None), regularizer, args, None)
        self._setup_blocks(local, terms)
        self._indices = None if indices is None else Indices(indices, count)

    @classmethod
    @modes.relaxed()
    def from_rows(
        cls,
        row_loss: Function,
        rows: PyTree,
        *,
        num_blocks: int | None = None,
        groups: npt.ArrayLike | None = None,
        regularizer: Operator | None = None,
        args: tuple = (),
        local: Operator | Function | bool | None = None,
        indices: PyTree = None,
    ) -> "Consensus":
        """Minimise the mean over rows of `row_loss(x, row, *args)`, plus h(x).

        The split into blocks never changes the objective.

        Args:
            row_loss: smooth in x, and returning a real scalar.
            rows: a pytree of arrays, BCOO matrices or data frames, each with one entry per row.
            num_blocks: split the rows, in order, into this many blocks; 8 by default.
            groups: or give each row's block label, an integer or a string. Blocks may have any
                sizes. They come in the order of `labels`.
            regularizer: h, an operator from `jadmm.prox`, or None.
            args: parameters common to all rows, traced like the data.
            local: an operator hₖ, or True for none, as in `Consensus`. Each row then gets the pair
                `(x, uₖ)` of its block. Σₖ hₖ(uₖ) is added to the mean as it is.
            indices: which entries of x each row sees, as in `Consensus`. Each row is then a block.
        """
        rows = arguments.as_arrays(rows, "rows")
        if indices is not None:
            if not (num_blocks is None and groups is None):
                raise ValueError(
                    "with indices each row is a block: leave out num_blocks and groups"
                )
            arguments.leading_size(rows, "rows")
            row_loss = arguments.function(row_loss, "row_loss")
            blocks = cls(row_loss, rows, regularizer, args, local=local, indices=indices)
            return blocks._replace(_is_mean=True)
        plan = split(arguments.leading_size(rows, "rows"), num_blocks, groups)
        problem = object.__new__(cls)
        dealt = deal(ragged_sparse(rows, "rows"), plan)
        problem._setup(
            arguments.function(row_loss, "row_loss"), dealt, regularizer, args, plan.labels
        )
        problem._setup_blocks(local, ())
        if problem._rule is not None:
            raise TypeError("local must be an operator or True here, since rows have no data[k]")
        return problem

    def _setup(
        self,
        loss: Function,
        dealt: tuple[Stack, Pieces | None],
        regularizer: Operator | None,
        args: tuple,
        labels: np.ndarray | None,
    ) -> None:
        self.loss, self.args = loss, arguments.as_args(args)
        self._stacks, self._pieces = dealt[:1], dealt[1]
        self.regularizer = operator_or_none(regularizer)
        self._labels = _Labels(labels)

    def _setup_blocks(
        self, local: Operator | Function | bool | None, terms: Sequence | Function
    ) -> None:
        self._has_local, self._terms = (
            local is not None and local is not False,
            StatedTerms.or_none(terms),
        )
        self._rule = local if is_rule(local) else None
        plain = self._rule is not None or isinstance(local, bool)
        self._local = None if plain else operator_or_none(local, "local")

    @property
    def num_blocks(self) -> int:
        """K."""
        return (self._pieces or self._stacks[0]).count

    def _count(self, space: ConsensusSpace | LocalSpace) -> int:
        return self.num_blocks

    @property
    def labels(self) -> np.ndarray | None:
        """Each block's label, if `from_rows` was given `groups`; u is in this order.

        They are those that occur, sorted; a pandas categorical keeps the order of its categories.
        """
        return None if self._labels.values is None else self._labels.values.copy()

    def __repr__(self) -> str:
        return (
            f"Consensus of {self.num_blocks} blocks\n"
            f"  loss         {describe(self.loss)}\n"
            f"  regularizer  {self.regularizer}"
            + f"\n  local        {describe(self._rule or self._local or True)}" * self._has_local
            + f"\n  terms        {self._terms}" * (self._terms is not None)
            + f"\n  indices      {self._indices}" * (self._indices is not None)
        )

    def _point(self, start: PyTree) -> PyTree:
        if not self._has_local:
            return as_point(start)
        if not (isinstance(start, tuple | list) and len(start) == 2):
            raise ValueError(f"with local, start must be a pair (x, u); got {describe(start)}")
        x, u = as_point(start[0], "start[0]"), as_point(start[1], "start[1]")
        if arguments.leading_size(u, "start[1]") != self.num_blocks:
            raise ValueError(
                f"start[1] has shape {jax.tree.map(np.shape, u)}, but local needs a leading axis "
                f"of {self.num_blocks}, the number of blocks"
            )
        return x, u

    def _space(self, point: PyTree, read: Reader | None = None) -> ConsensusSpace | LocalSpace:
        is_network = bool(self._indices or self._resolved)
        if not (self._has_local or is_network) and self._terms is None:
            return ConsensusSpace(point)
        dtype = working_dtype(point)
        own = Layout(first_row(point[1]), dtype) if self._has_local else None
        space = LocalSpace(Layout(point[0] if own else point, dtype), own, self.num_blocks)
        if is_network:
            space = NetworkSpace(space.common, own, self.num_blocks, self._network(space))
        if self._terms is not None:
            space = space.with_rows(
                self._terms.layouts(space.example(), self._stacks[0].example(), dtype)
            )
        return space if own or space.rows or is_network else ConsensusSpace(point)

    def _resumed(self, space: ConsensusSpace | LocalSpace) -> ConsensusSpace | LocalSpace:
        if not isinstance(space, NetworkSpace) and self._indices is None:
            return space
        if isinstance(space, NetworkSpace) and self._indices is not None:
            new = NetworkSpace(space.common, space.own, self.num_blocks, self._network(space))
            if (new.whole.slots, new.part.slots, new.count) == (
                space.whole.slots,
                space.part.slots,
                space.count,
            ):
                return space._replace(places=new.places)
        raise ValueError("state is of a problem whose indices have other shapes: start from its x")

    def _network(self, space: LocalSpace) -> Resolved:
        if self._indices is not None:
            return self._indices.resolved(space.common, space.width)
        assert self._resolved is not None
        return self._resolved

    def _default_tol(self, dtype: np.dtype) -> float:
        return super()._default_tol(dtype) if self._terms is None else TOL[dtype]

    def _order(self, space: ConsensusSpace | LocalSpace) -> int:
        if isinstance(space, NetworkSpace):
            network = self._network(space).network
            return space.size if network.stages is None else network.order
        return space.pattern.order if isinstance(space, LocalSpace) and space.own else space.size

    @property
    def _by_rows(self) -> bool:
        return isinstance(self._stacks[0].data, Tiers)

    def _examples(self) -> dict[tuple, PyTree]:
        """One of each shape of data that the user's loss is given: sparse rows have several."""
        items = [self._stacks[0].example()]
        if self._by_rows:
            items = [Stack(part.rows, 0).example() for part in items[0].parts]
        return {_shapes(item): item for item in items}

    def _read(self, read: Reader, space: ConsensusSpace | LocalSpace) -> "Consensus":
        name = "row_loss" if self._by_rows or self._is_mean else "loss"

        common = space.common if isinstance(space, LocalSpace) else space
        blocks = (
            self._read_blocks(read, space) if isinstance(space, LocalSpace) else {"_terms": None}
        )

        def loss(x: PyTree, item: PyTree, *args: PyTree) -> Array:
            item = restore_sparse(item)
            try:
                return self.loss(x, item, *args)
            except (TypeError, ValueError) as error:
                shapes = jax.tree.map(np.shape, (x, item))
                error.add_note(f"in {name}, with a start of shape {shapes[0]} and data {shapes[1]}")
                raise

        return self._replace(
            loss=None,
            _losses={
                shapes: read.loss(loss, name, space.example(), item, args=self.args)
                for shapes, item in self._examples().items()
            },
            regularizer=read.operator(self.regularizer, common),
            args=(),
            _indices=None,
            _resolved=self._network(space) if isinstance(space, NetworkSpace) else None,
            **blocks,
        )

    def _read_blocks(self, read: Reader, space: LocalSpace) -> dict[str, object]:
        data, rule = self._stacks[0].example(), self._rule
        terms = None
        if isinstance(self._terms, StatedTerms) and space.rows:
            terms = self._terms.read(read, space.example(), data, len(space.rows))
        if space.own is None:
            return {"_terms": terms}
        if rule is None:
            operator = arguments.named("local", read.operator)(self._local, space.own)
            return {"_terms": terms, "_local": operator}
        named = arguments.named("local", read.rule)
        return {"_terms": terms, "_rule": named(lambda d: rule(restore_sparse(d)), space.own, data)}

    def _read_block_prox(self, read: Reader, space: Space, prox: Function) -> Function:
        """The user's `prox(v, rho, data[k], *args)` of one block's loss."""
        if not isinstance(space, ConsensusSpace):
            raise ValueError("inner as a function is for blocks without local, terms and indices")
        if self._by_rows:
            raise ValueError(
                "inner as a function needs Consensus(loss, data): from_rows pads its blocks"
            )

        def inner(v: PyTree, rho: Array, data: PyTree, *args: PyTree) -> PyTree:
            return prox(v, rho, restore_sparse(data), *args)

        examples = space.example(), read.scalar(), self._stacks[0].example()
        return read.function(inner, *examples, args=self.args)

    def _form(self, space: ConsensusSpace | LocalSpace, execution: Execution) -> Form:
        by_rows, unpack = (
            self._by_rows,
            space.seen if isinstance(space, LocalSpace) else space.frozen,
        )

        def of_item(x: PyTree, item: PyTree) -> Array:
            loss = self._losses[_shapes(item)](unpack(x), item)
            return loss / self.num_blocks if self._is_mean else loss

        def of_rows(x: PyTree, block: Tiers) -> Array:
            return sum(summed_over(part, of_item, x) for part in block.parts) / total

        (stack,) = self._stacks
        if by_rows:
            counts = (part.used[: stack.count].sum() for part in stack.data.parts)
            total = jnp.asarray(sum(counts), space.dtype)
        if isinstance(space, LocalSpace):
            return self._local_form(of_rows if by_rows else of_item, space, execution)
        regularizer = with_groups(self.regularizer, space)
        if not by_rows:
            return ConsensusForm(of_item, stack, regularizer, space, execution)
        rows = RowLoss(of_item, total)
        return ConsensusForm(of_rows, stack, regularizer, space, execution, rows, self._pieces)

    def _local_form(self, loss: Function, space: LocalSpace, execution: Execution) -> Form:
        def block(data: PyTree) -> LocalBlock:
            operator = self._local if self._rule is None else self._rule(data)
            h = NO_REGULARIZER if space.own is None else flat_operator(operator, space.own, "local")
            rows = (
                self._terms.of(data, space.seen, space.dtype)
                if isinstance(self._terms, BlockTerms)
                else {}
            )
            return LocalBlock(lambda pair: loss(pair, data), h, rows)

        h = on_vector(self.regularizer, space.common)
        form: LocalForm
        if isinstance(space, NetworkSpace):
            network = self._network(space).network
            form = NetworkForm(block, self._stacks[0], h, space, execution, network)
        else:
            form = LocalForm(block, self._stacks[0], h, space, execution, self._pieces)
        return BlockTermsForm(form, h=self.regularizer) if space.rows else form

    def _placed(self, mesh: Mesh) -> "Consensus":
        placed = super()._placed(mesh)
        return placed._replace(_pieces=self._pieces and self._pieces.placed(mesh))

    def _block_name(self, index: int, count: int) -> str:
        labels = self._labels.values
        return f"block {index}" + ("" if labels is None else f" (group {labels[index]})")


def _shapes(item: PyTree) -> tuple:
    return tuple(leaf.shape for leaf in jax.tree.leaves(item))


class _Labels:
    """Group labels. They are dropped on entering a trace."""

    def __init__(self, values: np.ndarray | None = None) -> None:
        self.values = values


jax.tree_util.register_pytree_node(_Labels, lambda _: ((), None), lambda *_: _Labels())
