"""Algorithms 1 to 3 with the penalty (ρₖ/2)‖xₖ − x₀‖²_M, where M = RᵀR follows the Hessian of Σgₖ.

They are the printed iterations, run on the problem in the variables z = Rx:

    minimise Σₖ gₖ(R⁻¹zₖ) + h(R⁻¹z₀)  subject to  zₖ = z₀,

whose multipliers are R⁻ᵀyₖ. A linear change of variables keeps h convex, so the theorems hold as
they stand, with Lₖ the largest |eigenvalue| of M⁻¹∇²gₖ. M is renewed at iterations 0, 4, 8, 16, …,
2³⁰, and they apply from the last renewal.

References:
    Hong, Luo and Razaviyayn (2016), Theorems 2.4 and 2.10.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.node import PyTree
from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import when
from jadmm._linalg.vectors import norm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper import consensus
from jadmm._solvers.paper.base import PaperAlgorithm, Upkeep
from jadmm._solvers.paper.consensus import PaperConsensus
from jadmm._solvers.paper.dense_metric import DenseMetric
from jadmm._solvers.paper.metric_prox import MetricProx

_FIRST_RENEWAL = 2  # as a power of two: the Hessian at the start is soon out of date


class Iterate(NamedTuple):
    x0: Array  # as the prox gave it: R⁻¹z₀ would lose its zeros, and its place in h's set
    scaled: consensus.Iterate  # in z
    metric: DenseMetric

    @property
    def x(self) -> Array:
        return self.x0

    @property
    def xs(self) -> Array:
        return _product(self.scaled.xs, self.metric.inverse_root.mT)

    @property
    def y(self) -> Array:
        return _product(self.scaled.y, self.metric.root)

    @property
    def upkeep(self) -> Upkeep:
        return self.scaled.upkeep

    def _carriers(self, variables: dict[str, Array]) -> list[tuple[Array, Array]]:
        xs = _product(variables["xs"], self.metric.root.mT)
        y = _product(variables["y"], self.metric.inverse_root)
        return [(self.scaled.xs, xs), (self.scaled.y, y)]

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        return {"x0": self.x0, "scaled": self.scaled._documented(), "metric": self.metric._asdict()}


class InAMetric(PaperAlgorithm):
    def __init__(self, plain: PaperConsensus) -> None:
        super().__init__(plain.solver, plain.form.count)
        self.plain, self.form, self.name = plain, plain.form, f"{plain.name} in a dense metric"
        self.h, self.unrolled = plain.form.regularizer, plain.form.execution.unrolled

    def _transformed(self, metric: DenseMetric, h: Regularizer = NO_REGULARIZER) -> PaperConsensus:
        """The plain algorithm on the problem in z."""
        algorithm = copy.copy(self.plain)
        algorithm.form = self.form.composed(lambda z: metric.inverse_root @ z, h)
        return algorithm

    def _prox(self, iterate: Iterate, v: Array, step: Array) -> Array:
        """argmin h(x) + ‖Rx − v‖²/(2·step), from x₀."""
        gradient = (iterate.scaled.x0 - v) @ iterate.metric.root / step
        return iterate.metric.minimise(
            MetricProx(iterate.x0, gradient, self.h), 1 / step, self.unrolled
        )

    def start(self, x: Array) -> Iterate:
        return Iterate(x, self.plain.start(x), DenseMetric.identity(x))

    def resume(self, iterate: Iterate) -> Iterate:
        return iterate._replace(scaled=self._transformed(iterate.metric).resume(iterate.scaled))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        algorithm, metric = self._transformed(iterate.metric), iterate.metric
        x0 = self._prox(iterate, *algorithm.center_problem(iterate.scaled))
        x0 = jnp.where(algorithm.is_center_active(active), x0, iterate.x0)
        scaled = algorithm.block_steps(iterate.scaled._replace(x0=metric.root @ x0), active)
        return Iterate(x0, scaled, metric)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        due, upkeep = self.is_review_due(iterate, iteration), iterate.upkeep
        iterate = when(due, self._renewed, iterate, self.unrolled)
        # To the plain algorithm a new metric is a new problem, at its iteration 0.
        age = jnp.where(due, 0, iteration)
        scaled = self._transformed(iterate.metric).refresh(iterate.scaled, age)
        upkeep = upkeep.reviewed(iteration, True, _FIRST_RENEWAL)
        return iterate._replace(scaled=scaled._replace(upkeep=upkeep))

    def _renewed(self, iterate: Iterate) -> Iterate:
        """The same xₖ and yₖ, in the variables of the Hessian at x₀."""
        x, old, smooth = iterate.x0, iterate.metric, self.form.smooth
        gradient = jax.grad(smooth)(x)
        guess = jnp.where(norm(gradient) > 0, norm(gradient), 1) / jnp.maximum(norm(x), 1)
        hessian = dense(hessian_times(smooth, x), x, self.form.written)
        new = lax.stop_gradient(old.rebuilt(MetricProx(x, gradient, self.h), hessian, guess))
        points, slopes = (new.root @ old.inverse_root).T, old.root @ new.inverse_root
        blocks = self.plain.mapped(iterate.scaled.blocks, points, slopes)
        return Iterate(
            x, consensus.Iterate(new.root @ x, blocks, iterate.scaled.cache, Upkeep.new()), new
        )

    def report(self, iterate: Iterate, target: Target) -> Report:
        scaled, metric = iterate.scaled, iterate.metric
        # The plain tests compare xₖ with yₖ/ρₖ, which in x is M⁻¹yₖ/ρₖ.
        blocks = scaled.blocks._replace(x=iterate.xs, y=scaled.y @ metric.inverse_root.T)
        report = self.plain.report(scaled._replace(x0=iterate.x0, blocks=blocks), target)
        bound = metric.bound if self.h.entry_steps else metric.bound.max()
        return report._replace(step=report.step / bound)

    def record(self, iterate: Iterate) -> Record:
        """The Lagrangian and the measure P are those of the problem in z."""
        h = replace(
            self.h,
            value=lambda _: self.h.value(iterate.x0),
            prox=lambda v, step: iterate.metric.root @ self._prox(iterate, v, step),
        )
        record = self._transformed(iterate.metric, h).record(iterate.scaled)
        return record._replace(primal_residual=norm(iterate.xs - iterate.x0))

    def theorem(self, iterate: Iterate) -> Certificate:
        remark = "L and rho are measured in the metric, from its last renewal on."
        return self.plain.theorem(iterate.scaled)._replace(_remark=remark)


def _product(a: Array, b: Array) -> Array:
    """A state is read outside `solve`, where an accelerator's default would round the factors."""
    return jnp.matmul(a, b, precision="highest")
