"""Derivatives of a root of an equation, without passing through the search for it.

Each is a linear solve M·v = b, where M may be singular so long as b is in its range. With rows and
columns scaled to size one, a small M gets its pseudo-inverse and the answer refined, and a large
one goes to GMRES, and is formed after all if that fails. If an equation is left unmet, v is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend import core

from jadmm._linalg.gmres import gmres
from jadmm._linalg.hessian import dense
from jadmm._linalg.loops import repeat, when
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import all_finite, epsilon, norm, ratio

Map = Callable[[Array], Array]

# Unknowns. Building M takes about as many products as GMRES would at the first; and, with its
# factors, the whole workspace at the second.
_DENSE_AT_ONCE, _MOST_DENSE = 512, 4096
_PROBES = 4  # one in ten underrates a row tenfold, so all four do in about one row of 10⁴
_BALANCED = 4  # a row or column within this factor of 1 is left, which keeps eigenvalues clustered
_REFINEMENTS = 6  # each gains a factor of ε times the condition number
_NULL = 4  # singular values below this many ε of the largest are rounding
_ROUNDING = 30  # ε of the answer's largest entry that a residual may keep; chosen on the sweep
_MOST_LEFT = 0.01  # and the share of b; more may lie along a direction that was dropped as flat
_MOST_DOUBT = 0.05  # the relative error, ε·|v|/|b|, beyond which v is taken to be noise


class Scaling(NamedTuple):
    """Factors for the rows and columns of M. Zeros mark constraints and their multipliers."""

    rows: Array
    columns: Array


def with_root_derivative(equation: Map, root: Array) -> Array:
    """`root`, with the derivative that keeps `equation(root)`, which is well scaled, at zero."""

    def by_gmres(product: Map, target: Array) -> Array:
        v, rest = gmres(lambda v: product(v.reshape(target.shape)).ravel(), target.ravel())
        failed = ~(norm(rest) <= epsilon(target) ** (1 / 3) * norm(target))
        return unless(failed, v).reshape(target.shape)

    def solve(product: Map, target: Array) -> Array:
        return lax.custom_linear_solve(product, target, by_gmres, by_gmres)

    return lax.custom_root(equation, lax.stop_gradient(root), lambda _, x: x, solve)


def row_sizes(product: Map, like: Array) -> Array:
    """About the norm of each row of a linear map on arrays like `like`; 0 if it is not finite."""
    probes = probe_like(jnp.zeros((_PROBES, *like.shape), like.dtype))
    sizes = jnp.abs(jax.vmap(product)(probes)).max(axis=0)
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


class Factors(NamedTuple):
    """Of diag(rows)·M·diag(columns). The methods take the product with M."""

    rows: Array
    columns: Array
    matrix: Array | None = None  # these two if it is small
    inverse: Array | None = None
    # Rough products with the inverse of M itself and of its transpose, if it is large.
    preconditioners: tuple[Map, Map] | None = None

    @staticmethod
    def of(product: Map, guess: Scaling, work: int) -> "Factors":
        """One product touches `work` entries."""
        like = guess.rows
        if like.size > _DENSE_AT_ONCE:
            return Factors(
                *_balanced(
                    lambda scale: row_sizes(lambda v: product(scale * v), like),
                    lambda scale: row_sizes(lambda v: _transposed(product)(scale * v), like),
                    guess,
                )
            )
        return Factors._dense(product, guess, work)

    @staticmethod
    def _dense(product: Map, guess: Scaling, work: int) -> "Factors":
        matrix = dense(product, guess.rows, work).T
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # the residual will show it
        rows, columns = _balanced(
            lambda scale: jnp.abs(matrix * scale[None, :]).max(axis=1),
            lambda scale: jnp.abs(matrix * scale[:, None]).max(axis=0),
            guess,
        )
        matrix = rows[:, None] * matrix * columns[None, :]
        return Factors(rows, columns, matrix, _pseudo_inverse(matrix))

    def _scaled(self, product: Map) -> Map:
        return lambda v: self.rows * product(self.columns * v)

    def _least_squares(self, product: Map, b: Array) -> tuple[Array, Array]:
        """v and its residual."""
        scaled, inverse = self._scaled(product), self.inverse
        if inverse is None and self.preconditioners is None:
            return gmres(scaled, b)
        if inverse is None:

            def rough(b: Array) -> Array:
                assert self.preconditioners is not None
                return self.preconditioners[0](b / self.rows) / self.columns

            u, rest = gmres(lambda u: scaled(rough(u)), b)
            return rough(u), rest

        def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            v = carry[0] + inverse @ carry[1]
            return v, b - scaled(v)

        def is_open(carry: tuple[Array, Array]) -> Array:
            return ~(jnp.abs(carry[1]).max() <= epsilon(b) * jnp.abs(carry[0]).max())

        return repeat(is_open, refine, (jnp.zeros_like(b), b), _REFINEMENTS)

    def solve(self, product: Map, target: Array, work: int) -> Array:
        v = self._solved(product, target)
        if self.matrix is not None or target.size > _MOST_DENSE:
            return v
        traced = jax.make_jaxpr(product)(target)
        jaxpr = (
            traced if isinstance(traced, core.Jaxpr) else traced.jaxpr
        )  # one class from jax 0.12

        @sequential_vmap  # so that a batch holds one matrix, and members that need none make none
        def formed(data: list[Array], scaling: Scaling, target: Array, v: Array) -> Array:
            def product(v: Array) -> Array:
                return jax.core.eval_jaxpr(jaxpr, data, v)[0]

            def anew(_: Array) -> Array:
                return Factors._dense(product, scaling, work)._solved(product, target)

            return when(has_failed(target, v), anew, v)

        def has_failed(target: Array, v: Array) -> Array:
            return all_finite(target) & ~all_finite(v)

        given = traced.consts, Scaling(self.rows, self.columns), target
        return when(has_failed(target, v), lambda v: formed(*given, v), v)

    def _solved(self, product: Map, target: Array) -> Array:
        size, eps = jnp.abs(self.rows * target).max(), epsilon(target)
        b = ratio(self.rows * target, size)
        v, rest = self._least_squares(product, b)
        if self.matrix is None:
            terms = row_sizes(lambda signs: self._scaled(product)(signs * v), v)
        else:
            terms = jnp.abs(self.matrix) @ jnp.abs(v)
        doubt = eps * jnp.abs(v).max()
        allowed = eps**0.5 * (jnp.abs(b) + jnp.minimum(terms, 1))
        allowed += jnp.minimum(_ROUNDING * doubt, _MOST_LEFT)
        met = jnp.all(jnp.abs(rest) <= allowed) & (doubt <= _MOST_DOUBT)
        # An output that is not asked for must not spoil the others in reverse mode.
        return jnp.where(size == 0, 0, unless(~met, size * self.columns * v))

    def solve_transposed(self, product: Map, target: Array, work: int) -> Array:
        matrices = jax.tree.map(jnp.transpose, (self.matrix, self.inverse))
        rough = self.preconditioners and (self.preconditioners[1], self.preconditioners[0])
        transposed = Factors(self.columns, self.rows, matrices[0], matrices[1], rough)
        return transposed.solve(_transposed(product), target, work)

    def reaches(self, product: Map, target: Array, errors: Array) -> Array:
        """Whether the target is in the range of M, in the entries that may have such errors."""
        b, allowed = self.rows * target, jnp.max(self.rows * errors)

        def by_solving(_: Array) -> Array:
            rest = jnp.where(errors > 0, self._least_squares(product, b)[1], 0)
            return jnp.abs(rest).max() <= allowed + epsilon(b) ** 0.5 * jnp.abs(b).max()

        return when(jnp.abs(b).max() > allowed, by_solving, jnp.ones((), bool))


def _transposed(product: Map) -> Map:
    return lambda v: jax.linear_transpose(product, v)(v)[0]


def _pseudo_inverse(matrix: Array) -> Array:
    """An SVD takes ten times as long as an inverse, which shows whether it would drop anything."""
    inverse, null = jnp.linalg.inv(matrix), _NULL * epsilon(matrix)
    regular = null * norm(matrix) * norm(inverse) < 1
    return when(~regular, lambda _: jnp.linalg.pinv(matrix, rtol=null), inverse)


def _balanced(of_rows: Map, of_columns: Map, guess: Scaling) -> Scaling:
    """`of_rows(c)` has the sizes of the rows of M·diag(c), and `of_columns` likewise."""
    known = guess.rows > 0

    def corrected(scale: Array, sizes: Array) -> Array:
        sizes *= scale
        off = known & (sizes > 0) & ((sizes > _BALANCED) | (sizes < 1 / _BALANCED))
        return scale / jnp.where(off, sizes, 1)

    # A multiplier's column leaves out the entries that h pins, so it may be nothing but rounding.
    sizes = of_columns(guess.rows) + epsilon(guess.rows) ** 0.25 * of_rows(guess.columns)
    rows, columns = (jnp.where(known, s, 1 / jnp.where(sizes > 0, sizes, 1)) for s in guess)
    columns = corrected(columns, of_columns(rows))
    return Scaling(corrected(rows, of_rows(columns)), columns)


def unless(failed: Array, v: Array) -> Array:
    """NaN if it failed. A constant NaN would trip `jax.debug_nans` in a healthy run."""
    live = (~failed).astype(v.dtype)
    return v * (live / live)
