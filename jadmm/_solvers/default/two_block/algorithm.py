"""The stages of `stages.py` as an iteration of the loop, for every problem with rows.

The form supplies the splitting, and translates between its variables and the problem's own. Under
a schedule one step takes a round, and each block takes its share of the new x at its visit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import choose, when
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import all_finite, dot, epsilon, norm
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._problems.rows_form import RowsForm
from jadmm._results.certificate import UNCOVERED, Certificate
from jadmm._results.solution import Record
from jadmm._results.status import Status, first_of
from jadmm._solvers.default.two_block.admm import Splitting
from jadmm._solvers.default.two_block.interior.method import Barrier
from jadmm._solvers.default.two_block.point import Outlook
from jadmm._solvers.default.two_block.scaling import Scaling, scaling_of
from jadmm._solvers.default.two_block.stages import stages
from jadmm._solvers.iteration import Active, Algorithm, Drift, Progress
from jadmm._solvers.stagnation import Stagnation

# All were chosen on the splits benchmark and the random splits.
_PATIENCE, _NEWTON_PATIENCE = 1000, 100  # iterations; on a linear program ADMM has long plateaus
_FIRST_EXCESS = 10  # the verified residual over the running estimate, until a check has told
_EXCESS_RANGE = 0.01, 1e4
_REST = 10  # iterations without a gain near tol, where the estimate may be down to its own rounding
_CHECK_SPACING = 10  # after a failed check a run grows by a tenth; a check costs some 15 iterations
_FIRST_CHECK = 128  # from then on there is one at every doubling, for the best point


class Iterate(NamedTuple):
    x: Array
    x0: Array
    y: Array
    duals: Array | None  # of the blocks' terms and the limit, if y is not that of the rows
    rho: Array
    copies: Array | None  # where each block stands within a round; None if none sits out
    # One for each stage. All but the first are without their matrices, and blank until reached.
    memories: tuple[Splitting | Barrier, ...]
    scaling: Scaling
    stage: Array  # that took the last step
    over: Array  # the next one is due
    age: Array  # steps since the start
    signature: Array  # of the problem for which the memories were made
    stagnation: Stagnation
    early_size: Array  # of x after one iteration, which gives a scale to an answer of zero
    excess: Array
    last_check: Array  # the age at which it was

    @property
    def xs(self) -> Array:
        return self.x if self.copies is None else self.copies

    @property
    def multiplier(self) -> Array:
        return self.y if self.duals is None else self.duals

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: the rest can be rebuilt from x and these."""
        return {"multiplier": self.multiplier, "rho": self.rho, "y": self.y}


class TwoBlockAlgorithm(Algorithm[Iterate]):
    keeps_best = True

    def __init__(self, form: RowsForm | ConstrainedForm, metric: str, partial: bool) -> None:
        self.form, self.view, self.execution = form, form.two_block(), form.execution
        ladder = stages(self.view.problem, metric, form.execution)
        self.methods = [stage.method for stage in ladder]
        self.stages, self.stage = len(ladder), form.execution.stage
        self.method, self.is_over = self.methods[self.stage], ladder[self.stage].is_over
        self.is_unfinished = ladder[self.stage].is_unfinished
        self.problem, self.partial = self.method.problem, partial
        self.h_is_term = self.problem.terms[-1].is_h

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for method in self.methods for name in method.names)

    def ran(self, iterate: Iterate) -> Array:
        return 2 * iterate.stage + self._latest(iterate).is_newton

    def start(self, x: Array) -> Iterate:
        return self._begun(self.form.admit(x), None)

    def _begun(self, x: Array, y: Array | None) -> Iterate:
        v, one, zero = self.view.variable(x), jnp.ones((), x.dtype), jnp.int32(0)
        scaling = lax.stop_gradient(scaling_of(self.problem, lax.stop_gradient(v)))
        y = jnp.zeros(self.problem.rows, x.dtype) if y is None else self._completed(v, y)
        first = self.methods[0].start(v, y, scaling)
        later = (jax.eval_shape(method.start, v, y, scaling) for method in self.methods[1:])
        blank = jax.tree.map(jnp.zeros_like, [memory._replace(factor=None) for memory in later])
        outlook = self.methods[0].outlook(first)
        _, x0, y, duals = self._shown(outlook)
        return Iterate(
            x=x,
            x0=x0,
            y=y,
            duals=duals,
            rho=outlook.rho,
            copies=x if self.partial else None,
            memories=(first, *blank),
            scaling=scaling,
            stage=zero,
            over=outlook.is_spent,
            age=zero,
            signature=jnp.zeros(3, x.dtype),  # `checked` takes the first
            stagnation=Stagnation.new(x.dtype),
            early_size=0 * one,
            excess=_FIRST_EXCESS * one,
            last_check=zero,
        )

    def _completed(self, x: Array, y: Array) -> Array:
        """The splitting's multiplier. That of h is what the others leave of the gradient."""
        y = self.view.multiplier(y)
        if not self.h_is_term:
            return y
        rest = jax.grad(self.problem.f)(x) + self.view.problem.adjoint(y)
        return self.problem.join([*self.view.problem.split(y), jnp.where(y.any(), -rest, 0)])

    def _without_h(self, rows: Array) -> Array:
        return self.view.problem.rows_from(self.problem, rows)

    def _own(self, iterate: Iterate) -> Outlook:
        return self.method.outlook(iterate.memories[self.stage])

    def _latest(self, iterate: Iterate) -> Outlook:
        """From whichever stage took the last step. A state may be ahead of this one."""
        latest = self._own(iterate)
        for stage in range(self.stage + 1, self.stages):
            theirs = self.methods[stage].outlook(iterate.memories[stage])
            latest = choose(iterate.stage == stage, theirs, latest)
        return latest

    def _with(self, iterate: Iterate, memory: Splitting | Barrier) -> Iterate:
        memories = list(iterate.memories)
        memories[self.stage] = memory
        return iterate._replace(memories=tuple(memories))

    def stage_due(self, iterate: Iterate) -> Array:
        return iterate.stage + iterate.over.astype(jnp.int32)

    def lacks_finish(self, iterate: Iterate) -> Array | bool:
        return self.is_unfinished and self._own(iterate).is_newton

    def entered(self, iterate: Iterate) -> Iterate:
        def take_over(iterate: Iterate) -> Iterate:
            x, y = self.methods[self.stage - 1].legacy(iterate.memories[self.stage - 1])
            memory = self.method.start(x, y, iterate.scaling)._replace(factor=None)
            return self._with(iterate, memory)._replace(
                stage=iterate.stage + 1,
                over=~iterate.over,
                stagnation=Stagnation.new(x.dtype),
                excess=jnp.full_like(iterate.excess, _FIRST_EXCESS),
            )

        iterate = when(iterate.over, take_over, iterate, self.execution.unrolled)
        return self._with(iterate, self.method.with_room(iterate.memories[self.stage]))

    def left(self, iterate: Iterate) -> Iterate:
        return self._with(iterate, iterate.memories[self.stage]._replace(factor=None))

    def may_pause(self, iterate: Iterate) -> Array:
        return (
            self._own(iterate).is_newton
            | self.needs_refresh(iterate, iterate.age)
            | (not self.stage)
        )

    def _shown(self, outlook: Outlook) -> tuple[Array, Array, Array, Array | None]:
        """With an x in the set of h."""
        point = outlook.point
        x = self.problem.split(point.z)[-1] if self.h_is_term else point.x
        x, z, y = self.view.shown(x, self._without_h(point.z), self._without_h(point.y))
        return (
            (x, z, y, None) if self.view.of_blocks is None else (x, *self.view.of_blocks(x, y), y)
        )

    def _up_to_date(self, iterate: Iterate, outlook: Outlook) -> Iterate:
        """With the problem's own variables. The start is kept as it was given."""
        x, x0, y, duals = self._shown(outlook)
        return iterate._replace(x=jnp.where(iterate.age > 0, x, iterate.x), x0=x0, y=y, duals=duals)

    def _signature(self, outlook: Outlook) -> Array:
        """A few numbers that change with the problem's data."""
        problem, x = self.problem, lax.stop_gradient(outlook.point.x)
        x = x * (1 + probe_like(x) / 4) + probe_like(x) * ~x.any()
        image = problem.image(x)
        # Only Newton steps remember enough of g to care, and their proxes are cheap.
        cheap = all(term.g.differentiable for term in problem.terms)
        rows = problem.prox(image, 1 / outlook.penalties) if cheap else image
        parts = jax.grad(problem.f)(x), image, rows
        return jnp.nan_to_num(jnp.stack([dot(part, probe_like(part)) for part in parts]))

    def drift(self, iterate: Iterate) -> Drift:
        change = jnp.abs(self._signature(self._latest(iterate)) - iterate.signature)
        close = epsilon(iterate.x) ** (2 / 3)  # the cached matrices must be right beyond any tol
        return Drift(jnp.where(iterate.age > 0, change, jnp.inf), close * abs(iterate.signature))

    def restarted(self, iterate: Iterate, x: Array, warm: Array) -> Iterate:
        return self._begun(self.form.admit(x), jnp.where(warm, iterate.multiplier, 0))

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        return self.method.needs_review(iterate.memories[self.stage])

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        return self._with(iterate, self.method.reviewed(iterate.memories[self.stage]))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        if active is None or active.round is None:
            return self._stepped(iterate)
        iterate = when(active.round.opens, self._stepped, iterate, self.execution.unrolled)
        return iterate._replace(copies=self.form.select(active.round.first, iterate.x, iterate.xs))

    def _stepped(self, iterate: Iterate) -> Iterate:
        before, memory = self._own(iterate), self.method.advance(iterate.memories[self.stage])
        now = self.method.outlook(memory)
        point, zero = now.point, 0 * now.point.error
        afresh = now.is_newton & ~before.is_newton
        stagnation = choose(afresh, Stagnation.new(zero.dtype), iterate.stagnation)
        stagnation, over = (
            stagnation.observe(zero, zero, point.error),
            self.is_over(now, iterate.age),
        )
        if self.stage + 1 < self.stages:  # only the last stage can stall
            over |= stagnation.expired(_patience(now) - 1)
        iterate = self._with(iterate, memory)._replace(
            rho=now.rho,
            over=over,
            age=iterate.age + 1,
            early_size=jnp.where(iterate.age == 0, jnp.abs(point.x).max(), iterate.early_size),
            stagnation=stagnation,
        )
        # A solve shows its iterate only after a check, and the copies are not free.
        hidden = self.execution.fixed_problem and not self.partial
        return iterate if hidden else self._up_to_date(iterate, now)

    def progress(self, iterate: Iterate) -> Progress:
        return Progress(iterate.stagnation, _patience(self._own(iterate)))

    def extent(self, iterate: Iterate) -> Array:
        return self._own(iterate).point.size

    def wants_check(self, iterate: Iterate, iteration: Array, target: Target) -> Array:
        now, age, last = self._own(iterate), iterate.age, iterate.last_check
        error, idle = now.point.error, iterate.stagnation.idle
        resting = (error <= _FIRST_EXCESS * target.tol) & (idle % _REST == _REST - 1)
        rested = (age > last + last // _CHECK_SPACING) | now.is_newton | (last == 0)
        # Beside a Newton step a check is cheap, and one step may gain many digits on the worst row.
        excess = jnp.where(
            now.is_newton, jnp.minimum(iterate.excess, _FIRST_EXCESS), iterate.excess
        )
        hopeful = ((error * excess <= target.tol) | resting) & rested & (now.doubt <= target.tol)
        due = hopeful | (age >= jnp.maximum(2 * last, _FIRST_CHECK))
        return (due & (target.tol > 0)) | ~all_finite(error)

    def checked(
        self, iterate: Iterate, iteration: Array, target: Target, residual: Array
    ) -> Iterate:
        now = self._own(iterate)
        excess = jnp.where(iterate.age > 0, residual / now.point.error, iterate.excess)
        return self._up_to_date(iterate, now)._replace(
            signature=self._signature(now),
            excess=jnp.clip(jnp.nan_to_num(excess), *_EXCESS_RANGE),
            last_check=iterate.age,
        )

    def report(self, iterate: Iterate, target: Target) -> Report:
        now = self._latest(iterate)
        iterate, point, ray = self._up_to_date(iterate, now), now.point, self._without_h(now.ray)
        stated = self.view.stated or self.view.problem
        return Report(
            x=iterate.x,
            multiplier=iterate.multiplier,
            step=1 / jnp.max(now.penalties),
            settled=now.doubt <= target.tol,
            size=iterate.early_size,
            failure=first_of((~all_finite(point.error), Status.NON_FINITE)),
            residual=point.error * iterate.excess,
            rho=iterate.rho,
            lipschitz=iterate.rho,
            split=stated.rows_from(self.problem, point.z),
            penalties=stated.rows_from(self.problem, now.penalties),
            ray=self.view.shown(point.x, ray, ray)[2],
        )

    def record(self, iterate: Iterate) -> Record:
        problem, now = self.problem, self._own(iterate)
        x, image, z, y, *_ = now.point
        residual, dual = image - z, now.penalties * (image - z)
        lagrangian = (
            problem.f(x) + problem.h.value(x) + problem.value(z) + dot(y + dual / 2, residual)
        )
        stationarity = dot(residual, residual) + norm(problem.adjoint(dual)) ** 2
        objective = self.form.objective(self._up_to_date(iterate, now).x)
        return Record(objective, lagrangian, norm(residual), stationarity)

    def certificate(self, iterate: Iterate) -> Certificate:
        conditions = {} if self.problem.convex else {"every operator is convex": False}
        return Certificate(None, conditions, True, UNCOVERED)


def _patience(now: Outlook) -> Array:
    return jnp.where(now.is_newton, _NEWTON_PATIENCE, _PATIENCE)
