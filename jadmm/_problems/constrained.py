"""The linearly constrained problem, as users state it."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jadmm._blocks.mapper import Execution, Stack
from jadmm._inputs import arguments, modes
from jadmm._inputs.arguments import shape_of
from jadmm._inputs.layout import Layout, stand_in, working_dtype
from jadmm._inputs.node import (
    Function,
    Node,
    PyTree,
    Static,
    describe,
    freeze,
    identity,
    is_builtin,
)
from jadmm._inputs.regularizer import Operator, operator_or_none
from jadmm._inputs.sparse import restore_sparse, stack_matrices, unstacked_sparse
from jadmm._inputs.tracing.program import numbers
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems import like_blocks
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.piece import Kind, by_columns, image_of
from jadmm._problems.problem import Problem
from jadmm._problems.sparse_rows import band_of
from jadmm._problems.split_form import Blocks
from jadmm._problems.split_space import SplitSpace, as_blocks, grouped, stacked


class Block(Node):
    """One block of a `Constrained` problem.

    Args:
        A: an (M, N) matrix, dense, BCOO or SciPy; a linear function of x; a number, for that
            multiple of the identity; or None for the identity.
        cost: a smooth function `cost(x, *args)`, possibly nonconvex, or None.
        regularizer: an operator from `jadmm.prox`, or None.
        args: further arguments of `cost` and `x_step`, traced like data.
        x_step: your own solver for this block's ADMM step, such as an FFT. `x_step(target, rho,
            *args)` returns the minimiser of cost(x) + h(x) + (rho/2)·‖Ax − target‖². The default
            solver calls it. There must be one other block, without a cost, whose A is None or a
            number.
    """

    _static = ("cost", "x_step")

    @modes.relaxed()
    def __init__(
        self,
        A: PyTree,
        cost: Function | None = None,
        regularizer: Operator | None = None,
        args: tuple = (),
        x_step: Function | None = None,
    ) -> None:
        self.A: PyTree = A if A is None or callable(A) else arguments.as_arrays(A, "A")
        if not (A is None or callable(A) or np.ndim(self.A) == 2):
            if np.ndim(self.A):
                raise ValueError(
                    f"A must be a matrix, a number or a function, got shape {np.shape(self.A)}"
                )
            arguments.checked(self.A, "A", lambda c: np.isfinite(c) & (c != 0), "finite and not 0")
        self._band = band_of([A])
        self.cost = None if cost is None else arguments.function(cost, "cost")
        self.x_step = None if x_step is None else arguments.function(x_step, "x_step")
        self.regularizer, self.args = operator_or_none(regularizer), arguments.as_args(args)

    @property
    def _has_matrix(self) -> bool:
        return len(shape_of(self.A)) == 2


class Constrained(Problem[SplitSpace]):
    """Minimise Σₖ (costₖ + hₖ)(xₖ) + `coupling(xs)` subject to Σₖ Aₖxₖ = q. x is a list.

    Blocks with the same code and shapes are vmapped together; each other kind of block
    adds to the compilation. `objective` does not test the linear constraints.

    Args:
        blocks: a list of `Block`.
        q: the right-hand side, of length M; or a number, for all rows.
        coupling: a smooth function of the list of all xₖ, or None.
        args: further arguments of the coupling, traced like data.
    """

    _static = ("coupling", "_groups", "_stacked_groups")
    coupling: Function | None
    _x_steps: list  # one per group, once read
    _kinds: tuple  # one per group: a `_Common`, or a `Kind` once read

    @modes.relaxed()
    def __init__(
        self,
        blocks: Sequence[Block],
        q: npt.ArrayLike,
        coupling: Function | None = None,
        args: tuple = (),
    ) -> None:
        listed = isinstance(blocks, list | tuple) and len(blocks) > 0
        if not (listed and all(isinstance(block, Block) for block in blocks)):
            raise TypeError(f"blocks must be a non-empty list of Block, got {describe(blocks)}")
        q, self.args = jnp.array(arguments.as_parameter(q, "q")), arguments.as_args(args)
        self.coupling = None if coupling is None else arguments.function(coupling, "coupling")
        for k, block in enumerate(blocks):
            if block._has_matrix and q.ndim and block.A.shape[:1] != q.shape[:1]:
                raise ValueError(
                    f"blocks[{k}].A has shape {block.A.shape}, but q has shape {q.shape}"
                )
        if q.size == 0 or all(b._has_matrix and b.A.shape[0] == 0 for b in blocks):
            blocks, q = [b._replace(A=_no_row) for b in blocks], jnp.zeros(1)
        self.q, matrices = q, [block for block in blocks if block._has_matrix]
        self._band = matrices[0]._band if len(matrices) == 1 else None
        self._groups = grouped(
            [_kind(block) if block._has_matrix else k for k, block in enumerate(blocks)]
        )
        # States and checkpoints are laid out by `_groups`. Reading may show more to be alike.
        self._stacked_groups = self._groups
        groups = [[blocks[k] for k in members] for members in self._groups]
        self._kinds = tuple(map(_Common, groups))
        self._stacks = tuple(
            _stack(group, kind, members if len(groups) > 1 else None)
            for group, kind, members in zip(groups, self._kinds, self._groups, strict=True)
        )

    def __repr__(self) -> str:
        return (
            f"Constrained problem of {sum(map(len, self._groups))} blocks\n"
            f"  constraints  {self.q.size}\n"
            f"  coupling     {describe(self.coupling)}"
        )

    def _point(self, start: PyTree) -> PyTree:
        return as_blocks(start, sum(map(len, self._groups)))

    def _space(self, point: PyTree, read: Reader | None = None) -> SplitSpace:
        dtype, complex_image = working_dtype(point), jnp.iscomplexobj(self.q)
        shape = self.q.shape or None  # a number fits any
        groups = zip(self._stacks, self._kinds, self._stacked_groups, strict=True)
        for stack, kind, members in groups:
            shapes = {tuple(map(np.shape, jax.tree.leaves(point[k]))): k for k in members}
            for k in shapes.values():
                image = image_of(kind.A, Layout(point[k], dtype), stack.example(), read)
                shape = np.shape(image) if shape is None else shape
                if np.shape(image) != shape:
                    whose = "q is" if self.q.ndim else "an earlier block's image has shape"
                    raise ValueError(
                        f"A maps start[{k}] to shape {np.shape(image)}, but {whose} {shape}"
                    )
                complex_image |= image.dtype.kind == "c"
        image = Layout(stand_in(shape or (), "complex64" if complex_image else dtype), dtype)
        layouts = [Layout(point[members[0]], dtype) for members in self._groups]
        return SplitSpace(layouts, tuple(map(len, self._groups)), self._groups, image)

    def _read(self, read: Reader, space: SplitSpace) -> "Constrained":
        kinds, stacks, x_steps = [], [], []
        for kind, stack, layout in zip(self._kinds, self._stacks, space.layouts, strict=True):
            kinds.append(kind.read(read, layout, stack.example()[1]))
            x_steps.append(kind.read_x_step(read, space.image))
            # Only the numbers of the regularisers and args go on: their functions have been read.
            stacks.append(stack._replace(data=(stack.data[0], numbers(stack.data[1]))))
        coupling = self.coupling
        if coupling is not None:
            coupling = read.loss(coupling, "coupling", space.example(), args=self.args)
        return self._replace(
            coupling=coupling, _kinds=tuple(kinds), _stacks=tuple(stacks), _x_steps=x_steps, args=()
        )

    def _with_like_blocks_stacked(self, space: SplitSpace) -> "Constrained":
        if len(self._groups) < like_blocks.FEWEST or any(self._x_steps):
            return self
        sets = like_blocks.alike(self._kinds, self._stacks, space.layouts)
        groups = tuple(sum((self._groups[group] for group in members), ()) for members in sets)
        merged = map(functools.partial(like_blocks.merged, self._kinds, self._stacks), sets, groups)
        kinds, stacks = zip(*merged, strict=True)
        return self._replace(
            _kinds=kinds, _stacks=stacks, _stacked_groups=groups, _x_steps=[None] * len(sets)
        )

    def _form(self, space: SplitSpace, execution: Execution) -> ConstrainedForm:
        space = space.regrouped(self._stacked_groups)

        def coupling(x: Array) -> Array:
            assert self.coupling is not None
            return self.coupling(space.frozen(x))

        def flat(x_step: Function | None, layout: Layout) -> Function | None:
            pack = arguments.named("x_step", layout.pack)
            return x_step and (lambda target, rho: pack(x_step(space.image.frozen(target), rho)))

        q = space.image.pack(jnp.broadcast_to(self.q * 1.0, space.image.example().shape))
        joint, x_steps = (
            coupling if self.coupling else None,
            list(map(flat, self._x_steps, space.layouts)),
        )
        return ConstrainedForm(
            q, joint, x_steps, self._band, Blocks(self._kinds, self._stacks, space, execution)
        )


class _Common(Node):
    """What the blocks of a group have in common."""

    _static = ("map", "cost", "x_step")
    x_step: Function | None
    map: Function | None
    cost: Function | None

    def __init__(self, blocks: list[Block]) -> None:
        first = blocks[0]
        self.map, self.cost = first.A if callable(first.A) else None, first.cost
        self.x_step = first.x_step
        self.args = first.args if first.x_step else ()
        # A copy of the user's own operator would not see later changes to what it holds.
        shared = all(block.regularizer is first.regularizer for block in blocks)
        own = shared and not is_builtin(first.regularizer)
        self.operator = freeze(first.regularizer) if own else None

    @property
    def A(self) -> Function | None:
        return None if self.map is None else self._linear

    def _linear(self, x: PyTree, _: PyTree) -> PyTree:
        assert self.map is not None
        return self.map(x)

    def read(self, read: Reader, layout: Layout, data: tuple) -> Kind:
        """`data` is an example of one block's (regulariser, args)."""
        cost = self.cost
        regularised = data[0] is not None or self.operator is not None
        return Kind(
            read,
            layout,
            data,
            A=self.A,
            cost=None if cost is None else lambda x, data: cost(x, *restore_sparse(data[1])),
            args=(),
            rule=(lambda data, common: common if data[0] is None else data[0])
            if regularised
            else None,
            rule_args=(self.operator,),
        )

    def read_x_step(self, read: Reader, image: Layout) -> Function | None:
        return self.x_step and read.function(
            self.x_step, image.example(), read.scalar(), args=self.args
        )


def _no_row(x: PyTree) -> Array:
    """With q = 0 it stands in for constraints that have no rows."""
    return 0 * jnp.ravel(jax.tree.leaves(x)[0])[:1].real


def _kind(block: Block) -> tuple:
    leaves, treedef = jax.tree.flatten(freeze((block.regularizer, block.args)))
    matrix = block.A.shape, arguments.is_sparse(block.A)
    return (
        matrix,
        identity(block.cost),
        identity(block.x_step),
        Static(treedef),
        *map(np.shape, leaves),
    )


def _stack(blocks: list[Block], common: _Common, members: tuple[int, ...] | None) -> Stack:
    """Its data is (A, (regulariser, args)). A and the regulariser are None if absent or common."""
    matrices = None
    if blocks[0]._has_matrix:
        matrices = by_columns(stack_matrices([block.A for block in blocks]))
    elif not (blocks[0].A is None or callable(blocks[0].A)):
        matrices = jnp.asarray(blocks[0].A)[None]
    own = [
        freeze(
            (block.regularizer if common.operator is None else None, unstacked_sparse(block.args))
        )
        for block in blocks
    ]
    where = None if members is None else jnp.int32(members)
    return Stack((matrices, stacked(own)), len(blocks), where)
