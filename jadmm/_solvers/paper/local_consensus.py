"""Algorithms 1 to 3 for blocks with variables and terms of their own, which go in the subproblem:

    xₖ, uₖ = argmin gₖ(x, u) + hₖ(u) + Σⱼ gₖⱼ(Cₖⱼ(x, u)) + ⟨yₖ, x − x₀⟩ + (ρₖ/2)‖x − x₀‖².

For a two-stage stochastic programme that is progressive hedging. The linearized form has in place
of gₖ its tangent at (x₀, uₖ), plus Lₖ/2 times the squared distance from there.

References:
    Rockafellar and Wets, "Scenarios and policy aggregation in optimization under uncertainty",
    Math. Oper. Res. 16(1), 1991.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.layout import stand_in
from jadmm._inputs.node import PyTree
from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, norm
from jadmm._problems.block_terms_form import BlockTermsForm
from jadmm._problems.consensus_form import BlockLoss, ConsensusForm, ConsensusSpace
from jadmm._problems.form import Report, penalty_terms
from jadmm._problems.local_form import LocalForm
from jadmm._problems.residual import Target
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.generic import stationarity_of
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper import consensus
from jadmm._solvers.paper.algorithm_3 import Algorithm3
from jadmm._solvers.paper.algorithms_1_and_2 import Algorithm2
from jadmm._solvers.paper.base import Settings, Upkeep, with_prices
from jadmm._solvers.paper.consensus import Copy, PaperConsensus
from jadmm._solvers.paper.inner_terms import minimise_with_terms
from jadmm._solvers.paper.lipschitz import Estimate
from jadmm._solvers.subproblem import Subproblem, minimise

Prices = dict[int, Array]


class Iterate(consensus.Iterate):
    """A block's `x` is xₖ and uₖ end to end, and its `extra` says whether they were found.

    `cache` is the multiplier of the terms.
    """

    __slots__ = ()

    @property
    def x(self) -> Array:
        u = self.blocks.x[..., self.y.shape[-1] :]
        return jnp.append(self.x0, u.reshape(*u.shape[:-2], u.shape[-2] * u.shape[-1]), -1)

    xs = x

    def _carriers(self, variables: dict[str, Array]) -> list[tuple[Array, Array]]:
        copies, u = variables["copies"], variables["x"][len(variables["x0"]) :]
        u = u.reshape(len(copies), self.blocks.x.shape[1] - copies.shape[1])
        return [(self.blocks.x, jnp.hstack([copies, u]))]

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        return {
            "x0": self.x0,
            "copies": self.blocks.x,
            "y": self.y,
            "multiplier": self.cache,
            "losses": self.blocks.estimate and self.blocks.estimate.documented(),
            "solved": self.blocks.extra,
            "next_review": self.upkeep.next_review,
            "inner_failed": self.upkeep.inner_failed,
        }


class LocalConsensus(PaperConsensus):
    """Its `form` has the losses as functions of xₖ and uₖ together."""

    def __init__(self, local: LocalForm, rows: BlockTermsForm | None, solver: Settings) -> None:
        self.local, self.rows, self.whole = local, rows, rows or local
        self.size = size = local.space.visible
        space = ConsensusSpace(stand_in((size + local.space.width,), local.space.dtype))

        def loss(v: Array, data: PyTree) -> Array:
            return local.block(data).loss(local.space.pair(v))

        super().__init__(
            ConsensusForm(
                loss, local.stack, local.common, space, local.execution, None, local.pieces
            ),
            solver,
        )
        if solver.inner is not None and (rows or not local.examples[0].regularizer.absent):
            raise ValueError("inner must be None if there are terms, or a regularizer in local")
        self.name = (Algorithm2 if solver.exact else Algorithm3).name

    def start(self, x: Array) -> Iterate:
        (_, x0, y), u = self.local.evaluate(x), self.local.space.split(x)[1]
        estimate = Estimate.blank((len(y),), x.dtype) if self.adaptive else None
        both = jnp.append(self.centres(x0), u, 1)
        multiplier = None if self.rows is None else jnp.zeros(self.rows.problem.rows, x.dtype)
        return Iterate(
            x0, Copy(both, y, estimate, jnp.ones(len(y), bool)), multiplier, Upkeep.new()
        )

    def refresh(self, iterate: consensus.Iterate, iteration: Array) -> consensus.Iterate:
        return self.reviewed(iterate, iteration)

    def centres(self, x0: Array) -> Array:
        return self.local.space.copies(x0)

    def _copies(self, iterate: consensus.Iterate) -> consensus.Iterate:
        """As if there were no uₖ."""
        blocks = iterate.blocks._replace(x=iterate.blocks.x[:, : self.size])
        return consensus.Iterate(iterate.x0, blocks, None, iterate.upkeep)

    def center_problem(self, iterate: consensus.Iterate) -> tuple[Array, Array]:
        return super().center_problem(self._copies(iterate))

    def block_steps(self, iterate: consensus.Iterate, active: Active | None) -> consensus.Iterate:
        def block_step(
            g: BlockLoss, both: tuple[Copy, Prices], x0: Array, rho: Array, lipschitz: Array
        ) -> tuple[Copy, Prices]:
            block, prices = both
            at = block.x if self.solver.exact else block.x.at[: self.size].set(x0)
            v, prices, solved = self._argmin(g, block, prices, at, x0, rho, lipschitz)
            moved = Copy(v, block.y + rho * (v[: self.size] - x0), block.estimate, solved), prices
            if block.estimate is None:
                return moved
            estimate, rejected = block.estimate.watch_step(g, at, v)
            rejected &= self.solver.rho is None or not self.solver.exact
            block, prices = choose(rejected, both, moved)
            return block._replace(estimate=estimate), prices

        prices = {} if self.rows is None else self.rows.by_blocks(-iterate.cache)[0][0]
        given = (
            None if active is None else active.blocks,
            self.centres(iterate.x0),
            self.rho(iterate),
            self.lipschitz(iterate),
        )
        blocks, prices = self.form.update(block_step, (iterate.blocks, prices), *given)
        return iterate._replace(
            blocks=blocks,
            cache=None if self.rows is None else -self.rows.from_blocks([prices], None),
            upkeep=iterate.upkeep._replace(inner_failed=~blocks.extra.all()),
        )

    def _argmin(
        self, g: BlockLoss, block: Copy, prices: Prices, at: Array, x0: Array, rho: Array, L: Array
    ) -> tuple[Array, Prices, Array]:
        size, own, unrolled = self.size, self.local.block(g.data), self.form.execution.unrolled
        slope, h = jax.grad(g)(at), _of_the_last(own.regularizer, size)

        def smooth(v: Array) -> Array:
            loss = g(v) if self.solver.exact else dot(slope + L / 2 * (v - at), v - at)
            return loss + penalty_terms(v[:size] - x0, block.y, rho)

        problem = Subproblem(smooth, rho + L, norm(block.y) + rho * norm(x0) + norm(slope), h)
        if own.rows:
            terms = {
                j: term._replace(apply=lambda v, term=term: term.apply(self.local.space.pair(v)))
                for j, term in own.rows.items()
            }
            return minimise_with_terms(problem, terms, block.x, prices, unrolled)
        if self.solver.exact:
            v, solved = minimise(problem, block.x, self.solver.inner, unrolled, self.inner_steps)
            return v, prices, solved
        x = x0 - (slope[:size] + block.y) / (rho + L)
        return (
            jnp.append(x, own.regularizer.prox((at - slope / L)[size:], 1 / L)),
            prices,
            block.extra,
        )

    def report(self, iterate: consensus.Iterate, target: Target) -> Report:
        report = super().report(self._copies(iterate), target)
        report = report._replace(
            x=self.whole.admit(iterate.x),
            step=self._step_of_all(report.step),
            size=jnp.nanmax(jnp.abs(iterate.blocks.x)),
            failure=iterate.upkeep.failure(norm(iterate.blocks.x) + norm(iterate.y)),
        )
        return report if self.rows is None else with_prices(report, self.rows, iterate.cache)

    def _step_of_all(self, step: Array) -> Array:
        """A step for each entry of x₀ is extended to the uₖ."""
        if not step.ndim or not self.whole.regularizer.entry_steps or self.rows:
            return step.min()
        return jnp.append(step, jnp.full(self.local.size - len(step), step.min()))

    def record(self, iterate: consensus.Iterate) -> Record:
        """The Lagrangian (2.3), and the squares of the residuals of the whole problem."""
        x, blocks = iterate.x, iterate.blocks
        residual = blocks.x[:, : self.size] - self.centres(iterate.x0)
        objective = self.whole.objective(x)
        losses = self.form.map(lambda g, v: g(v), blocks.x).sum() - self.local.smooth(x)
        penalty = penalty_terms(residual, iterate.y, self.rho(iterate)[:, None])
        stationarity = stationarity_of(self.whole, x, iterate.cache) + dot(residual, residual)
        return Record(objective, objective + losses + penalty, norm(residual), stationarity)

    def theorem(self, iterate: consensus.Iterate) -> Certificate:
        remark = (
            "Theorems 2.4 and 2.10 need each block's least cost to be smooth in x, which local "
            "variables and terms do not ensure."
        )
        return Certificate(None, {}, self.adaptive, remark)


def _of_the_last(h: Regularizer, first: int) -> Regularizer:
    """As a function of a vector whose `first` entries it leaves alone."""
    if h.absent:
        return NO_REGULARIZER
    return replace(
        h,
        value=lambda v: h.value(v[first:]),
        prox=lambda v, step: jnp.append(v[:first], h.prox(v[first:], step)),
    )
