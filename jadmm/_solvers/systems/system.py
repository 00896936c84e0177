"""The linear system that ADMM and both Newton iterations share, for weights W of the rows:

    ∇²f·dx + Cᵀdy = force,    dy = W(C·dx − target).

Its matrix in dx alone is K = ∇²f + CᵀWC.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.cholesky import Factored
from jadmm._linalg.loops import when
from jadmm._linalg.vectors import rounding
from jadmm._problems.two_block import Map, TwoBlock

F = TypeVar("F")

RIDGE = 2 / 3  # as a power of ε; chosen on Maros and Mészáros's QPs, where 0.75 does as well


class Solved(NamedTuple):
    dx: Array
    dy: Array
    products: Array | int  # what it cost, in products with K


class System(Protocol[F]):
    """F is a pytree of what stays the same while the weights do."""

    @property
    def order(self) -> int:
        """Of the dense matrix that it factorises; 0 if none."""

    @property
    def cost(self) -> int:
        """Of a factorisation, in the unit of `_linalg/cost.py`."""

    @property
    def heaviest(self) -> float:
        """The power of 1/ε by which a row's weight may exceed a typical one."""

    def init(self, x: Array) -> F:
        """With all that no weight changes."""

    def factorised(self, old: F, x: Array, weights: Array, units: Array) -> F:
        """units² is a curvature for each variable that is typical of the problem."""

    def solve(self, factor: F, x: Array, weights: Array, force: Array, target: Array) -> Solved:
        """Perhaps only roughly: the caller's next step, or its refinement, mends that."""

    def is_exact(self, factor: F) -> Array | bool: ...

    def precondition(self, factor: F, v: Array) -> Array:
        """Something like K⁻¹v, cheaply."""


class Direct(System[F], Protocol[F]):
    """One that factorises. It also takes the W of a semismooth step, which need not be diagonal."""

    def semismooth_cost(self, room: int) -> int | None:
        """Of all such steps of a run; None if their matrix would be of an order above `room`."""

    def semismooth(self, factor: F, x: Array, weigh: Map) -> Factored: ...


class Gram(NamedTuple):
    """A matrix that is linear in some weights. A new penalty often only rescales it."""

    matrix: Array
    weights: Array

    @staticmethod
    def blank(size: int, count: int, like: Array) -> "Gram":
        return Gram(jnp.zeros((size, size), like.dtype), jnp.zeros(count, like.dtype))


def formed(
    old: Gram | None, weights: Array, form: Callable[[], Array], fixed: bool
) -> tuple[Gram | None, Array]:
    """What to keep, if anything is, and the matrix for these weights, from `form()` if need be."""
    if old is None or not fixed:
        return old, form()
    alike = jnp.abs(old.weights * (weights[0] / old.weights[0]) - weights) <= rounding(weights)
    new = when(~alike.all(), lambda _: Gram(form(), weights), old)
    return new, new.matrix * (weights[0] / new.weights[0])


def others(problem: TwoBlock) -> TwoBlock:
    """With only the terms that are not multiples of the identity."""
    return replace(problem, terms=[term for term in problem.terms if term.multiple is None])


def gram_cost(rest: TwoBlock, transposed: bool) -> int:
    """Of forming AᵀWA, or AWAᵀ, for the terms A of `rest`."""
    if not rest.terms:
        return 0
    length, width = (rest.size, rest.rows) if transposed else (rest.rows, rest.size)
    if all(term.matrix is not None for term in rest.terms):
        return cost.product(width, length, width)
    if all(term.entries is not None for term in rest.terms):
        count = sum(term.entries.rows.size for term in rest.terms if term.entries)
        return cost.sparse_gram(count, length, width)
    return cost.hessian(width, *rest.cost)


def of_others(problem: TwoBlock, rows: Array) -> Array:
    pairs = zip(problem.terms, problem.split(rows), strict=True)
    return others(problem).join([part for term, part in pairs if term.multiple is None])


def of_identities(problem: TwoBlock, rows: Array, power: int) -> Array:
    """Σ cᵖ·rows over the terms that are c·I: their share of Cᵀrows, or with p = 2 of CᵀWC."""
    pairs = zip(problem.terms, problem.split(rows), strict=True)
    parts = (term.multiple**power * part for term, part in pairs if term.multiple is not None)
    return sum(parts, jnp.zeros(problem.size, rows.dtype))
