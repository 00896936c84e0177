"""A term (C, g), as users state it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jadmm._blocks.mapper import AXIS
from jadmm._inputs import arguments
from jadmm._inputs.arguments import Matrix, shape_of
from jadmm._inputs.layout import Layout, is_inexact, layout_of
from jadmm._inputs.node import Function, Node, PyTree, describe, is_array
from jadmm._inputs.regularizer import Regularizer, on_vector, require_operator
from jadmm._inputs.tracing.inspection import is_affine
from jadmm._inputs.tracing.reader import Reader, shapes_of
from jadmm._problems.sparse_rows import entries_of
from jadmm._problems.two_block import Term


def stated(terms: Sequence) -> tuple["StatedTerm", ...]:
    if not isinstance(terms, list | tuple):
        raise TypeError(f"terms must be a list of pairs (C, g), got {describe(terms)}")
    return tuple(StatedTerm(pair, f"terms[{j}]") for j, pair in enumerate(terms))


def flat_operator(operator: object, image: Layout, name: str) -> Regularizer:
    """Whose complaints give the name."""
    g = on_vector(operator, image)
    return replace(g, value=arguments.named(name, g.value), prox=arguments.named(name, g.prox))


def product(matrix: Matrix, x: Array) -> Array:
    """In the precision of x."""
    if matrix.dtype.kind == "c" and not jnp.iscomplexobj(x):
        x = x.astype(jnp.result_type(x.dtype, jnp.complex64) if x.dtype == "float32" else complex)
    return arguments.as_dtype(matrix, x.dtype) @ x


class StatedTerm(Node):
    _static = ("name", "function", "rows")
    function: Function | None
    matrix: Matrix | None

    def __init__(self, pair: object, name: str) -> None:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(f"{name} must be a pair (C, g), got {describe(pair)}")
        C, self.name = pair[0], name
        self.g = require_operator(pair[1], f"g of {name}")
        self.function = C if callable(C) else None
        matrix = (
            None if callable(C) else arguments.on_device(arguments.as_arrays(C, f"C of {name}"))
        )
        if matrix is not None and len(shape_of(matrix)) != 2:
            raise ValueError(
                f"C of {name} must be a matrix, a function or None; got {describe(matrix)}"
            )
        self.matrix, self.rows = matrix, None if matrix is None else matrix.shape[0]

    def _image(self, x: PyTree) -> PyTree:
        if self.matrix is None:
            return x if self.function is None else self.function(x)
        return product(self.matrix, x)[: self.rows]

    def of_block(self, v: PyTree) -> PyTree:
        """Cv. A matrix acts on a pair (x, uₖ) of vectors as if they lay end to end."""
        if self.matrix is None and self.function is None:
            return jax.tree.map(lambda leaf: leaf if is_inexact(leaf) else None, v)
        if self.matrix is not None:
            shapes = jax.tree.map(np.shape, v)
            if isinstance(v, tuple) and all(is_array(part) and part.ndim < 2 for part in v):
                v = jnp.hstack(v)
            if not (is_array(v) and v.ndim in (1, 2) and v.shape[0] == self.matrix.shape[1]):
                raise ValueError(
                    f"C of {self.name} has shape {self.matrix.shape}, "
                    f"but a block's variables have shape {shapes}"
                )
        return arguments.named(self.name, self._image)(v)

    def layout(self, of_x: Layout, read: Reader | None) -> Layout:
        """That of Cx."""
        x = of_x.example()
        if self.function is not None:
            image = arguments.named(self.name, shapes_of)(self.function, read, x)
        elif self.matrix is None:
            image = of_x.example_variables()
        elif len(shape_of(x)) in (1, 2) and x.shape[0] == self.matrix.shape[1]:
            dtype = "complex64" if "c" in (self.matrix.dtype.kind, x.dtype.kind) else x.dtype
            image = jax.ShapeDtypeStruct((self.rows, *x.shape[1:]), dtype)
        else:
            shapes = jax.tree.map(np.shape, of_x.example_variables())
            raise ValueError(
                f"C of {self.name} has shape {(self.rows, self.matrix.shape[1])}, "
                f"but start has shape {shapes}"
            )
        return layout_of(image, of_x.dtype)

    def read(self, read: Reader, of_x: Layout, image: Layout) -> "StatedTerm":
        function = self.function and read.map(self.function, of_x.example())
        g = arguments.named(self.name, read.operator)(self.g, image) if image.size else None
        return self._replace(function=function, g=g)

    def flat(self, of_x: Layout, image: Layout) -> Term:
        def apply(x: Array) -> Array:
            return image.pack(self._image(of_x.frozen(x))) if multiple is None else x

        multiple = 1.0 if self.function is None and self.matrix is None else None
        like = jax.ShapeDtypeStruct((of_x.size,), of_x.dtype)
        affine = self.function is None or is_affine(apply, like)
        g = flat_operator(self.g, image, self.name)
        term = Term(apply, g, image.size, multiple, affine=affine, name=self.name)
        if self.matrix is None or len(of_x.shape) != 1 or not image.is_real:
            return term
        if entries := entries_of(self.matrix, of_x.dtype):
            return term._replace(entries=entries)
        matrix = self.matrix.todense() if arguments.is_sparse(self.matrix) else self.matrix
        dense = jnp.asarray(matrix)[: self.rows].astype(of_x.dtype)
        return term._replace(apply=lambda x: dense @ x, matrix=dense)

    def placed(self, mesh: Mesh) -> "StatedTerm":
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
