"""The secular equation Σ (vᵢ/(dᵢ + r))² = 1, which a norm's prox solves if its steps differ.

The reciprocal of the sum's root is concave in r, and linear if all dᵢ are equal. So Newton's method
on it rises to the answer from below, and in that case takes one step.

References:
    Moré and Sorensen, "Computing a trust region step", SIAM J. Sci. Stat. Comput. 4(3), 1983.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import epsilon, ratio, root, select

_MOST_STEPS = 50  # far from the root each gains a factor of 1.5 at least, and usually much more
_SETTLED = 1 / 3  # the power of ε for the last change; it and the next step each square the error


def secular_roots(v: Array, d: Array, index: Array | None = None, count: int = 1) -> Array:
    """For each entry, the r > 0 of its group, or else 0. Without an `index` there is one group."""

    def sums(*terms: Array) -> list[Array]:
        if index is None:
            return [term.sum() for term in terms]
        return [jax.ops.segment_sum(term, index, count) for term in terms]

    def per_entry(r: Array) -> Array:
        return r if index is None else r[index]

    def improved(r: Array, v: Array, d: Array) -> Array:
        shifted = d + per_entry(r)
        squares = ratio(v, shifted) ** 2
        total, slope = sums(squares, ratio(squares, shifted))
        return select((r > 0) | (total > 1), r + ratio(total * (root(total) - 1), slope), 0)

    v = jnp.abs(v)
    fixed = lax.stop_gradient((v, d))
    gaps = fixed[0] - fixed[1]
    lower = gaps.max() if index is None else jax.ops.segment_max(gaps, index, count)

    def step(last: tuple[Array, Array]) -> tuple[Array, Array]:
        r = jnp.maximum(improved(last[0], *fixed), last[0])
        return r, (r - last[0] > epsilon(v) ** _SETTLED * r).any()

    begin = jnp.maximum(lower, 0), jnp.ones((), bool)
    r = repeat(lambda last: last[1], step, begin, _MOST_STEPS)[0]
    # One more step gives the last digits and the first derivative, and another the next two.
    r = lax.fori_loop(0, 2, lambda _, r: jnp.maximum(improved(r, v, d), 0), r)
    return per_entry(r)
