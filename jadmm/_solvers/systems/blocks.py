"""K block by block: an arrow if the blocks have common variables, and otherwise block diagonal but
for the curvature in their total. `_linalg/arrow.py` factorises both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.arrow import Arrow, Factor
from jadmm._linalg.cholesky import Factored
from jadmm._linalg.hessian import Map, by_columns, dense, hessian_times
from jadmm._linalg.vectors import WORKSPACE, epsilon
from jadmm._problems.two_block import Structure, Total, TwoBlock
from jadmm._solvers.systems.system import RIDGE, Solved, of_identities


class Parts(NamedTuple):
    """The factor, and what no weight changes."""

    factor: Factor | None
    hessian: Arrow | None  # without the coupling's, if it is constant
    rows: list[Array] | None  # the blocks' C, if it is worth keeping
    borders: list[Array] | None  # the Aₖᵀ


@dataclass(frozen=True)
class Blocks:
    problem: TwoBlock
    structure: Structure
    fixed: bool
    lasting: bool  # these two as in `Dense`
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

    def _probed(self, product: Map, x: Array) -> Arrow:
        return Arrow.of(product, self.structure.pattern, x, self.problem.cost[1])

    def _constants(self, x: Array) -> Parts:
        problem, (pattern, own, total, of_groups) = self.problem, self.structure
        hessian = self._probed(hessian_times(own, x), x) if problem.degree == 2 else None
        rows = borders = None
        if of_groups and problem.is_separable and pattern.probes * problem.rows <= WORKSPACE:
            rows = pattern.probed(
                lambda v: of_groups(problem.split(problem.linear(v))), x, problem.cost[1]
            )
        if total is not None:
            adjoint, places = jax.vjp(total.image, x)[1], jnp.arange(pattern.rank)
            borders = by_columns(
                lambda i: pattern.split(adjoint((places == i).astype(x.dtype))[0])[1],
                pattern.rank,
                x.size,
            )
        rows, borders = jax.tree.map(
            lambda a: pattern.placed(a.transpose(1, 2, 0)), (rows, borders)
        )
        return Parts(None, hessian, rows, borders)

    def init(self, x: Array) -> Parts:
        parts = jax.lax.stop_gradient(self._constants(x))
        if not self.lasting:
            return parts
        shapes = jax.eval_shape(self.factorised, parts, x, self.problem.image(x), x).factor
        return parts._replace(factor=jax.tree.map(jnp.zeros_like, shapes))

    def factorised(self, old: Parts, x: Array, weights: Array, units: Array) -> Parts:
        return old._replace(factor=self._factor(old, x, lambda v: weights * v, True, units**2)[0])

    def semismooth(self, factor: Parts, x: Array, weigh: Map) -> Factored:
        new, diagonal = self._factor(factor, x, weigh, self.problem.is_separable, None)
        return Factored(new.solve, diagonal)

    def _factor(
        self, parts: Parts, x: Array, weigh: Map, diagonal: bool, typical: Array | None
    ) -> tuple[Factor, Array]:
        """Also K's diagonal. `weigh` is W, which may be `diagonal`."""
        problem, (pattern, own, total, of_groups) = self.problem, self.structure
        parts, limit = parts if self.fixed else self._constants(x), total and total.limit
        if parts.rows is not None and of_groups is not None:
            weights = weigh(jnp.ones(problem.rows, x.dtype))
            arrow = Arrow.gram(parts.rows, of_groups(problem.split(weights)), pattern)
            arrow = arrow.plus_diagonal(of_identities(problem, weights, 2))
        else:
            mask = problem.join([float(j != limit) for j in range(len(problem.terms))])
            arrow = self._probed(lambda v: problem.adjoint(mask * weigh(problem.linear(v))), x)
        if problem.degree >= 2:
            arrow = arrow.plus(parts.hessian or self._probed(hessian_times(own, x), x))
        if total is None or parts.borders is None:
            return Factor.of(arrow), arrow.diagonal
        middle = self._middle(total, x, weigh, diagonal)
        shares = [(B**2 @ jnp.diagonal(middle)).ravel() for B in parts.borders]
        whole = arrow.diagonal + jnp.concatenate(shares)
        # A variable that only the total curves would make the complement infinite.
        ridge = epsilon(x) ** RIDGE * (jnp.abs(whole) if typical is None else typical)
        return Factor.of_low_rank(arrow.plus_diagonal(ridge).blocks, parts.borders, middle), whole

    def _middle(self, total: Total, x: Array, weigh: Map, diagonal: bool) -> Array:
        """The curvature in the total: the coupling's, and the limit's weights."""
        problem, image, limit = self.problem, total.image(x), total.limit
        middle = dense(hessian_times(total.coupling, image), image, problem.cost[1])
        if limit is None:
            return middle

        def weighed(v: Array) -> Array:
            rows = problem.join([v if j == limit else 0 for j in range(len(problem.terms))])
            return problem.split(weigh(rows))[limit]

        if diagonal:
            return middle + jnp.diag(weighed(jnp.ones_like(image)))
        return middle + dense(weighed, image, problem.rows)

    def solve(self, factor: Parts, x: Array, weights: Array, force: Array, target: Array) -> Solved:
        problem = self.problem
        dx = self.precondition(factor, force + problem.adjoint(weights * target))
        products = self.structure.pattern.entries // sum(problem.cost)
        return Solved(dx, weights * (problem.linear(dx) - target), products)

    def is_exact(self, factor: Parts) -> bool:
        return self.structure.total is None

    def precondition(self, factor: Parts, v: Array) -> Array:
        assert factor.factor is not None
        return factor.factor.solve(v)
