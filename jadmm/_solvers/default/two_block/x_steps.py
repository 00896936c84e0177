"""ADMM's x step, argmin f(x) + h(x) + ½‖Cx + b − v‖²_R, in the way that the structure allows.

    Given      the user's own solver
    Prox       C = c·I and f is linear: one prox of h
    Woodbury   f is linear, and C an identity beside few other rows: a solve in those rows
    Newton     steps with K = ∇²f + CᵀRC, by one of the `systems.py`

In the last two h has become a term. For a quadratic f one exact Newton step finds x from any
anchor, so f need not be evaluated each time. A near anchor makes the rounding smaller.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.cholesky import shifted_inverse
from jadmm._linalg.hessian import dense
from jadmm._linalg.line_search import root_of_slope
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import dot
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.systems import (
    REDUCTION,
    Factor,
    Gram,
    Inverse,
    Iterative,
    apart,
)

# All were chosen on the splits benchmark and the random splits.
_ALWAYS_FACTORISED = 1024  # variables or rows; the inverse then takes tens of milliseconds
_LARGEST_FACTORISED, _INVERSE_PER_DATA = 4096, 4  # if the inverse is not much larger than the data
_MOST_NEWTON_STEPS = 5  # for an f that is not quadratic


class Anchor(NamedTuple):
    """The point from which a step is taken."""

    x: Array
    image: Array  # Cx + b
    gradient: Array  # of f


class XStep(Protocol):
    @property
    def problem(self) -> TwoBlock: ...

    def blank(self, x: Array) -> Any: ...

    def factorised(self, old: Any, x: Array, penalty: Array, units: Array) -> Any:
        """What stays the same while the penalty R, one number per row, does."""

    def solve(self, factor: Any, anchor: Anchor, v: Array, penalty: Array) -> tuple:
        """The new x and its Cx + b, and how many products with K it cost."""


def x_step_for(problem: TwoBlock, may_factorise: bool, fixed: bool, unrolled: bool) -> XStep:
    if problem.x_step is not None:
        return Given(problem)
    linear, terms = problem.degree < 2, problem.terms
    if linear and len(terms) == 1 and terms[0].multiple is not None and not problem.h.absent:
        return Prox(problem)
    problem = problem if problem.h.absent else problem.with_h_as_term()

    def fits(size: int) -> bool:
        modest = size <= _LARGEST_FACTORISED and size**2 <= _INVERSE_PER_DATA * problem.cost[0]
        return may_factorise and (size <= _ALWAYS_FACTORISED or modest)

    rows = problem.other_rows
    if linear and 0 < rows < problem.rows and 2 * rows <= problem.size and fits(rows):
        return Woodbury(problem, fixed)
    system = Inverse(problem, fixed) if fits(problem.size) else Iterative(problem, unrolled)
    return Newton(problem, system, unrolled)


@dataclass(frozen=True)
class Given:
    problem: TwoBlock

    def blank(self, x: Array) -> Any:
        return None

    def factorised(self, old: Any, x: Array, penalty: Array, units: Array) -> Any:
        return None

    def solve(self, factor: Any, anchor: Anchor, v: Array, penalty: Array) -> tuple:
        assert self.problem.x_step is not None
        x = self.problem.x_step(v, penalty[0])
        return x, self.problem.image(x), 1


class Prox(Given):
    def solve(self, factor: Any, anchor: Anchor, v: Array, penalty: Array) -> tuple:
        problem, (term,) = self.problem, self.problem.terms
        steps = 1 / (penalty * term.multiple**2)
        center = (v - term.offset) / term.multiple - steps * anchor.gradient
        x = problem.h.prox(center, problem.h.taken(steps))
        return x, problem.image(x), 1


@dataclass(frozen=True)
class Woodbury:
    """With D from the identities and A the other rows, K = D + AᵀRA."""

    problem: TwoBlock
    fixed: bool

    def blank(self, x: Array) -> Factor:
        rows = self.problem.other_rows
        return Factor(jnp.eye(rows, dtype=x.dtype), Gram.blank(rows, x.size, x.dtype))

    def factorised(self, old: Any, x: Array, penalty: Array, units: Array) -> Factor:
        others, own, identities = apart(self.problem, penalty)
        weights = 1 / sum(term.multiple**2 * part for term, part in identities)

        def form() -> Array:
            if all(term.matrix is not None for term in others.terms):
                A = jnp.concatenate([jnp.asarray(term.matrix) for term in others.terms])
                return (A * weights) @ A.T
            return dense(lambda y: others.linear(weights * others.adjoint(y)), own, others.cost[1])

        gram, matrix = old.gram.at(weights, form, self.fixed)
        return Factor(shifted_inverse(matrix + jnp.diag(1 / own)), gram)

    def solve(self, factor: Any, anchor: Anchor, v: Array, penalty: Array) -> tuple:
        others, own, identities = apart(self.problem, penalty)
        _, target, centers = apart(self.problem, v)
        diagonal = sum(term.multiple**2 * part for term, part in identities)
        pulls = (
            t.multiple * r * (c - t.offset)
            for (t, r), (_, c) in zip(identities, centers, strict=True)
        )
        center = (sum(pulls) - anchor.gradient) / diagonal
        multiplier = factor.inverse @ (others.image(center) - target)
        x = center - others.adjoint(multiplier) / diagonal
        known = iter(others.split(target + multiplier / own))  # this saves a product with A
        parts = [
            next(known) if t.multiple is None else t.apply(x) + t.offset for t in self.problem.terms
        ]
        return x, self.problem.join(parts), 1


@dataclass(frozen=True)
class Newton:
    problem: TwoBlock
    system: Any  # an `Inverse` or an `Iterative`
    unrolled: bool

    def blank(self, x: Array) -> Any:
        return self.system.blank(x)

    def factorised(self, old: Any, x: Array, penalty: Array, units: Array) -> Any:
        return self.system.factorised(old, x, penalty, units)

    def solve(self, factor: Any, anchor: Anchor, v: Array, penalty: Array) -> tuple:
        problem, (x, image, _) = self.problem, anchor
        first = anchor.gradient + problem.adjoint(penalty * (image - v))

        def gradient_at(x: Array, image: Array) -> Array:
            return jax.grad(problem.f)(x) + problem.adjoint(penalty * (image - v))

        def direction(x: Array, gradient: Array) -> tuple[Array, Any]:
            return self.system.solve(factor, x, penalty, -gradient)

        if problem.degree <= 2:
            move, products = direction(x, first)
            return x + move, problem.image(x + move), products + 1

        def size(gradient: Array) -> Array:
            return dot(gradient, self.system.precondition(factor, gradient))

        def step(carry: tuple) -> tuple:
            x, image, gradient, spent = carry
            move, products = direction(x, gradient)
            change = problem.linear(move)

            def slope(t: Array) -> Array:
                smooth = dot(jax.grad(problem.f)(x + t * move), move)
                return smooth + dot(penalty * change, image + t * change - v)

            t = root_of_slope(slope, dot(gradient, move), self.unrolled)
            x, image = x + t * move, image + t * change
            return x, image, gradient_at(x, image), spent + products + 1

        enough = REDUCTION**2 * size(first)
        begin = (x, image, first, jnp.int32(1))
        end = repeat(lambda c: size(c[2]) > enough, step, begin, _MOST_NEWTON_STEPS, self.unrolled)
        return end[0], problem.image(end[0]), end[3]
