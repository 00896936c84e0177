"""Algorithm 3: one gradient per active block, taken at the new x₀."""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._consensus.form import BlockLoss
from jadmm._consensus.paper import Copy, Iterate, PaperConsensus
from jadmm._core.certificate import Certificate
from jadmm._core.method import Turn
from jadmm._core.paper import linearized_ratio
from jadmm._numerics.vectors import choose


class LinearizedConsensus(PaperConsensus):
    """To watch L, a block's `extra` holds the point and the value of its last gradient."""

    def advance(self, iterate: Iterate, turn: Turn | None) -> Iterate:
        rho = self.rho(iterate)
        x0 = self.center_step(iterate.blocks, rho)  # (2.47)

        def block_step(g: BlockLoss, block: Copy, rho: Array, lipschitz: Array) -> Copy:
            gradient = jax.grad(g)(x0)
            gap = -(gradient + block.y) / (rho + lipschitz)  # (2.48)
            moved = block._replace(x=x0 + gap, y=block.y + rho * gap)  # (2.49)
            return self._watched(block, moved._replace(extra=(x0, gradient)))

        active = None if turn is None else turn.blocks
        blocks = self.form.update(block_step, iterate.blocks, active, rho, self.lipschitz(iterate))
        return iterate._replace(x0=x0, blocks=blocks)

    def _watched(self, block: Copy, moved: Copy) -> Copy:
        if block.estimate is None:
            return moved._replace(extra=None)
        (point, gradient), (new_point, new_gradient) = block.extra, moved.extra
        estimate, refused = block.estimate.watch(
            point, new_point - point, gradient, new_gradient - gradient
        )
        return choose(refused & (self.solver.rho is None), block, moved)._replace(estimate=estimate)

    def least_penalty(self, lipschitz: Array) -> Array:
        return linearized_ratio(jnp.asarray(self.period, lipschitz.dtype)) * lipschitz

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

    def certificate(self, iterate: Iterate) -> Certificate:
        conditions = {
            "rho meets Assumption B for the schedule's period": self.is_certified(iterate),
            "the schedule is essentially cyclic, not random": self.regular and not self.random,
            "h is convex": self.form.penalty.convex,
        }
        return Certificate("Theorem 2.10", conditions, self.adaptive)
