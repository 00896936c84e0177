"""Algorithms 1 to 3 for blocks that each see some entries of x, and keep copies of only those.

The x₀ step averages each entry over the blocks that see it, and takes the prox of h with a step for
each entry:

    x₀ᵢ = prox of h, with step 1/wᵢ, at Σₖ (ρₖxₖᵢ + yₖᵢ)/wᵢ,    where wᵢ = Σₖ ρₖ over those blocks.

Where the prox takes only one step, or no block sees an entry, wᵢ is raised, and the last x₀ᵢ gets
the added weight. That is a proximal term, which leaves the fixed points as they are.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import select
from jadmm._problems.network_form import NetworkForm
from jadmm._results.certificate import Certificate
from jadmm._solvers.paper import consensus
from jadmm._solvers.paper.local_consensus import LocalConsensus


class NetworkConsensus(LocalConsensus):
    local: NetworkForm

    def _summed(self, copies: Array) -> Array:
        space = self.local.space
        (whole, part), _ = space.pair(copies)
        own = jnp.pad(part, ((0, 0), (0, space.width)))
        return self.local.network.summed(whole.sum(axis=0), own)[: space.common.size]

    def center_step(self, iterate: consensus.Iterate) -> Array:
        weights = self._summed(jnp.broadcast_to(self.rho(iterate)[:, None], iterate.y.shape))
        if not self.form.regularizer.entry_steps:
            return 1 / weights.max()
        return 1 / select(weights > 0, weights, weights.mean() + 0 * weights)

    def center_problem(self, iterate: consensus.Iterate) -> tuple[Array, Array]:
        residual = iterate.blocks.x[:, : self.size] - self.centres(iterate.x0)
        step = self.center_step(iterate)
        pull = self._summed(self.rho(iterate)[:, None] * residual + iterate.y)
        return iterate.x0 + step * pull, step

    def theorem(self, iterate: consensus.Iterate) -> Certificate:
        remark = "Theorems 2.4 and 2.10 are for blocks that each hold a copy of all of x."
        return Certificate(None, {}, self.adaptive, remark)
