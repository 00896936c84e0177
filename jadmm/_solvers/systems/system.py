"""The linear system of an interior point step and of ADMM's x step. For weights W of the rows,

    (∇²f + diag(shift))·dx + Cᵀdy = rhs,    dy = W(C·dx − target).

Eliminating dy leaves the matrix K = ∇²f + diag(shift) + CᵀWC.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.hessian import hessian_times
from jadmm._problems.two_block import Map, TwoBlock

C = TypeVar("C")  # what no weight changes: the Hessian of a quadratic f, sorted sparse entries
F = TypeVar("F")  # a factorisation

# A variable with no curvature would make a Schur complement infinite, so it gets this power of ε
# times a typical one. Chosen on Maros and Mészáros's QPs, where 0.75 does as well.
RIDGE = 2 / 3


class System(Protocol[C, F]):
    """One way to solve it, for one problem. C and F are pytrees, and are never differentiated."""

    @property
    def problem(self) -> TwoBlock: ...

    @property
    def order(self) -> int:
        """That of a dense matrix with as many entries as the factor; 0 if it has none."""

    @property
    def cost(self) -> int:
        """That of `factor`, in the unit of `_linalg/cost.py`."""

    @property
    def weight_range(self) -> float:
        """The power of 1/ε by which a row's weight may exceed a typical one."""

    @property
    def is_exact(self) -> bool:
        """Whether `solve` errs only by rounding. Otherwise it is a preconditioner."""

    def of(self, problem: TwoBlock) -> Self:
        """The same way, for another problem of the same shapes."""

    def constants(self, x: Array) -> C: ...

    def factor(self, constants: C, x: Array, weights: Array, shift: Array, units: Array) -> F:
        """One attempt. units² is a curvature for each variable that is typical of the problem."""

    def is_definite(self, factor: F) -> Array:
        """Whether that attempt succeeded."""

    def solve(
        self, factor: F, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        """dx and dy."""


class Direct(System[C, F], Protocol[C, F]):
    """One that factorises K itself. Its W may also be a symmetric map of the rows."""

    def factor(
        self, constants: C, x: Array, weights: Array | Map, shift: Array, units: Array
    ) -> F: ...


def as_map(weights: Array | Map) -> Map:
    return weights if callable(weights) else functools.partial(jnp.multiply, weights)


def matvec(problem: TwoBlock, x: Array, weights: Array | Map) -> Map:
    """v -> Kv, without the shift."""

    def product(v: Array) -> Array:
        rows = problem.adjoint(as_map(weights)(problem.linear(v)))
        return rows if problem.degree < 2 else rows + hessian_times(problem.f, x)(v)

    return product


def condensed(
    problem: TwoBlock, solve: Callable[[Array], Array], weights: Array, rhs: Array, target: Array
) -> tuple[Array, Array]:
    """dx and dy, from a way to `solve` with K."""
    dx = solve(rhs + problem.adjoint(weights * target))
    return dx, weights * (problem.linear(dx) - target)


def others(problem: TwoBlock) -> TwoBlock:
    """The problem with only the terms that are not multiples of the identity."""
    return replace(problem, terms=[term for term in problem.terms if term.multiple is None])


def of_others(problem: TwoBlock, rows: Array) -> Array:
    """The rows of those terms."""
    pairs = zip(problem.terms, problem.split(rows), strict=True)
    return others(problem).join([part for term, part in pairs if term.multiple is None])


def plus_identities(start: Array, problem: TwoBlock, rows: Array, power: int) -> Array:
    """start + Σ cᵖ·rows over the terms that are c·I: their part of Cᵀrows, or of CᵀWC if p = 2."""
    pairs = zip(problem.terms, problem.split(rows), strict=True)
    parts = (term.multiple**power * part for term, part in pairs if term.multiple is not None)
    return jnp.asarray(sum(parts, start))


def gram_cost(rest: TwoBlock, transposed: bool) -> int:
    """That of forming AᵀWA, or AWAᵀ, for the terms A of `rest`."""
    if not rest.terms:
        return 0
    length, width = (rest.size, rest.rows) if transposed else (rest.rows, rest.size)
    if all(term.matrix is not None for term in rest.terms):
        return cost.product(width, length, width)
    if all(term.entries is not None for term in rest.terms):
        count = sum(term.entries.rows.size for term in rest.terms if term.entries)
        return cost.sparse_gram(count, length, width)
    return cost.hessian(width, *rest.cost)
