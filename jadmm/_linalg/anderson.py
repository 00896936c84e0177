"""Anderson acceleration of a fixed-point iteration s ← T(s), with a safeguard.

With the last few differences ΔT of the images and Δr of the residuals,

    γ = argmin ‖r − Δr·γ‖,    s⁺ = T(s) − ΔT·γ.

If the residual at such a point is larger than at the one before, the iteration goes back to that
one's plain image and forgets its memory. So an averaged T converges as it would without it.

References:
    Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numer. Anal. 49(4),
    2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.matrices import Dense
from jadmm._linalg.vectors import diagonal, dot, epsilon, select

_RIDGE = 1e3  # machine epsilons on the Gram matrix's diagonal, as its columns are nearly dependent
_LARGEST_WEIGHT = 1e4  # a γ beyond this extrapolates a drift, as of an infeasible problem


class Anderson(NamedTuple):
    image_changes: Array
    residual_changes: Array
    gram: Array
    products: Array  # of the residual changes with the residual
    image: Array  # T at the last point that was accepted
    residual: Array
    square: Array  # of that residual's norm
    depth: Array  # of points accepted since the memory was cleared

    @staticmethod
    def new(like: Array, memory: int) -> "Anderson":
        changes, gram = (
            jnp.zeros((memory, like.size), like.dtype),
            jnp.eye(memory, dtype=like.dtype),
        )
        return Anderson(
            changes, changes, gram, 0 * gram[0], like, 0 * like, 0 * gram[0, 0], jnp.int32(0)
        )

    def cleared(self, condition: Array) -> "Anderson":
        return self._replace(depth=select(condition, 0, self.depth))

    def next(self, image: Array, residual: Array) -> tuple["Anderson", Array]:
        """The next point, from T and the residual, in the norm that T contracts, at this one."""
        memory, square = len(self.gram), dot(residual, residual)
        worse = (self.depth > 1) & ~(square <= self.square)
        count = select(worse, 0, self.depth + 1)
        slot, change = lax.rem(self.depth, np.int32(memory)), residual - self.residual
        images = _with_row(self.image_changes, image - self.image, slot)
        residuals = _with_row(self.residual_changes, change, slot)
        row, is_new = residuals @ change, np.arange(memory, dtype=np.int32) == slot
        gram = _with_row(_with_row(self.gram, row, slot).T, row, slot)
        # The first point fills slot 0 with nothing of use; it is the last to be written again.
        used = count > np.roll(np.arange(1, memory + 1, dtype=np.int32), 1)
        products = jnp.where(is_new, dot(change, residual), self.products + row)
        weights = _least_squares(gram, products, used)
        image = select(worse, self.image, image)
        new = Anderson(images, residuals, gram, products, image, residual, square, count)
        return new, image - weights @ images


def _with_row(matrix: Array, row: Array, slot: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, slot, 0, allow_negative_indices=False)


def _least_squares(gram: Array, target: Array, used: Array) -> Array:
    used &= diagonal(gram) > 0
    eye = np.eye(len(gram), dtype=gram.dtype)
    ridged = gram * (1 + _RIDGE * epsilon(gram) * eye)
    factor = Dense(lax.select(used & used[:, None], ridged, eye)).factor()
    weights = factor.solve(select(used, target, 0))
    return select(jnp.abs(weights).max() <= _LARGEST_WEIGHT, weights, 0)
