"""The default for sharing: minimise ℓ(ΣAₖxₖ) + Σₖ (gₖ + hₖ)(xₖ) by the method of `smooth.py`.

All blocks take one step together, and x₀ = ΣAₖxₖ and y = −∇ℓ(x₀) follow. With a scalar metric
that is the parallel proximal form of the paper's Algorithm 4.
"""

from typing import NamedTuple

from jax import Array

from jadmm._linalg.loops import choose
from jadmm._problems.local_form import LocalForm
from jadmm._problems.residual import Evaluation
from jadmm._problems.sharing_form import SharingForm
from jadmm._solvers.default.search import Search
from jadmm._solvers.default.smooth import SmoothAlgorithm
from jadmm._solvers.metrics.metric import Hessian


class Iterate(NamedTuple):
    search: Search
    copies: Array | None  # where each block stands within a round; None if none sits out
    x0: Array
    y: Array

    @property
    def x(self) -> Array:
        return self.search.x

    @property
    def xs(self) -> Array:
        return self.x if self.copies is None else self.copies

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: all else can be rebuilt from x."""
        return {}


class QuasiNewtonSharing(SmoothAlgorithm[Iterate]):
    form: SharingForm | LocalForm

    def start(self, x: Array) -> Iterate:
        x = self.h.admit(x)
        evaluation, total, y = self.form.evaluate(x)
        return Iterate(self.method.start(x, evaluation), x if self.partial else None, total, y)

    def evaluate(self, iterate: Iterate) -> Evaluation:
        return self.form.evaluate(self.h.admit(iterate.x))[0]

    def hessian(self, iterate: Iterate) -> Hessian:
        return Hessian.of(self.form.smooth, self.form.written)._replace(pattern=self.form.pattern)

    def visit(self, iterate: Iterate, blocks: Array | None) -> Iterate:
        if blocks is None:
            return iterate
        copies = self.form.select(blocks, iterate.search.trial.point, iterate.xs)
        return iterate._replace(copies=copies)

    def conclude(self, iterate: Iterate, before: Iterate) -> Iterate:
        evaluation, *shared = self.form.evaluate(iterate.search.trial.point)
        search, accepted = self.method.conclude(iterate.search, evaluation)
        return Iterate(search, iterate.copies, *choose(accepted, shared, [iterate.x0, iterate.y]))
