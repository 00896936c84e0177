"""K as a dense matrix, factorised."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.cholesky import Cholesky, Factored, Inverse
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.sparse_gram import Entries
from jadmm._problems.two_block import Map, TwoBlock
from jadmm._solvers.systems.system import (
    Gram,
    Solved,
    formed,
    gram_cost,
    of_identities,
    of_others,
    others,
)


class Factor(NamedTuple):
    solver: Cholesky | Inverse | None
    gram: Gram | None
    hessian: Array | None  # if it is constant
    entries: Entries | None  # sorted, if C is sparse


@dataclass(frozen=True)
class Dense:
    problem: TwoBlock
    fixed: bool  # the problem cannot change between iterations
    lasting: bool  # a factor serves many steps, and is kept in the state
    heaviest = 0.5  # which leaves half the digits of the rest of K

    @property
    def order(self) -> int:
        return self.problem.size

    @property
    def cost(self) -> int:
        factor = (cost.inverse if self.lasting else cost.cholesky)(self.order)
        curvature = cost.hessian(self.order, *self.problem.cost) if self.problem.degree > 2 else 0
        return factor + curvature + gram_cost(others(self.problem), False)

    def _curvature(self, x: Array) -> Array:
        return dense(hessian_times(self.problem.f, x), x, self.problem.cost[1])

    def _plus_curvature(self, matrix: Array, factor: Factor | None, x: Array) -> Array:
        if self.fixed and factor is not None and factor.hessian is not None:
            return matrix + factor.hessian
        return matrix + self._curvature(x) if self.problem.degree >= 2 else matrix

    def _entries(self) -> Entries | None:
        return (entries := others(self.problem).entries) and entries.sorted()

    def init(self, x: Array) -> Factor:
        rows = self.problem.other_rows
        return Factor(
            Inverse(jnp.eye(x.size, dtype=x.dtype)) if self.lasting else None,
            Gram.blank(x.size, rows, x) if self.lasting and rows else None,
            self._curvature(x) if self.problem.degree == 2 else None,
            self._entries(),
        )

    def factorised(self, old: Factor, x: Array, weights: Array, units: Array) -> Factor:
        problem, gram = self.problem, old.gram
        matrix = jnp.zeros((x.size, x.size), x.dtype)
        if problem.other_rows:
            own, entries = (
                of_others(problem, weights),
                old.entries if self.fixed else self._entries(),
            )

            def form() -> Array:
                return (
                    entries.gram(own, x.size)
                    if entries
                    else others(problem).gram(lambda v: own * v)
                )

            gram, matrix = formed(gram, own, form, self.fixed)
        given = self._plus_curvature(matrix, old, x), of_identities(problem, weights, 2)
        return old._replace(solver=(Inverse if self.lasting else Cholesky).of(*given), gram=gram)

    def solve(
        self, factor: Factor, x: Array, weights: Array, force: Array, target: Array
    ) -> Solved:
        problem = self.problem
        dx = self.precondition(factor, force + problem.adjoint(weights * target))
        products = self.order**2 // (2 * sum(problem.cost))
        return Solved(dx, weights * (problem.linear(dx) - target), products)

    def is_exact(self, factor: Factor) -> bool:
        return True

    def semismooth_cost(self, room: int) -> int | None:
        size, product = self.problem.size, 2 * sum(self.problem.cost)
        return cost.semismooth(size, product) if size <= room else None

    def semismooth(self, factor: Factor | None, x: Array, weigh: Map) -> Factored:
        matrix = self._plus_curvature(
            self.problem.gram(weigh, self.problem.is_separable), factor, x
        )
        return Factored(Cholesky.of(matrix).solve, jnp.diagonal(matrix))

    def precondition(self, factor: Factor, v: Array) -> Array:
        assert factor.solver is not None
        return factor.solver.solve(v)
