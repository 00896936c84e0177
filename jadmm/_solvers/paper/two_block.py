"""Algorithm 0 on the two-block family (4.1): minimise g(z) + f(x) + h(x) subject to z = Cx.

    z = argmin g(z) + ⟨y, z⟩ + (ρ/2)‖z − Cx‖²
    x = argmin f(x) + h(x) − ⟨y, Cx⟩ + (ρ/2)‖z − Cx‖²,  or one proximal gradient step on that
    y = y + ρ(z − Cx)

The paper's result covers exact steps with a convex g, no h, and an invertible C.

References:
    Hong, Luo and Razaviyayn (2016), section 4.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.arguments import shaped
from jadmm._inputs.node import PyTree
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import norm, ratio
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.form import Report
from jadmm._problems.piece import Spectrum, spectrum_of
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.generic import split_record
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import PaperAlgorithm, Settings, Upkeep
from jadmm._solvers.paper.lipschitz import Estimate, review
from jadmm._solvers.paper.penalties import MARGIN, two_block_penalty
from jadmm._solvers.subproblem import Subproblem, minimise


class Iterate(NamedTuple):
    x: Array
    x0: Array
    y: Array
    estimate: Estimate | None  # of f; None when the user gave L
    spectrum: Spectrum
    upkeep: Upkeep

    @property
    def xs(self) -> Array:
        return self.x

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        return {
            "x0": self.x0,
            "xs": self.x,
            "y": self.y,
            "loss": self.estimate and self.estimate.documented(),
            "spectrum": {"lowest": self.spectrum.lowest, "highest": self.spectrum.highest},
            "next_review": self.upkeep.next_review,
            "inner_failed": self.upkeep.inner_failed,
        }


class TwoBlockFamily(PaperAlgorithm[Iterate]):
    name = "two-block ADMM (Algorithm 0)"

    def __init__(self, form: CompositeForm, solver: Settings) -> None:
        super().__init__(solver, form.count)
        self.form, self.problem, self.solver = form, form.problem, solver
        self.inner = solver.inner
        if self.inner is not None and (callable(self.inner) or not form.regularizer.absent):
            raise ValueError(
                "inner must be None here, or an optax optimiser if there is no regularizer; "
                "a closed form is Composite's x_step"
            )
        self.is_family = solver.exact and form.regularizer.absent and form.size == form.problem.rows

    def start(self, x: Array) -> Iterate:
        image, one = self.form.image(x), jnp.ones((), x.dtype)
        estimate = Estimate.blank((), x.dtype) if self.solver.lipschitz is None else None
        return Iterate(x, image, 0 * image, estimate, Spectrum(one, one), Upkeep.new())

    def lipschitz(self, iterate: Iterate) -> Array:
        if iterate.estimate is None:
            return shaped(self.solver.lipschitz, "lipschitz", (), iterate.x.dtype)
        return iterate.estimate.lipschitz

    def _least_penalty(self, iterate: Iterate) -> Array:
        return two_block_penalty(self.lipschitz(iterate), iterate.spectrum.lowest)

    def rho(self, iterate: Iterate) -> Array:
        if self.solver.rho is not None:
            return shaped(self.solver.rho, "rho", (), iterate.x.dtype)
        # Outside the family no theory speaks: balance f's curvature against that of the penalty.
        balanced = ratio(2 * self.lipschitz(iterate), iterate.spectrum.highest) * (
            self.problem.degree > 1
        )
        certified = MARGIN * self._least_penalty(iterate) * self.is_family
        return jnp.where(certified > 0, certified, jnp.where(balanced > 0, balanced, 1))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        rho, y = self.rho(iterate), iterate.y
        z = self.form.outer_prox(self.form.image(iterate.x) - y / rho, 1 / rho)
        z = z if active is None else jnp.where(active.x0, z, iterate.x0)
        x, solved = self._x_step(iterate, z + y / rho, rho)
        x = x if active is None else self.form.select(active.blocks, x, iterate.x)
        y += rho * (z - self.form.image(x)) * (True if active is None else active.x0)
        moved = iterate._replace(
            x=x, x0=z, y=y, upkeep=iterate.upkeep._replace(inner_failed=~solved)
        )
        if iterate.estimate is None or self.problem.degree <= 2:
            return moved
        estimate, rejected = iterate.estimate.watch_step(self.problem.f, iterate.x, x)
        rejected &= self.solver.rho is None or not self.solver.exact
        return choose(rejected, iterate, moved)._replace(estimate=estimate)

    def _x_step(self, iterate: Iterate, target: Array, rho: Array) -> tuple[Array, Array]:
        problem, x, highest = self.problem, iterate.x, iterate.spectrum.highest

        def smooth(x: Array) -> Array:
            return problem.f(x) + rho / 2 * jnp.sum((problem.image(x) - target) ** 2)

        curvature = self.lipschitz(iterate) + rho * highest
        if not self.solver.exact:
            return problem.h.prox(x - jax.grad(smooth)(x) / curvature, 1 / curvature), jnp.ones(
                (), bool
            )
        subproblem = Subproblem(smooth, curvature, rho * highest**0.5 * norm(target), problem.h)
        if problem.x_step is None:
            return minimise(
                subproblem, x, self.inner, self.form.execution.unrolled, self.inner_steps
            )
        x = problem.x_step(target, rho)
        return x, subproblem.is_solved(x, norm(subproblem.residual(x, jax.grad(smooth)(x))))

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        problem, x, unrolled = self.problem, iterate.x, self.form.execution.unrolled

        def measure(old: Spectrum) -> Spectrum:
            if all(term.multiple is not None for term in problem.terms):
                return Spectrum(*[jnp.asarray(len(problem.terms), x.dtype)] * 2)
            return lax.stop_gradient(
                spectrum_of(lambda v: problem.adjoint(problem.linear(v)), x, problem.rows)
            )

        def renew(estimate: Estimate) -> Estimate:
            return review(estimate, lambda fn: fn(problem.f, x), iteration == 0, unrolled)

        spectrum = when(iterate.upkeep.next_review <= 0, measure, iterate.spectrum, unrolled)
        estimate = iterate.estimate and when(
            self.is_review_due(iterate, iteration), renew, iterate.estimate, unrolled
        )
        upkeep = iterate.upkeep.reviewed(iteration, estimate is not None)
        return iterate._replace(estimate=estimate, spectrum=spectrum, upkeep=upkeep)

    def report(self, iterate: Iterate, target: Target) -> Report:
        rho, lipschitz = self.rho(iterate), self.lipschitz(iterate)
        return Report(
            x=self.form.admit(iterate.x),
            multiplier=iterate.y,
            step=1 / (lipschitz + rho * iterate.spectrum.highest),
            settled=jnp.ones((), bool),
            size=jnp.nanmax(jnp.abs(iterate.x)),
            failure=iterate.upkeep.failure(norm(iterate.x) + norm(iterate.y)),
            residual=jnp.full_like(rho, jnp.nan),
            rho=rho,
            lipschitz=lipschitz,
            split=iterate.x0,
            penalties=jnp.full_like(iterate.y, rho),
        )

    def record(self, iterate: Iterate) -> Record:
        return split_record(self.form, iterate, self.rho(iterate))

    def theorem(self, iterate: Iterate) -> Certificate:
        adaptive = iterate.estimate is not None
        if not self.is_family:
            remark = "The paper's family (4.1) needs Exact, no regularizer, and a square C."
            return Certificate(None, {}, adaptive, remark)
        conditions = {
            "every g is convex": self.problem.convex,
            "C is known to be invertible": iterate.spectrum.lowest > 0,
            "rho > 2L/λmin(CCᵀ)": self.rho(iterate) > self._least_penalty(iterate),
            "every block works in every iteration": self.solver.schedule is None,
        }
        return Certificate("The result for the two-block family (4.1)", conditions, adaptive)
