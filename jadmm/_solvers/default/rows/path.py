"""Points near the central path: the first one, a step, and the answer that one points to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.arrow import Pattern
from jadmm._linalg.vectors import row_sum, select
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.rows.kinks import Kinks

_PUSH = 0.01  # the share of a first slack by which x is moved inside its bounds, as in Ipopt


class Path(NamedTuple):
    """A point whose slacks and duals are all positive; or a direction."""

    x: Array
    y: Array  # for each kink
    slacks: Array  # these two for each pair
    duals: Array

    @staticmethod
    def near(
        problem: TwoBlock, kinks: Kinks, x: Array, y: Array | None, length: Array, price: Array
    ) -> "Path":
        """With slacks of at least `length`, or duals of at least `price`, and like products."""
        exact, mu = None, length * price
        if problem.degree > 2 and (multiple := problem.terms[-1].multiple) is not None:
            move, exact = _within_bounds(problem, kinks, x, _PUSH * length)
            x += move / multiple
        y = (
            jnp.zeros_like(kinks.at)
            if y is None
            else kinks.shares(-kinks.plus_slope(-y, problem.image(x)))
        )
        gaps = kinks.plus_give(problem.image(x) - kinks.at, -y)
        slacks = jnp.maximum(kinks.signs * kinks.per_pair(gaps), 0)
        duals = jnp.maximum(kinks.signs * (kinks.slopes - kinks.per_pair(y)), 0)
        raised = duals + mu / (length + slacks), slacks + mu / (price + duals)
        if exact is not None:
            exact &= slacks > 0
            raised = select(exact, duals + mu / slacks, raised[0]), select(exact, slacks, raised[1])
        return Path._completed(kinks, x, y, raised[1], raised[0], mu)

    @staticmethod
    def even(kinks: Kinks, x: Array, length: Array, price: Array) -> "Path":
        """With slacks of that `length` and duals of that `price`, wherever x is."""
        slacks, duals = (jnp.broadcast_to(v, kinks.paired.shape) for v in (length, price))
        return Path._completed(kinks, x, 0, slacks, duals, length * price)

    @staticmethod
    def _completed(
        kinks: Kinks, x: Array, y: Array | float, slacks: Array, duals: Array, mu: Array
    ) -> "Path":
        """y counts only for the equations."""
        if not kinks.are_bounds:  # the two duals of a kink must add up to the jump in the slope
            share = (kinks.slopes[2] - kinks.slopes[3]) / (duals[2] + duals[3])
            duals = jnp.append(duals[:2], duals[2:] * select(kinks.exists[2], share, 1), 0)
            slacks = jnp.maximum(slacks, mu / duals)
        implied = (kinks.slopes - kinks.signs * duals)[: len(kinks.at)]
        return Path(x, select(kinks.paired[: len(kinks.at)], implied, y), slacks, duals)

    def moved(self, move: "Path", margin: Array, scenarios: Pattern | None) -> "Path":
        """By the fraction-to-the-boundary rule: as far as leaves that share of each slack, for x,
        and of each dual, for y.

        Each of the `scenarios` has its own length for y, or the worst of K would hold up all.
        That disturbs only the dual residual of the common variables, which sums over them.
        """
        most, falls = 1 - margin, -move.duals / self.duals
        worst = falls.max() if scenarios is None else scenarios.largest(falls.max(0))
        rates = -jnp.min(move.slacks / self.slacks), worst
        primal, dual = (lax.stop_gradient(most / jnp.maximum(rate, most)) for rate in rates)
        return Path(*map(lambda v, d, t: v + t * d, self, move, (primal, dual, primal, dual)))

    def purified(self, kinks: Kinks, rows: Array, vanishing: "Path") -> tuple[Array, Array]:
        """z and y, with each pair's slack at zero if it is `vanishing`, and otherwise its dual."""
        loose = kinks.per_kink((~vanishing.slacks).astype(rows.dtype))
        places = kinks.plus_give(kinks.at, self.y)
        for held, place in zip(kinks.exists & (loose == 0), places, strict=True):
            rows = select(held, place, rows)
        y = select(vanishing.y & ~kinks.paired[: len(self.y)], 0, self.y)
        slope = 0 if kinks.are_bounds else kinks.per_kink(select(vanishing.slacks, 0, kinks.slopes))
        return rows, kinks.plus_slope(row_sum(select(loose == 1, slope, y)), rows)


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
