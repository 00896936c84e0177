"""Algorithm 0: minimise Σₖ (gₖ + hₖ)(xₖ) + ℓ(x) subject to ΣAₖxₖ = q.

With L the augmented Lagrangian (1.2), the blocks go in turn, and then the multiplier:

    xₖ = argmin L(x₁, …, x, …, x_K; y)        (1.3)
    y  = y + ρ(q − ΣAₖxₖ)                     (1.4)

`block_steps.py` has (1.3), and its proximal form. `composite.py` brings a `Composite` to this form.

References:
    Hong, Luo and Razaviyayn (2016), section 4: Assumption D, and the two-block family (4.1).
"""

import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.arguments import shaped
from jadmm._linalg.vectors import epsilon, norm, ratio
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report
from jadmm._problems.one_block import OneBlock
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.block_steps import Smooth
from jadmm._solvers.paper.penalties import MARGIN
from jadmm._solvers.paper.sweep import Iterate, SweepAlgorithm, Watched

FAMILY = "The result for the two-block family (4.1)"
_CONVEXITY_MARGIN = 3  # over the ρ that makes the subproblems convex; chosen on the random sweep


class Algorithm0(SweepAlgorithm):
    name = "multi-block ADMM (Algorithm 0)"
    form: ConstrainedForm | OneBlock

    def __init__(self, form: ConstrainedForm | OneBlock, solver: Settings) -> None:
        exact = solver.exact
        super().__init__(form, solver, form.joint, exact or solver.sequential)
        # Family (4.1): two blocks and no coupling, the second one smooth with a square A.
        square = form.space.layouts[-1].size == form.space.image.size
        pair = form.count == 2 and form.joint is None
        self.two_block = exact and pair and square and form.traits[-1].regularizer.absent

    def start(self, x: Array) -> Iterate:
        assert isinstance(self.form, ConstrainedForm)
        q, adaptive = self.form.q, self.solver.lipschitz is None
        iterate = self.new_iterate(x, q, 0 * q, adaptive, adaptive and self.form.joint is not None)
        return iterate._replace(watched=Watched(jnp.zeros((), x.dtype), jnp.zeros((), bool)))

    def right_side(self, iterate: Iterate, active: Active | None, rho: Array) -> Array:
        """q, as it is now: the problem may have changed since the last step."""
        assert isinstance(self.form, ConstrainedForm)
        return self.form.q

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        rho = self.rho(iterate)
        q = self.right_side(iterate, active, rho)
        moved = self.sweep(iterate._replace(x0=q), active, rho)  # (1.3)
        y = iterate.y + rho * self.form.primal_residual(q, moved.x)  # (1.4)
        y = y if active is None else jnp.where(active.x0, y, iterate.y)
        return self.watched(iterate, moved._replace(y=y))

    def watched(self, before: Iterate, after: Iterate) -> Iterate:
        assert before.watched is not None
        s = norm(after.x - before.x)
        telling = before.watched.started & (s > epsilon(s) ** 0.5 * norm(after.x))
        sigma = jnp.where(telling, ratio(norm(after.y - before.y), s) ** 2, 0)
        watched = Watched(jnp.maximum(before.watched.sigma, sigma), jnp.ones((), bool))
        return self.coupling_watched(
            before, after._replace(watched=lax.stop_gradient(watched)), False
        )

    def coupled(self, iterate: Iterate) -> tuple[Smooth, Array]:
        assert self.form.joint is not None
        return self.form.joint, iterate.x

    def known_curvature(self, iterate: Iterate) -> Array:
        given = self.solver.lipschitz
        estimated = 0 if iterate.coupling is None else iterate.coupling.lipschitz
        known = estimated if given is None else given
        return shaped(known, "lipschitz", (self.form.count,), self.dtype)

    def lipschitz(self, iterate: Iterate) -> Array:
        return self.of_costs(iterate).lipschitz + self.known_curvature(iterate)

    def _concavity(self, iterate: Iterate) -> Array:
        given = self.solver.weak_convexity
        if given is not None:
            return shaped(given, "weak_convexity", (self.form.count,), self.dtype)
        if self.solver.lipschitz is None:
            joint = 0 if iterate.coupling is None else iterate.coupling.concavity
            return self.of_costs(iterate).concavity + joint
        groups = zip(self.form.traits, self.form.space.counts, strict=True)
        curved = [jnp.full(n, t.has_cost or self.form.joint is not None) for t, n in groups]
        return jnp.where(self.form.merge(curved), self.lipschitz(iterate), 0)

    def two_block_penalty(self, iterate: Iterate) -> Array:
        """Descent needs ρ > 2L/λmin(AAᵀ); the paper prints the half of it that gives D1."""
        return ratio(2 * self.lipschitz(iterate), iterate.spectrum.lowest).ravel()[-1]

    def default_penalty(self, iterate: Iterate) -> Array:
        concavity, highest = self._concavity(iterate), iterate.spectrum.highest
        # No theory speaks here: balance the costs' curvature against that of the penalty.
        rho = ratio(self.lipschitz(iterate) + 2 * concavity, highest).max()
        rho = jnp.maximum(rho, _CONVEXITY_MARGIN * self.convexifying_penalty(iterate, concavity))
        if self.two_block:
            certified = self.two_block_penalty(iterate)
            rho = jnp.where((certified > 0) & (concavity[0] == 0), MARGIN * certified, rho)
        return rho

    def report(self, iterate: Iterate, target: Target) -> Report:
        # The residual itself holds the constraints, so there is nothing else to settle.
        settled = jnp.ones((), bool)
        return super().report(iterate, target)._replace(multiplier=iterate.y, settled=settled)

    def theorem(self, iterate: Iterate) -> Certificate:
        rho, lowest, concavity = (
            self.rho(iterate),
            iterate.spectrum.lowest,
            self._concavity(iterate),
        )
        adaptive = self.solver.lipschitz is None
        if self.two_block:
            conditions = {
                "the first block is convex": (concavity[0] == 0) & self.form.regularizer.convex,
                "the second block's A is invertible": lowest[-1] > 0,
                "rho > 2L/λmin(AAᵀ)": rho > self.two_block_penalty(iterate),
                "every block works in every iteration": self.solver.schedule is None,
            }
            return Certificate(FAMILY, conditions, adaptive)
        assert iterate.watched is not None
        modulus = jnp.min(rho * lowest - concavity)
        conditions = {
            "Assumption D4, that every subproblem is strongly convex": modulus > 0,
            "Assumptions D2 and D4, that rho·γ > 2‖Δy‖²/‖Δx‖² along the run": (
                rho * modulus > 2 * iterate.watched.sigma
            ),
        }
        remark = "Algorithm 0 needs Assumption D, which a run can refute but not prove."
        return Certificate(None, conditions, adaptive, remark)
