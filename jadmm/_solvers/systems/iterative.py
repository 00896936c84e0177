"""Conjugate gradients, which need only products with K.

The preconditioner is the FFT if K is an ill-conditioned stencil on a grid, and otherwise K's
diagonal. Where the FFT inverts K exactly, as with periodic boundaries, `Spectral` is enough.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.circulant import Circulant
from jadmm._linalg.equilibration import equilibrated
from jadmm._linalg.loops import when
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.system import condensed, matvec

# All were chosen on the splits benchmark and the random splits.
REDUCTION = 0.03  # of the subproblem's gradient at the last x, which follows ADMM's own residual
_MOST_PRODUCTS = 300  # in one solve
_ILL_CONDITIONED = 100  # below this, an FFT that misses the boundary costs more than it saves


class Preconditioner(NamedTuple):
    inverse_diagonal: Array
    circulant: Circulant | None

    @property
    def is_circulant(self) -> Array | bool:
        if (circulant := self.circulant) is None:
            return False
        return circulant.is_exact | (circulant.fits & (circulant.condition > _ILL_CONDITIONED))


@dataclass(frozen=True)
class Iterative:
    problem: TwoBlock
    unrolled: bool

    order = cost = 0
    weight_range = 0.5  # as in `Dense`
    is_exact = False

    def of(self, problem: TwoBlock) -> Self:
        return replace(self, problem=problem)

    def constants(self, x: Array) -> None:
        return None

    def factor(
        self, constants: None, x: Array, weights: Array, shift: Array, units: Array
    ) -> Preconditioner:
        """Conjugate gradients stop at negative curvature, and so need no shift."""
        product, grid = matvec(self.problem, x, weights), self.problem.grid
        circulant = Circulant.of(product, grid, x) if grid else None
        uneven = circulant is None or ~circulant.fits  # a stencil's diagonal is even already
        diagonal = when(uneven, lambda _: equilibrated(product, units) ** -2, jnp.ones_like(x))
        return Preconditioner(diagonal, circulant)

    def is_definite(self, factor: Preconditioner) -> Array:
        return jnp.ones((), bool)

    def solve(
        self, factor: Preconditioner, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        (diagonal, circulant), grid = factor, self.problem.grid

        def precondition(v: Array) -> Array:
            if circulant is None:
                return diagonal * v
            given = lambda v: circulant.solve(v, grid), diagonal * v, self.unrolled
            return when(factor.is_circulant, *given)

        def iterated(rhs: Array) -> Array:
            product = matvec(self.problem, x, weights)
            limits = REDUCTION, _MOST_PRODUCTS, self.unrolled
            return conjugate_gradients(product, rhs, precondition, *limits)

        return condensed(self.problem, iterated, weights, rhs, target)


class Spectral(Iterative):
    """For a factor whose circulant is K itself."""

    is_exact = True

    def solve(
        self, factor: Preconditioner, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        assert factor.circulant is not None
        solve = functools.partial(factor.circulant.solve, grid=self.problem.grid)
        return condensed(self.problem, solve, weights, rhs, target)
