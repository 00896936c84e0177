"""GMRES on the equations of `system.py`, with an inexact factorisation as its preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.gmres import least_residual
from jadmm._linalg.interleaving import Interleaving
from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import norm, rounding, select
from jadmm._problems.two_block import TwoBlock

Pair = tuple[Array, Array]  # one part for the variables, and one for the rows
PairMap = Callable[[Array, Array], Pair]

_DEPTH, _CYCLES = 30, 2  # chosen on Maros and Mészáros's QPs
_ROUNDS = 3  # each reaches equations that are ε times smaller; chosen on the float32 disguises


class Refinement(NamedTuple):
    step: Pair
    left: Pair  # the residual
    terms: Pair  # the size of the numbers that each equation adds up, the Hessian's aside

    def unmet(self) -> Pair:
        """The residual, where it is more than rounding."""
        return jax.tree.map(lambda r, t: select(abs(r) > rounding(t), r, 0), self.left, self.terms)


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


def refined_by_equation(
    problem: TwoBlock, solve: PairMap, matvec: PairMap, rhs: Pair, scales: Pair
) -> Refinement:
    """`refined`, and then again for the equations that are not met to their own rounding.

    Where the scales are poor, one equation's rounding hides the whole of another in their norm.
    """

    def again(last: Refinement) -> Refinement:
        unmet = last.unmet()
        more = refined(problem, solve, matvec, unmet, scales, rounding(scaled_norm(scales, unmet)))
        dx, dy = jax.tree.map(jnp.add, last.step, more)
        terms = row_norms(problem.adjoint, abs(dy)), row_norms(problem.linear, abs(dx))
        left = jax.tree.map(jnp.subtract, rhs, matvec(dx, dy))
        return Refinement((dx, dy), left, jax.tree.map(lambda b, t: abs(b) + t, rhs, terms))

    def is_open(last: Refinement) -> Array:
        top, bottom = last.unmet()
        return top.any() | bottom.any()

    zero = jax.tree.map(jnp.zeros_like, rhs)
    return repeat(is_open, again, Refinement(zero, rhs, zero), _ROUNDS)


def scaled_norm(scales: Pair, pair: Pair) -> Array:
    return jnp.hypot(norm(scales[0] * pair[0]), norm(scales[1] * pair[1]))
