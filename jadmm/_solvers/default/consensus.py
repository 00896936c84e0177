"""The default for consensus when all blocks work: minimise Σₖ gₖ(x) + h(x) by `smooth.py`.

    x⁺ = argmin h(z) − ⟨Σₖyₖ, z⟩ + ½‖z − x₀‖²_B,    xₖ = x⁺,    yₖ = −∇gₖ(x⁺),

and x₀ becomes x⁺ if the step is accepted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose
from jadmm._problems.consensus_form import ConsensusForm, summed
from jadmm._problems.form import Report
from jadmm._problems.residual import Evaluation, Target
from jadmm._solvers.default.search import Search
from jadmm._solvers.default.smooth import SmoothAlgorithm
from jadmm._solvers.metrics.metric import Hessian


class Iterate(NamedTuple):
    search: Search
    values: Array
    gradients: Array

    @property
    def x(self) -> Array:
        return self.search.x

    @property
    def x0(self) -> Array:
        return self.search.x

    @property
    def xs(self) -> Array:
        return jnp.broadcast_to(self.x[..., None, :], self.gradients.shape)

    @property
    def y(self) -> Array:
        return -self.gradients

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: all of this can be rebuilt from x."""
        return {}


class QuasiNewtonConsensus(SmoothAlgorithm[Iterate]):
    form: ConsensusForm

    def start(self, x: Array) -> Iterate:
        x = self.h.admit(x)
        values, gradients = self.form.evaluate(x)
        return Iterate(self.method.start(x, summed(values, gradients)), values, gradients)

    def evaluate(self, iterate: Iterate) -> Evaluation:
        return summed(*self.form.evaluate(self.h.admit(iterate.x)))

    def hessian(self, iterate: Iterate) -> Hessian:
        whole = Hessian.of(self.form.smooth, self.form.written)
        return whole._replace(by_rows=self.form.row_hessian) if self.form.by_rows else whole

    def visit(self, iterate: Iterate, blocks: Array | None) -> Iterate:
        values, gradients = self.form.evaluate(iterate.search.trial.point)
        return iterate._replace(values=values, gradients=gradients)

    def conclude(self, iterate: Iterate, before: Iterate) -> Iterate:
        evaluation = summed(iterate.values, iterate.gradients)
        search, accepted = self.method.conclude(iterate.search, evaluation)
        return choose(accepted, iterate._replace(search=search), before._replace(search=search))

    def resume(self, iterate: Iterate) -> Iterate:
        """The verdict is drawn from the blocks' gradients, so they must be this problem's."""
        values, gradients = self.form.evaluate(iterate.x)
        return iterate._replace(values=values, gradients=gradients)

    def report(self, iterate: Iterate, target: Target) -> Report:
        model = iterate.search.metric if self.method.plan.assembled else None
        report = super().report(iterate, target)
        return report._replace(blocks=(iterate.values, iterate.gradients), model=model)
