"""K as a dense matrix, factorised by Cholesky's method."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost, matrices
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.matrices import Cholesky, Inverse, padded
from jadmm._linalg.sparse_gram import Entries
from jadmm._problems.two_block import Map, TwoBlock
from jadmm._solvers.systems.collinear import Columns
from jadmm._solvers.systems.system import condensed, gram_cost, of_others, others, plus_identities


class Constants(NamedTuple):
    hessian: Array | None  # of a quadratic f
    entries: Entries | None  # of a sparse C, sorted
    columns: Columns | None  # of a tall, dense C


@dataclass(frozen=True)
class Dense:
    problem: TwoBlock
    inverted: bool  # the factor serves many solves, which repays forming the inverse

    weight_range = 0.5  # which leaves half the digits of the rest of K
    is_exact = True

    @property
    def order(self) -> int:
        return self.problem.size

    @property
    def cost(self) -> int:
        factor = (cost.inverse if self.inverted else cost.cholesky)(self.order)
        hessian = cost.hessian(self.order, *self.problem.cost) if self.problem.degree > 2 else 0
        return factor + hessian + gram_cost(others(self.problem), False)

    def _hessian(self, x: Array) -> Array:
        return dense(hessian_times(self.problem.f, x), x, self.problem.cost[1])

    def of(self, problem: TwoBlock) -> "Dense":
        return replace(self, problem=problem)

    def constants(self, x: Array) -> Constants:
        entries = others(self.problem).entries
        hessian = self._hessian(x) if self.problem.degree == 2 else None
        columns = None if self.inverted else Columns.of(others(self.problem))
        return Constants(hessian, entries and entries.sorted(), columns)

    def factor(
        self, constants: Constants, x: Array, weights: Array | Map, shift: Array, units: Array
    ) -> Cholesky | Inverse:
        problem, (hessian, entries, columns) = self.problem, constants
        if callable(weights):
            gram = dense(lambda v: problem.adjoint(weights(problem.linear(v))), x, problem.cost[1])
        elif not problem.other_rows:
            gram = jnp.zeros((x.size, x.size), x.dtype)
        elif entries:
            gram = entries.gram(of_others(problem, weights), x.size)
        else:
            gram = others(problem).gram(of_others(problem, weights))
        hessian = self._hessian(x) if problem.degree > 2 else hessian
        matrix = matrices.Dense(gram if hessian is None else gram + hessian)
        added = shift if callable(weights) else plus_identities(shift, problem, weights, 2)
        if columns is not None and not callable(weights):
            own = matrices.Dense(jnp.zeros_like(gram) if hessian is None else hessian)
            rows = others(problem), of_others(problem, weights)
            return columns.factor(matrix, own, *rows, added, units)
        factor = padded(matrix, added).factor()
        return factor.inverted() if self.inverted else factor

    def is_definite(self, factor: Cholesky | Inverse) -> Array:
        return factor.ok

    def solve(
        self, factor: Cholesky | Inverse, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        return condensed(self.problem, factor.solve, weights, rhs, target)
