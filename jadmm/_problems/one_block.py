"""A composite problem in the paper's terms: x is one block, with A = C, and f is the coupling."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jadmm._blocks.mapper import Stack
from jadmm._inputs.layout import Layout, stand_in
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.form import Report
from jadmm._problems.piece import Terms
from jadmm._problems.residual import Measure, Target
from jadmm._problems.split_form import Blocks, SplitForm
from jadmm._problems.split_space import SplitSpace


class OneBlock(SplitForm):
    def __init__(self, whole: CompositeForm) -> None:
        self.whole, problem, self.joint = whole, whole.problem, whole.smooth
        x, rows = (Layout(stand_in((n,), whole.space.dtype)) for n in (problem.size, problem.rows))
        block = Terms(problem.linear, None, None if problem.h.absent else problem.h)
        space = SplitSpace([x], (1,), None, rows).raveled()
        # A mesh spreads the rows of C, and not the one block.
        execution = replace(whole.execution, mesh=None)
        super().__init__(Blocks([lambda _: block], [Stack(jnp.zeros(1), 1)], space, execution))

    def image(self, x: Array) -> Array:
        return self.whole.image(x)

    def smooth(self, x: Array) -> Array:
        return self.whole.smooth(x)

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        return self.whole.lagrangian(x0, xs, y, rho)

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        return self.whole.variables(x, multiplier)

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        return self.whole.measure(report, target, thorough)
