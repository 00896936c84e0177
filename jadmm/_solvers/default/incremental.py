"""The default for consensus under a schedule: minimise Σₖ gₖ(x) + h(x), and wait for nobody.

Each block keeps the xₖ and yₖ of its last visit. With weights wₖ that sum to one,

    x₀ = argmin h(x) − ⟨Σₖyₖ, x⟩ + (c/2)‖x − Σₖwₖxₖ‖²_M,
    xₖ = x₀,    yₖ = −∇gₖ(x₀)    in the active blocks.

This is the x₀ step of the paper's Algorithm 3 with the matrix penalties c·wₖ·M, and a
preconditioned form of MISO. `renewal.py` keeps M up to date. c follows the ratio of the true to the
modelled curvature along the active blocks' moves, and wₖ a block's share of the true one.

Stale blocks make the augmented Lagrangian no bound on the objective, so the safeguard rests on the
true one, which `audit.py` gathers. Audited points are put to the acceptance test of
`search.py`. If they keep failing, the run goes back to the best and takes that method's own
steps, each of which waits for every block. It takes more of them each time.

References:
    Mairal, "Incremental majorization-minimization optimization with application to large-scale
    machine learning", SIAM J. Optim. 25(2), 2015.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import all_finite, dot, norm, ratio, rounding, select, weighted_square
from jadmm._problems.consensus_form import BlockLoss, ConsensusForm, summed
from jadmm._problems.form import Report
from jadmm._problems.residual import Target, gradient_mapping
from jadmm._results.solution import Record
from jadmm._solvers.default.audit import Audit
from jadmm._solvers.default.renewal import Secant, Standing, Window
from jadmm._solvers.default.search import Search
from jadmm._solvers.default.search_algorithm import SearchAlgorithm
from jadmm._solvers.iteration import Active, Drift
from jadmm._solvers.metrics.metric import Metric

# All were chosen on the regression and network benchmarks, and the random sweep.
_MARGIN = 1.1  # of c over the ratio
_SMOOTHING = 0.5  # passes over which the ratio is averaged
_FASTEST_RATE = 0.7  # of that average, so that c cannot vanish in one iteration
_WIDEST_PENALTY = 1e12  # c stays within this factor of 1
_WEIGHT_RATE, _LEAST_WEIGHT = 0.5, 0.1  # how fast wₖ follows; its floor, over 1/K
_WILD = 10  # a block stays put if it alone meets this many times the modelled curvature
_AUDIT_INTERVAL = 3  # passes, at least; an audit costs one
_STRIKES = 2  # failed audits in a row; a single one may be of a point long left behind
_WAIT_GROWTH, _MOST_WAITS = 4, 2**20
_REORDERING = 10  # times the usual rounding, since an audit sums the blocks in another order


class Copy(NamedTuple):
    """What a block left at its last visit, or all blocks when stacked."""

    x: Array
    gradient: Array
    weight: Array  # wₖ, before it is divided by their sum


class Sums(NamedTuple):
    """Over the blocks. They are kept running, so that an iteration reads only the active ones."""

    gradient: Array
    offset: Array  # Σwₖ(xₖ − x₀), whose rounding shrinks with the steps, unlike that of Σwₖxₖ
    weight: Array


class Moves(NamedTuple):
    """Sums over the blocks that moved in one iteration, by s, changing their gradients by Δ."""

    seen: Array  # |sᵀΔ|
    modelled: Array  # wₖ·sᵀMs
    weight: Array  # wₖ
    lost: Array  # 1 if the loss was far too high, or not finite


class Estimates(NamedTuple):
    """Running estimates at x₀ of what `Search` knows exactly at its own point."""

    distance: Array
    last_step: Array
    terms: Array


class Iterate(NamedTuple):
    x: Array
    blocks: Copy
    sums: Sums
    penalty: Array  # c
    progress: Estimates
    search: Search  # the best audited point; the one under audit, as its trial; and M
    audit: Audit
    renewal: Window | Secant
    passes: Array  # over the data, so far
    next_audit: Array  # in passes
    waits: Array  # steps of the search still to be taken before x₀ moves freely again
    next_waits: Array

    @property
    def x0(self) -> Array:
        return self.x

    @property
    def xs(self) -> Array:
        return self.blocks.x

    @property
    def y(self) -> Array:
        return -self.blocks.gradient

    @property
    def waiting(self) -> Array:
        return self.waits > 0

    @property
    def metric(self) -> Metric:
        """c·M."""
        return self.search.metric.scaled(self.penalty)

    def _carriers(self, variables: dict[str, Array]) -> list[tuple[Array, Array]]:
        return [(self.blocks.gradient, -variables["y"])]

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: all of this can be rebuilt from x."""
        return {}


class IncrementalConsensus(SearchAlgorithm):
    kind = "incremental proximal quasi-Newton method"
    form: ConsensusForm

    def start(self, x: Array) -> Iterate:
        x, count = self.h.admit(x), self.form.count
        values, gradients = self.form.evaluate(x)
        search, zero = self.method.start(x, summed(values, gradients)), jnp.zeros((), x.dtype)
        weights = jnp.full(count, 1 / count, x.dtype)
        blocks = Copy(jnp.broadcast_to(x, gradients.shape), gradients, weights)
        now = Standing(search, x, weights, zero, jnp.zeros((), bool))
        return Iterate(
            x=x,
            blocks=blocks,
            sums=_summed(blocks, x),
            penalty=zero + 1,
            progress=Estimates(search.point.distance, zero, search.point.evaluation.terms),
            search=search,
            audit=Audit.closed(x, count),
            renewal=Window.new(now) if self.plan.is_newton else Secant.new(now),
            passes=zero,
            next_audit=zero + _AUDIT_INTERVAL,
            waits=jnp.int32(0),
            next_waits=jnp.int32(1),
        )

    def drift(self, iterate: Iterate) -> Drift:
        search, point = iterate.search, iterate.search.point
        drift = self.method.drift(search, summed(*self.form.evaluate(point.x)), point.response)
        return drift._replace(rounding=_REORDERING * drift.rounding)

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        assert active is not None
        moved, lost = self._block_steps(self._center_step(iterate, active.x0), active.blocks)
        iterate = _at(moved, select(lost, iterate.x, moved.x))
        iterate = iterate._replace(
            audit=iterate.audit.visited(self.form, iterate.search.trial.point, active.blocks),
            passes=iterate.passes + jnp.mean(active.blocks, dtype=iterate.passes.dtype),
        )
        now = _standing(iterate)
        return iterate._replace(
            renewal=iterate.renewal.visited(self.form, self.method, now, active.blocks)
        )

    def _center_step(self, iterate: Iterate, active: Array) -> Iterate:
        search, audit, sums, waiting = iterate.search, iterate.audit, iterate.sums, iterate.waiting
        # The model is centred on the last x₀, from which an inner solver has the least way to go.
        gradient = sums.gradient - iterate.metric.matvec(sums.offset / sums.weight)
        free = _moved(search, iterate.x, gradient)
        free = free._replace(
            stagnation=search.stagnation._replace(idle=jnp.int32(0)),
            retry=jax.tree.map(jnp.zeros_like, search.retry),
        )
        model = choose(waiting, search, free)._replace(metric=iterate.metric)
        moves = active & ~(waiting & audit.open)
        trial = when(moves, lambda _: self.method.propose(model).trial, search.trial, self.unrolled)
        moves &= waiting | all_finite(trial.point)
        x = jnp.where(moves, jnp.where(waiting, search.point.x, trial.point), iterate.x)
        distance = jnp.maximum(*(norm(g + trial.subgradient) for g in (gradient, sums.gradient)))
        opens = active & ~audit.open & (waiting | (iterate.passes >= iterate.next_audit))
        return _at(iterate, x)._replace(
            progress=choose(moves, iterate.progress._replace(distance=distance), iterate.progress),
            search=search._replace(trial=choose(opens, trial, search.trial)),
            audit=audit._replace(open=audit.open | opens),
            next_audit=jnp.where(opens, iterate.passes + _AUDIT_INTERVAL, iterate.next_audit),
        )

    def _block_steps(self, iterate: Iterate, active: Array) -> tuple[Iterate, Array]:
        """Also whether a block found x₀ lost: its loss alone exceeded the whole at the start.

        Far out a loss may be all but flat, so its curvature gives no such warning.
        """
        metric, c, waiting = iterate.search.metric, iterate.penalty, iterate.waiting
        ceiling = jnp.maximum(iterate.search.first_magnitude, iterate.search.point.magnitude)
        target = jnp.where(waiting & iterate.audit.open, iterate.search.trial.point, iterate.x)

        def move(g: BlockLoss, old: Copy) -> tuple[Copy, tuple[Sums, Moves]]:
            value, gradient = jax.value_and_grad(g)(target)
            s, finite = target - old.x, all_finite(value, gradient) & ((value <= ceiling) | waiting)
            modelled, noise = dot(s, metric.matvec(s)), rounding(jnp.abs(old.gradient))
            seen = jnp.abs(dot(s, gradient - old.gradient)) - dot(jnp.abs(s), noise)
            most = _WILD * c * modelled
            tame = finite & ((seen <= most) | waiting)
            seen = jnp.where(finite, jnp.clip(seen, 0, most), most)
            share = jnp.clip(ratio(seen, c * modelled), _LEAST_WEIGHT / self.form.count, 1)
            weight = old.weight + jnp.where(modelled > 0, _WEIGHT_RATE * (share - old.weight), 0)
            new = choose(tame & jnp.isfinite(weight), Copy(target, gradient, weight), old)
            offset = new.weight * (new.x - iterate.x) - old.weight * (old.x - iterate.x)
            change = Sums(new.gradient - old.gradient, offset, new.weight - old.weight)
            moves = Moves(
                seen,
                old.weight * modelled,
                jnp.where(modelled > 0, old.weight, 0),
                (~finite).astype(s.dtype),
            )
            return new, (change, moves)

        blocks, (change, moves) = self.form.accumulate(move, iterate.blocks, active)
        total, progress = iterate.sums.weight, iterate.progress
        rate = jnp.minimum(moves.weight / total / _SMOOTHING, _FASTEST_RATE)
        c += rate * (_MARGIN * total * ratio(moves.seen, moves.modelled) - c)
        step = ratio(ratio(moves.modelled, moves.weight), weighted_square(metric.diagonal, target))
        return iterate._replace(
            blocks=blocks,
            sums=jax.tree.map(jnp.add, iterate.sums, change),
            penalty=jnp.where(waiting | jnp.isnan(c), iterate.penalty, self._bounded(c)),
            progress=choose(active.any(), progress._replace(last_step=step), progress),
        ), (moves.lost > 0) & ~waiting

    def _bounded(self, c: Array) -> Array:
        """A Hessian is the true curvature, so no step goes beyond Newton's."""
        return jnp.clip(c, 1 if self.plan.is_newton else 1 / _WIDEST_PENALTY, _WIDEST_PENALTY)

    def _needs_metric(self, iterate: Iterate) -> Array:
        now = _standing(iterate)
        return now.is_first | iterate.renewal.is_due(self.method, now)

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        return iterate.audit.is_complete | self._needs_metric(iterate)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        iterate = when(iterate.audit.is_complete, self._judged, iterate, self.unrolled)
        sums = _summed(iterate.blocks, iterate.x)  # afresh, so that rounding cannot pile up
        terms = norm(sums.gradient) + norm(iterate.blocks.gradient)
        iterate = iterate._replace(sums=sums, progress=iterate.progress._replace(terms=terms))
        return when(self._needs_metric(iterate), self._renewed, iterate, self.unrolled)

    def _judged(self, iterate: Iterate) -> Iterate:
        """Put the audited point to the acceptance test."""
        before, waiting = iterate.search, iterate.waiting
        s = before.trial.point - before.point.x
        sBs = jnp.where(waiting, before.trial.sBs, dot(s, before.metric.matvec(s)))
        before = before._replace(trial=before.trial._replace(sBs=sBs))
        search, accepted = self.method.conclude(before, iterate.audit.evaluation)
        search = search._replace(metric=choose(waiting, search.metric, before.metric))
        waits = iterate.waits - (waiting & accepted).astype(jnp.int32)
        x = jnp.where(waiting, search.point.x, iterate.x)
        audit = Audit.closed(x, self.form.count)
        iterate = iterate._replace(x=x, search=search, audit=audit, waits=waits)
        return choose(~waiting & (search.streak <= -_STRIKES), _retreated(iterate), iterate)

    def _renewed(self, iterate: Iterate) -> Iterate:
        now, search = _standing(iterate), iterate.search
        new, factor = iterate.renewal.renewed(self.form, self.method, now)
        return iterate._replace(
            search=new._replace(point=search.point),
            renewal=iterate.renewal.new(now),
            penalty=jnp.where(
                now.is_first | now.waiting, 1, self._bounded(factor * iterate.penalty)
            ),
        )

    def is_ready(self, iterate: Iterate, target: Target) -> Array:
        ready = super().is_ready
        return ready(iterate, target) | ready(_estimated(iterate), target)

    def report(self, iterate: Iterate, target: Target) -> Report:
        return super().report(_estimated(iterate), target)._replace(x=iterate.x)

    def record(self, iterate: Iterate) -> Record:
        x, residual = iterate.x, iterate.xs - iterate.x
        value, gradient = jax.value_and_grad(self.form.smooth)(x)
        mapping = gradient_mapping(x, gradient, self.h, jnp.ones_like(value))
        weights = iterate.blocks.weight[:, None] / iterate.sums.weight
        multiplier = iterate.y + weights / 2 * jax.vmap(iterate.metric.matvec)(residual)
        losses, h = self.form.map(lambda g, x: g(x), iterate.xs).sum(), self.h.value(x)
        lagrangian = losses + h + dot(multiplier, residual)
        return Record(value + h, lagrangian, norm(residual), dot(mapping, mapping))


def _summed(blocks: Copy, x: Array) -> Sums:
    return Sums(blocks.gradient.sum(axis=0), blocks.weight @ (blocks.x - x), blocks.weight.sum())


def _at(iterate: Iterate, x: Array) -> Iterate:
    sums = iterate.sums
    offset = sums.offset - sums.weight * (x - iterate.x)
    return iterate._replace(x=x, sums=sums._replace(offset=offset))


def _moved(search: Search, x: Array, gradient: Array) -> Search:
    """The search as if it stood at x, with this gradient."""
    evaluation = search.point.evaluation._replace(gradient=gradient)
    return search._replace(point=search.point._replace(x=x, evaluation=evaluation))


def _standing(iterate: Iterate) -> Standing:
    search, sums, waiting = iterate.search, iterate.sums, iterate.waiting
    here = _moved(search, iterate.x, sums.gradient)
    mean = iterate.x + sums.offset / sums.weight
    search = choose(waiting, search, here)
    return Standing(search, mean, iterate.blocks.weight, iterate.passes, waiting)


def _retreated(iterate: Iterate) -> Iterate:
    """The search takes over. Its metric was learnt along the failed way, and is due for renewal."""
    search = iterate.search
    return iterate._replace(
        search=search._replace(
            metric=iterate.metric, streak=0 * search.streak, age=search.lifetime
        ),
        penalty=jnp.ones_like(iterate.penalty),
        renewal=iterate.renewal.new(_standing(iterate)),
        waits=iterate.next_waits,
        next_waits=jnp.minimum(_WAIT_GROWTH * iterate.next_waits, _MOST_WAITS),
    )


def _estimated(iterate: Iterate) -> Iterate:
    """With a search that stands at x₀, on the strength of the running estimates."""
    search, progress = iterate.search, iterate.progress
    here = search.point._replace(
        evaluation=search.point.evaluation._replace(terms=progress.terms),
        distance=progress.distance,
        way=progress.last_step,
    )
    point = choose(iterate.waiting, search.point, here)
    return iterate._replace(search=search._replace(point=point, metric=iterate.metric))
