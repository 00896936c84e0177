"""A composite problem as functions of the flat x. Iterates hold −y, as `rows_form.py` says."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Node, PyTree
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.vectors import all_finite
from jadmm._problems.form import Splitting, penalty_terms
from jadmm._problems.rows_form import RowsForm
from jadmm._results.state import Variables


class CompositeSpace(Node):
    answer = "xs"

    def __init__(self, layout: Layout, images: list[Layout]) -> None:
        self.layout, self.images = layout, images

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def size(self) -> int:
        return self.layout.size

    def pack(self, point: PyTree) -> Array:
        return self.layout.pack(point)

    def frozen(self, x: Array) -> PyTree:
        return self.layout.frozen(x)

    def unpack_rows(self, rows: Array) -> list[PyTree]:
        ends = itertools.accumulate(image.size for image in self.images)
        pairs = zip(self.images, ends, strict=True)
        return [image.unpack(rows[..., end - image.size : end]) for image, end in pairs]

    def show(self, name: str, iterate: Variables) -> PyTree:
        if name == "xs":
            return self.layout.unpack(iterate.xs)
        return self.unpack_rows(iterate.x0 if name == "x0" else -iterate.y)

    def prices(self, iterate: Variables) -> list[PyTree]:
        return self.show("y", iterate)


class CompositeForm(RowsForm, Splitting):
    count = 1
    space: CompositeSpace

    def faults(self, x: Array) -> Array:
        own = all_finite(*jax.value_and_grad(self.smooth)(x), self.regularizer.value(x))
        rows = jnp.stack(self.problem.each(lambda _, v: all_finite(v), self.image(x)))
        return self._in_places(~(rows & jnp.isfinite(self._values(x)))).at[0].set(~own)

    def _in_places(self, of_terms: Array) -> Array:
        """After a place for the loss, and with zeros for the terms that have no rows."""
        places = jnp.int32([j + 1 for j, image in enumerate(self.space.images) if image.size])
        return jnp.zeros(1 + len(self.space.images), of_terms.dtype).at[places].set(of_terms)

    def _per_part(self, rows: Array) -> Array:
        return self._in_places(jnp.stack(self.problem.each(lambda _, v: v.sum(), rows)))

    def outer_prox(self, v: Array, step: Array) -> Array:
        return self.problem.prox(v, jnp.broadcast_to(step, v.shape))

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        return jnp.where(mask[0], new, old)

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        assert multiplier is not None
        return {"x": x, "x0": self.image(x), "xs": x, "y": multiplier}

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"x0": (self.problem.rows,), "xs": x.shape, "y": (self.problem.rows,)}

    def primal_residual(self, x0: Array, xs: Array) -> Array:
        return x0 - self.image(xs)

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        penalty = penalty_terms(self.primal_residual(x0, xs), y, rho)
        return self.smooth(xs) + self.problem.value(x0) + penalty

    def squared_norm(self, like: Array) -> Array:
        return extreme_eigenvalues(lambda v: self.problem.adjoint(self.problem.linear(v)), like)[1]
