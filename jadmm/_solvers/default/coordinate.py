"""The default for sharing under a schedule: minimise ℓ(ΣAₖxₖ) + Σₖ (gₖ + hₖ)(xₖ) block by block.

With S = ΣAₖxₖ kept running and y = −∇ℓ(S), the active blocks take, in parallel,

    xₖ⁺ = prox of hₖ, with step 1/τₖ, at xₖ − (∇gₖ(xₖ) − Aₖᵀy)/τₖ,    τₖ = Lₖ + σ·aₖ.

This is the parallel proximal form of the paper's Algorithm 4, with Barzilai-Borwein estimates in
place of its bounds. Along the block's last step s, Lₖ is the curvature of gₖ and aₖ = ‖Aₖs‖²/‖s‖².
σ is the curvature of ℓ along the last joint step, over Σ‖Aₖs‖². The change of the objective needs
only ℓ and the active blocks, so a step that does not lower it is tried again, shorter.

No block step follows a narrow valley that runs across the blocks. If the steps prove slow, the run
goes on by those of `smooth.py`, one per round.

References:
    Richtárik and Takáč, "Parallel coordinate descent methods for big data optimization", Math.
    Program. 156, 2016.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.vectors import all_finite, dot, norm, ratio, root, rounding
from jadmm._problems.form import Report
from jadmm._problems.piece import Piece
from jadmm._problems.residual import Target
from jadmm._problems.sharing_form import SharingForm
from jadmm._results.solution import Record
from jadmm._solvers.default import smooth
from jadmm._solvers.default.search import SUFFICIENT_DECREASE, Search, curvature_guess
from jadmm._solvers.default.search_algorithm import SearchAlgorithm
from jadmm._solvers.iteration import Active, Drift, Round
from jadmm._solvers.metrics.metric import POWELL_DAMPING

# All were chosen on the random sweep and the charging fleet.
_HIDDEN_NOISE = 1e3  # how far cancellation inside the user's loss may exceed the visible rounding
_MOST_TRIALS = 12  # in one iteration; the last stays where it is
_GROWTH_RANGE = 2, 100  # of τₖ after a rejected trial
_COUPLING_DECAY = 0.7  # σ falls to no less than this share per iteration, since it is noisy
# Block steps go on while so many rounds cut the residual to this share, which is about what the
# quasi-Newton method achieves on an ill-conditioned problem.
_STAGE, _CONTRACTION = 16, 0.1


class Squares(NamedTuple):
    """A block's share of the squared norms by which progress is judged, as of its last visit."""

    distance: Array
    terms: Array
    length: Array
    response: Array
    step: Array


class Row(NamedTuple):
    """One block's estimates, or a group's when stacked."""

    previous: Array  # where its last step began
    lipschitz: Array  # Lₖ
    gain: Array  # aₖ
    tau: Array
    squares: Squares


class Step(NamedTuple):
    """Sums over the active blocks, for one trial."""

    image: Array  # Aₖs
    recount: Array  # Aₖxₖ⁺ from a block that is new to the round, and Aₖs from the others
    squared_images: Array
    rise: Array  # of gₖ + hₖ
    magnitude: Array
    seen: Array  # the curvature of gₖ along s, times ‖s‖²
    modelled: Array  # τₖ‖s‖²


class Descent(NamedTuple):
    rows: list[Row]
    total: Array  # S
    recount: Array  # S again, summed over this round, so that rounding cannot pile up in it
    recounting: Array  # since the round opened
    sigma: Array
    rounds: Array
    record: Array  # the residual when the stage began
    slow: Array


class Iterate(NamedTuple):
    shared: smooth.Iterate  # its search is idle, apart from the norms, until the run is `waiting`
    descent: Descent
    waiting: Array

    @property
    def search(self) -> Search:
        return self.shared.search

    @property
    def x(self) -> Array:
        return jnp.where(self.waiting.T, self.shared.x.T, self.xs.T).T

    @property
    def x0(self) -> Array:
        return self.shared.x0

    @property
    def xs(self) -> Array:
        return self.shared.xs

    @property
    def y(self) -> Array:
        return self.shared.y

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: all of this can be rebuilt from x."""
        return {}


class CoordinateSharing(SearchAlgorithm):
    form: SharingForm

    def __init__(self, form: SharingForm, metric: str) -> None:
        super().__init__(form, metric)
        self.rounds = smooth.SmoothAlgorithm(form, metric, scheduled=True)

    @property
    def names(self) -> tuple[str, ...]:
        return "parallel block coordinate descent", self.name

    def ran(self, iterate: Iterate) -> Array:
        return iterate.waiting

    def start(self, x: Array) -> Iterate:
        shared, no = self.rounds.start(x), jnp.zeros((), bool)
        point = shared.search.point
        guess = curvature_guess(point.evaluation, point.length)

        def blank(x: Array) -> Row:
            zero = jnp.zeros(len(x), x.dtype)
            return Row(x, zero + guess, zero, zero + guess, Squares(zero, zero, zero, zero, zero))

        rows = list(map(blank, self.form.space.split(shared.x)))
        descent = Descent(
            rows, shared.x0, 0 * shared.x0, no, 0 * guess, jnp.int32(0), point.distance, no
        )
        return Iterate(shared, descent, no)

    def drift(self, iterate: Iterate) -> Drift:
        """Block steps keep no gradients, so all that a changed problem outdates is S."""
        x, searching = self.h.admit(iterate.xs), self.rounds.drift(iterate.shared)
        total, parts = self.form.image(x), self.form.space.split(x)
        sizes = jnp.concatenate(self.form.map(lambda p, x: norm(p.apply(x)), parts)).sum()
        change = jnp.where(jnp.all(x == iterate.xs), norm(total - iterate.descent.total), jnp.inf)
        # Only a change beyond any drift counts. A lesser one is gone after the next recount.
        return choose(iterate.waiting, searching, Drift(change, _HIDDEN_NOISE * rounding(sizes)))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        assert active is not None
        waiting = iterate.waiting
        iterate = when(~waiting, lambda it: self._descend(it, active), iterate, self.unrolled)
        shared = when(
            waiting, lambda it: self.rounds.advance(it, active), iterate.shared, self.unrolled
        )
        return iterate._replace(shared=shared)

    def _descend(self, iterate: Iterate, active: Active) -> Iterate:
        assert active.round is not None
        form, descent, space = self.form, iterate.descent, self.form.space
        value, slope = jax.value_and_grad(form.coupling)(descent.total)

        def attempt(carry: tuple) -> tuple:
            state, trials, growth, *_ = carry

            def move(piece: Piece, block: tuple[Array, Row, Array]) -> tuple[tuple, Step]:
                return _block_step(piece, *block, slope, descent.sigma, trials, growth)

            state, step = form.accumulate(move, state, active.blocks)
            after, later = jax.value_and_grad(form.coupling)(descent.total + step.image)
            coupled = dot(step.image, later - slope)
            noise = rounding(step.magnitude + jnp.abs(value))
            rise, excess = after - value + step.rise, ratio(coupled + step.seen, step.modelled)
            # Where rounding hides the change, a step up to twice too long lowers a quadratic.
            short = excess <= (2 if self.h.convex else 1) * (1 - SUFFICIENT_DECREASE)
            lower = rise < -SUFFICIENT_DECREASE * step.modelled - noise
            accepted = all_finite(rise, excess) & (lower | short & (rise <= _HIDDEN_NOISE * noise))
            growth = jnp.clip(jnp.nan_to_num(excess, nan=_GROWTH_RANGE[1]), *_GROWTH_RANGE)
            sigma = ratio(jnp.abs(coupled), step.squared_images)
            accepted |= step.modelled == 0
            return state, trials + 1, growth, accepted, step.image, step.recount, sigma, later

        blocks = space.split(iterate.xs), descent.rows, form.share(active.round.first)
        state, one, zero = list(zip(*blocks, strict=True)), jnp.ones_like(value), 0 * slope
        begin = (state, jnp.int32(0), one, jnp.zeros((), bool), zero, zero, one, slope)
        end = repeat(lambda carry: ~carry[3], attempt, begin, _MOST_TRIALS, self.unrolled)
        (parts, rows, _), (image, recount, sigma, slope) = zip(*end[0], strict=True), end[4:]
        least = jnp.where(sigma > 0, _COUPLING_DECAY, 1).astype(sigma.dtype) * descent.sigma
        descent = descent._replace(
            rows=list(rows), total=descent.total + image, sigma=jnp.fmax(sigma, least)
        )
        search = _with_norms(iterate.search, descent.rows)
        descent = _counted(descent, recount, search, active.round)
        x0, y = choose(active.x0, (descent.total, -slope), (iterate.x0, iterate.y))
        shared = smooth.Iterate(search, smooth.Split(y, x0), space.join(parts), None)
        return Iterate(shared, descent, iterate.waiting)

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        rebuild = self.rounds.needs_refresh(iterate.shared, iteration)
        return jnp.where(iterate.waiting, rebuild, iterate.descent.slow)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        shared = when(
            ~iterate.waiting, lambda it: self.rounds.start(it.xs), iterate.shared, self.unrolled
        )
        shared = self.rounds.refresh(shared, iteration)
        return Iterate(shared, iterate.descent, jnp.ones((), bool))

    def report(self, iterate: Iterate, target: Target) -> Report:
        report = super().report(iterate, target)
        tau = jnp.stack([row.tau.max() for row in iterate.descent.rows]).max()
        rho = jnp.where(iterate.waiting, report.rho, tau)
        step = jnp.where(iterate.waiting, report.step, 1 / tau)
        return report._replace(x=iterate.x, step=step, rho=rho, lipschitz=rho)

    def record(self, iterate: Iterate) -> Record:
        x, search = iterate.x, iterate.search
        here = search.point._replace(x=x, evaluation=self.form.evaluate(x)[0], h=self.h.value(x))
        return super().record(iterate.shared._replace(search=search._replace(point=here)))


def _block_step(
    piece: Piece,
    x: Array,
    row: Row,
    first: Array,
    slope: Array,
    sigma: Array,
    trials: Array,
    growth: Array,
) -> tuple[tuple[Array, Row, Array], Step]:
    """A block's first trial in this iteration, or another from the same point."""
    h, x = piece.regularizer, jnp.where(trials == 0, x, row.previous)
    tau = jnp.where(trials == 0, row.lipschitz + sigma * row.gain, growth * row.tau)
    tau = jnp.maximum(tau, float(jnp.finfo(x.dtype).tiny) ** 0.25)  # its square must not vanish
    (cost, own), shared = jax.value_and_grad(piece.cost)(x), piece.adjoint(slope)
    forward = x - (own + shared) / tau
    point = h.prox(forward, 1 / tau)
    mapping = own + shared + tau * (forward - point)
    point = jnp.where(trials < _MOST_TRIALS - 1, point, x)
    s, (new_cost, new_own) = point - x, jax.value_and_grad(piece.cost)(point)
    image, seen, square = piece.apply(s), dot(s, new_own - own), dot(s, s)
    estimates = ratio(jnp.abs(seen), square), ratio(dot(image, image), square)
    # A step that rounds to nothing was too short, unless the block is at rest.
    informed = all_finite(*estimates) & ((square > 0) | (dot(mapping, mapping) > 0))
    lipschitz, gain = (
        jnp.where(informed, jnp.maximum(new, POWELL_DAMPING * old), old)
        for new, old in zip(estimates, (row.lipschitz, row.gain), strict=True)
    )
    length, before, after = dot(point, point), h.value(x), h.value(point)
    terms = dot(own, own) + dot(shared, shared)
    squares = Squares(dot(mapping, mapping), terms, length, tau**2 * length, square)
    step = Step(
        image=image,
        recount=piece.apply(jnp.where(first, point, s)),
        squared_images=dot(image, image),
        rise=new_cost - cost + (after - before),
        magnitude=jnp.abs(cost) + jnp.abs(before) + dot(jnp.abs(own) + jnp.abs(shared), jnp.abs(x)),
        seen=seen,
        modelled=tau * square,
    )
    return (point, Row(x, lipschitz, gain, tau, squares), first), step


def _with_norms(search: Search, rows: list[Row]) -> Search:
    total = jax.tree.map(lambda *parts: sum(p.sum() for p in parts), *(r.squares for r in rows))
    point = search.point._replace(
        evaluation=search.point.evaluation._replace(terms=root(total.terms)),
        distance=root(total.distance),
        length=root(total.length),
        response=root(total.response),
        way=ratio(total.step, total.length),
    )
    return search._replace(point=point)


def _counted(descent: Descent, recount: Array, search: Search, round_: Round) -> Descent:
    """At the end of a round S is replaced by its recount, and at that of a stage it is judged."""
    recount, recounting = descent.recount + recount, descent.recounting | round_.opens
    rounds = descent.rounds + round_.closes.astype(jnp.int32)
    judged = round_.closes & (rounds % _STAGE == 0)
    slow = judged & (search.point.distance >= _CONTRACTION * descent.record)
    return descent._replace(
        total=jnp.where(round_.closes & recounting, recount, descent.total),
        recount=jnp.where(round_.closes, 0, recount),
        recounting=recounting,
        rounds=rounds,
        record=jnp.where(judged, search.point.distance, descent.record),
        slow=slow,
    )
