"""What `algorithm_0.py` needs to run on the family (4.1): min g(z) + f(x) + h(x) with z = Cx.

z is the first block, whose step is a prox, and it stands where q does in the step of x:

    z = argmin g(z) + ⟨y, z⟩ + (ρ/2)‖z − Cx‖²

The paper's result covers exact steps with a convex g, no h, and an invertible C.

References:
    Hong, Luo and Razaviyayn (2016), section 4.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.arguments import shaped
from jadmm._inputs.node import PyTree
from jadmm._linalg.vectors import norm, ratio
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.form import Report
from jadmm._problems.one_block import OneBlock
from jadmm._problems.piece import Spectrum
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.generic import split_record
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.algorithm_0 import FAMILY, Algorithm0
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.penalties import MARGIN
from jadmm._solvers.paper.sweep import Iterate
from jadmm._solvers.subproblem import Subproblem


class Named(Iterate):
    __slots__ = ()

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        names = super()._documented()
        return names | {"loss": names["coupling"], "coupling": None}


class OnComposite(Algorithm0):
    name = "two-block ADMM (Algorithm 0)"

    def __init__(self, form: CompositeForm, solver: Settings) -> None:
        super().__init__(OneBlock(form), solver._replace(sequential=True))
        self.whole, self.problem = form, form.problem
        self.two_block = solver.exact and form.regularizer.absent and form.size == form.problem.rows

    def start(self, x: Array) -> Iterate:
        z, one = self.form.image(x), jnp.ones((), x.dtype)
        iterate = self.new_iterate(x, z, 0 * z, False, self.solver.lipschitz is None)
        return Named(*iterate._replace(spectrum=Spectrum(one, one), whole_norm=None))

    def spectrum(self, x: Array) -> Spectrum:
        if not self.problem.other_rows:
            return Spectrum(*[jnp.asarray(len(self.problem.terms), x.dtype)] * 2)
        return jax.tree.map(jnp.squeeze, super().spectrum(x))

    def lipschitz(self, iterate: Iterate) -> Array:
        given = self.solver.lipschitz if iterate.coupling is None else iterate.coupling.lipschitz
        return shaped(given, "lipschitz", (), self.dtype)

    def default_penalty(self, iterate: Iterate) -> Array:
        # Outside the family no theory speaks: balance f's curvature against that of the penalty.
        balanced = ratio(2 * self.lipschitz(iterate), iterate.spectrum.highest)
        certified = MARGIN * self.two_block_penalty(iterate) * self.two_block
        return jnp.where(certified > 0, certified, balanced * (self.problem.degree > 1))

    def right_side(self, iterate: Iterate, active: Active | None, rho: Array) -> Array:
        z = self.whole.outer_prox(self.form.image(iterate.x) - iterate.y / rho, 1 / rho)
        return z if active is None else jnp.where(active.x0, z, iterate.x0)

    def sweep(self, iterate: Iterate, active: Active | None, rho: Array) -> Iterate:
        problem, highest = self.problem, iterate.spectrum.highest
        if problem.x_step is None or not self.solver.exact:
            return super().sweep(iterate, active, rho)
        target = iterate.x0 + iterate.y / rho
        x = problem.x_step(target, rho)
        slope = jax.grad(problem.f)(x) + rho * problem.adjoint(problem.image(x) - target)
        sizes = self.lipschitz(iterate) + rho * highest, rho * highest**0.5 * norm(target)
        judge = Subproblem(problem.f, *sizes, problem.h)
        solved = judge.is_solved(x, norm(judge.residual(x, slope)))
        x = x if active is None else self.form.select(active.blocks, x, iterate.x)
        return iterate._replace(x=x, upkeep=iterate.upkeep._replace(inner_failed=~solved))

    def watched(self, before: Iterate, after: Iterate) -> Iterate:
        if self.problem.degree <= 2:
            return after
        refusable = self.solver.rho is None or not self.solver.exact
        return self.coupling_watched(before, after, refusable)

    def report(self, iterate: Iterate, target: Target) -> Report:
        report = super().report(iterate, target)
        return report._replace(split=iterate.x0, penalties=jnp.full_like(iterate.y, report.rho))

    def record(self, iterate: Iterate) -> Record:
        return split_record(self.whole, iterate, self.rho(iterate))

    def theorem(self, iterate: Iterate) -> Certificate:
        adaptive = iterate.coupling is not None
        if not self.two_block:
            remark = "The paper's family (4.1) needs Exact, no regularizer, and a square C."
            return Certificate(None, {}, adaptive, remark)
        conditions = {
            "every g is convex": self.problem.convex,
            "C is known to be invertible": iterate.spectrum.lowest > 0,
            "rho > 2L/λmin(CCᵀ)": self.rho(iterate) > self.two_block_penalty(iterate),
            "every block works in every iteration": self.solver.schedule is None,
        }
        return Certificate(FAMILY, conditions, adaptive)
