"""One block of x: its linear map, its smooth cost and its regulariser."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.arguments import Matrix, real_scalar, shape_of
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, Node, PyTree
from jadmm._inputs.regularizer import Operator, on_vector
from jadmm._inputs.sparse import restore_sparse
from jadmm._inputs.tracing.reader import Reader, shapes_of
from jadmm._linalg.hessian import dense
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.vectors import epsilon
from jadmm._problems.block_terms import BlockTerms
from jadmm._problems.stated_term import product
from jadmm._problems.two_block import Term

_WIDEST_RANK_CHECK = 256
NORM_MARGIN = 1.02  # Lanczos approaches the largest eigenvalue from below


class Columns(NamedTuple):
    """A dense matrix held transposed, so that a stack of them lies in memory as [A₁ … A_K]ᵀ."""

    columns: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.dtype

    def astype(self, dtype: np.dtype) -> "Columns":
        return Columns(self.columns.astype(dtype))

    def __matmul__(self, x: Array) -> Array:
        return jnp.tensordot(self.columns, x, (0, 0))


def by_columns(matrices: PyTree) -> PyTree:
    """A stack of matrices as `Columns`, if it is dense."""
    dense = isinstance(matrices, jax.Array | np.ndarray)
    return Columns(matrices.swapaxes(1, 2)) if dense else matrices


class Terms(NamedTuple):
    """A block in the user's variables. `A` is a matrix, a number, a function, or None."""

    A: Matrix | Function | None
    cost: Function | None
    regularizer: Operator | None
    may_vanish: bool = False  # A is a function that may multiply by zero
    rows: Function | None = None  # gives its terms (C, g), for a way to unpack x and a dtype

    def image(self, x: PyTree) -> PyTree:
        if self.A is None:
            return x
        if callable(self.A):
            return self.A(x)
        if (factor := self.A).shape == ():
            return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, x)
        if shape_of(x)[:1] != self.A.shape[1:] or x.ndim > 2:
            raise ValueError(
                f"A has blocks of shape {self.A.shape}, but start has a block of shape "
                f"{jax.tree.map(jnp.shape, x)}"
            )
        return product(self.A, x)


def image_of(A: Function | None, layout: Layout, block: PyTree, read: Reader | None) -> PyTree:
    """The shapes and dtypes of Aₖxₖ: of `A(x, data)`, or else of the block's (matrix, data)."""
    (matrix, data), x = block, layout.example()
    if A is not None:
        return shapes_of(A, read, x, data)
    return x if matrix is None else jax.eval_shape(_product, matrix, x)


def _product(matrix: PyTree, x: PyTree) -> Array:
    return Terms(restore_sparse(matrix), None, None).image(x)


class Kind(Node):
    """The functions of a group of blocks, read. Calling it on (matrix, data) gives `Terms`.

    It is built from the user's `A(x, data)`, `cost(x, data, *args)` and `rule(data, *rule_args)`,
    which returns the regulariser. Each may be None.
    """

    _static = ("may_vanish",)
    A: Function | None
    cost: Function | None
    rule: Function | None
    terms: BlockTerms | None = None

    def __init__(
        self,
        read: Reader,
        layout: Layout,
        data: PyTree,
        *,
        A: Function | None,
        cost: Function | None,
        args: tuple,
        rule: Function | None,
        rule_args: tuple,
    ) -> None:
        x = layout.example()
        self.A = A and read.map(A, x, data)
        self.may_vanish = self.A is not None and self.A.has_a_zero
        self.cost = cost and read.loss(cost, "cost", x, data, args=args)
        self.rule = rule and read.rule(rule, layout, data, rule_args)

    def __call__(self, block: PyTree) -> Terms:
        (matrix, data), A, cost = block, self.A, self.cost
        return Terms(
            restore_sparse(matrix) if A is None else lambda x: A(x, data),
            cost and (lambda x: cost(x, data)),
            self.rule and self.rule(data),
            self.may_vanish,
            functools.partial(self.terms.of, data) if self.terms else None,
        )


class Spectrum(NamedTuple):
    """The extreme eigenvalues of AᵀA. `lowest` is 0 if A lacks full rank or is too wide to tell."""

    lowest: Array
    highest: Array


class Piece:
    """A block in flat variables."""

    def __init__(self, terms: Terms, layout: Layout, image: Layout) -> None:
        self.terms, self.layout, self.image = terms, layout, image
        self.regularizer = on_vector(terms.regularizer, layout)
        self.rows: dict[int, Term] = terms.rows(layout.frozen, layout.dtype) if terms.rows else {}

    def apply(self, x: Array) -> Array:
        return self.image.pack(self.terms.image(self.layout.frozen(x)))

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.apply, jnp.zeros(self.layout.size, y.dtype))[1](y)[0]

    def cost(self, x: Array) -> Array:
        if self.terms.cost is None:
            return jnp.zeros((), x.dtype)
        return real_scalar(self.terms.cost(self.layout.frozen(x)), "cost", x.dtype)

    def spectrum(self, like: Array) -> Spectrum:
        if self.terms.A is None:
            return Spectrum(jnp.ones((), like.dtype), jnp.ones((), like.dtype))

        def gram(v: Array) -> Array:
            return self.adjoint(self.apply(v))

        rows = self.image.size
        if like.size > min(_WIDEST_RANK_CHECK, rows):
            highest = NORM_MARGIN * extreme_eigenvalues(gram, like)[1]
            return Spectrum(0 * highest, highest)
        values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(dense(gram, like, rows)))
        full_rank = values[0] > like.size * epsilon(like) * values[-1]
        return Spectrum(jnp.where(full_rank, values[0], 0), values[-1])
