"""Cholesky's method for AWAᵀ, where the rows of a sparse A form a chain, as periods of time do.

In the reverse Cuthill-McKee order, rows that share a column lie close together. Cut into blocks as
wide as that band, the matrix is block tridiagonal, with Aₖ on the diagonal and Bₖ above it:

    RₖᵀRₖ = (Aₖ − Mₖ₋₁ᵀMₖ₋₁)⁻¹,    Mₖ = RₖBₖ.

Time and memory are then linear in the number of rows. The width is part of the compiled program,
so the order is found on the host, and only for a pattern that is not traced.

References:
    Cuthill and McKee, "Reducing the bandwidth of sparse symmetric matrices", Proc. 24th ACM
    National Conference, 1969.
    Golub and Van Loan, Matrix Computations, 4th ed., 2013, section 4.5.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg import batched, cost
from jadmm._linalg.inverse import inverse_factor
from jadmm._linalg.vectors import diagonal, rounding

# Widths are multiples of the first, so that like patterns share a program. Below the second a block
# costs only its kernels' starts, and just above it LAPACK wakes its threads: see `inverse.py`.
_GRAIN, _NARROWEST = 15, 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band:
    places: Array | np.ndarray  # of the rows, in that order
    order: Array | np.ndarray  # its inverse
    width: int = field(metadata={"static": True})

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Band | None":
        """For the entries of A. None unless it is cheaper than a dense factor."""
        from scipy import sparse  # which is slow to import
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        count, nodes = shape[0], sum(shape)
        # Rows and columns are nodes of one graph, since a dense column would fill that of AAᵀ.
        ends = np.r_[rows, count + columns], np.r_[count + columns, rows]
        graph = sparse.csr_matrix((np.ones(len(ends[0]), bool), ends), (nodes, nodes))
        found = reverse_cuthill_mckee(graph, symmetric_mode=True)

        def in_order(order: np.ndarray) -> Band:
            places = np.argsort(order)
            first, last = np.full(shape[1], count), np.zeros(shape[1], int)
            np.minimum.at(first, columns, places[rows])
            np.maximum.at(last, columns, places[rows])
            width = max(-(-int(np.max(last - first)) // _GRAIN) * _GRAIN, _NARROWEST)
            return Band(places.astype(np.int32), order.astype(np.int32), width)

        band = min(map(in_order, (np.arange(count), found[found < count])), key=lambda b: b.width)
        return band if band.cost < cost.cholesky(count) else None

    @property
    def count(self) -> int:
        """Of blocks."""
        return -(-len(self.places) // self.width)

    @property
    def cost(self) -> int:
        return cost.chain(self.count, self.width)

    def in_blocks(self, v: Array, filling: float) -> Array:
        spare = self.count * self.width - len(v)
        return jnp.pad(v[self.order], (0, spare), constant_values=filling).reshape(self.count, -1)


class Banded(NamedTuple):
    band: Band
    roots: Array  # the Rₖ
    links: Array  # the RₖMₖ₋₁ᵀ, so that a step of a solve is one product

    @staticmethod
    def of(band: Band, strips: Array, added: Array) -> "Banded":
        """Plus diag(added). `strips` is the upper triangle of each [Aₖ Bₖ], in that order."""
        strips, added = lax.stop_gradient((strips, added))
        own, above = jnp.split(strips.reshape(band.count, band.width, -1), 2, axis=2)
        eye = jnp.eye(band.width, dtype=bool)

        def eliminate(before: Array, block: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
            A, B, entries = block
            root = inverse_factor((jnp.where(eye, entries, A) - before.T @ before).T)
            return root @ B, (root, root @ before.T)

        entries = diagonal(own) + band.in_blocks(added, 1)
        blocks = own, above, entries + rounding(entries)
        return Banded(band, *lax.scan(eliminate, jnp.zeros_like(own[0]), blocks)[1])

    @property
    def ok(self) -> Array:
        """Whether the matrix was positive definite. A failure reaches the last block."""
        return jnp.isfinite(self.roots[-1, -1, -1])

    def solve(self, target: Array) -> Array:
        def forward(before: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (now := block[0] - block[1] @ before), now

        def backward(passed: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (now := block[0] - passed) @ block[1], now

        v = batched.times(self.roots, self.band.in_blocks(target, 0))
        v = lax.scan(forward, 0 * v[0], (v, self.links))[1]
        v = lax.scan(backward, 0 * v[0], (v, self.links), reverse=True)[1]
        return batched.transposed_times(self.roots, v).ravel()[self.band.places]
