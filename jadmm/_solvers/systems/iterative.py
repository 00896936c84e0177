"""Conjugate gradients, which need only products with K.

The preconditioner is the FFT if K is a stencil on a grid, and otherwise K's diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.circulant import Circulant
from jadmm._linalg.equilibration import equilibrated
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.loops import when
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.system import Solved

# All were chosen on the splits benchmark and the random splits.
REDUCTION = 0.03  # of the subproblem's gradient at the last x, which follows ADMM's own residual
_MOST_PRODUCTS = 300  # of conjugate gradients in one step
_ILL_CONDITIONED = 100  # below this, an FFT that misses the boundary costs more than it saves


class Preconditioner(NamedTuple):
    inverse_diagonal: Array
    circulant: Circulant | None

    @property
    def is_exact(self) -> Array:
        return jnp.zeros((), bool) if self.circulant is None else self.circulant.is_exact

    @property
    def is_circulant(self) -> Array:
        if (circulant := self.circulant) is None:
            return jnp.zeros((), bool)
        return circulant.is_exact | (circulant.fits & (circulant.condition > _ILL_CONDITIONED))


@dataclass(frozen=True)
class Iterative:
    problem: TwoBlock
    unrolled: bool
    order = cost = 0
    heaviest = 0.5

    def _product(self, x: Array, weights: Array) -> Callable[[Array], Array]:
        problem, hessian = self.problem, hessian_times(self.problem.f, x)
        if problem.degree < 2:
            return lambda v: problem.adjoint(weights * problem.linear(v))
        return lambda v: hessian(v) + problem.adjoint(weights * problem.linear(v))

    def init(self, x: Array) -> Preconditioner:
        grid = self.problem.grid
        return Preconditioner(jnp.ones_like(x), grid and Circulant.blank(grid, x.dtype) or None)

    def factorised(
        self, old: Preconditioner, x: Array, weights: Array, units: Array
    ) -> Preconditioner:
        product, grid = self._product(x, weights), self.problem.grid
        new = Preconditioner(jnp.ones_like(x), Circulant.of(product, grid, x) if grid else None)

        def by_diagonal(new: Preconditioner) -> Preconditioner:
            return new._replace(inverse_diagonal=equilibrated(product, units) ** -2)

        # A stencil's diagonal is even already.
        uneven = jnp.ones((), bool) if new.circulant is None else ~new.circulant.fits
        return when(uneven, by_diagonal, new)

    def precondition(self, factor: Preconditioner, v: Array) -> Array:
        (diagonal, circulant), grid = factor, self.problem.grid
        if circulant is None:
            return diagonal * v
        return when(
            factor.is_circulant, lambda v: circulant.solve(v, grid), diagonal * v, self.unrolled
        )

    def is_exact(self, factor: Preconditioner) -> Array:
        return factor.is_exact

    def solve(
        self, factor: Preconditioner, x: Array, weights: Array, force: Array, target: Array
    ) -> Solved:
        dx, products = conjugate_gradients(
            self._product(x, weights),
            force + self.problem.adjoint(weights * target),
            lambda v: self.precondition(factor, v),
            REDUCTION,
            _MOST_PRODUCTS,
            self.unrolled,
            factor.is_exact,
        )
        return Solved(dx, weights * (self.problem.linear(dx) - target), products)
