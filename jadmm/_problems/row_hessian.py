"""The Hessian of a linear model, Σφ″·aaᵀ over rows with a = ∇z, by products of matrices.

That is half the work of autodiff, and with |φ″| it is positive semidefinite at no further cost.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._blocks.mapper import Stack
from jadmm._blocks.rows import Rows, Tiers
from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing.linear_model import as_linear_model
from jadmm._linalg.vectors import select

# Rows are taken in chunks that stay in the cache, and so that the data is never copied whole.
# On a CPU, 1,024 rows were the fastest from 50 to 800 variables.
_CHUNK_ROWS, _CHUNK_ENTRIES = 1024, 2**16
_STRIP, _MOST_STRIPS = 96, 4  # narrower ones multiply slowly, and more save little


@dataclass(frozen=True)
class RowLoss:
    """The mean of `loss(x, row)` over `total` rows."""

    loss: Function
    total: Array

    def is_linear_model(self, like: jax.ShapeDtypeStruct, stack: Stack) -> bool:
        rows = (Stack(part.rows, 0).example() for part in stack.example().parts)
        return all(as_linear_model(self.loss, like, row) is not None for row in rows)

    def hessian(self, x: Array, positive: Array | bool, blocks: Tiers, real: Array) -> Array:
        """Of the `real` ones among a stack of blocks."""

        def of_tier(tier: Rows) -> Array:
            counted = jax.vmap(lambda block: block.real)(tier) & real[:, None]
            rows = jax.tree.map(lambda a: a.reshape(counted.size, *a.shape[2:]), tier.rows)
            return self._gram(x, positive, rows, counted.ravel())

        return sum(map(of_tier, blocks.parts)) / self.total

    def _gram(self, x: Array, positive: Array | bool, rows: PyTree, counted: Array) -> Array:
        model = as_linear_model(self.loss, x, Stack(rows, 0).example())  # here, for this mesh
        assert model is not None
        chunks = -(-len(counted) // max(_CHUNK_ROWS, _CHUNK_ENTRIES // x.size))
        length = -(-len(counted) // chunks)
        width = -(-x.size // min(_MOST_STRIPS, -(-x.size // _STRIP)))

        def strips(chunk: PyTree, used: Array) -> list[Array]:
            bend, directions = (jax.vmap(part, (None, 0))(x, chunk) for part in model)
            weights = select(used, select(jnp.asarray(positive), jnp.abs(bend), bend), 0)
            weighted = weights[:, None] * directions
            # By symmetry, each strip of the matrix need only begin at the diagonal.
            return [
                jnp.tensordot(weighted[:, top : top + width], directions[:, top:], (0, 0))
                for top in range(0, x.size, width)
            ]

        def add(k: Array, total: list[Array]) -> list[Array]:
            # The last chunk ends at the last row, so it repeats a few of the one before.
            start = jnp.minimum(k * length, len(counted) - length)
            chunk, used = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, start, length), (rows, counted)
            )
            used &= start + lax.iota(jnp.int32, length) >= k * length
            return list(map(jnp.add, total, strips(chunk, used)))

        if chunks == 1:
            found = strips(rows, counted)
        else:
            zeros = [jnp.zeros(s.shape, s.dtype) for s in jax.eval_shape(strips, rows, counted)]
            found = lax.fori_loop(0, chunks, add, zeros)
        if len(found) == 1:
            return found[0]
        padded = [jnp.pad(strip, ((0, 0), (x.size - strip.shape[1], 0))) for strip in found]
        upper = jnp.triu(jnp.concatenate(padded))
        return upper + jnp.triu(upper, 1).T
