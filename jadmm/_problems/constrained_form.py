"""A linearly constrained problem as functions of the flat x."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.banded import Band
from jadmm._problems.elimination import ORIGIN, two_block_view
from jadmm._problems.form import Report, penalty_terms
from jadmm._problems.lifted import Lifted
from jadmm._problems.residual import Measure, Target
from jadmm._problems.row_residual import Rows, measure_with_rows
from jadmm._problems.split_form import Blocks, SplitForm
from jadmm._problems.two_block import Term, TwoBlock, View


class ConstrainedForm(SplitForm):
    has_constraints = may_be_infeasible = True

    def __init__(
        self,
        q: Array,
        joint: Callable[[Array], Array] | None,
        x_steps: list,
        band: Band | None,
        blocks: Blocks,
    ) -> None:
        super().__init__(blocks)
        self.q, self.joint, self.band = q, joint, band
        self.x_steps = x_steps  # for each group, the user's (target, ρ) -> x, or None

    def smooth(self, x: Array) -> Array:
        return self.costs(x) + (self.joint(x) if self.joint else 0)

    def residual(self, x: Array) -> Array:
        return self.q - self.image(x)

    def outer_prox(self, v: Array, step: Array) -> Array:
        return self.q

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        """(1.2) of the paper."""
        return self.smooth(xs) + penalty_terms(self.residual(xs), y, rho)

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        x, step, space = report.x, report.step.min(), self.space
        term = Term(self.residual, ORIGIN, self.q.size)
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        pooled = self.map(lambda piece, x: piece.regularizer.shared_size(x), space.split(x))
        problem = TwoBlock(self.smooth, [term], self.regularizer, like).with_tangents()
        rows = Rows(problem, x, target, space.join(pooled))
        report = report._replace(penalties=None)
        assert report.multiplier is not None
        found = measure_with_rows(rows, report, report.multiplier, target, thorough)
        way = step * found.distance + found.violation * jnp.sqrt(step * report.rho)
        return found._replace(distance=way)

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        assert multiplier is not None
        return {"x": x, "x0": self.q, "xs": x, "y": multiplier}

    def lifted(self) -> Lifted:
        def linear(x: Array) -> Array:
            return jax.jvp(self.residual, (jnp.zeros_like(x),), (x,))[1]

        return Lifted(self.smooth, self.residual, self.regularizer, linear)

    def two_block(self) -> View:
        view = two_block_view(self, self.q, self.joint is not None, self.x_steps)
        return view._replace(problem=replace(view.problem, band=self.band).with_tangents())
