"""The step t at which to linearise x = prox(x + t·u, t), where u is a subgradient of h at x.

In exact arithmetic every t gives the same derivatives. In floating point the prox's Jacobian,
(I + t·∇²h)⁻¹, shows the curvature of h only to within ε/t, so t must be long beside the inverse
curvature of the smooth part. But a long step magnifies the error in u, until x + t·u has another
active set. So t is raised by rungs, and on each the error that has come into view is taken out:

    u ← u + (x − prox(x + t·u, t))/t.

Where one step serves all entries, that spreads the error of a stiff entry over the multipliers
which it shares with soft ones. So u is also drawn back to the gradient on the soft entries,
in those directions that do not move the prox.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.equilibration import curvatures, equilibrated
from jadmm._linalg.implicit import row_sizes
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import epsilon, ratio, select

_REACH = 16  # t times the curvature at the top, where h's then shows to ε/16 of the other
_RUNG = 4  # the ratio of one step to the last, by which the rounding left in u is magnified
_FIRST_MOVE = 8  # machine epsilons of an entry, which just shows beside its rounding
_MOST_RUNGS = 128  # 4¹²⁸ is about 1e77, the range of float32
_MOST_ITERATIONS = 16  # on one rung; chosen on benchmarks/derivatives.py
_LONGEST_SHIFT = 10  # t·u may be this times _REACH times x, which costs x two of its digits
_LOST_DIGITS = 1 / 3  # the share of its digits that t·u may cost an entry of a coupled x
_SETTLED = 0.8  # the power of ε by which a projection may move a point of its set
_LEAST_SHARE = 0.01  # of the largest entry of x, as the size of an entry that happens to be near 0


class _Ladder(NamedTuple):
    step: Array  # the longest that has held
    trial: Array
    u: Array
    iterations: Array  # spent on this rung
    open: Array


def stiffness(
    kkt_times: Callable[[Array, Array | None], tuple],
    x: Array,
    y: Array | None,
    gradient: Array,
    lowest: Array,
) -> Array:
    """A positive curvature for each entry.

    `kkt_times(dx, dy)[0]` is H·dx − Aᵀdy, and `lowest` is the minimiser of h that is nearest to x.
    """
    still = None if y is None else jnp.zeros_like(y)

    def hessian(v: Array) -> Array:
        return kkt_times(v, still)[0]

    own = curvatures(hessian, equilibrated(hessian, jnp.ones_like(x)), jitter=1)
    # Where the smooth part is linear, or nearly, slope over distance stands in for curvature.
    slope = jnp.abs(gradient)
    if y is not None:
        slope += row_sizes(lambda v: kkt_times(jnp.zeros_like(x), y * v)[0], y)
    distance = _distances(x, slope) * _beside_offset(x, lowest)
    found = jnp.where(own > 0, jnp.maximum(own, _least(slope, x)), slope / distance)
    known = (found > 0) & jnp.isfinite(found)
    highest = jnp.where(known, found, 0).max()
    lowest = jnp.where(known, found, jnp.where(highest > 0, highest, 1)).min()
    return jnp.where(known, found, lowest)


def _distances(x: Array, slope: Array) -> Array:
    """|x|, raised where an entry is near 0 by chance. A steep one is small by its units instead."""
    largest = jnp.abs(x).max()
    break_even = ratio(jnp.abs(x * slope).max(), slope)  # a move that costs as much as any entry
    usual = jnp.where(break_even > 0, jnp.minimum(break_even, largest), largest)
    return jnp.where(largest > 0, jnp.abs(x) + _LEAST_SHARE * usual, 1)


def _beside_offset(x: Array, lowest: Array) -> Array:
    """The size of x − lowest relative to that of x, over the entries that h pulls; from √ε to 1.

    A shifted norm's curvature depends on the distance to its centre, and not on |x|.
    """
    way = jnp.abs(x - lowest)
    pulled = way > epsilon(x) ** _SETTLED * jnp.abs(x)
    own, whole = (jnp.where(pulled, sizes, 0).max() for sizes in (way, jnp.abs(x)))
    return jnp.where(own < whole, jnp.maximum(ratio(own, whole), epsilon(x) ** 0.5), 1)


def _least(slope: Array, x: Array) -> Array:
    """The curvature below which t·u would round x away. An x near 0 tells nothing of its scale."""
    return slope / (_LONGEST_SHIFT * jnp.maximum(jnp.abs(x).max(), 1))


def visible_step(
    prox: Callable[[Array, Array], Array],
    x: Array,
    u: Array,
    curvature: Array,
    entry_steps: bool,
    separable: bool,
    safe: Array | None,
) -> tuple[Array, Array]:
    """The step, one for each entry if `entry_steps`, and u corrected.

    A nonconvex h gives a `safe` step. From there t rises only while x stays a fixed point.
    """
    eps = epsilon(x)
    # A coupled h finds x again from x + t·u, so t may not be long beside the inverse of this.
    own = abs(ratio(u, abs(x)))
    if entry_steps and not separable:
        curvature = jnp.maximum(curvature, _REACH * eps**_LOST_DIGITS * own)
    own = jnp.minimum(own, curvature / eps**0.5).max()  # an entry may be near 0 by chance

    def pooled(sizes: Array) -> Array:
        return sizes if entry_steps else sizes.max()

    def climb(now: _Ladder) -> _Ladder:
        trial, v = now.trial, x + now.trial * now.u
        point = prox(v, trial)
        miss, held = x - point, jnp.ones(trial.shape, bool)
        if safe is not None:
            far = jnp.abs(miss) > _REACH * eps**0.5 * pooled(jnp.abs(x))
            held = ~pooled(far | ((x == 0) != (point == 0))) | (trial == first)
        # Rounding is left alone: divided by a short step, it would swamp u.
        rounding = 2 * eps * pooled(select(entry_steps | (point != v), jnp.abs(v), 0))
        change = jnp.where(jnp.abs(miss) > rounding, miss / trial, 0)
        least, stays = curvature, jnp.zeros((), bool)
        if not entry_steps:
            wanted = jnp.minimum(_REACH / (trial * curvature), 1) * (u - now.u)
            # At v itself, a multiplier that has been lost would leave a set with no normal.
            jacobian = jax.linearize(lambda v: prox(v, trial), v + trial * wanted)[1]
            along, response = jnp.unstack(jax.vmap(jacobian)(jnp.stack([wanted, probe_like(x)])))
            change += wanted - along
            softest_free = jnp.where(response == 0, curvature.max(), curvature).min()
            least = jnp.maximum(softest_free, _least(jnp.abs(now.u).max(), x))
            # Where no step shows both h's curvature and x in full, the two share the loss.
            shared = jnp.minimum(eps**_LOST_DIGITS * own, jnp.sqrt(own * softest_free))
            least = jnp.maximum(least, _REACH * shared)
            moved = trial * jnp.abs(change).max() > 2 * rounding
            stays = held & moved & (now.iterations < _MOST_ITERATIONS)
        higher = jnp.where(held & ~stays, jnp.clip(_REACH / least, trial, _RUNG * trial), trial)
        return _Ladder(
            step=jnp.where(held, trial, now.step),
            trial=higher,
            u=now.u + jnp.where(held, change, 0),
            iterations=jnp.where(stays, now.iterations + 1, 0),
            open=stays | jnp.any(higher > trial),
        )

    first = 1 / (_REACH * pooled(curvature))
    if safe is not None:
        first = jnp.minimum(first, jnp.min(safe))
    elif separable:  # so short that even a u that is all error carries no entry onto a kink
        shortest = _FIRST_MOVE * eps * jnp.abs(x) / jnp.abs(u)
        first = jnp.where(shortest > 0, jnp.minimum(first, shortest), first)
    begin = _Ladder(first, first, u, jnp.int32(0), jnp.ones((), bool))
    end = repeat(lambda now: now.open, climb, begin, _MOST_RUNGS * _MOST_ITERATIONS)
    return end.step, end.u
