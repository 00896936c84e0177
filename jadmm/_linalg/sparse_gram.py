"""AᵀWA for a sparse A and a diagonal W, as a dense matrix.

Each row of A adds the products of its entries, pair by pair. With the entries sorted by row, the
pairs that lie d places apart are one pass over them. So the work is the number of entries times
the length of the longest row, where products with unit vectors would take that times A's width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @property
    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def sorted(self) -> "Entries":
        """By row. Zeros, which may pad a matrix, get rows of their own."""
        values = lax.stop_gradient(self.values)  # a factorisation is never differentiated
        rows = jnp.where(values == 0, -1 - lax.iota(self.rows.dtype, len(self.rows)), self.rows)
        return Entries(*lax.sort((rows, self.columns, values), num_keys=1, is_stable=False))

    def gram(self, weights: Array, width: int, block: int = 0) -> Array:
        """Its upper triangle. The entries must be `sorted`.

        If it is tridiagonal in blocks of that size, each row holds only two, from its own on.
        """
        count, weighted = len(self.rows), self.values * weights.at[self.rows].get(mode="clip")
        padded = Entries(*(jnp.append(v, jnp.full_like(v, -count - 1)) for v in self))

        def later(distance: Array) -> Entries:
            return Entries(*(lax.dynamic_slice_in_dim(v, distance, count) for v in padded))

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (distance, half), other = carry, later(carry[0])
            products = jnp.where(other.rows == self.rows, weighted * other.values, 0)
            # Two entries may be stored for one place, and then meet in either order.
            products *= 1 + ((distance > 0) & (other.columns == self.columns))
            i, j = (pick(self.columns, other.columns) for pick in (jnp.minimum, jnp.maximum))
            j -= i // block * block if block else 0
            return distance + 1, half.at[i, j].add(products, mode="drop")

        begin = jnp.int32(0), jnp.zeros((width, 2 * block or width), weights.dtype)
        return lax.while_loop(lambda c: jnp.any(later(c[0]).rows == self.rows), add, begin)[1]
