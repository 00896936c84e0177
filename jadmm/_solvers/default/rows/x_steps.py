"""ADMM's x step, argmin f(x) + h(x) + ½‖Cx + b − v‖²_R, in the way that the structure allows.

    Given   the user's own solver
    Prox    C = c·I and f is linear: one prox of h
    Newton  steps with K = ∇²f + CᵀRC, by one of the `systems`, where h has become a term

For a quadratic f one exact Newton step finds x from any anchor, so f need not be evaluated each
time. A near anchor makes the rounding smaller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import repeat
from jadmm._linalg.matrices import with_least_shift
from jadmm._linalg.vectors import dot
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.iterative import REDUCTION, Preconditioner, Spectral
from jadmm._solvers.systems.system import C, F, System

T = TypeVar("T")

_MOST_NEWTON_STEPS = 5  # for an f that is not quadratic; chosen on the random splits


class Anchor(NamedTuple):
    """The point from which a step is taken."""

    x: Array
    image: Array  # Cx + b
    gradient: Array  # of f


class XStep(Protocol[F]):
    """F is a pytree of what stays the same while the penalty R, one number per row, does."""

    @property
    def problem(self) -> TwoBlock: ...

    @property
    def is_light(self) -> bool:
        """Whether it costs no more than some passes over the rows."""

    @property
    def is_exact(self) -> bool:
        """Whether it finds the same x from any anchor."""

    def factor(self, x: Array, penalty: Array, units: Array) -> F: ...

    def specialised(self, factor: F, run: Callable[["XStep[F]"], T]) -> T:
        """`run(self)`; or `run` of a quicker step, if the factor turns out to allow one."""

    def solve(self, factor: F, anchor: Anchor, v: Array, penalty: Array) -> Array: ...


def direct_step(problem: TwoBlock) -> XStep[None] | None:
    """One that needs no linear system, if there is one."""
    if problem.x_step is not None:
        return Given(problem)
    alone = len(problem.terms) == 1 and problem.terms[0].multiple is not None
    return Prox(problem) if alone and problem.degree < 2 and not problem.h.absent else None


@dataclass(frozen=True)
class Given:
    problem: TwoBlock

    is_light = is_exact = True

    def factor(self, x: Array, penalty: Array, units: Array) -> None:
        return None

    def specialised(self, factor: None, run: Callable[[XStep[None]], T]) -> T:
        return run(self)

    def solve(self, factor: None, anchor: Anchor, v: Array, penalty: Array) -> Array:
        assert self.problem.x_step is not None
        return self.problem.x_step(v, penalty[0])


class Prox(Given):
    is_light = False  # the prox may be an SVD

    def solve(self, factor: None, anchor: Anchor, v: Array, penalty: Array) -> Array:
        h, (term,) = self.problem.h, self.problem.terms
        assert term.multiple is not None
        steps = 1 / (penalty * term.multiple**2)
        return h.prox((v - term.offset) / term.multiple - steps * anchor.gradient, h.taken(steps))


@dataclass(frozen=True)
class Newton(Generic[C, F]):
    system: System[C, F]
    unrolled: bool

    @property
    def problem(self) -> TwoBlock:
        return self.system.problem

    @property
    def is_light(self) -> bool:
        return self.system.order == 0

    @property
    def is_exact(self) -> bool:
        return self.system.is_exact and self.problem.degree <= 2

    def factor(self, x: Array, penalty: Array, units: Array) -> F:
        """With the least shift that makes the matrix positive definite."""
        system, constants = self.system, self.system.constants(x)

        def attempt(shift: Array) -> F:
            return system.factor(constants, x, penalty, shift * units**2, units)

        if not system.order:  # it has no factorisation that could fail
            return attempt(jnp.zeros((), x.dtype))
        return with_least_shift(attempt, system.is_definite, x)

    def specialised(self, factor: F, run: Callable[[XStep[F]], T]) -> T:
        if not (isinstance(factor, Preconditioner) and factor.circulant):
            return run(self)
        by_fft: Newton = Newton(Spectral(self.problem, self.unrolled), self.unrolled)
        return lax.cond(factor.circulant.is_exact, lambda: run(by_fft), lambda: run(self))

    def solve(self, factor: F, anchor: Anchor, v: Array, penalty: Array) -> Array:
        problem = self.problem

        def newton(at: Anchor) -> Array:
            return self.system.solve(factor, at.x, penalty, -at.gradient, v - at.image)[0]

        if problem.degree <= 2:
            return anchor.x + newton(anchor)

        def step(last: tuple[Anchor, Array, Array]) -> tuple[Anchor, Array, Array]:
            (x, image, gradient), first, _ = last
            move = newton(last[0])
            change = problem.linear(move)

            def slope_of_rows(t: Array | int) -> Array:
                return dot(penalty * change, image + t * change - v)

            def slope(t: Array) -> Array:
                return dot(jax.grad(problem.f)(x + t * move), move) + slope_of_rows(t)

            decrement = -dot(gradient, move) - slope_of_rows(0)
            t = root_of_slope(slope, -decrement, self.unrolled)
            at = Anchor(x + t * move, image + t * change, jax.grad(problem.f)(x + t * move))
            first = jnp.maximum(first, decrement)
            return at, first, (t < 1) & (decrement > REDUCTION**2 * first)

        begin = anchor, jnp.zeros((), v.dtype), jnp.ones((), bool)
        return repeat(lambda last: last[2], step, begin, _MOST_NEWTON_STEPS, self.unrolled)[0].x
