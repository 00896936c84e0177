"""Algorithm 3: the consensus problem of Algorithm 2, with one gradient per active block.

    x₀ = argmin h(x) + Σₖ ⟨yₖ, xₖ − x⟩ + (ρₖ/2)‖xₖ − x‖²       (2.47)
    xₖ = x₀ − (∇gₖ(x₀) + yₖ)/(ρₖ + Lₖ)                         (2.48)
    yₖ = yₖ + ρₖ(xₖ − x₀)                                      (2.49)

References:
    Hong, Luo and Razaviyayn (2016), Assumption B and Theorem 2.10.
"""

import jax
from jax import Array

from jadmm._linalg.loops import choose
from jadmm._problems.consensus_form import BlockLoss
from jadmm._results.certificate import Certificate
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.consensus import Copy, Iterate, PaperConsensus


class Algorithm3(PaperConsensus):
    """To watch L, a block's `extra` holds the point and the value of its last gradient."""

    name = "linearized consensus ADMM (Algorithm 3)"

    def block_steps(self, iterate: Iterate, active: Active | None) -> Iterate:
        rho, x0 = self.rho(iterate), iterate.x0

        def block_step(g: BlockLoss, block: Copy, rho: Array, lipschitz: Array) -> Copy:
            gradient = jax.grad(g)(x0)
            residual = -(gradient + block.y) / (rho + lipschitz)  # (2.48)
            moved = block._replace(x=x0 + residual, y=block.y + rho * residual)  # (2.49)
            return self._watched(block, moved._replace(extra=(x0, gradient)))

        mask = None if active is None else active.blocks
        blocks = self.form.update(block_step, iterate.blocks, mask, rho, self.lipschitz(iterate))
        return iterate._replace(blocks=blocks)

    def mapped(self, blocks: Copy, points: Array, slopes: Array) -> Copy:
        last = blocks.extra and (blocks.extra[0] @ points, blocks.extra[1] @ slopes)
        return super().mapped(blocks, points, slopes)._replace(extra=last)

    def _watched(self, block: Copy, moved: Copy) -> Copy:
        if block.estimate is None:
            return moved._replace(extra=None)
        (point, gradient), (new_point, new_gradient) = block.extra, moved.extra
        estimate, rejected = block.estimate.watch(
            point, new_point - point, gradient, new_gradient - gradient
        )
        return choose(rejected & (self.solver.rho is None), block, moved)._replace(
            estimate=estimate
        )

    def start(self, x: Array) -> Iterate:
        iterate = super().start(x)
        return self._anchored(iterate, iterate.xs, -iterate.y) if self.adaptive else iterate

    def resume(self, iterate: Iterate) -> Iterate:
        if self.adaptive:
            points = iterate.blocks.extra[0]
            gradients = self.form.map(lambda g, x: jax.grad(g)(x), points)
            iterate = self._anchored(iterate, points, gradients)
        return super().resume(iterate)

    def _anchored(self, iterate: Iterate, points: Array, gradients: Array) -> Iterate:
        return iterate._replace(blocks=iterate.blocks._replace(extra=(points, gradients)))

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        return self.reviewed(iterate, iteration)

    def theorem(self, iterate: Iterate) -> Certificate:
        conditions = {
            "rho meets Assumption B for the schedule's period": self.is_certified(iterate),
            "the schedule is essentially cyclic, not random": self.regular and not self.random,
            "h is convex": self.form.regularizer.convex,
        }
        return Certificate("Theorem 2.10", conditions, self.adaptive)
