"""Preconditioned conjugate gradients, stopped early.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006: algorithm 5.3, and 7.1 for the exit
    at negative curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import dot, ratio, select


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual, in the preconditioner's norm


def conjugate_gradients(
    product: Callable[[Array], Array],
    rhs: Array,
    precondition: Callable[[Array], Array],
    reduction: Array | float,
    limit: int,
    unrolled: bool = False,
    batch: int = 1,
) -> Array:
    """v with product(v) ≈ rhs, to that `reduction` of the residual, in at most `limit` products.

    The residual is tested once in a `batch` of products, since a GPU waits for the host each time.
    """

    def iterate(now: _Search, _: None) -> tuple[_Search, None]:
        image = product(now.direction)
        curvature = dot(now.direction, image)
        length = ratio(now.square, jnp.abs(curvature))
        residual = now.residual - length * image
        scaled = precondition(residual)
        square = select(curvature > 0, dot(residual, scaled), 0)
        direction = scaled + ratio(square, now.square) * now.direction
        # Once it has converged, the rest of the batch moves nothing.
        square = select(square > enough, square, 0)
        return _Search(now.solution + length * now.direction, residual, direction, square), None

    def several(now: _Search) -> _Search:
        return (iterate(now, None) if batch == 1 else lax.scan(iterate, now, length=batch))[0]

    first = precondition(rhs)
    begin = _Search(jnp.zeros_like(rhs), rhs, first, dot(rhs, first))
    enough = reduction**2 * begin.square
    return repeat(
        lambda now: now.square > enough, several, begin, limit // batch, unrolled
    ).solution
