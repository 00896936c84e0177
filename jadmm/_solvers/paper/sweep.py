"""What Algorithms 0 and 4 share: the sweep, the constants of the blocks, and the measures."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.arguments import shaped
from jadmm._inputs.node import PyTree
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import dot, norm, ratio
from jadmm._problems.form import Report
from jadmm._problems.piece import NORM_MARGIN, Piece, Spectrum
from jadmm._problems.residual import Target
from jadmm._problems.split_form import SplitForm
from jadmm._results.solution import Record
from jadmm._solvers.iteration import Active
from jadmm._solvers.paper.base import PaperAlgorithm, Settings, Upkeep
from jadmm._solvers.paper.block_steps import BlockSteps, Load, Row, Smooth
from jadmm._solvers.paper.lipschitz import Estimate, Survey, review


class Watched(NamedTuple):
    """Algorithm 0's."""

    sigma: Array  # the largest ‖Δy‖²/‖Δx‖² so far, for Assumption D2
    started: Array  # the first step says more about the start than about the problem


class Iterate(NamedTuple):
    x: Array
    x0: Array
    y: Array
    estimates: list[Estimate | None]  # of the costs, group by group
    coupling: Estimate | None
    spectrum: Spectrum  # of each block
    whole_norm: Array | None  # ‖[A₁ … A_K]‖²
    upkeep: Upkeep
    watched: Watched | None = None
    multiplier: Array | None = None  # of the blocks' terms and the limit

    @property
    def xs(self) -> Array:
        return self.x

    def _documented(self) -> dict[str, PyTree]:
        """The names in checkpoints, which never change."""
        spectrum, watched = self.spectrum, self.watched
        return {
            "x0": self.x0,
            "xs": self.xs,
            "y": self.y,
            "multiplier": self.multiplier,
            "costs": [estimate and estimate.documented() for estimate in self.estimates],
            "coupling": self.coupling and self.coupling.documented(),
            "spectrum": {
                "lowest": spectrum.lowest,
                "highest": spectrum.highest,
                "whole": self.whole_norm,
            },
            "dual": watched and {"sigma": watched.sigma, "started": watched.started},
            "next_review": self.upkeep.next_review,
            "inner_failed": self.upkeep.inner_failed,
        }


class SweepAlgorithm(PaperAlgorithm[Iterate]):
    def __init__(
        self, form: SplitForm, solver: Settings, joint: Smooth | None, sequential: bool
    ) -> None:
        super().__init__(solver, form.count)
        if sequential and form.execution.mesh is not None:
            raise ValueError(
                "mesh cannot spread a sequential sweep, which takes one block at a time: "
                "drop mesh and sharded data, or use a parallel solver"
            )
        inner = solver.inner
        if inner is not None and (callable(inner) or not form.regularizer.absent):
            raise ValueError(
                "inner must be None here, or an optax optimiser if there is no regularizer; "
                "a closed form is for Consensus, or the x_step of a Composite"
            )
        self.form, self.solver, self.sequential = form, solver, sequential
        self.steps, self.dtype = BlockSteps(form, solver, joint), form.space.dtype

    @abstractmethod
    def default_penalty(self, iterate: Iterate) -> Array:
        """Zero if nothing tells."""

    @abstractmethod
    def lipschitz(self, iterate: Iterate) -> Array: ...

    @abstractmethod
    def known_curvature(self, iterate: Iterate) -> Array:
        """Per block, what its subproblem curves by beyond its own estimate and the penalty."""

    @abstractmethod
    def coupled(self, iterate: Iterate) -> tuple[Smooth, Array]:
        """The coupling, and the variable that it is a function of."""

    def rho(self, iterate: Iterate) -> Array:
        if self.solver.rho is not None:
            return shaped(self.solver.rho, "rho", (), self.dtype)
        rho = self.default_penalty(iterate)
        return jnp.where(rho > 0, rho, 1)

    def spectrum(self, x: Array) -> Spectrum:
        return self.form.merge(self.form.at(Piece.spectrum, x))

    def coupling_watched(self, before: Iterate, after: Iterate, refusable: bool) -> Iterate:
        """A `refusable` step is taken back if it met far more curvature than was estimated."""
        if before.coupling is None:
            return after
        estimate, rejected = before.coupling.watch_step(
            *self.coupled(before), self.coupled(after)[1]
        )
        return choose(rejected & refusable, before, after)._replace(coupling=estimate)

    def new_iterate(self, x: Array, x0: Array, y: Array, costs: bool, coupling: bool) -> Iterate:
        groups = zip(self.form.traits, self.form.space.counts, strict=True)
        estimates = [
            Estimate.blank((n,), x.dtype) if costs and t.has_cost else None for t, n in groups
        ]
        ones = jnp.ones(self.form.count, x.dtype)
        whole = Estimate.blank((), x.dtype) if coupling else None
        return Iterate(x, x0, y, estimates, whole, Spectrum(ones, ones), ones[0], Upkeep.new())

    def of_costs(self, iterate: Iterate) -> Estimate:
        """The costs' estimates, with a row for each block: of zeros, if it has none."""
        groups = zip(iterate.estimates, self.form.space.counts, strict=True)
        return self.form.merge([e or Estimate(*[jnp.zeros(n, self.dtype)] * 4) for e, n in groups])

    def convexifying_penalty(self, iterate: Iterate, concavity: Array) -> Array:
        """The ρ above which every exact subproblem with full column rank is strongly convex."""
        crowd = 1 if self.sequential or self.solver.schedule is not None else self.form.count
        return ratio(concavity, crowd * iterate.spectrum.lowest).max()

    def prices(self, iterate: Iterate) -> list[dict[int, Array]]:
        """Those of the blocks' terms, group by group."""
        return [{} for _ in iterate.estimates]

    def priced(self, iterate: Iterate, rows: Sequence[Row]) -> Iterate:
        """With the prices of these rows."""
        return iterate

    def sweep(self, iterate: Iterate, active: Active | None, rho: Array) -> Iterate:
        form, mask = self.form, None if active is None else active.blocks
        parts = zip(
            form.space.split(iterate.x), iterate.estimates, self.prices(iterate), strict=True
        )
        rows = [Row(x, estimate, jnp.ones(len(x), bool), prices) for x, estimate, prices in parts]
        multiplier = iterate.y + rho * (iterate.x0 - form.image(iterate.x))
        load = Load(self.known_curvature(iterate), iterate.spectrum.highest.ravel())
        if self.sequential:
            rows = self.steps.in_sequence(rows, form.share(load), mask, multiplier, rho)
        else:
            crowd = form.count if mask is None else jnp.maximum(mask.sum(dtype=self.dtype), 1)
            if not self.solver.exact and iterate.whole_norm is not None:
                shared = iterate.whole_norm / crowd
                tighter = shared < load.squared_norm.mean()
                load = load._replace(squared_norm=jnp.where(tighter, shared, load.squared_norm))
            rows = self.steps.in_parallel(rows, form.share(load), mask, multiplier, crowd * rho)
        failed = ~jnp.stack([row.solved.all() for row in rows]).all()
        return self.priced(iterate, rows)._replace(
            x=form.space.join([row.x for row in rows]),
            estimates=[row.estimate for row in rows],
            upkeep=iterate.upkeep._replace(inner_failed=failed),
        )

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        form, unrolled = self.form, self.form.execution.unrolled
        parts, first = form.space.split(iterate.x), iteration == 0

        def measure_maps(iterate: Iterate) -> Iterate:
            spectrum, whole = self.spectrum(iterate.x), iterate.whole_norm
            if not self.solver.exact and not self.sequential:
                whole = NORM_MARGIN * form.squared_norm(iterate.x)
            spectrum, whole = lax.stop_gradient((spectrum, whole))
            return iterate._replace(spectrum=spectrum, whole_norm=whole)

        def reviewed(estimate: Estimate | None, survey: Survey) -> Estimate | None:
            return None if estimate is None else review(estimate, survey, first, unrolled)

        def survey_costs(group: int) -> Survey:
            return lambda fn: form.map_group(group, lambda p, x: fn(p.cost, x), parts[group])

        def renew(iterate: Iterate) -> Iterate:
            return iterate._replace(
                estimates=[reviewed(e, survey_costs(g)) for g, e in enumerate(iterate.estimates)],
                coupling=reviewed(iterate.coupling, lambda fn: fn(*self.coupled(iterate))),
            )

        iterate = when(iterate.upkeep.next_review <= 0, measure_maps, iterate, unrolled)
        iterate = when(self.is_review_due(iterate, iteration), renew, iterate, unrolled)
        again = bool(jax.tree.leaves((iterate.estimates, iterate.coupling)))
        return iterate._replace(upkeep=iterate.upkeep.reviewed(iteration, again))

    def report(self, iterate: Iterate, target: Target) -> Report:
        rho, x, total = self.rho(iterate), self.form.admit(iterate.x), self.form.image(iterate.x)
        spread = norm(total) + norm(iterate.y) / rho
        own = self.of_costs(iterate).lipschitz + self.known_curvature(iterate)
        crowd = 1 if self.sequential else self.form.count
        stiffness = jnp.max(own + crowd * rho * iterate.spectrum.highest)
        return Report(
            x=x,
            multiplier=None,
            step=1 / jnp.where(stiffness > 0, stiffness, 1),
            settled=norm(iterate.x0 - total) <= target.tol * (spread + target.reach),
            size=jnp.nanmax(jnp.abs(iterate.x)),
            failure=iterate.upkeep.failure(spread),
            residual=jnp.full_like(spread, jnp.nan),
            rho=rho,
            lipschitz=self.lipschitz(iterate),
        )

    def record(self, iterate: Iterate) -> Record:
        """The stationarity is the analogue of (2.37)."""
        x, x0, h = iterate.x, iterate.x0, self.form.regularizer
        value, slopes = jax.value_and_grad(self.form.lagrangian, (1, 0))(
            x0, x, iterate.y, self.rho(iterate)
        )
        s = x - h.prox(x - slopes[0], jnp.ones((), x.dtype))
        residual = x0 - self.form.image(x)
        stationarity = dot(s, s) + dot(slopes[1], slopes[1]) + dot(residual, residual)
        return Record(self.form.objective(x), value + h.value(x), norm(residual), stationarity)
