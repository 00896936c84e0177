"""K block by block.

It is an arrow if the blocks have common variables. Otherwise it is block diagonal but for the
curvature in their total, which has a low rank. `_linalg/arrow.py` factorises both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg import cost
from jadmm._linalg.arrow import Arrow, Factor
from jadmm._linalg.hessian import Map, by_columns, dense, hessian_times
from jadmm._linalg.matrices import padded
from jadmm._linalg.vectors import WORKSPACE, epsilon
from jadmm._problems.two_block import Structure, Total, TwoBlock
from jadmm._solvers.systems.system import RIDGE, as_map, condensed, plus_identities


class Constants(NamedTuple):
    hessian: Arrow | None  # of a quadratic f, without the coupling's
    rows: list[Array] | None  # the blocks' C, if it fits in the workspace
    borders: list[Array] | None  # the Aₖᵀ


@dataclass(frozen=True)
class Blocks:
    problem: TwoBlock
    structure: Structure

    weight_range = 0.5  # as in `Dense`

    @property
    def order(self) -> int:
        return self.structure.pattern.order

    @property
    def cost(self) -> int:
        pattern = self.structure.pattern
        return pattern.cost + cost.hessian(pattern.probes, *self.problem.cost)

    def _probed(self, product: Map, x: Array) -> Arrow:
        return Arrow.of(product, self.structure.pattern, x, self.problem.cost[1])

    def of(self, problem: TwoBlock) -> "Blocks":
        return Blocks(problem, problem.structure or self.structure)

    def constants(self, x: Array) -> Constants:
        problem, (pattern, own, total, of_groups, *_) = self.problem, self.structure
        hessian = self._probed(hessian_times(own, x), x) if problem.degree == 2 else None
        rows = borders = None
        if of_groups and pattern.probes * problem.rows <= WORKSPACE:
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
        stacked = jax.tree.map(lambda a: pattern.placed(a.transpose(1, 2, 0)), (rows, borders))
        return Constants(hessian, *stacked)

    def matrix(self, constants: Constants, x: Array, weights: Array | Map) -> Arrow:
        """K without the curvature in the total; and if C is at hand, without the identities."""
        problem, (pattern, own, total, of_groups, *_) = self.problem, self.structure
        if constants.rows is not None and of_groups is not None and not callable(weights):
            arrow = Arrow.gram(constants.rows, of_groups(problem.split(weights)), pattern)
        else:
            limit, weigh = total and total.limit, as_map(weights)
            mask = problem.join([float(j != limit) for j in range(len(problem.terms))])
            arrow = self._probed(lambda v: problem.adjoint(mask * weigh(problem.linear(v))), x)
        if problem.degree >= 2:
            arrow = arrow.plus(constants.hessian or self._probed(hessian_times(own, x), x))
        return arrow

    def factor(
        self, constants: Constants, x: Array, weights: Array | Map, shift: Array, units: Array
    ) -> Factor:
        arrow, total = self.matrix(constants, x, weights), self.structure.total
        if constants.rows is not None and not callable(weights):
            shift = plus_identities(shift, self.problem, weights, 2)
        if total is None or constants.borders is None:
            return padded(arrow, shift).factor()
        blocks = padded(arrow, shift + epsilon(x) ** RIDGE * units**2).blocks
        return Factor.of_low_rank(blocks, constants.borders, self._middle(total, x, weights))

    def _middle(self, total: Total, x: Array, weights: Array | Map) -> Array:
        """The curvature in the total: the coupling's, and the limit's weights."""
        image = total.image(x)
        middle = dense(hessian_times(total.coupling, image), image, self.problem.cost[1])
        if total.limit is None:
            return middle
        problem, limit = self.problem, total.limit
        if not callable(weights):
            return middle + jnp.diag(problem.split(weights)[limit])

        def weighed(v: Array) -> Array:
            rows = problem.join([v if j == limit else 0 for j in range(len(problem.terms))])
            return problem.split(weights(rows))[limit]

        return middle + dense(weighed, image, problem.rows)

    def is_definite(self, factor: Factor) -> Array:
        return factor.ok

    @property
    def is_exact(self) -> bool:
        return self.structure.total is None

    def solve(
        self, factor: Factor, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        problem, total = self.problem, self.structure.total
        if total is None or total.limit is None:
            return condensed(problem, factor.solve, weights, rhs, target)
        pulls = problem.split(weights * target)
        others = problem.join([0 if j == total.limit else p for j, p in enumerate(pulls)])
        dx, change = factor.solve_with_total(rhs + problem.adjoint(others), pulls[total.limit])
        rows = problem.split(problem.linear(dx))
        rows[total.limit] = change
        return dx, weights * (problem.join(rows) - target)
