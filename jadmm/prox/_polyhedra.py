"""Polyhedra that couple their entries, written out as an entrywise operator and bounds on rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jadmm._inputs.node import PyTree
from jadmm.prox._affine import AffineSet, Halfspace, Hyperplane
from jadmm.prox._arrays import like
from jadmm.prox._base import Prox
from jadmm.prox._entrywise import Box
from jadmm.prox._simplex import CappedSimplex
from jadmm.prox._sums import Sum


class WrittenOut(NamedTuple):
    entrywise: Prox | None
    rows: list[tuple[Callable[[PyTree], Array], Box]]


def written_out(operator: object) -> WrittenOut | None:
    """None unless it has such rows, and all the rest of it is piecewise quadratic."""
    entrywise: list[Prox] = []
    rows = []
    for part in operator.terms if isinstance(operator, Sum) else [operator]:
        if isinstance(part, CappedSimplex):
            entrywise.append(Box(0.0, part.upper))
        if isinstance(part, CappedSimplex | Hyperplane | AffineSet):
            rows.append(_rows(part))
        elif isinstance(part, Prox) and part._piecewise_quadratic:
            entrywise.append(part)
        else:
            return None
    return WrittenOut(Sum(*entrywise) if entrywise else None, rows) if rows else None


def _rows(part: CappedSimplex | Hyperplane | AffineSet) -> tuple[Callable[[PyTree], Array], Box]:
    def image(x: PyTree) -> Array:
        v = ravel_pytree(x)[0]
        if isinstance(part, AffineSet):
            return like(part.matrix, v) @ v
        return part._shares(x)[0] @ v if isinstance(part, Hyperplane) else v.sum()

    if isinstance(part, Hyperplane):
        return image, Box(-np.inf if isinstance(part, Halfspace) else part.offset, part.offset)
    level = part.target if isinstance(part, AffineSet) else part.total
    return image, Box(level, level)
