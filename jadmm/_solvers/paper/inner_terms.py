"""A block's subproblem with its terms inside: minimise smooth(v) + h(v) + Σⱼ gⱼ(Cⱼv).

It is the method of multipliers, with z eliminated by its prox, around the inner solver of
`subproblem.py`. The prices of the last visit are its start, so a later visit takes few steps.

References:
    Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex
    programming", Math. Oper. Res. 1(2), 1976.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._linalg.implicit import with_root_derivative
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import dot, epsilon, norm
from jadmm._problems.two_block import Term, TwoBlock
from jadmm._solvers.subproblem import Subproblem, minimise

# The penalty, over the curvature, grows unless the residual has fallen to that share.
_FIRST_PENALTY, _GROWTH, _CONTRACTION = 4.0, 4, 0.25
_MOST_STEPS = 40
# Powers of ε: the most penalty, and the residuals that cannot be bettered and that count as solved.
_STIFFEST, _FINAL, _SOLVED = -0.25, 0.8, 0.5


class _Progress(NamedTuple):
    v: Array
    y: Array
    penalty: Array
    residual: Array
    open: Array
    solved: Array


def minimise_with_terms(
    problem: Subproblem,
    terms: dict[int, Term],
    start: Array,
    prices: dict[int, Array],
    unrolled: bool,
) -> tuple[Array, dict[int, Array], Array]:
    """The minimiser, the prices of the terms, and whether they were found."""
    like, eps = jax.ShapeDtypeStruct(start.shape, start.dtype), epsilon(start)
    rows = TwoBlock(problem.smooth, list(terms.values()), NO_REGULARIZER, like)
    norms = row_norms(rows.linear, jnp.ones_like(start))
    norms = rows.join(rows.each(lambda term, v: term.g.pooled(jnp.where(v > 0, v, 1)), norms))
    weights = lax.stop_gradient(problem.curvature / norms**2)

    def improve(now: _Progress) -> _Progress:
        penalty = now.penalty * weights

        def nearest(v: Array) -> tuple[Array, Array]:
            s = rows.image(v) + now.y / penalty
            z = lax.stop_gradient(rows.prox(s, 1 / penalty))
            return z, penalty * (s - z)

        def smooth(v: Array) -> Array:
            z, y = nearest(v)
            return problem.smooth(v) + rows.value(z) + dot(y, y / penalty) / 2

        cancelling = problem.cancelling + norm(norms * now.y)
        inner = Subproblem(
            smooth, (1 + now.penalty) * problem.curvature, cancelling, problem.regularizer
        )
        v, solved = minimise(inner, now.v)
        z, y = nearest(v)
        residual = norm((y - now.y) / (penalty * norms))
        size = norm(v) + norm(z / norms) + cancelling / inner.curvature
        slow = residual > _CONTRACTION * now.residual
        higher = jnp.where(slow, jnp.minimum(_GROWTH * now.penalty, eps**_STIFFEST), now.penalty)
        solved &= residual <= eps**_SOLVED * size
        return _Progress(
            v, y, higher, residual, (residual > eps**_FINAL * size) & ~(solved & slow), solved
        )

    def search(v: Array, y: Array) -> tuple[Array, Array]:
        one = jnp.ones((), v.dtype)
        begin = _Progress(v, y, _FIRST_PENALTY * one, jnp.inf * one, one > 0, one > 0)
        end = repeat(lambda now: now.open, improve, begin, _MOST_STEPS)
        return jnp.append(end.v, end.y / (weights * norms)), end.solved

    def conditions(both: Array) -> Array:
        v, y = both[: start.size], both[start.size :] * weights * norms
        image, gradient = rows.image(v), jax.grad(problem.smooth)(v) + rows.adjoint(y)
        miss = image - rows.prox(image + y / weights, 1 / weights)
        return jnp.append(problem.residual(v, gradient) / problem.curvature, -miss / norms)

    given = start, rows.join([prices[j] for j in terms])
    if unrolled:  # as in `minimise`
        closed, values = jax.closure_convert(search, *given)
        both, solved = closed(*lax.stop_gradient((*given, *values)))
        both = with_root_derivative(conditions, both)
    else:
        both, solved = search(*given)
    y = rows.split(both[start.size :] * weights * norms)
    return both[: start.size], dict(zip(terms, y, strict=True)), solved
