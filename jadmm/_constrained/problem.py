"""The linearly constrained problem, as users state it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._constrained.accelerated import AcceleratedConstrained
from jadmm._constrained.form import ConstrainedForm
from jadmm._constrained.paper import PaperConstrained
from jadmm._core.method import Method
from jadmm._core.problem import Problem
from jadmm._core.settings import Accelerated, Solver
from jadmm._numerics import inputs
from jadmm._numerics.blocks import Execution, Stack
from jadmm._numerics.layout import Layout, working_dtype
from jadmm._numerics.node import Function, Node, PyTree, Static, describe, freeze, thaw
from jadmm._numerics.penalty import operator_or_none
from jadmm._numerics.sparse import restore_sparse, stack_matrices
from jadmm._sharing.piece import Terms, by_columns
from jadmm._sharing.space import SplitSpace, as_blocks, grouped, stacked


class Block(Node):
    """One block of a `Constrained` problem.

    Args:
        A: an (M, N) matrix, dense or BCOO; a linear function of x; or None for the identity.
        cost: a smooth function of x, possibly nonconvex, or None.
        regularizer: an operator from `jadmm.prox`, or None.
    """

    _static = ("cost",)

    def __init__(self, A: Any, cost: Function | None = None, regularizer: Any = None) -> None:
        self.A = A if callable(A) else inputs.as_arrays(A, "A")
        if not (A is None or callable(A) or np.ndim(self.A) == 2):
            raise ValueError(f"A must be a matrix or a function, got shape {np.shape(self.A)}")
        self.cost = None if cost is None else inputs.function(cost, "cost")
        self.regularizer = operator_or_none(regularizer)

    @property
    def _has_matrix(self) -> bool:
        return hasattr(self.A, "shape")


class Constrained(Problem):
    """Minimise Σₖ (costₖ + hₖ)(xₖ) + `coupling(xs)` subject to Σₖ Aₖxₖ = q. x is a list.

    Blocks with the same functions and shapes are vmapped together; each other kind of block
    adds to the compilation. `objective` does not test the linear constraints.

    Args:
        blocks: a list of `Block`.
        q: the right-hand side, of length M.
        coupling: a smooth function of the list of all xₖ, or None.
        args: further arguments of the coupling, traced like data.
    """

    _static = ("coupling", "_groups")
    coupling: Any

    def __init__(
        self, blocks: Sequence[Block], q: Any, coupling: Function | None = None, args: tuple = ()
    ) -> None:
        listed = isinstance(blocks, list | tuple) and len(blocks) > 0
        if not (listed and all(isinstance(block, Block) for block in blocks)):
            raise TypeError(f"blocks must be a non-empty list of Block, got {describe(blocks)}")
        self.q, self.args = jnp.array(inputs.as_parameter(q, "q")), inputs.as_args(args)
        self.coupling = None if coupling is None else inputs.function(coupling, "coupling")
        for k, block in enumerate(blocks):
            if block._has_matrix and block.A.shape[:1] != self.q.shape[:1]:
                raise ValueError(
                    f"blocks[{k}].A has shape {block.A.shape}, but q has shape {self.q.shape}"
                )
        self._groups = grouped(
            [_kind(block) if block._has_matrix else k for k, block in enumerate(blocks)]
        )
        self._stacks = tuple(
            _stack([blocks[k] for k in members], members if len(self._groups) > 1 else None)
            for members in self._groups
        )

    def __repr__(self) -> str:
        return (
            f"Constrained problem of {sum(map(len, self._groups))} blocks\n"
            f"  constraints  {self.q.size}\n"
            f"  coupling     {describe(self.coupling)}"
        )

    def _point(self, start: PyTree) -> PyTree:
        return as_blocks(start, sum(map(len, self._groups)))

    def _space(self, point: PyTree) -> SplitSpace:
        dtype, complex_image = working_dtype(point), jnp.iscomplexobj(self.q)
        for stack, members in zip(self._stacks, self._groups, strict=True):
            shapes = {str(jax.tree.map(np.shape, point[k])): k for k in members}
            for k in shapes.values():
                image = jax.eval_shape(
                    lambda data, x=point[k]: _terms(data).image(thaw(x)), stack.example()
                )
                if np.shape(image) != self.q.shape:
                    raise ValueError(
                        f"A maps start[{k}] to shape {np.shape(image)}, but q is {self.q.shape}"
                    )
                complex_image |= image.dtype.kind == "c"
        image = Layout(jnp.zeros(self.q.shape, "complex64" if complex_image else dtype), dtype)
        layouts = [Layout(point[members[0]], dtype) for members in self._groups]
        return SplitSpace(layouts, tuple(map(len, self._groups)), self._groups, image)

    def _form(self, space: SplitSpace, execution: Execution) -> ConstrainedForm:
        def coupling(x: Array) -> Array:
            return inputs.real_scalar(
                self.coupling(thaw(space.frozen(x)), *self.args), "coupling", x.dtype
            )

        q = space.image.pack(self.q * 1.0)
        joint = coupling if self.coupling else None
        return ConstrainedForm(q, joint, _terms, self._stacks, space, execution)

    def _method(self, form: ConstrainedForm, solver: Solver) -> Method:
        if isinstance(solver, Accelerated):
            return AcceleratedConstrained(form, solver)
        return PaperConstrained(form, solver)


def _kind(block: Block) -> Any:
    leaves, treedef = jax.tree.flatten(freeze(block.regularizer))
    return block.A.shape, inputs.is_sparse(block.A), block.cost, treedef, *map(np.shape, leaves)


def _stack(blocks: list[Block], members: tuple[int, ...] | None) -> Stack:
    first = blocks[0]
    matrices = [block.A for block in blocks]
    maps = by_columns(stack_matrices(matrices)) if first._has_matrix else Static(first.A)
    regularizers = stacked([freeze(block.regularizer) for block in blocks])
    where = None if members is None else jnp.int32(members)
    return Stack((maps, Static(first.cost), regularizers), len(blocks), where)


def _terms(data: PyTree) -> Terms:
    return Terms(*restore_sparse(thaw(data)))
