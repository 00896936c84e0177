"""GMRES on the equations of `system.py`, with an inexact factorisation as its preconditioner."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.gmres import least_residual
from jadmm._linalg.interleaving import Interleaving
from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.vectors import norm
from jadmm._problems.two_block import TwoBlock

Pair = tuple[Array, Array]  # one part for the variables, and one for the rows
PairMap = Callable[[Array, Array], Pair]

_DEPTH, _CYCLES = 30, 2  # chosen on Maros and Mészáros's QPs


def refined(
    problem: TwoBlock, solve: PairMap, matvec: PairMap, rhs: Pair, scales: Pair, enough: Array
) -> Pair:
    """`solve(*rhs)`, improved until the scaled residual is below `enough`, or stops falling."""
    both = Interleaving([problem.pattern, problem.layout.pattern])
    scale = both.join(scales)
    whole = scale * both.join(rhs)

    def rough(residual: Array) -> Array:
        return both.join(solve(*both.split(residual / scale)))

    def times(step: Array) -> Array:
        return scale * both.join(matvec(*both.split(step)))

    def krylov(residual: Array) -> Array:
        depth, reduction = min(_DEPTH, whole.size), enough / norm(residual)
        return least_residual(lambda v: times(rough(v)), residual, depth, reduction)

    def cycle(last: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, residual, begun, _ = last
        step += rough(when(begun, krylov, residual))
        left = whole - times(step)
        gained = ~begun | (norm(left) < norm(residual))
        return *choose(gained, (step, left), last[:2]), yes, gained & (norm(left) > enough)

    yes = jnp.ones((), bool)
    step = repeat(lambda last: last[3], cycle, (0 * whole, whole, ~yes, yes), 1 + _CYCLES)[0]
    dx, dy = both.split(step)
    return dx, dy
