"""The two-block ADMM of `admm.py` as an iteration of the loop, for `Composite` and `Constrained`.

The form supplies the splitting, and translates between its variables and the problem's own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose, when
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import all_finite, dot, epsilon, norm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._results.certificate import UNCOVERED, Certificate
from jadmm._results.solution import Record
from jadmm._results.status import Status, first_of
from jadmm._solvers.default.two_block.admm import ADMM, Splitting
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
    rho: Array
    inner: Splitting
    signature: Array  # of the problem for which `inner` was made
    stagnation: Stagnation
    early_size: Array  # of x after one iteration, which gives a scale to an answer of zero
    excess: Array
    last_check: Array  # the age at which it was

    @property
    def xs(self) -> Array:
        return self.x

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: the rest can be rebuilt from x and these."""
        return {"multiplier": self.y, "rho": self.rho}


class TwoBlockAlgorithm(Algorithm):
    keeps_best = True

    def __init__(self, form: Any, may_factorise: bool) -> None:
        self.form, self.view, execution = form, form.two_block(), form.execution
        self.admm = ADMM(
            self.view.problem, may_factorise, execution.fixed_problem, execution.unrolled
        )
        finish = (
            "" if self.admm.takeover is None else ", then semismooth Newton steps if it is slow"
        )
        self.name = f"ADMM with an adaptive penalty{finish}"
        self.rows = self.view.problem.rows

    def start(self, x: Array) -> Iterate:
        return self._begun(self.form.admit(x), None)

    def _begun(self, x: Array, y: Array | None) -> Iterate:
        inner = self.admm.start(
            self.view.variable(x), None if y is None else self.view.multiplier(y)
        )
        _, x0, y = self._shown(inner)
        one = jnp.ones((), x.dtype)
        rest = Stagnation.new(x.dtype), 0 * one, _FIRST_EXCESS * one, jnp.int32(0)
        return Iterate(x, x0, y, inner.penalty.first, inner, self._signature(inner), *rest)

    def _shown(self, inner: Splitting) -> tuple[Array, Array, Array]:
        point = inner.point
        return self.view.shown(self.admm.answer(point), point.z[: self.rows], point.y[: self.rows])

    def _up_to_date(self, iterate: Iterate) -> Iterate:
        """With the problem's own variables. The start is kept as it was given."""
        x, x0, y = self._shown(iterate.inner)
        return iterate._replace(x=jnp.where(iterate.inner.age > 0, x, iterate.x), x0=x0, y=y)

    def _signature(self, inner: Splitting) -> Array:
        """A few numbers that change with the problem's data."""
        problem, point = self.admm.problem, jax.lax.stop_gradient(inner.point)
        x = point.x * (1 + probe_like(point.x) / 4) + probe_like(point.x) * ~point.x.any()
        image = problem.image(x)
        # Only Newton steps remember enough of g to care, and their proxes are cheap.
        rows = image if self.admm.takeover is None else problem.prox(image, 1 / inner.rows)
        parts = jax.grad(problem.f)(x), image, rows
        return jnp.nan_to_num(jnp.stack([dot(part, probe_like(part)) for part in parts]))

    def drift(self, iterate: Iterate) -> Drift:
        change = jnp.abs(self._signature(iterate.inner) - iterate.signature)
        close = epsilon(iterate.x) ** (2 / 3)  # the cached matrices must be right beyond any tol
        return Drift(
            jnp.where(iterate.inner.age > 0, change, jnp.inf), close * abs(iterate.signature)
        )

    def restarted(self, iterate: Iterate, x: Array, warm: Array) -> Iterate:
        return self._begun(self.form.admit(x), jnp.where(warm, iterate.y, 0))

    def needs_refresh(self, iterate: Iterate, iteration: Array) -> Array:
        return self.admm.needs_review(iterate.inner)

    def refresh(self, iterate: Iterate, iteration: Array) -> Iterate:
        return iterate._replace(inner=self.admm.reviewed(iterate.inner))

    def advance(self, iterate: Iterate, active: Active | None) -> Iterate:
        if active is not None:  # there is one block, and it cannot work without x₀
            working, unrolled = active.x0 & active.blocks.all(), self.form.execution.unrolled
            return when(working, lambda iterate: self.advance(iterate, None), iterate, unrolled)
        inner = self.admm.advance(iterate.inner)
        point = inner.point
        taken_over = self.admm.is_newton(inner) & ~self.admm.is_newton(iterate.inner)
        stagnation = choose(taken_over, Stagnation.new(point.x.dtype), iterate.stagnation)
        early = jnp.where(inner.age == 1, jnp.abs(point.x).max(), iterate.early_size)
        zero = 0 * point.error
        iterate = iterate._replace(
            rho=jnp.exp(jnp.mean(jnp.log(inner.penalty.rho))),
            inner=inner,
            early_size=early,
            stagnation=stagnation.observe(zero, zero, point.error),
        )
        # A solve shows its iterate only after a check, and the copies are not free.
        return iterate if self.form.execution.fixed_problem else self._up_to_date(iterate)

    def progress(self, iterate: Iterate) -> Progress:
        newton = self.admm.is_newton(iterate.inner)
        return Progress(iterate.stagnation, jnp.where(newton, _NEWTON_PATIENCE, _PATIENCE))

    def extent(self, iterate: Iterate) -> Array:
        return iterate.inner.point.size

    def wants_check(self, iterate: Iterate, iteration: Array, target: Target) -> Array:
        error, idle = iterate.inner.point.error, iterate.stagnation.idle
        resting = (error <= _FIRST_EXCESS * target.tol) & (idle % _REST == _REST - 1)
        inner, last = iterate.inner, iterate.last_check
        rested = (inner.age > last + last // _CHECK_SPACING) | self.admm.is_newton(inner)
        # Beside a Newton step a check is cheap, and one step may gain many digits on the worst row.
        excess = jnp.where(
            self.admm.is_newton(inner), jnp.minimum(iterate.excess, _FIRST_EXCESS), iterate.excess
        )
        hopeful = ((error * excess <= target.tol) | resting) & (rested | (last == 0))
        due = hopeful | (inner.age >= jnp.maximum(2 * last, _FIRST_CHECK))
        return (due & (target.tol > 0)) | ~all_finite(error)

    def checked(
        self, iterate: Iterate, iteration: Array, target: Target, residual: Array
    ) -> Iterate:
        inner = iterate.inner
        excess = jnp.where(inner.age > 0, residual / inner.point.error, iterate.excess)
        return self._up_to_date(iterate)._replace(
            signature=self._signature(inner),
            excess=jnp.clip(jnp.nan_to_num(excess), *_EXCESS_RANGE),
            last_check=inner.age,
        )

    def report(self, iterate: Iterate, target: Target) -> Report:
        iterate, inner, point = self._up_to_date(iterate), iterate.inner, iterate.inner.point
        growth = 1 if inner.outer is None else inner.outer.growth
        penalties = jnp.broadcast_to(inner.rows * growth, point.z.shape)
        ray = (inner.rows * (point.image - point.z))[: self.rows]
        return Report(
            x=iterate.x,
            multiplier=iterate.y,
            step=1 / jnp.max(penalties),
            settled=jnp.ones((), bool),
            size=iterate.early_size,
            failure=first_of((~all_finite(point.error), Status.NON_FINITE)),
            residual=point.error * iterate.excess,
            rho=iterate.rho,
            lipschitz=iterate.rho,
            split=point.z[: self.rows],
            penalties=penalties[: self.rows],
            ray=self.view.shown(point.x, ray, ray)[2],
        )

    def record(self, iterate: Iterate) -> Record:
        problem, inner = self.admm.problem, iterate.inner
        x, image, z, y, *_ = inner.point
        residual, dual = image - z, inner.rows * (image - z)
        lagrangian = (
            problem.f(x) + problem.h.value(x) + problem.value(z) + dot(y + dual / 2, residual)
        )
        stationarity = dot(residual, residual) + norm(problem.adjoint(dual)) ** 2
        objective = self.form.objective(self._up_to_date(iterate).x)
        return Record(objective, lagrangian, norm(residual), stationarity)

    def certificate(self, iterate: Iterate) -> Certificate:
        conditions = {} if self.admm.problem.convex else {"every operator is convex": False}
        return Certificate(None, conditions, True, UNCOVERED)
