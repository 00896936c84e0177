"""K for a network: `Blocks` forms it in the copies, and it is factorised as a sparse matrix."""

from dataclasses import dataclass

from jax import Array

from jadmm._linalg import cost, network
from jadmm._linalg.matrices import padded
from jadmm._linalg.network import Factor, Network
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.systems.blocks import Blocks, Constants
from jadmm._solvers.systems.system import condensed, plus_identities


@dataclass(frozen=True)
class Sparse:
    problem: TwoBlock
    network: Network

    weight_range = 0.5  # as in `Dense`
    is_exact = True

    @property
    def _blocks(self) -> Blocks:
        assert (structure := self.problem.structure) and (copies := structure.copies)
        assert copies.structure is not None
        return Blocks(copies, copies.structure)

    @property
    def order(self) -> int:
        return self.network.order

    @property
    def cost(self) -> int:
        return self.network.cost + cost.hessian(self.network.probes, *self.problem.cost)

    def of(self, problem: TwoBlock) -> "Sparse":
        return Sparse(problem, self.network)

    def constants(self, x: Array) -> Constants:
        return self._blocks.constants(self.network.copies(x))

    def factor(
        self, constants: Constants, x: Array, weights: Array, shift: Array, units: Array
    ) -> Factor:
        blocks, copies = self._blocks, self.network.copies(x)
        own = blocks.problem.rows_from(self.problem, weights)
        matrix = network.Sparse(self.network, blocks.matrix(constants, copies, own), 0 * shift)
        return padded(matrix, plus_identities(shift, self.problem, weights, 2)).factor()

    def is_definite(self, factor: Factor) -> Array:
        return factor.ok

    def solve(
        self, factor: Factor, x: Array, weights: Array, rhs: Array, target: Array
    ) -> tuple[Array, Array]:
        return condensed(self.problem, factor.solve, weights, rhs, target)
