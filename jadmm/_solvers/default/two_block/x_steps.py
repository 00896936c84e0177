"""ADMM's x step, argmin f(x) + h(x) + ½‖Cx + b − v‖²_R, in the way that the structure allows.

    Given   the user's own solver
    Prox    C = c·I and f is linear: one prox of h
    Newton  steps with K = ∇²f + CᵀRC, by one of the `systems`, where h has become a term

For a quadratic f one exact Newton step finds x from any anchor, so f need not be evaluated each
time. A near anchor makes the rounding smaller.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import dot
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.iterative import REDUCTION
from jadmm._solvers.systems.system import F, System

_MOST_NEWTON_STEPS = 5  # for an f that is not quadratic; chosen on the random splits


class Anchor(NamedTuple):
    """The point from which a step is taken."""

    x: Array
    image: Array  # Cx + b
    gradient: Array  # of f


class Stepped(NamedTuple):
    x: Array
    image: Array
    products: Array | int  # with K, that it cost


class XStep(Protocol[F]):
    @property
    def problem(self) -> TwoBlock: ...

    @property
    def is_light(self) -> bool:
        """Whether it costs no more than some passes over the rows."""

    def init(self, x: Array) -> F: ...

    def factorised(self, old: F, x: Array, penalty: Array, units: Array) -> F:
        """What stays the same while the penalty R, one number per row, does."""

    def is_exact(self, factor: F) -> Array | bool: ...

    def solve(self, factor: F, anchor: Anchor, v: Array, penalty: Array) -> Stepped: ...


def direct_step(problem: TwoBlock) -> XStep[None] | None:
    """One that needs no linear system, if there is one."""
    if problem.x_step is not None:
        return Given(problem)
    alone = len(problem.terms) == 1 and problem.terms[0].multiple is not None
    return Prox(problem) if alone and problem.degree < 2 and not problem.h.absent else None


@dataclass(frozen=True)
class Given:
    problem: TwoBlock
    is_light = True

    def init(self, x: Array) -> None:
        return None

    def factorised(self, old: None, x: Array, penalty: Array, units: Array) -> None:
        return None

    def is_exact(self, factor: None) -> bool:
        return True

    def solve(self, factor: None, anchor: Anchor, v: Array, penalty: Array) -> Stepped:
        assert self.problem.x_step is not None
        x = self.problem.x_step(v, penalty[0])
        return Stepped(x, self.problem.image(x), 1)


class Prox(Given):
    is_light = False  # the prox may be an SVD

    def solve(self, factor: None, anchor: Anchor, v: Array, penalty: Array) -> Stepped:
        problem, (term,) = self.problem, self.problem.terms
        assert term.multiple is not None
        steps = 1 / (penalty * term.multiple**2)
        center = (v - term.offset) / term.multiple - steps * anchor.gradient
        x = problem.h.prox(center, problem.h.taken(steps))
        return Stepped(x, problem.image(x), 1)


@dataclass(frozen=True)
class Newton(Generic[F]):
    problem: TwoBlock
    system: System[F]
    unrolled: bool

    @property
    def is_light(self) -> bool:
        return self.system.order == 0

    def init(self, x: Array) -> F:
        return self.system.init(x)

    def factorised(self, old: F, x: Array, penalty: Array, units: Array) -> F:
        return self.system.factorised(old, x, penalty, units)

    def is_exact(self, factor: F) -> Array | bool:
        return self.system.is_exact(factor)

    def solve(self, factor: F, anchor: Anchor, v: Array, penalty: Array) -> Stepped:
        problem, system, (x, image, gradient) = self.problem, self.system, anchor
        if problem.degree <= 2:
            move, _, products = system.solve(factor, x, penalty, -gradient, v - image)
            return Stepped(x + move, problem.image(x + move), products + 1)

        def size(at: Anchor) -> Array:
            whole = at.gradient + problem.adjoint(penalty * (at.image - v))
            return dot(whole, system.precondition(factor, whole))

        def step(carry: tuple[Anchor, Array]) -> tuple[Anchor, Array]:
            (x, image, gradient), spent = carry
            move, _, products = system.solve(factor, x, penalty, -gradient, v - image)
            change = problem.linear(move)

            def slope_of_rows(t: Array | int) -> Array:
                return dot(penalty * change, image + t * change - v)

            def slope(t: Array) -> Array:
                return dot(jax.grad(problem.f)(x + t * move), move) + slope_of_rows(t)

            t = root_of_slope(slope, dot(gradient, move) + slope_of_rows(0), self.unrolled)
            x += t * move
            return Anchor(x, image + t * change, jax.grad(problem.f)(x)), spent + products + 1

        enough, begin = REDUCTION**2 * size(anchor), (anchor, jnp.int32(1))
        end, spent = repeat(
            lambda carry: size(carry[0]) > enough, step, begin, _MOST_NEWTON_STEPS, self.unrolled
        )
        return Stepped(end.x, problem.image(end.x), spent)
