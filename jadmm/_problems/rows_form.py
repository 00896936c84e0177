"""A problem with rows, min f(x) + h(x) + g(Cx), as the verdict and the default solver see it.

Its multiplier is −y, since the Lagrangians of the other families add ⟨y, x₀ − Ax⟩.
"""

import functools
from abc import abstractmethod
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jadmm._blocks.mapper import Execution
from jadmm._inputs.regularizer import joined
from jadmm._linalg.vectors import pieces, select
from jadmm._problems.form import Form, Report
from jadmm._problems.lifted import Lifted
from jadmm._problems.residual import Measure, Target
from jadmm._problems.row_residual import TOL, Rows, measure_with_rows
from jadmm._problems.two_block import Map, TwoBlock, View
from jadmm._results.state import Space

_BLAMED = 0.1  # of the largest share in a proof of infeasibility; what is left of the others fades


class RowsForm(Form):
    has_constraints = True

    def __init__(self, problem: TwoBlock, space: Space, execution: Execution) -> None:
        problem = problem.with_tangents()
        self.problem, self.space, self.execution = problem, space, execution
        self.regularizer, self.size, self.work = problem.h, problem.size, sum(problem.cost)
        self.image, self.is_affine = problem.image, problem.is_affine
        self.may_be_infeasible = not all(term.g.finite for term in problem.terms)

    def smooth(self, x: Array) -> Array:
        return self.problem.f(x)

    def _values(self, x: Array) -> Array:
        return Rows(self.problem.linearised(x), x, Target.new(jnp.zeros((), x.dtype), x)).values

    def objective(self, x: Array) -> Array:
        return super().objective(x) + self._values(x).sum()

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        assert report.multiplier is not None
        y = -report.multiplier
        problem = self.problem.linearised(report.x, y)
        rows = Rows(problem, report.x, target, self.regularizer.shared_size(report.x))
        found = measure_with_rows(rows, report, y, target, thorough)
        return found._replace(distance=found.residual)

    @abstractmethod
    def _per_part(self, rows: Array) -> Array:
        """Their sum in each part that `faults` has."""

    def conflicts(self, report: Report) -> Array:
        """By their shares in Farkas's sum, of the violations times the multiplier's direction."""
        rows = Rows(
            self.problem.linearised(report.x),
            report.x,
            Target.new(jnp.zeros((), report.x.dtype), report.x),
        )
        shares = rows.violation * jnp.abs(rows.violation if report.ray is None else report.ray)
        if not self.is_affine:  # there may be no conflict at all
            shares = select(rows.violation > TOL[shares.dtype] * rows.lengths, shares, 0)
        shares = self._per_part(shares)
        return shares > _BLAMED * shares.max()

    def lifted(self) -> Lifted:
        """In the variables (x, z), subject to z − Cx = 0."""
        problem, size = self.problem, self.size
        parts = [problem.h, *(term.g for term in problem.terms)]

        def split(v: Array) -> Sequence[Array]:
            return pieces(v, (size, problem.rows))

        def prox(v: Array, step: Array, as_given: bool = False) -> Array:
            (x, z), steps = split(v), split(step) if jnp.ndim(step) else (step, step)
            first = problem.h.stepped(x, steps[0], as_given)
            return lax.concatenate([first, problem.prox(z, steps[1], as_given)], 0)

        def value(v: Array) -> Array:
            x, z = split(v)
            return problem.h.value(x) + problem.value(z)

        def less(image: Map, v: Array) -> Array:
            x, z = split(v)
            return z - image(x)

        def linear_rows(v: Array) -> Array:
            x, z = split(v)
            pairs = zip(problem.terms, problem.split(z), strict=True)
            return problem.join([z - term.linear(x) if term.affine else 0.0 for term, z in pairs])

        residual = functools.partial(less, problem.image)
        linear = functools.partial(less, problem.linear) if self.is_affine else linear_rows
        h, is_curved = joined(parts, value, prox), problem.degree >= 2
        return Lifted(lambda v: self.smooth(split(v)[0]), residual, h, linear, is_curved)

    def lifted_point(self, x: Array, split: Array | None) -> Array:
        return lax.concatenate([x, self.image(x) if split is None else split], 0)

    def two_block(self) -> View:
        return View(self.problem, lambda x: x, jnp.negative, lambda x, z, y: (x, z, -y))

    @abstractmethod
    def select(self, mask: Array, new: Array, old: Array) -> Array:
        """The x that is `new` in the blocks of the mask, and `old` in the others."""
