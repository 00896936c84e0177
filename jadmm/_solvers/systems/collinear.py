"""A better factor of K for tall, dense rows whose columns are nearly dependent.

A date beside an intercept is such a column. The rounding of CᵀWC hides the small part that sets it
apart, and a shift of the diagonal outweighs that part. So the rows are divided by a rough factor,
which makes their columns about orthogonal, and their Gram matrix is formed again. The shift goes
into the rows' weights. A column that is dependent to rounding, as a redundant dummy is, keeps its
shift, or x would drift along it.

References:
    Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the QR
    factorization of ill-conditioned matrices", SIAM J. Sci. Comput. 42(1), 2020.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import when
from jadmm._linalg.matrices import Cholesky, Dense, padded
from jadmm._linalg.vectors import diagonal, epsilon, ratio, rounding, select
from jadmm._problems.two_block import TwoBlock

_ROUGH = 2 / 3  # the power of ε, of its diagonal, by which a Gram matrix of many rows may be off
_NEARLY = 5  # times that, below which a pivot has lost too many digits


class Columns(NamedTuple):
    are_collinear: Array  # whether one is nearly dependent on those before it, and not wholly
    dependent: Array  # those that are so wholly
    least: Array  # the share of its length that sets the most nearly dependent one apart

    @staticmethod
    def of(rows: TwoBlock) -> "Columns | None":
        """None unless the terms are dense matrices, and tall together."""
        if rows.rows <= rows.size or any(term.matrix is None for term in rows.terms):
            return None
        gram = Dense(lax.stop_gradient(rows.gram(jnp.ones(rows.rows, rows.like.dtype))))
        squares = select(gram.diagonal > 0, gram.diagonal, 1)
        eps = epsilon(squares)
        rough = gram.plus_diagonal(eps**_ROUGH * squares).factor()
        weak = diagonal(rough.lower) ** 2 < _NEARLY * eps**_ROUGH * squares

        def told_apart(_: Array) -> Array:
            floor = Dense(jnp.diag(eps**2 * squares))
            # Only a third factorisation takes a pivot down to the rounding of the entries.
            best = lax.fori_loop(0, 2, lambda _, last: _improved(last, _matrix(rows), floor), rough)
            return diagonal(best.lower) / jnp.sqrt(squares)

        ones = jnp.ones_like(squares)
        shares = when(weak.any(), told_apart, ones)
        dependent = ~(shares > rounding(ones))
        return Columns(jnp.any(weak & ~dependent), dependent, select(dependent, 1, shares).min())

    def factor(
        self, whole: Dense, own: Dense, rows: TwoBlock, weights: Array, added: Array, units: Array
    ) -> Cholesky:
        """Of `whole`, which is `own` + CᵀWC, plus diag(added). That has at least ε·units²."""
        whole, own, weights, added, units = lax.stop_gradient((whole, own, weights, added, units))
        eps, sizes = epsilon(units), abs(whole.diagonal + added)
        rough = padded(whole, added + select(self.are_collinear, eps**_ROUGH * sizes, 0)).factor()

        def improved(rough: Cholesky) -> Cholesky:
            matrix = _matrix(rows)
            norms = matrix**2 @ units**-2
            noise = eps / self.least * rows.size / rows.rows  # in a slope along that column
            spread = ratio(noise + rounding(jnp.mean(weights * norms)), norms)
            shift = added + select(self.dependent, rounding(sizes), -eps * units**2)
            weighted = jnp.sqrt(weights + spread)[:, None] * matrix
            return _improved(rough, weighted, padded(own, shift))

        return when(self.are_collinear, improved, rough)


def _matrix(rows: TwoBlock) -> Array:
    return lax.stop_gradient(jnp.vstack([t.matrix for t in rows.terms if t.matrix is not None]))


def _improved(rough: Cholesky, matrix: Array, rest: Dense) -> Cholesky:
    """The factor of matrixᵀ·matrix + rest."""
    columns = rough.forward(matrix.T)
    again = Dense(columns @ columns.T + rough.forward(rough.forward(rest.entries).T))
    return rough.times(padded(again, 0 * again.diagonal).factor())
