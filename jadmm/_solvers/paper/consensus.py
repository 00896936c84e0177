"""What Algorithms 1 to 3 share: the x₀ step, the constants, and the paper's measures."""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.arguments import shaped
from jadmm._inputs.node import PyTree
from jadmm._linalg.loops import when
from jadmm._linalg.vectors import dot, norm
from jadmm._problems.consensus_form import ConsensusForm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._results.solution import Record
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import PaperAlgorithm, Settings, Upkeep
from jadmm._solvers.paper.lipschitz import FLAT_SHARE, Estimate, review
from jadmm._solvers.paper.penalties import MARGIN, exact_penalty, linearized_ratio


class Copy(NamedTuple):
    """One block's variables, or all blocks' when stacked."""

    x: Array
    y: Array
    estimate: Estimate | None  # None when the user gave L
    extra: PyTree  # each algorithm says what these two hold


class Iterate(NamedTuple):
    x0: Array
    blocks: Copy
    cache: PyTree
    upkeep: Upkeep

    @property
    def x(self) -> Array:
        return self.x0

    @property
    def xs(self) -> Array:
        return self.blocks.x

    @property
    def y(self) -> Array:
        return self.blocks.y

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        estimate, extra, factor = self.blocks.estimate, self.blocks.extra, self.cache
        linearized = isinstance(extra, tuple)
        return {
            "x0": self.x0,
            "xs": self.xs,
            "y": self.y,
            "losses": estimate and estimate.documented(),
            "solved": None if linearized else extra,
            "last": {"point": extra[0], "gradient": extra[1]} if linearized else None,
            "factor": factor and {"inverse": factor.inverse, "offset": factor.offset},
            "next_review": self.upkeep.next_review,
            "inner_failed": self.upkeep.inner_failed,
        }


class PaperConsensus(PaperAlgorithm[Iterate]):
    def __init__(self, form: ConsensusForm, solver: Settings) -> None:
        super().__init__(solver, form.count)
        if solver.sequential:
            raise ValueError("sequential=True is for Sharing; consensus blocks are independent")
        self.form, self.solver = form, solver
        self.adaptive = solver.lipschitz is None

    def per_block(self, setting: ArrayLike | None, name: str) -> Array:
        return shaped(setting, name, (self.form.count,), self.form.space.dtype)

    def least_penalty(self, lipschitz: Array) -> Array:
        """The theory certifies any ρₖ above this."""
        if not self.solver.exact:
            return linearized_ratio(jnp.asarray(self.period, lipschitz.dtype)) * lipschitz
        given = self.solver.weak_convexity
        return exact_penalty(
            lipschitz, lipschitz if given is None else self.per_block(given, "weak_convexity")
        )

    def lipschitz(self, iterate: Iterate) -> Array:
        estimate = iterate.blocks.estimate
        return (
            self.per_block(self.solver.lipschitz, "lipschitz")
            if estimate is None
            else estimate.lipschitz
        )

    def rho(self, iterate: Iterate) -> Array:
        if self.solver.rho is not None:
            return self.per_block(self.solver.rho, "rho")
        rho = MARGIN * self.least_penalty(self.lipschitz(iterate))
        return jnp.where(rho > 0, rho, jnp.where(rho.max() > 0, FLAT_SHARE * rho.max(), 1))

    def start(self, x: Array) -> Iterate:
        """xₖ = x₀ and yₖ = −∇gₖ(x₀), so that the descent lemmas hold from the first step."""
        _, gradients = self.form.evaluate(x)
        estimate = Estimate.blank((self.form.count,), x.dtype) if self.adaptive else None
        blocks = Copy(jnp.broadcast_to(x, gradients.shape), -gradients, estimate, None)
        return Iterate(x, blocks, None, Upkeep.new())

    def reviewed(self, iterate: Iterate, iteration: Array, constant: bool = False) -> Iterate:
        """Bring the estimates of L up to date. A `constant` Hessian needs no later review."""
        blocks, unrolled = iterate.blocks, self.form.execution.unrolled

        def renew(estimate: Estimate) -> Estimate:
            forced = (iteration == 0) | constant
            return review(estimate, lambda fn: self.form.map(fn, blocks.x), forced, unrolled)

        if blocks.estimate is not None:
            due = self.is_review_due(iterate, iteration) | constant
            blocks = blocks._replace(estimate=when(due, renew, blocks.estimate, unrolled))
        upkeep = iterate.upkeep.reviewed(iteration, self.adaptive and not constant)
        return iterate._replace(blocks=blocks, upkeep=upkeep)

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        x0 = self.form.regularizer.prox(*self.center_problem(iterate))
        x0 = jnp.where(self.is_center_active(active), x0, iterate.x0)
        return self.block_steps(iterate._replace(x0=x0), active)

    def center_problem(self, iterate: Iterate) -> tuple[Array, Array]:
        """The point and the step at which the prox of h gives (2.10), and (2.47)."""
        rho, blocks = self.rho(iterate), iterate.blocks
        return (rho @ blocks.x + blocks.y.sum(axis=0)) / rho.sum(), self.center_step(iterate)

    def center_step(self, iterate: Iterate) -> Array:
        return 1 / self.rho(iterate).sum()

    def centres(self, x0: Array) -> Array:
        """What the blocks' copies are to equal."""
        return x0

    def is_center_active(self, active: Active | None) -> Array | bool:
        """In Algorithm 3 it always is."""
        return True if active is None or not self.solver.exact else active.x0

    @abstractmethod
    def block_steps(self, iterate: Iterate, active: Active | None) -> Iterate:
        """The active blocks answer the iterate's x₀."""

    def mapped(self, blocks: Copy, points: Array, slopes: Array) -> Copy:
        """In other variables: points are multiplied by one matrix, and gradients by the other."""
        return blocks._replace(x=blocks.x @ points, y=blocks.y @ slopes)

    def report(self, iterate: Iterate, target: Target) -> Report:
        x, rho, xs = self.form.admit(iterate.x0), self.rho(iterate), iterate.xs
        spread = norm(xs) + norm(iterate.y / rho[:, None])
        return Report(
            x=x,
            multiplier=None,
            step=self.center_step(iterate),
            settled=norm(xs - self.centres(x)) <= target.tol * (spread + target.reach),
            size=jnp.nanmax(jnp.abs(xs)),
            failure=iterate.upkeep.failure(spread),
            residual=jnp.full_like(spread, jnp.nan),
            rho=rho,
            lipschitz=self.lipschitz(iterate),
        )

    def record(self, iterate: Iterate) -> Record:
        """The Lagrangian (2.3) and the measure P of (2.37)."""
        x0, xs, y, h = iterate.x0, iterate.xs, iterate.y, self.form.regularizer
        values, gradients = self.form.map(lambda g, x: jax.value_and_grad(g)(x), xs)
        residual = xs - x0
        multiplier = y + self.rho(iterate)[:, None] * residual
        center = x0 - h.prox(x0 + multiplier.sum(axis=0), jnp.ones((), x0.dtype))
        return Record(
            objective=self.form.objective(x0),
            lagrangian=values.sum() + h.value(x0) + dot(y + multiplier, residual) / 2,
            primal_residual=norm(residual),
            stationarity=dot(center, center)
            + jnp.sum((gradients + multiplier) ** 2)
            + dot(residual, residual),
        )

    def is_certified(self, iterate: Iterate) -> Array:
        return self.rho(iterate) > self.least_penalty(self.lipschitz(iterate))
