"""General-form consensus, in which each block sees only some entries of x:

    minimise Σₖ (gₖ(x[indicesₖ], uₖ) + hₖ(uₖ)) + h(x).

References:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via
    the alternating direction method of multipliers", Found. Trends Mach. Learn. 3(1), 2011, 7.2.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._blocks.mapper import Execution, Stack
from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.regularizer import Regularizer
from jadmm._inputs.tracing.squares import gauss_newton_model
from jadmm._linalg.arrow import Arrow
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.matrices import Matrix
from jadmm._linalg.network import Network, Sparse
from jadmm._linalg.vectors import pieces
from jadmm._problems.local_form import LocalBlock, LocalForm, Pair
from jadmm._problems.network_space import NetworkSpace
from jadmm._problems.two_block import Structure


class NetworkForm(LocalForm):
    """The blocks are functions of their copies, in which the Hessian is an arrow."""

    space: NetworkSpace

    def __init__(
        self,
        block: Callable[[PyTree], LocalBlock],
        stack: Stack,
        common: Regularizer,
        space: NetworkSpace,
        execution: Execution,
        network: Network,
    ) -> None:
        # Inside a user's jit its arrays are constants, which XLA would fold while it compiles.
        self.network = lax.optimization_barrier(network)
        self.of_copies = network.pattern._replace(sharding=execution.sharding)
        super().__init__(block, stack, common, space, execution)
        self.pattern = None if network.stages is None else self.network

    def _example(self, count: int) -> tuple[PyTree, PyTree]:
        space = self.space
        shapes = (space.whole.size,), (count, space.part.size), (count, space.width)
        whole, part, u = (jax.ShapeDtypeStruct(shape, space.dtype) for shape in shapes)
        return ((whole, part), u), ((None, 0), 0)

    def at(self, fn: Function, v: Array, *inputs: Sequence[PyTree]) -> list[PyTree]:
        return self.at_copies(fn, self.network.copies(v), *inputs)

    def at_copies(self, fn: Function, copies: Array, *inputs: Sequence[PyTree]) -> list[PyTree]:
        whole, own = self.of_copies.split(copies)
        return self._summed(
            lambda b, own, *rest: fn(b, self._pair(whole, own), *rest), own, *inputs
        )

    def _pair(self, whole: Array, own: Array) -> Pair:
        part, u = pieces(own, (self.space.part.size, self.space.width))
        return (whole, part), u

    def smooth_of_copies(self, copies: Array) -> Array:
        return self.at_copies(lambda block, pair: block.loss(pair), copies)[0].sum()

    def hessian(self, x: Array) -> Matrix:
        """The Hessian, or its Gauss-Newton model if the loss squares nonlinear residuals."""
        whole, centres = self.of_copies.split(copies := self.network.copies(x))

        def modelled(block: LocalBlock, pair: Pair, centre: Array) -> Array:
            model = gauss_newton_model(block.loss, pair)
            return block.loss(pair) if model is None else model(pair, self._pair(whole, centre))

        product = hessian_times(lambda v: self.at_copies(modelled, v, centres)[0].sum(), copies)
        arrow = Arrow.of(product, self.of_copies, copies, self.written)
        return Sparse(self.network, arrow, jnp.zeros_like(x))

    def structure(self, limit: object) -> Structure:
        return super().structure(limit)._replace(network=self.network)
