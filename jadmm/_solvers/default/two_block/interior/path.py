"""Points near the central path: the first one, a step, and the answer that one points to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.vectors import ratio, row_sum
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.interior.kinks import Kinks

_PUSH = 0.01  # the share of a first slack by which x is moved inside its bounds, as in Ipopt


class Path(NamedTuple):
    """A point whose slacks and duals are all positive; or a direction."""

    x: Array
    y: Array  # for each kink
    slacks: Array
    duals: Array

    @staticmethod
    def near(
        problem: TwoBlock, kinks: Kinks, x: Array, y: Array, length: Array, force: Array
    ) -> "Path":
        """With slacks of at least `length`, or duals of at least `force`, and like products."""
        y, mu, exact = kinks.shares(y), length * force, jnp.zeros_like(kinks.paired)
        if problem.degree > 2 and (multiple := problem.terms[-1].multiple) is not None:
            move, exact = _within_bounds(problem, kinks, x, _PUSH * length)
            x += move / multiple
        slacks = jnp.maximum(kinks.signs * kinks.per_pair(problem.image(x) - kinks.at), 0)
        duals = jnp.maximum(kinks.signs * (kinks.slopes - kinks.per_pair(y)), 0)
        exact &= slacks > 0
        duals, slacks = (
            duals + mu / jnp.where(exact, slacks, length + slacks),
            jnp.where(exact, slacks, slacks + mu / (force + duals)),
        )
        if len(y) > 2:  # these two duals must add up to the jump in the slope
            share = (kinks.slopes[2] - kinks.slopes[3]) / (duals[2] + duals[3])
            duals = jnp.append(duals[:2], duals[2:] * jnp.where(kinks.exists[2], share, 1), 0)
            slacks = jnp.maximum(slacks, mu / duals)
        implied = (kinks.slopes - kinks.signs * duals)[: len(y)]
        return Path(x, jnp.where(kinks.paired[: len(y)], implied, y), slacks, duals)

    def moved(self, move: "Path", margin: Array) -> "Path":
        """As far as leaves that share of each slack, for x, and of each dual, for y."""

        def length(now: Array, change: Array) -> Array:
            fastest = jnp.max(-change / now)
            return lax.stop_gradient((1 - margin) / jnp.maximum(fastest, 1 - margin))

        primal, dual = length(self.slacks, move.slacks), length(self.duals, move.duals)
        return Path(*map(lambda v, d, t: v + t * d, self, move, (primal, dual, primal, dual)))

    def settled(self, kinks: Kinks, rows: Array, vanishing: "Path") -> tuple[Array, Array]:
        """z and y, with each pair's slack at zero if it is `vanishing`, and otherwise its dual."""
        loose = kinks.per_kink(jnp.where(vanishing.slacks, 0, jnp.ones_like(kinks.slopes)))
        slope = ratio(kinks.per_kink(jnp.where(vanishing.slacks, 0, kinks.slopes)), loose)
        for held, place in zip(kinks.exists & (loose == 0), kinks.at, strict=True):
            rows = jnp.where(held, place, rows)
        y = jnp.where(vanishing.y & ~kinks.paired[: len(self.y)], 0, self.y)
        return rows, row_sum(jnp.where(loose == 1, slope, y))


def _within_bounds(problem: TwoBlock, kinks: Kinks, x: Array, push: Array) -> tuple[Array, Array]:
    """The move of the last term's rows into their bounds, where f may end; and those pairs.

    If their slacks begin as the true distances, they stay so, and x never leaves.
    """
    lower, upper = jnp.where(kinks.paired[:2], kinks.at[:2], -jnp.inf * kinks.signs[:2])
    image, push = problem.image(x), jnp.minimum(push, (upper - lower) / 4)
    move = problem.split(jnp.clip(image, lower + push, upper - push) - image)[-1]
    last = problem.join([0.0] * (len(problem.terms) - 1) + [1.0]) > 0
    bounds = (jnp.arange(len(kinks.paired)) < 2)[:, None] & last
    return move, kinks.paired & bounds
