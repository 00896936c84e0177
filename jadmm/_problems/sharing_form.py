"""A sharing problem, as functions of the flat x."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.node import PyTree
from jadmm._linalg.arrow import Pattern
from jadmm._linalg.vectors import root, sums
from jadmm._problems.form import Report, penalty_terms
from jadmm._problems.residual import Evaluation, Measure, Target, cancelled, measure
from jadmm._problems.split_form import Blocks, SplitForm
from jadmm._problems.two_block import Structure, Total


class SharingForm(SplitForm):
    """coupling(ΣAₖxₖ) + Σ costₖ(xₖ) + Σ hₖ(xₖ)."""

    def __init__(self, coupling: Callable[[Array], Array] | None, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.is_coupled = coupling is not None
        self.coupling = coupling or (lambda total: jnp.zeros((), total.dtype))

    def smooth(self, x: Array) -> Array:
        return self.coupling(self.image(x)) + self.costs(x)

    def evaluate(self, x: Array) -> tuple[Evaluation, Array, Array]:
        """The smooth part at x, with S = ΣAₖxₖ and y = −∇ℓ(S)."""
        total = self.image(x)
        shared, slope = jax.value_and_grad(self.coupling)(total)
        own, gradient = jax.value_and_grad(self.costs)(x)
        At_y = self.adjoint(slope, x)
        terms = jnp.add(*map(root, sums(At_y**2, gradient**2)))
        magnitude = jnp.abs(shared) + jnp.abs(own)
        return Evaluation(shared + own, At_y + gradient, terms, magnitude), total, -slope

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        x = report.x
        evaluation, own = self.evaluate(x)[0], jax.grad(self.costs)(x)
        spread = cancelled(own, evaluation.gradient - own)
        landscape = self.landscape(report)
        return measure(x, evaluation, spread, landscape, report.step, target, thorough)[0]

    def shown(self, x: Array, prices: object, limit: Array | None) -> tuple[Array, Array]:
        """The total, and y for that price of the limit."""
        _, total, y = self.evaluate(x)
        return total, y if limit is None else y - limit

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        total, y = self.shown(x, None, None)
        return {"x": x, "x0": total, "xs": x, "y": y}

    def _pattern(self) -> Pattern:
        return self.space.pattern._replace(sharding=self.execution.sharding)

    def structure(self, limit: int | None) -> Structure:
        return Structure(self._pattern(), self.costs, Total(self.image, self.coupling, limit))

    def answer(self, x: Array) -> PyTree:
        if self.space.groups is not None or x.ndim > 1:
            return super().answer(x)
        return self.space.layouts[0].frozen(self._pattern().split(x)[1][0])

    def loss(self, x: Array) -> Array:
        return self.costs(x)

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        """(3.3) of the paper."""
        residual = self.primal_residual(x0, xs)
        return self.costs(xs) + self.coupling(x0) + penalty_terms(residual, y, rho)
