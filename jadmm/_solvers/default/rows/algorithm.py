"""What the two methods for problems with rows share: their place in the driver's loop.

A method has `init`, `step` and `candidate`, in the variables of the two-block splitting. The form
supplies that splitting, and translates between its variables and the problem's own. Under a
schedule one step takes a round, and each block takes its share of the new x at its visit.
"""

from abc import abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import when
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, norm, select
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report
from jadmm._problems.hidden_descent import Curvature
from jadmm._problems.residual import Target
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.two_block import TwoBlock, View
from jadmm._results.certificate import UNCOVERED, Certificate
from jadmm._results.solution import Record
from jadmm._results.status import RUNNING, Status, first_of
from jadmm._solvers.default.rows.scaling import Scaling
from jadmm._solvers.iteration import Active, Algorithm, Drift, Progress
from jadmm._solvers.stagnation import Stagnation


class Scaled(Protocol):
    @property
    def scaling(self) -> Scaling: ...


M = TypeVar("M", bound=Scaled)  # a method's memory

_FIRST_CHECK = 128  # from then on there is one at every doubling, for the best point and the proofs


class Candidate(NamedTuple):
    """A method's present answer. y is a subgradient of g at z."""

    x: Array
    z: Array
    y: Array
    residual: Array  # the larger of the primal and the dual residual, each relative and in norm
    extent: Array  # it grows without end if the problem has no answer
    ray: Array  # where y is heading
    rho: Array
    penalties: Array  # for each row
    stagnation: Stagnation


class Iterate(NamedTuple, Generic[M]):
    """The first five are in the problem's variables, and are current between calls."""

    x: Array
    x0: Array
    y: Array
    duals: Array | None  # of the blocks' terms and the limit, if y is not that of the rows
    rho: Array
    copies: Array | None  # where each block stands within a round; None if none sits out
    memory: M
    age: Array  # steps since the start
    last_check: Array  # the age at which it was
    first_size: Array  # of x after one step, which gives a scale to an answer of zero
    signature: Array  # of the problem for which the memory was made

    @property
    def xs(self) -> Array:
        return self.x if self.copies is None else self.copies

    @property
    def multiplier(self) -> Array:
        return self.y if self.duals is None else self.duals

    def _documented(self) -> dict[str, Array]:
        """For checkpoints: the rest can be rebuilt from x and these."""
        return {"multiplier": self.multiplier, "rho": self.rho, "y": self.y}


class RowsAlgorithm(Algorithm[Iterate[M]]):
    keeps_best = True
    chunk = 64  # it only paces the progress bar
    patience: int  # steps without progress that make a stall

    def __init__(
        self, form: RowsForm | ConstrainedForm, view: View, partial: bool, problem: TwoBlock
    ) -> None:
        """`problem` is that of the view, perhaps with h as its last term."""
        self.form, self.view, self.partial, self.problem = form, view, partial, problem
        self.fixed, self.unrolled = form.execution.fixed_problem, form.execution.unrolled

    @abstractmethod
    def init(self, x: Array, y: Array | None) -> M:
        """The memory at x. y is the multiplier of a warm start."""

    @abstractmethod
    def step(self, memory: M) -> M: ...

    @abstractmethod
    def candidate(self, memory: M) -> Candidate: ...

    @abstractmethod
    def is_ready(self, iterate: Iterate[M], tol: Array) -> Array:
        """Whether a check is likely enough to pass to be worth its cost."""

    def start(self, x: Array) -> Iterate[M]:
        return self._begun(x, None)

    def restarted(self, iterate: Iterate[M], x: Array, warm: Array) -> Iterate[M]:
        return self._begun(x, select(warm, iterate.multiplier, 0))

    def _begun(self, x: Array, y: Array | None) -> Iterate[M]:
        x, zero = self.form.admit(x), jnp.int32(0)
        v = self.view.variable(x)
        memory = self.init(v, None if y is None else self._completed(v, y))
        now, copies = self.candidate(memory), x if self.partial else None
        (_, x0, y, duals), blank = self._shown(now), jnp.zeros(2, x.dtype)
        size = jnp.zeros((), x.dtype)
        return Iterate(x, x0, y, duals, now.rho, copies, memory, zero, zero, size, blank)

    def _completed(self, x: Array, y: Array) -> Array:
        """The splitting's multiplier. That of h is what the others leave of the gradient."""
        y = self.view.multiplier(y)
        if not self.problem.terms[-1].is_h:
            return y
        rest = jax.grad(self.problem.f)(x) + self.view.problem.linearised(x).adjoint(y)
        return self.problem.join([*self.view.problem.split(y), select(y.any(), -rest, 0)])

    def _without_h(self, rows: Array) -> Array:
        return self.view.problem.rows_from(self.problem, rows)

    def _in_the_form(self, x: Array, z: Array, y: Array) -> tuple[Array, Array, Array]:
        x = self.problem.split(z)[-1] if self.problem.terms[-1].is_h else x
        return self.view.shown(x, self._without_h(z), self._without_h(y))

    def answer(self, x: Array, z: Array, y: Array) -> tuple[Array, Array]:
        """The form's x, which is in the set of h, and its multiplier."""
        x, _, y = self._in_the_form(x, z, y)
        return x, y

    def _shown(self, now: Candidate) -> tuple[Array, Array, Array, Array | None]:
        """x, x0, y and `duals` in the problem's variables."""
        x, z, y = self._in_the_form(*now[:3])
        if self.view.of_blocks is None:
            return x, z, y, None
        return x, *self.view.of_blocks(x, y), y

    def advance(self, iterate: Iterate[M], active: Active | None) -> Iterate[M]:
        if active is None or active.round is None:
            return self._stepped(iterate)
        iterate = when(active.round.opens, self._stepped, iterate, self.unrolled)
        return iterate._replace(copies=self.form.select(active.round.first, iterate.x, iterate.xs))

    def _stepped(self, iterate: Iterate[M]) -> Iterate[M]:
        memory = self.step(iterate.memory)
        size = jnp.abs(self.candidate(memory).x).max()
        first_size = select(iterate.age == 0, size, iterate.first_size)
        iterate = iterate._replace(memory=memory, age=iterate.age + 1, first_size=first_size)
        # A solve translates its variables only for a check, since the copies are not free.
        return iterate if self.fixed and not self.partial else self._translated(iterate)

    def _translated(self, iterate: Iterate[M]) -> Iterate[M]:
        """With the problem's own variables brought up to date. The start stays as it was given."""
        now = self.candidate(iterate.memory)
        x, x0, y, duals = self._shown(now)
        x = select(iterate.age > 0, x, iterate.x)
        return iterate._replace(x=x, x0=x0, y=y, duals=duals, rho=now.rho)

    def _signature(self, iterate: Iterate[M]) -> Array:
        """A few numbers that change with the problem's data."""
        problem, x = self.problem, lax.stop_gradient(self.candidate(iterate.memory).x)
        x += probe_like(x) * select(x.any(), x / 4, 1)
        image = self.sample_of_g(problem.image(x), iterate.memory)
        found = jnp.stack([dot(v, probe_like(v)) for v in (jax.grad(problem.f)(x), image)])
        return select(lax.is_finite(found), found, 0)

    def sample_of_g(self, image: Array, memory: M) -> Array:
        """`image`, plus something that changes with g if the memory depends on that."""
        return image

    def drift(self, iterate: Iterate[M]) -> Drift:
        change = jnp.abs(self._signature(iterate) - iterate.signature)
        close = epsilon(iterate.x) ** (2 / 3)  # a kept factor must be right beyond any tol
        return Drift(select(iterate.age > 0, change, jnp.inf), close * abs(iterate.signature))

    def progress(self, iterate: Iterate[M]) -> Progress:
        return Progress(self.candidate(iterate.memory).stagnation, self.patience)

    def extent(self, iterate: Iterate[M]) -> Array:
        return self.candidate(iterate.memory).extent

    def wants_check(self, iterate: Iterate[M], iteration: Array, target: Target) -> Array:
        doubled = iterate.age >= jnp.maximum(2 * iterate.last_check, _FIRST_CHECK)
        due = (self.is_ready(iterate, target.tol) | doubled) & (target.tol > 0)
        return due | ~lax.is_finite(self.candidate(iterate.memory).residual)

    def before_check(self, iterate: Iterate[M], iteration: Array, target: Target) -> Iterate[M]:
        signature = self._signature(iterate)
        return self._translated(iterate)._replace(last_check=iterate.age, signature=signature)

    def report(self, iterate: Iterate[M], target: Target) -> Report:
        now, stated = self.candidate(iterate.memory), self.view.stated or self.view.problem
        ray = self._without_h(now.ray)
        return Report(
            x=iterate.x,
            multiplier=iterate.multiplier,
            step=1 / jnp.max(now.penalties),
            settled=jnp.ones((), bool),
            size=iterate.first_size,
            failure=jnp.int32(RUNNING),
            residual=now.residual,
            rho=iterate.rho,
            lipschitz=iterate.rho,
            split=stated.rows_from(self.problem, now.z),
            penalties=stated.rows_from(self.problem, jnp.broadcast_to(now.penalties, now.z.shape)),
            ray=self.view.shown(now.x, ray, ray)[2],
        )

    def for_check(self, iterate: Iterate[M], target: Target) -> Report:
        failure = first_of(
            (~lax.is_finite(self.candidate(iterate.memory).residual), Status.NON_FINITE)
        )
        report = self.report(iterate, target)
        return report._replace(failure=failure, curvature=self._curvature(iterate))

    def _curvature(self, iterate: Iterate[M]) -> Curvature | None:
        """The variables' units, if they were equilibrated and are those of the form's x."""
        units = iterate.memory.scaling.units
        equilibrated = self.problem.other_rows or self.problem.degree >= 2
        if not equilibrated or units.shape != iterate.x.shape:
            return None
        return Curvature(units**2, jnp.zeros((), bool))

    def record(self, iterate: Iterate[M]) -> Record:
        problem, now = self.problem, self.candidate(iterate.memory)
        residual = problem.image(now.x) - now.z
        values = problem.f(now.x) + problem.h.value(now.x) + problem.value(now.z)
        dual = now.penalties * residual
        return Record(
            objective=self.form.objective(self._translated(iterate).x),
            lagrangian=values + dot(now.y + dual / 2, residual),
            primal_residual=norm(residual),
            stationarity=dot(residual, residual)
            + norm(problem.linearised(now.x).adjoint(dual)) ** 2,
        )

    def certificate(self, iterate: Iterate[M]) -> Certificate:
        conditions = {} if self.problem.convex else {"every operator is convex": False}
        return Certificate(None, conditions, True, UNCOVERED)
