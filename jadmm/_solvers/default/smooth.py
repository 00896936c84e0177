"""The default for a problem without rows, in any family: every iteration is a step of `search.py`.

In ADMM's terms, every block's variable moves to one trial point and the multipliers stay at minus
the gradients there. The augmented Lagrangian is then the objective, and its x₀ step is a proximal
step in the search's metric. For sharing, x₀ = ΣAₖxₖ and y = −∇ℓ(x₀) follow from x.

Under a schedule one step takes a round: it is concluded when every block has been at the trial
point. Without one, L-BFGS hands over to Newton's method once it has spent what a Newton step costs.
Newton's method is then a later stage of the driver, which is compiled only if a run reaches it. If
it does not end the run within its budget, L-BFGS goes on, so that the run's time stays bounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import choose, when
from jadmm._linalg.matrices import Dense, Matrix
from jadmm._linalg.vectors import norm, select, weighted_square
from jadmm._problems.consensus_form import ConsensusForm, summed
from jadmm._problems.form import Curvature, Report
from jadmm._problems.least_squares_form import GaussNewton, LeastSquaresForm
from jadmm._problems.local_form import LocalForm
from jadmm._problems.residual import Evaluation, Target
from jadmm._problems.sharing_form import SharingForm
from jadmm._solvers.default.flat_step import flat_step, suits
from jadmm._solvers.default.search import Search
from jadmm._solvers.default.search_algorithm import SearchAlgorithm
from jadmm._solvers.iteration import Active, Drift
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.metric import Hessian, Metric
from jadmm._solvers.stagnation import Stagnation

SmoothForm = ConsensusForm | SharingForm | LocalForm | LeastSquaresForm

# Writing K gradients costs more than reading the data if a block has fewer entries of data than the
# first per variable, and all gradients have more than the second. Chosen on PCA and the networks.
_WIDEST_BLOCK, _FEWEST_ENTRIES = 16, 2**14
_FIRST_CHECK = 32  # of a run that takes only their sum; and then at every power of two
# A run that has stalled gets no further, so it hands over after this share of the usual wait.
# Without any wait, a quick failure on a problem with no minimiser would become a very slow one.
_STALLED_SHARE = 0.25


class Stages(NamedTuple):
    """Of a run that may hand over."""

    reserve: Metric  # Newton's metric; or that of L-BFGS, inside the program of Newton's stage
    number: Array  # 0 for L-BFGS, 1 for Newton's method, and 2 for L-BFGS again


class Split(NamedTuple):
    """The variables of the family's splitting, which follow from x."""

    y: Array
    x0: Array | None = None  # None for plain consensus, where it is x
    values: Array | None = None  # of the blocks, for plain consensus


class Iterate(NamedTuple):
    search: Search
    split: Split
    copies: Array | None  # where each block stands within a round; None if none sits out
    stages: Stages | None

    @property
    def x(self) -> Array:
        return self.search.point.x

    @property
    def x0(self) -> Array:
        return self.x if self.split.x0 is None else self.split.x0

    @property
    def y(self) -> Array:
        return self.split.y

    @property
    def xs(self) -> Array:
        if self.split.x0 is None:
            return jnp.broadcast_to(self.x[..., None, :], self.y.shape)
        return self.x if self.copies is None else self.copies

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: all of this can be rebuilt from x."""
        return {}


class SmoothAlgorithm(SearchAlgorithm[Iterate]):
    form: SmoothForm

    def __init__(self, form: SmoothForm, metric: str, scheduled: bool) -> None:
        super().__init__(form, metric, scheduled)
        self.scheduled = scheduled
        self.stages = 1 if self.plan.handover is None else 2
        is_fit = isinstance(form, LeastSquaresForm)
        self.newton = "Gauss-Newton method" if is_fit else "proximal Newton method"
        if self.plan.is_newton and not scheduled:
            self.name = self.newton
        self.takes_flat_steps = self.plan.is_newton and not scheduled and suits(self.h)
        # The steps need only the sum of the blocks' gradients. Where the yₖ are expensive, `solve`
        # brings them up to date at its checks; `step` shows them after each iteration.
        self.pooled = form.execution.fixed_problem and _is_worth_pooling(form)

    @property
    def names(self) -> tuple[str, ...]:
        return self.name, self.newton

    def ran(self, iterate: Iterate) -> Array | int:
        return self.stage_due(iterate) * (iterate.search.stagnation.seen > 0)

    def _evaluate(self, x: Array) -> tuple[Evaluation, Split]:
        if isinstance(self.form, ConsensusForm):
            values, gradients = self.form.evaluate(x)
            return summed(values, gradients), Split(-gradients, values=values)
        evaluation, x0, y = self.form.evaluate(x)
        return evaluation, Split(y, x0)

    def _evaluate_sum(self, form: ConsensusForm, x: Array, known: Evaluation) -> Evaluation:
        """f at x, with the spread of the blocks' gradients as it is `known` from another point."""

        def total(x: Array) -> tuple[Array, Array]:
            values = form.summed(lambda g: g(x))
            return values.sum(), jnp.abs(values).sum()

        (value, magnitude), gradient = jax.value_and_grad(total, has_aux=True)(x)
        spread = jnp.maximum(known.terms - norm(known.gradient), 0)
        return Evaluation(value, gradient, norm(gradient) + spread, magnitude)

    def _hessian(self, x: Array) -> Hessian:
        form, product = self.form, hessian_times(self.form.smooth, x)
        if isinstance(form, LeastSquaresForm):
            model = GaussNewton(form.problem, x)
            return Hessian(model.times, lambda _: Dense(model.matrix()))

        def matrix(convex: Array) -> Matrix:
            if isinstance(form, LocalForm) and form.pattern is not None:
                return form.hessian(x)
            if isinstance(form, ConsensusForm) and form.by_rows:
                return Dense(form.row_hessian(x, convex))
            return Dense(dense(product, x, form.written))

        return Hessian(product, matrix)

    def start(self, x: Array) -> Iterate:
        x = self.h.admit(x)
        evaluation, split = self._evaluate(x)
        search, stages = self.method.start(x, evaluation), None
        if self.stages > 1:
            stages = Stages(DampedHessian.new(x, search.metric.bound.max(), None), jnp.int32(0))
        if self.pooled:
            split = split._replace(y=jnp.zeros_like(split.y))
        return Iterate(search, split, x if self.scheduled else None, stages)

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        if active is None or active.round is None:
            return self._reviewed(self._concluded(self._proposed(iterate)))
        assert not isinstance(self.form, ConsensusForm)
        first, opens, closes = active.round
        iterate = when(opens, self._proposed, iterate, self.unrolled)
        copies = self.form.select(first, iterate.search.trial.point, iterate.xs)
        return when(closes, self._concluded, iterate._replace(copies=copies), self.unrolled)

    def _proposed(self, iterate: Iterate) -> Iterate:
        search = self.method.propose(iterate.search, self._hessian(iterate.x))
        return iterate._replace(search=search)

    def _concluded(self, iterate: Iterate) -> Iterate:
        search, split = iterate.search, iterate.split
        if self.pooled and isinstance(self.form, ConsensusForm):
            evaluation = self._evaluate_sum(self.form, search.trial.point, search.point.evaluation)
        else:
            evaluation, split = self._evaluate(search.trial.point)
            split = split._replace(y=iterate.y) if self.pooled else split
        search, accepted = self.method.conclude(search, evaluation)
        return iterate._replace(search=search, split=choose(accepted, split, iterate.split))

    def drift(self, iterate: Iterate) -> Drift:
        x = self.h.admit(iterate.x)
        now = self._evaluate(x)[0]
        if self.pooled and isinstance(self.form, ConsensusForm):  # in the steps' order of summation
            now = self._evaluate_sum(self.form, x, now)
        return self.method.drift(iterate.search, now)

    def resume(self, iterate: Iterate) -> Iterate:
        """The blocks may have changed though their sum has not."""
        return iterate._replace(split=self._evaluate(iterate.x)[1])

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array | bool:
        return self.method.needs_rebuild(iterate.search)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        search = self.method.rebuild(iterate.search, self._hessian(iterate.x))
        return iterate._replace(search=search)

    def wants_check(self, iterate: Iterate, iteration: Array, target: Target) -> Array:
        wanted = super().wants_check(iterate, iteration, target)
        if self.pooled and isinstance(self.form, ConsensusForm):
            # A spread that has grown since the last check would otherwise go unnoticed.
            wanted |= (iteration >= _FIRST_CHECK) & (iteration & (iteration - 1) == 0)
        if self.takes_flat_steps:
            search = iterate.search
            assert isinstance(search.metric, DampedHessian)
            assert search.trial.well_conditioned is not None
            wanted |= search.metric.creeps & ~search.trial.well_conditioned & (target.tol > 0)
        return wanted

    def _with_flat_step(self, search: Search, tol: Array, wanted: Array) -> Search:
        """If that descends, the way left is infinite, and a `wanted` check makes it the trial."""

        def searched(search: Search) -> Search:
            matrix = self._hessian(search.point.x).matrix(jnp.zeros((), bool))
            found = flat_step(self.form.smooth, self.h, matrix, search, tol)
            point = search.point._replace(way=select(found.descends, jnp.inf, search.point.way))
            trial = search.trial._replace(
                point=found.point, subgradient=found.subgradient, sBs=found.sBs, ok=wanted
            )
            taken = wanted & (found.sBs > 0)
            trial = choose(taken, trial, search.trial)
            return search._replace(point=point, trial=trial, retry=taken)

        assert search.trial.well_conditioned is not None and search.retry is not None
        # Beside an offset in x, a way that is short may still be worth much of the objective.
        point = search.point
        gain = point.way * weighted_square(search.metric.diagonal, point.x)
        is_done = search.trial.well_conditioned & (gain <= tol * point.magnitude)
        return when(~(is_done | search.retry) & (tol > 0), searched, search)

    def before_check(self, iterate: Iterate, iteration: Array, target: Target) -> Iterate:
        if not (self.takes_flat_steps or self.pooled):
            return iterate
        # A check that only ends a call leaves the steps alone, so a resumed run stays the same.
        wanted = self.wants_check(iterate, iteration, target)
        if self.takes_flat_steps:
            search = self._with_flat_step(iterate.search, target.tol, wanted)
            iterate = iterate._replace(search=search)
        if not self.pooled:
            return iterate
        (evaluation, split), point = self._evaluate(iterate.x), iterate.search.point
        terms = select(wanted, evaluation.terms, point.evaluation.terms)
        point = point._replace(evaluation=point.evaluation._replace(terms=terms))
        return iterate._replace(search=iterate.search._replace(point=point), split=split)

    def for_check(self, iterate: Iterate, target: Target) -> Report:
        report, metric = self.report(iterate, target), iterate.search.metric
        if self.pooled and isinstance(self.form, ConsensusForm):
            report = report._replace(settled=self.is_ready(iterate, target))
        elif iterate.split.values is not None:
            report = report._replace(blocks=(iterate.split.values, -iterate.y))
        if self.takes_flat_steps:
            doubt = select(iterate.search.point.way == jnp.inf, 2 * target.tol, 0)
            ready = self.is_ready(iterate, target)  # a check for a flat step may come early
            return report._replace(settled=ready, least_residual=doubt, may_hide_descent=False)
        if isinstance(metric, DampedHessian):
            assert iterate.search.trial.well_conditioned is not None
            known = Curvature(metric.curvature, iterate.search.trial.well_conditioned)
            return report._replace(curvature=known)
        return report

    def _reviewed(self, iterate: Iterate) -> Iterate:
        """With the stage that takes the next step. A new stage starts with new patience."""
        if (stages := iterate.stages) is None:
            return iterate
        search, (after, newton_steps) = iterate.search, self.plan.handover or (0, 0)
        seen = search.stagnation.seen
        if self.form.execution.stage:
            due = seen >= newton_steps
        else:
            stalled = search.stagnation.expired(self.plan.patience)
            due = (seen >= after) | (stalled & (seen >= int(_STALLED_SHARE * after)))
            due &= stages.number == 0
        new = search._replace(streak=0 * search.streak, stagnation=Stagnation.new(iterate.x.dtype))
        stages = stages._replace(number=stages.number + due.astype(jnp.int32))
        return iterate._replace(search=choose(due, new, search), stages=stages)

    def stage_due(self, iterate: Iterate) -> Array | int:
        return 0 if iterate.stages is None else iterate.stages.number % 2

    def entered(self, iterate: Iterate) -> Iterate:
        """In Newton's stage, with the search's metric and the one in reserve exchanged."""
        search, stages = iterate.search, iterate.stages
        if stages is None or not self.form.execution.stage:
            return iterate
        return iterate._replace(
            search=search._replace(metric=stages.reserve),
            stages=stages._replace(reserve=search.metric),
        )

    left = entered


def _is_worth_pooling(form: SmoothForm) -> bool:
    if not isinstance(form, ConsensusForm):
        return isinstance(form, LocalForm)
    entries = form.count * form.size
    return form.count > 1 and entries >= _FEWEST_ENTRIES and form.read < _WIDEST_BLOCK * entries
