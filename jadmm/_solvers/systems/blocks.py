"""K block by block: an arrow if the blocks have common variables, and otherwise block diagonal but
for the curvature in their total. `_linalg/arrow.py` factorises both.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.arrow import Arrow, Factor
from jadmm._linalg.cholesky import Factored
from jadmm._linalg.hessian import Map, by_columns, dense, hessian_times
from jadmm._linalg.vectors import epsilon
from jadmm._problems.two_block import Structure, TwoBlock
from jadmm._solvers.systems.system import RIDGE, Solved


@dataclass(frozen=True)
class Blocks:
    problem: TwoBlock
    structure: Structure
    lasting: bool  # as in `Dense`
    heaviest = 0.5

    @property
    def order(self) -> int:
        return self.structure.pattern.order

    @property
    def cost(self) -> int:
        pattern = self.structure.pattern
        return pattern.cost + cost.hessian(pattern.probes, *self.problem.cost)

    def semismooth_cost(self, room: int) -> int:
        return cost.semismooth_steps(self.structure.pattern.probes) * self.cost

    def init(self, x: Array) -> Factor | None:
        if not self.lasting:
            return None
        shapes = jax.eval_shape(lambda x: self._factor(x, lambda rows: rows, x)[0], x)
        return jax.tree.map(jnp.zeros_like, shapes)

    def factorised(self, old: Factor | None, x: Array, weights: Array, units: Array) -> Factor:
        return self._factor(x, lambda rows: weights * rows, units**2, True)[0]

    def semismooth(self, factor: Factor | None, x: Array, weigh: Map) -> Factored:
        new, diagonal = self._factor(x, weigh, None, self.problem.is_separable)
        return Factored(new.solve, diagonal)

    def _factor(
        self, x: Array, weigh: Map, typical: Array | None, diagonal: bool = False
    ) -> tuple[Factor, Array]:
        """Also K's diagonal. `weigh` is W, which may be `diagonal`."""
        problem, (pattern, own, total) = self.problem, self.structure
        limit = None if total is None else total.limit
        of_blocks = problem.join([float(j != limit) for j in range(len(problem.terms))])

        def product(v: Array) -> Array:
            rows = problem.adjoint(of_blocks * weigh(problem.linear(v)))
            return rows + hessian_times(own, x)(v) if problem.degree >= 2 else rows

        arrow = Arrow.of(product, pattern, x, problem.cost[1])
        if total is None:
            return Factor.of(arrow), arrow.diagonal
        image, adjoint = jax.vjp(total.image, x)
        places = jnp.arange(pattern.rank)
        borders = by_columns(
            lambda i: pattern.split(adjoint((places == i).astype(x.dtype))[0])[1],
            pattern.rank,
            x.size,
        )
        middle = dense(hessian_times(total.coupling, image), image, problem.cost[1])
        if limit is not None:

            def weighed(v: Array) -> Array:
                rows = problem.join([v if j == limit else 0 for j in range(len(problem.terms))])
                return problem.split(weigh(rows))[limit]

            ones = jnp.ones_like(image)
            middle += jnp.diag(weighed(ones)) if diagonal else dense(weighed, image, problem.rows)
        shares = [jnp.tensordot(jnp.diagonal(middle), B**2, 1).ravel() for B in borders]
        whole = arrow.diagonal + jnp.concatenate(shares)
        # A variable that only the total curves would make the complement infinite.
        ridge = epsilon(x) ** RIDGE * (jnp.abs(whole) if typical is None else typical)
        return Factor.of_low_rank(arrow.plus_diagonal(ridge).blocks, borders, middle), whole

    def solve(
        self, factor: Factor | None, x: Array, weights: Array, force: Array, target: Array
    ) -> Solved:
        problem = self.problem
        dx = self.precondition(factor, force + problem.adjoint(weights * target))
        products = self.structure.pattern.entries // sum(problem.cost)
        return Solved(dx, weights * (problem.linear(dx) - target), products)

    def is_exact(self, factor: Factor | None) -> bool:
        return self.structure.total is None

    def precondition(self, factor: Factor | None, v: Array) -> Array:
        assert factor is not None
        return factor.solve(v)
