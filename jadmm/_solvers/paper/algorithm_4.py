"""Algorithm 4: minimise Σₖ (gₖ + hₖ)(xₖ) + ℓ(x₀) subject to x₀ = ΣAₖxₖ.

    xₖ = argmin (gₖ + hₖ)(x) − ⟨y, Aₖx⟩ + (ρ/2)‖x₀ − Aₖx − Σⱼ≠ₖ Aⱼxⱼ‖²     (3.4)
    x₀ = argmin ℓ(x) + ⟨y, x⟩ + (ρ/2)‖x − ΣAₖxₖ‖²                          (3.5)
    y  = y + ρ(x₀ − ΣAₖxₖ)                                                 (3.6)

`block_steps.py` has (3.4), in sequence as printed and in the parallel and proximal forms.

References:
    Hong, Luo and Razaviyayn (2016), Assumption C and Theorem 3.4.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.arguments import shaped
from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import norm
from jadmm._problems.form import penalty_terms
from jadmm._problems.sharing_form import SharingForm
from jadmm._results.certificate import Certificate
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.block_steps import Smooth
from jadmm._solvers.paper.penalties import MARGIN, exact_penalty
from jadmm._solvers.paper.sweep import Iterate, SweepAlgorithm
from jadmm._solvers.subproblem import Subproblem, minimise


class Algorithm4(SweepAlgorithm):
    name = "sharing ADMM (Algorithm 4)"
    form: SharingForm
    limit = NO_REGULARIZER  # on x₀

    def __init__(self, form: SharingForm, solver: Settings) -> None:
        super().__init__(form, solver, None, solver.sequential)

    def start(self, x: Array) -> Iterate:
        _, total, y = self.form.evaluate(x)
        return self.new_iterate(x, total, y, costs=True, coupling=self.solver.lipschitz is None)

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        rho = self.rho(iterate)
        iterate = self.sweep(iterate, active, rho)  # (3.4)
        total = self.form.image(iterate.x)
        x0, solved = self._center_step(iterate, total, rho)  # (3.5)
        y = iterate.y + rho * (x0 - total)  # (3.6)
        upkeep = iterate.upkeep._replace(inner_failed=iterate.upkeep.inner_failed | ~solved)
        moved = iterate._replace(x0=x0, y=y, upkeep=upkeep)
        moved = self.coupling_watched(iterate, moved, self.solver.rho is None)
        return moved if active is None else choose(active.x0, moved, iterate)

    def _center_step(self, iterate: Iterate, total: Array, rho: Array) -> tuple[Array, Array]:
        subproblem = Subproblem(
            smooth=lambda x0: self.form.coupling(x0) + penalty_terms(x0 - total, iterate.y, rho),
            curvature=rho + self.lipschitz(iterate),
            cancelling=norm(iterate.y) + rho * norm(total),
            regularizer=self.limit,
        )
        return minimise(subproblem, iterate.x0, unrolled=self.form.execution.unrolled)

    def coupled(self, iterate: Iterate) -> tuple[Smooth, Array]:
        return self.form.coupling, iterate.x0

    def known_curvature(self, iterate: Iterate) -> Array:
        return jnp.zeros(self.form.count, self.dtype)

    def lipschitz(self, iterate: Iterate) -> Array:
        if iterate.coupling is None:
            return shaped(self.solver.lipschitz, "lipschitz", (), self.dtype)
        return iterate.coupling.lipschitz

    def _least_penalties(self, iterate: Iterate) -> tuple[Array, Array]:
        """Assumption C2: what the coupling asks of ρ, and what the blocks' costs ask."""
        lipschitz, given = self.lipschitz(iterate), self.solver.weak_convexity
        concavity = lipschitz if given is None else shaped(given, "weak_convexity", (), self.dtype)
        blocks = self.convexifying_penalty(iterate, self.of_costs(iterate).concavity)
        return exact_penalty(lipschitz, concavity), blocks * int(self.solver.exact)

    def default_penalty(self, iterate: Iterate) -> Array:
        return MARGIN * jnp.maximum(*self._least_penalties(iterate))

    def theorem(self, iterate: Iterate) -> Certificate:
        rho, (coupling, blocks) = self.rho(iterate), self._least_penalties(iterate)
        conditions = {
            "rho·(rho − μ) > 2L² and rho ≥ L for the coupling": rho > coupling,
            "the schedule is essentially cyclic or random": self.regular,
            "every h is convex": self.form.regularizer.convex,
        }
        exact = self.solver.exact
        if exact:
            rank = (
                "every A_k is known to have full column rank (without it the Lagrangian still "
                "falls, but x_k need not settle; Linearized needs no rank)"
            )
            conditions[rank] = iterate.spectrum.lowest > 0
            conditions["rho makes every block's subproblem strongly convex"] = rho > blocks
        theorem = "Theorem 3.4"
        if not (exact and self.sequential):
            form = ["parallel"] * (not self.sequential) + ["proximal"] * (not exact)
            theorem += f", extended to the {' '.join(form)} form,"
        costs = any(estimate is not None for estimate in iterate.estimates)
        remark = "The curvature of the costs is an estimate." if costs else ""
        return Certificate(theorem, conditions, iterate.coupling is not None, remark)
