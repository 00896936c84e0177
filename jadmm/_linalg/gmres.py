"""Solve M·v = b from products with M, by least residuals over Krylov spaces.

Source: Saad and Schultz, "GMRES: a generalized minimal residual algorithm for solving nonsymmetric
linear systems", SIAM J. Sci. Stat. Comput. 7(3), 1986.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.batched import back_substituted
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import epsilon, norm, ratio

Map = Callable[[Array], Array]

_BASIS_ENTRIES = 2**22  # 16 MB in float32, unless the least depth needs more
_LEAST_DEPTH, _MOST_DEPTH = (
    30,
    300,
)  # the usual restart length; where orthogonalising gets expensive
_RESTARTS = 50  # bounds the work on a system that converges too slowly to be of use
_LEAST_GAIN = 0.99  # a cycle that leaves more of the residual than this has stalled


class _Arnoldi(NamedTuple):
    size: Array
    basis: Array
    triangle: Array
    rotation: Array  # orthogonal; takes the Hessenberg matrix to `triangle`
    growing: Array


def gmres(product: Map, target: Array) -> tuple[Array, Array]:
    """v and its residual. It stops at the breakdown of a singular but consistent system."""
    length = norm(target)
    unit, eps = ratio(target, length), epsilon(target)
    depth = min(unit.size, max(_LEAST_DEPTH, min(_MOST_DEPTH, _BASIS_ENTRIES // unit.size)))

    def restart(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, rest, _ = carry
        better = v + least_residual(product, rest, depth, 10 * eps)
        left = unit - product(better)
        gained = norm(left) < _LEAST_GAIN * norm(rest)
        return jnp.where(gained, better, v), jnp.where(gained, left, rest), gained

    begin = (jnp.zeros_like(unit), unit, jnp.ones((), bool))
    v, rest, _ = repeat(lambda c: c[2] & (norm(c[1]) > 10 * eps), restart, begin, _RESTARTS)
    return v * length, rest * length


def least_residual(product: Map, target: Array, depth: int, reduction: Array | float) -> Array:
    """One cycle, of at most `depth` products, which ends at that `reduction` of the residual."""
    length, eps = norm(target), epsilon(target)

    def extend(state: _Arnoldi) -> _Arnoldi:
        j, basis = state.size, state.basis
        image = product(basis[j])
        column = basis @ image
        column += basis @ (image - column @ basis)  # a second pass restores orthogonality
        rest = image - column @ basis
        below = norm(rest)
        column = state.rotation @ column
        pivot = jnp.hypot(column[j], below)
        usable = pivot > 10 * eps * jnp.maximum(norm(image), jnp.abs(state.triangle[0, 0]))
        cos, sin = ratio(column[j], pivot), ratio(below, pivot)
        pair = lax.dynamic_slice_in_dim(state.rotation, j, 2)
        pair = jnp.stack([cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]])
        return _Arnoldi(
            size=j + usable.astype(j.dtype),
            basis=basis.at[j + 1].set(ratio(rest, below)),
            triangle=state.triangle.at[:, j].set(column.at[j].set(pivot)[:-1]),
            rotation=lax.dynamic_update_slice_in_dim(state.rotation, pair, j, 0),
            growing=usable & (jnp.abs(pair[1, 0]) > reduction),
        )

    basis = jnp.zeros((depth + 1, target.size), target.dtype).at[0].set(ratio(target, length))
    eye = jnp.eye(depth + 1, dtype=target.dtype)
    begin = _Arnoldi(jnp.int32(0), basis, 0 * eye[1:, 1:], eye, jnp.ones((), bool))
    end = repeat(lambda state: state.growing, extend, begin, depth)
    used = lax.iota(jnp.int32, depth) < end.size
    triangle = jnp.where(used, end.triangle, eye[1:, 1:])
    weights = back_substituted(triangle, jnp.where(used, end.rotation[:-1, 0], 0))
    return jnp.append(length * weights, 0) @ end.basis
