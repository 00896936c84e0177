"""A problem with rows, min f(x) + h(x) + g(Cx), as the verdict and the default solver see it.

Its multiplier is −y, since the Lagrangians of the other families add ⟨y, x₀ − Ax⟩.
"""

from abc import abstractmethod

import jax.numpy as jnp
from jax import Array

from jadmm._blocks.mapper import Execution
from jadmm._inputs.regularizer import joined
from jadmm._problems.form import Form, Report
from jadmm._problems.lifted import Lifted
from jadmm._problems.residual import Measure, Target
from jadmm._problems.row_residual import Rows, measure_with_rows
from jadmm._problems.two_block import TwoBlock, View
from jadmm._results.state import Space


class RowsForm(Form):
    has_constraints = True

    def __init__(self, problem: TwoBlock, space: Space, execution: Execution) -> None:
        self.problem, self.space, self.execution = problem, space, execution
        self.regularizer, self.size, self.work = problem.h, problem.size, sum(problem.cost)
        self.image = problem.image

    def smooth(self, x: Array) -> Array:
        return self.problem.f(x)

    def _values(self, x: Array) -> Array:
        return Rows(self.problem, x, Target.new(jnp.zeros((), x.dtype), x)).values

    def objective(self, x: Array) -> Array:
        return super().objective(x) + self._values(x).sum()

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

    @abstractmethod
    def select(self, mask: Array, new: Array, old: Array) -> Array:
        """The x that is `new` in the blocks of the mask, and `old` in the others."""
