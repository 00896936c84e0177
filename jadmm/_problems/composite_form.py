"""A composite problem as functions of the flat x.

Iterates hold −y, since the Lagrangians of the other families add ⟨y, x₀ − Ax⟩.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._blocks.mapper import Execution
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Node, PyTree
from jadmm._inputs.regularizer import joined
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.vectors import all_finite
from jadmm._problems.form import Form, Report, penalty_terms
from jadmm._problems.lifted import Lifted
from jadmm._problems.residual import Measure, Target
from jadmm._problems.row_residual import Rows, measure_with_rows
from jadmm._problems.two_block import TwoBlock, View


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

    def show(self, name: str, iterate: Any) -> PyTree:
        if name == "xs":
            return self.layout.unpack(iterate.xs)
        return self.unpack_rows(iterate.x0 if name == "x0" else -iterate.y)


class CompositeForm(Form):
    count, has_constraints = 1, True

    def __init__(self, problem: TwoBlock, space: CompositeSpace, execution: Execution) -> None:
        self.problem, self.space, self.execution = problem, space, execution
        self.regularizer, self.size, self.work = problem.h, problem.size, sum(problem.cost)
        self.image = problem.image

    def smooth(self, x: Array) -> Array:
        return self.problem.f(x)

    def _values(self, x: Array) -> Array:
        return Rows(self.problem, x, Target.new(jnp.zeros((), x.dtype), x)).values

    def objective(self, x: Array) -> Array:
        return super().objective(x) + self._values(x).sum()

    def faults(self, x: Array) -> Array:
        own = all_finite(*jax.value_and_grad(self.smooth)(x), self.regularizer.value(x))
        rows = jnp.stack(self.problem.each(lambda _, v: all_finite(v), self.image(x)))
        places = jnp.int32([j + 1 for j, image in enumerate(self.space.images) if image.size])
        faults = jnp.full(1 + len(self.space.images), False).at[0].set(~own)
        return faults.at[places].set(~(rows & jnp.isfinite(self._values(x))))

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        assert report.multiplier is not None
        rows = Rows(self.problem, report.x, target, self.regularizer.shared_size(report.x))
        found = measure_with_rows(rows, report, -report.multiplier, target, thorough)
        return found._replace(distance=found.residual)

    def lifted(self) -> Lifted:
        """In the variables (x, z), subject to z − Cx = 0."""
        problem, size = self.problem, self.size
        parts = [problem.h, *(term.g for term in problem.terms)]

        def prox(v: Array, step: Array) -> Array:
            steps = jnp.broadcast_to(step, v.shape)
            x = problem.h.prox(v[:size], steps[:size] if problem.h.entry_steps else steps[0])
            return jnp.append(x, problem.prox(v[size:], steps[size:]))

        def residual(point: Array) -> Array:
            return point[size:] - self.image(point[:size])

        h = joined(
            parts, lambda point: problem.h.value(point[:size]) + problem.value(point[size:]), prox
        )
        return Lifted(lambda point: self.smooth(point[:size]), residual, h)

    def lifted_point(self, x: Array, split: Array | None) -> Array:
        return jnp.append(x, self.image(x) if split is None else split)

    def two_block(self) -> View:
        return View(self.problem, lambda x: x, jnp.negative, lambda x, z, y: (x, z, -y))

    def outer_prox(self, v: Array, step: Array) -> Array:
        return self.problem.prox(v, jnp.broadcast_to(step, v.shape))

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        return jnp.where(mask[0], new, old)

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"x0": (self.problem.rows,), "xs": x.shape, "y": (self.problem.rows,)}

    def primal_residual(self, x0: Array, xs: Array) -> Array:
        return x0 - self.image(xs)

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        penalty = penalty_terms(self.primal_residual(x0, xs), y, rho)
        return self.smooth(xs) + self.problem.value(x0) + penalty

    def squared_norm(self, like: Array) -> Array:
        return extreme_eigenvalues(lambda v: self.problem.adjoint(self.problem.linear(v)), like)[1]
