"""The Schur complement in the rows, for problems with fewer rows than variables.

With A the terms that are not identities, and a diagonal D for the identities and for ∇²f,

    (A·D⁻¹·Aᵀ + W⁻¹)dy = A·D⁻¹·rhs − target.

These are the normal equations of linear programming. They are exact if ∇²f is diagonal, and
otherwise a constraint preconditioner. Rows that form a chain go to `_linalg/banded.py`.

References:
    Keller, Gould and Wathen, "Constraint preconditioning for indefinite linear systems", SIAM J.
    Matrix Anal. Appl. 21(4), 2000.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.banded import Band, Banded
from jadmm._linalg.equilibration import curvatures
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.matrices import Cholesky, Dense, Inverse, padded
from jadmm._linalg.sparse_gram import Entries
from jadmm._linalg.vectors import epsilon
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.system import RIDGE, gram_cost, of_others, others, plus_identities


class Factor(NamedTuple):
    complement: Cholesky | Inverse | Banded
    diagonal: Array  # D


@dataclass(frozen=True)
class Schur:
    problem: TwoBlock
    inverted: bool  # as in `Dense`

    weight_range = 1.0
    is_exact = False

    @property
    def band(self) -> Band | None:
        """Only for a factor that serves a few solves, since an inverse is quicker to apply."""
        rest = others(self.problem)
        return None if self.inverted or any(t.entries is None for t in rest.terms) else rest.band

    @property
    def order(self) -> int:
        rows = self.problem.other_rows
        return rows if self.band is None else math.isqrt(2 * self.band.width * rows)

    @property
    def cost(self) -> int:
        if self.band is not None:  # beside that, forming the matrix costs little
            return self.band.cost
        factor = cost.inverse if self.inverted else cost.cholesky
        return factor(self.order) + gram_cost(others(self.problem), True)

    def of(self, problem: TwoBlock) -> "Schur":
        return replace(self, problem=problem)

    def constants(self, x: Array) -> Entries | None:
        """The entries of Aᵀ, sorted, if it is sparse."""
        entries = others(self.problem).entries
        if entries and self.band:
            entries = entries._replace(rows=jnp.asarray(self.band.places)[entries.rows])
        return entries and entries.transposed.sorted()

    def factor(
        self, constants: Entries | None, x: Array, weights: Array, shift: Array, units: Array
    ) -> Factor:
        problem, rest, own = self.problem, others(self.problem), of_others(self.problem, weights)
        diagonal = plus_identities(shift + epsilon(x) ** RIDGE * units**2, problem, weights, 2)
        if problem.degree >= 2:
            diagonal += curvatures(hessian_times(problem.f, x), units)
        if constants and (band := self.band):
            strips = constants.gram(1 / diagonal, band.count * band.width, band.width)
            return Factor(Banded.of(band, strips, 1 / own), diagonal)
        if constants:
            matrix = constants.gram(1 / diagonal, self.order)
        elif all(term.matrix is not None for term in rest.terms):
            A = jnp.concatenate([jnp.asarray(term.matrix) for term in rest.terms])
            matrix = (A / diagonal) @ A.T
        else:
            matrix = dense(lambda y: rest.linear(rest.adjoint(y) / diagonal), own, rest.cost[1])
        factor = padded(Dense(matrix), 1 / own).factor()
        return Factor(factor.inverted() if self.inverted else factor, diagonal)

    def is_definite(self, factor: Factor) -> Array:
        return factor.complement.ok

    def solve(
        self, factor: Factor, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        problem, rest = self.problem, others(self.problem)
        rhs = plus_identities(rhs, problem, weights * target, 1)
        dy = factor.complement.solve(
            rest.linear(rhs / factor.diagonal) - of_others(problem, target)
        )
        dx, known = (rhs - rest.adjoint(dy)) / factor.diagonal, iter(rest.split(dy))
        parts = problem.each(
            lambda term, w, t: (
                next(known) if term.multiple is None else w * (term.multiple * dx - t)
            ),
            weights,
            target,
        )
        return dx, problem.join(parts)
