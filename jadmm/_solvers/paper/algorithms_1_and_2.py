"""Algorithms 1 and 2: minimise Σₖ gₖ(xₖ) + h(x₀) subject to xₖ = x₀, with exact steps.

    x₀ = argmin h(x) + Σₖ ⟨yₖ, xₖ − x⟩ + (ρₖ/2)‖xₖ − x‖²       (2.10)
    xₖ = argmin gₖ(x) + ⟨yₖ, x − x₀⟩ + (ρₖ/2)‖x − x₀‖²         (2.11)
    yₖ = yₖ + ρₖ(xₖ − x₀)                                      (2.12)

In Algorithm 2 whoever sits out keeps its variables. Algorithm 1 is the case in which nobody does.

References:
    Hong, Luo and Razaviyayn (2016), section 2.2 and Theorem 2.4.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jadmm._inputs.node import PyTree
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import WORKSPACE, all_finite, dot, norm
from jadmm._problems.consensus_form import BlockLoss, ConsensusForm
from jadmm._results.certificate import Certificate
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.consensus import Copy, Iterate, PaperConsensus
from jadmm._solvers.subproblem import Subproblem, minimise

_LARGEST_FACTORISED = 128  # variables; beyond, K inverses cost more than they save


class Factor(NamedTuple):
    inverse: Array  # of the subproblem's Hessian
    offset: Array  # ∇gₖ(0), if gₖ is quadratic


class Algorithm2(PaperConsensus):
    """A block's `extra` says whether its last subproblem was solved."""

    name = "consensus ADMM (Algorithms 1 and 2)"
    solver: Settings

    def __init__(self, form: ConsensusForm, solver: Settings) -> None:
        super().__init__(form, solver)
        small = form.size <= _LARGEST_FACTORISED and form.count * form.size**2 <= WORKSPACE
        self.factorised = small and solver.inner is None
        self.direct = self.factorised and form.quadratic and form.execution.fixed_problem

    def block_steps(self, iterate: Iterate, active: Active | None) -> Iterate:
        rho, x0 = self.rho(iterate), iterate.x0

        def block_step(g: BlockLoss, block: Copy, rho: Array, *aids: PyTree) -> Copy:
            x, solved = self._argmin(g, block, x0, rho, *aids)  # (2.11)
            y = block.y + rho * (x - x0)  # (2.12)
            return self._watched(g, block, block._replace(x=x, y=y, extra=solved))

        mask, aids = (
            None if active is None else active.blocks,
            (self.lipschitz(iterate), iterate.cache),
        )
        blocks = self.form.update(block_step, iterate.blocks, mask, rho, *aids)
        upkeep = iterate.upkeep._replace(inner_failed=~blocks.extra.all())
        return Iterate(x0, blocks, iterate.cache, upkeep)

    def _argmin(
        self, g: BlockLoss, block: Copy, x0: Array, rho: Array, lipschitz: Array, factor: Factor
    ) -> tuple[Array, Array]:
        if self.direct:
            x = factor.inverse @ (rho * x0 - block.y - factor.offset)
            return x, jnp.isfinite(factor.inverse[0, 0])
        subproblem = Subproblem(
            smooth=lambda x: g(x) + dot(block.y + rho / 2 * (x - x0), x - x0),
            curvature=rho + lipschitz,
            cancelling=norm(block.y) + rho * norm(x0),
        )
        if callable(self.solver.inner):
            space = self.form.space
            x = space.pack(self.solver.inner(space.frozen(x0 - block.y / rho), rho, g.data))
            return x, subproblem.is_solved(x, norm(jax.grad(subproblem.smooth)(x)))
        if self.factorised:
            plain = jnp.eye(x0.size, dtype=x0.dtype) / subproblem.curvature
            inverse = choose(all_finite(factor.inverse), factor.inverse, plain)
            subproblem = subproblem._replace(inverse=inverse)
        unrolled = self.form.execution.unrolled
        return minimise(subproblem, block.x, self.solver.inner, unrolled, self.inner_steps)

    def _watched(self, g: BlockLoss, block: Copy, moved: Copy) -> Copy:
        if block.estimate is None or self.direct:
            return moved
        # The built-in solver fails where the subproblem is not convex: a sign that L is too low.
        doubt = ~moved.extra & (self.solver.inner is None)
        estimate, rejected = block.estimate.watch_step(
            g, block.x, jnp.where(doubt, jnp.nan, moved.x)
        )
        return choose(rejected & (self.solver.rho is None), block, moved)._replace(
            estimate=estimate
        )

    def start(self, x: Array) -> Iterate:
        iterate, count = super().start(x), self.form.count
        if self.factorised:
            blank = jnp.zeros((count, x.size, x.size), x.dtype)
            iterate = iterate._replace(cache=Factor(blank, blank[:, 0]))
        return iterate._replace(blocks=iterate.blocks._replace(extra=jnp.ones(count, bool)))

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        iterate = self.reviewed(iterate, iteration, constant=self.direct)
        if not self.factorised:
            return iterate

        def factorise(g: BlockLoss, x: Array, rho: Array) -> Factor:
            eye = jnp.eye(x.size, dtype=x.dtype)
            hessian = dense(hessian_times(g, x), x, self.form.written)
            inverse = cho_solve((jnp.linalg.cholesky(hessian + rho * eye), True), eye)
            return Factor(inverse, jax.grad(g)(0 * x) if self.direct else 0 * x)

        cache = self.form.map(factorise, iterate.xs, self.rho(iterate))
        return iterate._replace(cache=lax.stop_gradient(cache))

    def theorem(self, iterate: Iterate) -> Certificate:
        conditions = {
            "rho·(rho − μ) > 2L² and rho ≥ L in every block": self.is_certified(iterate),
            "the schedule is essentially cyclic or random": self.regular,
            "h is convex": self.form.regularizer.convex,
        }
        return Certificate("Theorem 2.4", conditions, self.adaptive)
