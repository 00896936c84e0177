"""Algorithm 4 for blocks with terms of their own, which go in (3.4), and a limit, in (3.5)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import ratio
from jadmm._problems.block_terms_form import BlockTermsForm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._problems.sharing_form import SharingForm
from jadmm._results.certificate import Certificate
from jadmm._results.solution import Record
from jadmm._solvers.generic import stationarity_of
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.algorithm_4 import Algorithm4
from jadmm._solvers.paper.base import Settings, with_prices
from jadmm._solvers.paper.block_steps import Row
from jadmm._solvers.paper.sweep import Iterate


class LimitedSharing(Algorithm4):
    def __init__(self, form: SharingForm, rows: BlockTermsForm, solver: Settings) -> None:
        super().__init__(form, solver)
        if solver.inner is not None and rows.places:
            raise ValueError("inner must be None if there are terms")
        self.rows = rows
        self.limit = rows.limit.g if rows.limit else self.limit

    def start(self, x: Array) -> Iterate:
        return super().start(x)._replace(multiplier=jnp.zeros(self.rows.problem.rows, x.dtype))

    def prices(self, iterate: Iterate) -> list[dict[int, Array]]:
        assert iterate.multiplier is not None
        return self.rows.by_blocks(-iterate.multiplier)[0]

    def priced(self, iterate: Iterate, rows: Sequence[Row]) -> Iterate:
        limit = 0 * iterate.y if self.rows.limit else None
        return iterate._replace(multiplier=-self.rows.from_blocks([r.prices for r in rows], limit))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        iterate = super().advance(iterate, active)
        if self.rows.limit is None:
            return iterate
        # By (3.5) and (3.6), the limit's price is what the coupling leaves of −y.
        limit = -iterate.y - jax.grad(self.form.coupling)(iterate.x0)
        return iterate._replace(multiplier=-self.rows.from_blocks(self.prices(iterate), limit))

    def default_penalty(self, iterate: Iterate) -> Array:
        rho = super().default_penalty(iterate)
        if self.rows.limit is None:
            return rho
        # No theory speaks here: balance the costs' curvature against that of the penalty.
        own = ratio(self.of_costs(iterate).lipschitz, iterate.spectrum.highest).mean()
        balanced = own / self.form.count
        return jnp.where(
            balanced > 0,
            jnp.maximum(balanced, jnp.where(rho > 0, rho, 1) * self.form.is_coupled),
            rho,
        )

    def report(self, iterate: Iterate, target: Target) -> Report:
        assert iterate.multiplier is not None
        return with_prices(super().report(iterate, target), self.rows, iterate.multiplier)

    def record(self, iterate: Iterate) -> Record:
        record, x = super().record(iterate), iterate.x
        values = self.rows.objective(x) - record.objective
        stationarity = stationarity_of(self.rows, x, iterate.multiplier) + record.primal_residual**2
        return Record(
            record.objective + values,
            record.lagrangian + values,
            record.primal_residual,
            stationarity,
        )

    def theorem(self, iterate: Iterate) -> Certificate:
        certificate = super().theorem(iterate)
        smooth = "there is no limit, so that the function of the total is smooth"
        own = {smooth: not self.rows.limit, "every term is convex": self.rows.problem.convex}
        conditions = {text: jnp.asarray(met) for text, met in own.items()}
        return certificate._replace(conditions=certificate.conditions | conditions)
