"""The composite problem, as users state it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jadmm._blocks.mapper import AXIS, Execution, Stack
from jadmm._inputs import arguments, modes
from jadmm._inputs.layout import Layout, as_point, stand_in
from jadmm._inputs.node import Function, Node, PyTree, describe
from jadmm._inputs.regularizer import on_vector, operator_or_none, require_operator
from jadmm._inputs.tracing.inspection import require_linear
from jadmm._inputs.tracing.program import trace
from jadmm._inputs.tracing.reader import Reader
from jadmm._linalg.sparse_gram import Entries
from jadmm._problems.composite_form import CompositeForm, CompositeSpace
from jadmm._problems.consensus_form import ConsensusForm, ConsensusSpace
from jadmm._problems.form import Form
from jadmm._problems.piece import product
from jadmm._problems.problem import Problem
from jadmm._problems.row_residual import TOL
from jadmm._problems.two_block import Term, TwoBlock

# A sparse product costs about this many dense multiply-adds per entry, and at least the second.
_SPARSE, _TINY = 8, 2**14


class Composite(Problem):
    """Minimise `loss(x, *args)` + Σ g(Cx) over the pairs `(C, g)` in `terms`, + h(x).

    x is any pytree. Sets among the terms are met to the tolerance, and count as zero in the
    objective. With terms, the default `tol` is 1e-6 in float64 and 1e-4 in float32.

    Args:
        loss: smooth in x, possibly nonconvex, and returning a real scalar; or None.
        terms: pairs of C and g. C is a matrix (dense, BCOO or SciPy), a linear function of x, or
            None for the identity. g is an operator from `jadmm.prox`.
        regularizer: h, an operator, or None. The answer lies in its set.
        args: further arguments of `loss` and `x_step`, traced like data.
        x_step: your own solver for ADMM's x step, such as an FFT. `x_step(targets, rho, *args)`
            returns the minimiser of loss(x) + h(x) + (rho/2)·Σⱼ‖Cⱼx − targets[j]‖².

    Examples:
        >>> import jax.numpy as jnp, jadmm
        >>> signal = jnp.array([0.0, 0.0, 3.0, 3.0])
        >>> loss = lambda x: 0.5 * jnp.sum((x - signal) ** 2)
        >>> problem = jadmm.Composite(loss, [(jnp.diff, jadmm.prox.L1(1.0))])
        >>> [round(float(v), 2) for v in jadmm.solve(problem, signal).x]
        [0.5, 0.5, 2.5, 2.5]
    """

    _static = ("loss", "x_step")
    _stacks = ()
    loss: Any
    x_step: Any

    @modes.relaxed()
    def __init__(
        self,
        loss: Function | None = None,
        terms: Sequence[tuple[Any, Any]] = (),
        regularizer: Any = None,
        args: tuple = (),
        x_step: Function | None = None,
    ) -> None:
        if not isinstance(terms, list | tuple):
            raise TypeError(f"terms must be a list of pairs (C, g), got {describe(terms)}")
        if x_step is not None and not terms:
            raise ValueError("x_step is for splitting terms, but terms is empty")
        self.loss = None if loss is None else arguments.function(loss, "loss")
        self.x_step = None if x_step is None else arguments.function(x_step, "x_step")
        self._terms = tuple(_Term(pair, f"terms[{j}]") for j, pair in enumerate(terms))
        self.regularizer, self.args = operator_or_none(regularizer), arguments.as_args(args)

    def __repr__(self) -> str:
        return (
            f"Composite of {len(self._terms)} terms\n"
            f"  loss         {describe(self.loss)}\n"
            f"  terms        {', '.join(repr(term.g) for term in self._terms)}\n"
            f"  regularizer  {self.regularizer}"
        )

    def _default_tol(self, dtype: np.dtype) -> float:
        return TOL[dtype] if self._terms else super()._default_tol(dtype)

    def _point(self, start: PyTree) -> PyTree:
        return as_point(start)

    def _space(self, point: PyTree) -> Any:
        layout = ConsensusSpace(point)
        images = [term.layout(layout) for term in self._terms]
        return CompositeSpace(Layout(point), images) if any(i.size for i in images) else layout

    def _count(self, space: Any) -> int:
        return 1

    def _read(self, read: Reader, space: Any) -> "Composite":
        split = isinstance(space, CompositeSpace)  # if not, no term has any rows
        layout, images = (space.layout, space.images) if split else (space, [])
        loss, x_step = self.loss, self.x_step if split else None
        if loss is not None:
            loss = read.loss(loss, "loss", layout.example(), args=self.args)
        if x_step is not None:
            targets = [image.example() for image in images]
            x_step = read.function(x_step, targets, read.scalar(), args=self.args)
        pairs = zip(self._terms, images, strict=split)
        terms = tuple(term.read(read, layout, image) for term, image in pairs)
        regularizer = read.operator(self.regularizer, layout)
        return self._replace(
            loss=loss, x_step=x_step, _terms=terms, regularizer=regularizer, args=()
        )

    def _form(self, space: Any, execution: Execution) -> Form:
        layout = space.layout if self._terms else space

        def loss(x: Array, _: Any = None) -> Array:
            return jnp.zeros((), x.dtype) if self.loss is None else self.loss(layout.frozen(x))

        h = on_vector(self.regularizer, layout)
        if not self._terms:  # one block, which no mesh can spread
            return ConsensusForm(
                loss, (Stack(jnp.zeros(1), 1),), h, space, replace(execution, mesh=None)
            )

        def x_step(targets: Array, rho: Array) -> Array:
            return arguments.named("x_step", layout.pack)(
                self.x_step(space.unpack_rows(targets), rho)
            )

        pairs = zip(self._terms, space.images, strict=True)
        terms = [term.flat(layout, image) for term, image in pairs if image.size]
        like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        problem = TwoBlock(loss, terms, h, like, self.x_step and x_step, layout.shape)
        return CompositeForm(problem, space, execution)

    def _placed(self, mesh: Mesh) -> "Composite":
        return self._replace(_terms=tuple(term.placed(mesh) for term in self._terms))

    def _block_name(self, index: int) -> str:
        return f"terms[{index - 1}]" if index else "the loss or the regularizer"


class _Term(Node):
    _static = ("name", "function", "rows")
    function: Any
    matrix: Any

    def __init__(self, pair: Any, name: str) -> None:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(f"{name} must be a pair (C, g), got {describe(pair)}")
        C, self.name = pair[0], name
        self.g = require_operator(pair[1], f"g of {name}")
        self.function = C if callable(C) else None
        matrix = (
            None if callable(C) else arguments.on_device(arguments.as_arrays(C, f"C of {name}"))
        )
        if matrix is not None and len(getattr(matrix, "shape", ())) != 2:
            raise ValueError(
                f"C of {name} must be a matrix, a function or None; got {describe(matrix)}"
            )
        self.matrix, self.rows = matrix, None if matrix is None else matrix.shape[0]

    def _image(self, x: PyTree) -> PyTree:
        if self.matrix is None:
            return x if self.function is None else self.function(x)
        return product(self.matrix, x)[: self.rows]

    def layout(self, of_x: Layout) -> Layout:
        """That of Cx."""
        x = of_x.example()
        if self.function is not None:
            traced = arguments.named(self.name, trace)(lambda _, x: self.function(x), x)
            image = traced.example_result()
        elif self.matrix is None:
            image = of_x.example_variables()
        elif len(getattr(x, "shape", ())) in (1, 2) and x.shape[0] == self.matrix.shape[1]:
            dtype = "complex64" if "c" in (self.matrix.dtype.kind, x.dtype.kind) else x.dtype
            image = jax.ShapeDtypeStruct((self.rows, *x.shape[1:]), dtype)
        else:
            shapes = jax.tree.map(np.shape, of_x.example_variables())
            raise ValueError(
                f"C of {self.name} has shape {(self.rows, self.matrix.shape[1])}, "
                f"but start has shape {shapes}"
            )
        return Layout(jax.tree.map(lambda a: stand_in(a.shape, a.dtype), image), of_x.dtype)

    def read(self, read: Reader, of_x: Layout, image: Layout) -> "_Term":
        function = self.function and read.function(self.function, of_x.example())
        g = arguments.named(self.name, read.operator)(self.g, image) if image.size else None
        return self._replace(function=function, g=g)

    def flat(self, of_x: Layout, image: Layout) -> Term:
        def apply(x: Array) -> Array:
            return image.pack(self._image(of_x.frozen(x))) if multiple is None else x

        multiple = 1.0 if self.function is None and self.matrix is None else None
        if self.function is not None:
            require_linear(
                apply, jax.ShapeDtypeStruct((of_x.size,), of_x.dtype), f"C of {self.name}"
            )
        g = on_vector(self.g, image)
        g = replace(
            g, value=arguments.named(self.name, g.value), prox=arguments.named(self.name, g.prox)
        )
        term = Term(apply, g, image.size, multiple)
        if self.matrix is None or len(of_x.shape) != 1 or not image.is_real:
            return term
        matrix = self.matrix
        if arguments.is_sparse(matrix):
            flat = matrix.update_layout(n_batch=0, n_dense=0)
            if math.prod(flat.shape) > max(_SPARSE * flat.nse, _TINY):
                inside = jnp.all(flat.indices < np.int32(flat.shape), axis=1)  # and not padding
                values = jnp.where(inside, flat.data, 0).astype(of_x.dtype)
                rows, columns = flat.indices.T.astype(jnp.int32)
                return term._replace(entries=Entries(rows, columns, values))
            matrix = flat.todense()
        matrix = matrix[: self.rows].astype(of_x.dtype)
        return term._replace(apply=lambda x: matrix @ x, matrix=matrix)

    def placed(self, mesh: Mesh) -> "_Term":
        """Rows of zeros fill up the mesh; a sparse matrix is spread by its entries."""

        def put(leaf: Array) -> Array:
            padding = [(0, -len(leaf) % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
            leaf = jnp.pad(leaf, padding) if padding[0][1] else leaf
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(AXIS)))

        matrix = self.matrix
        if arguments.is_sparse(matrix):
            flat = matrix.update_layout(n_batch=0, n_dense=0)
            return self._replace(
                matrix=type(flat)((put(flat.data), put(flat.indices)), shape=flat.shape)
            )
        return self._replace(matrix=jax.tree.map(put, matrix))
