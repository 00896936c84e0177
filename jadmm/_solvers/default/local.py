"""The default for consensus with local variables and no terms: the method of `smooth.py` on (x, u).

The Hessian is an arrow, which `metrics/blocks.py` eliminates block by block. An iteration needs
only the sum of the blocks' gradients in x, so `solve` brings the yₖ up to date at its checks.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._solvers.default.sharing import Iterate, QuasiNewtonSharing


class QuasiNewtonLocal(QuasiNewtonSharing):
    def start(self, x: Array) -> Iterate:
        iterate = super().start(x)
        return iterate._replace(y=jnp.zeros_like(iterate.y)) if self._waits else iterate

    @property
    def _waits(self) -> bool:
        return self.form.execution.fixed_problem

    def conclude(self, iterate: Iterate, before: Iterate) -> Iterate:
        new = super().conclude(iterate, before)
        return new._replace(y=iterate.y) if self._waits else new

    def checked(
        self, iterate: Iterate, iteration: Array, target: Target, residual: Array
    ) -> Iterate:
        return iterate._replace(y=self.form.evaluate(iterate.x)[2])

    def report(self, iterate: Iterate, target: Target) -> Report:
        model = iterate.search.metric if self.method.plan.assembled else None
        return super().report(iterate, target)._replace(model=model)
