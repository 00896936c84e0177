"""The Schur complement in the rows, for problems with fewer rows than variables.

With A the terms that are not identities, and a diagonal D for the identities and for ∇²f,

    (A·D⁻¹·Aᵀ + W⁻¹)dy = A·D⁻¹·force − target.

These are the normal equations of linear programming. They are exact if ∇²f is diagonal, and
otherwise a constraint preconditioner. Rows that form a chain go to `_linalg/banded.py`.

References:
    Keller, Gould and Wathen, "Constraint preconditioning for indefinite linear systems", SIAM J.
    Matrix Anal. Appl. 21(4), 2000.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.banded import Band, Banded
from jadmm._linalg.cholesky import Cholesky, Factored, Inverse
from jadmm._linalg.equilibration import curvatures
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.sparse_gram import Entries
from jadmm._linalg.vectors import epsilon
from jadmm._problems.two_block import Map, TwoBlock
from jadmm._solvers.systems.dense import Dense
from jadmm._solvers.systems.system import (
    RIDGE,
    Gram,
    Solved,
    formed,
    gram_cost,
    of_identities,
    of_others,
    others,
)


class Factor(NamedTuple):
    solver: Cholesky | Inverse | Banded | None
    gram: Gram | None
    diagonal: Array
    entries: Entries | None  # of Aᵀ, sorted, if it is sparse


@dataclass(frozen=True)
class Schur:
    problem: TwoBlock
    fixed: bool
    lasting: bool  # as in `Dense`
    heaviest = 1.0

    @property
    def band(self) -> Band | None:
        """Only for a factor that serves one step: an inverse is the quicker to apply."""
        rest = others(self.problem)
        return None if self.lasting or any(t.entries is None for t in rest.terms) else rest.band

    @property
    def order(self) -> int:
        rows = self.problem.other_rows
        return rows if self.band is None else math.isqrt(2 * self.band.width * rows)

    @property
    def cost(self) -> int:
        if self.band is not None:  # beside that, forming the matrix costs little
            return self.band.cost
        factor = cost.inverse if self.lasting else cost.cholesky
        return factor(self.order) + gram_cost(others(self.problem), True)

    def _entries(self) -> Entries | None:
        entries = others(self.problem).entries
        if entries and self.band:
            entries = entries._replace(rows=jnp.asarray(self.band.places)[entries.rows])
        return entries and entries.transposed.sorted()

    def init(self, x: Array) -> Factor:
        if not self.lasting:
            return Factor(None, None, jnp.ones_like(x), self._entries())
        inverse = Inverse(jnp.eye(self.order, dtype=x.dtype))
        return Factor(inverse, Gram.blank(self.order, x.size, x), jnp.ones_like(x), self._entries())

    def factorised(self, old: Factor, x: Array, weights: Array, units: Array) -> Factor:
        problem, rest, own = self.problem, others(self.problem), of_others(self.problem, weights)
        # A variable with no curvature at all would make the complement infinite.
        diagonal = of_identities(problem, weights, 2) + epsilon(x) ** RIDGE * units**2
        if problem.degree >= 2:
            diagonal += curvatures(hessian_times(problem.f, x), units)

        entries = old.entries if self.fixed else self._entries()
        if entries and (band := self.band):
            strips = entries.gram(1 / diagonal, band.count * band.width, band.width)
            return Factor(Banded.of(band, strips, 1 / own), None, diagonal, old.entries)

        def form() -> Array:
            if entries:
                return entries.gram(1 / diagonal, self.order)
            if all(term.matrix is not None for term in rest.terms):
                A = jnp.concatenate([jnp.asarray(term.matrix) for term in rest.terms])
                return (A / diagonal) @ A.T
            return dense(lambda y: rest.linear(rest.adjoint(y) / diagonal), own, rest.cost[1])

        gram, matrix = formed(old.gram, 1 / diagonal, form, self.fixed)
        solver = (Inverse if self.lasting else Cholesky).of(matrix, 1 / own)
        return Factor(solver, gram, diagonal, old.entries)

    def solve(
        self, factor: Factor, x: Array, weights: Array, force: Array, target: Array
    ) -> Solved:
        problem, rest = self.problem, others(self.problem)
        force += of_identities(problem, weights * target, 1)
        dx, dy = self._eliminated(factor, force, of_others(problem, target))
        known = iter(rest.split(dy))
        parts = problem.each(
            lambda term, w, t: (
                next(known) if term.multiple is None else w * (term.multiple * dx - t)
            ),
            weights,
            target,
        )
        return Solved(dx, problem.join(parts), 1)

    def _eliminated(self, factor: Factor, force: Array, target: Array | int) -> tuple[Array, Array]:
        assert factor.solver is not None
        rest = others(self.problem)
        dy = factor.solver.solve(rest.linear(force / factor.diagonal) - target)
        return (force - rest.adjoint(dy)) / factor.diagonal, dy

    def is_exact(self, factor: Factor) -> bool:
        return self.problem.degree < 2

    def semismooth_cost(self, room: int) -> int | None:
        return Dense(self.problem, self.fixed, False).semismooth_cost(room)

    def semismooth(self, factor: Factor, x: Array, weigh: Map) -> Factored:
        """By the whole matrix, since an identity's weights may now vanish, or not be diagonal."""
        return Dense(self.problem, self.fixed, False).semismooth(None, x, weigh)

    def precondition(self, factor: Factor, v: Array) -> Array:
        return self._eliminated(factor, v, 0)[0]
