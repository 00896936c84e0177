"""Seeded convex problems around a known minimiser, so that a verdict can be checked by distance.

In its own units every problem is well conditioned. What makes it hard is what a verdict can
mistake for progress: variables of unlike scale, stiff ones, bounds with large multipliers,
entropies that are singular at zero, and minimisers at the origin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import jadmm
from benchmarks.problems.judge import STANDARD
from benchmarks.problems.random_problems import Shape
from jadmm import prox

# Decades on either side of 1 for a variable's units, and the most for a multiplier or a stiffness.
_DECADES = {np.float64: (6, 10), np.float32: (3, 5)}
_ERROR_PER_TOL = 1000  # condition numbers reach about 100, and a largest entry is not a typical one


class Own(NamedTuple):
    """The terms in one variable alone."""

    answer: np.ndarray
    units: np.ndarray
    stiffness: np.ndarray
    entropy: np.ndarray  # its weight; 0 for most variables
    slope: np.ndarray
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _own_cost(x, own, *_):
    z, best = x / own.units, own.answer / own.units
    inside, center = (jnp.where(own.entropy > 0, v, 1) for v in (z, best))
    divergence = xlogy(inside, inside) - inside * (1 + jnp.log(center))
    return jnp.sum(own.stiffness * (z - best) ** 2 / 2 + own.entropy * divergence + own.slope * x)


def _misfit(r, curved):
    return jnp.sum(jax.lax.select_n(curved, r**2 / 2, jnp.hypot(1, r)))


def _block_loss(x, block, own, curved, count):
    A, tilt = block
    return _misfit(A @ (x - own.answer), curved) + tilt @ x + _own_cost(x, own) / count


def _coupling(total, target, curved):
    return _misfit(total - target, curved)


def _joint(xs, A, own, curved):
    x = jnp.concatenate(xs)
    return _misfit(A @ (x - own.answer), curved) + _own_cost(x, own)


def _regularizer(own):
    return prox.L1(own.l1) + prox.Box(own.lower, own.upper)


@dataclass
class Planted:
    shape: Shape
    A: np.ndarray
    tilts: np.ndarray  # linear terms of the blocks, which cancel
    C: np.ndarray
    own: Own
    curved: np.int32
    start: np.ndarray

    @staticmethod
    def draw(shape: Shape, seed: int, dtype: type) -> "Planted":
        rng, consensus = np.random.default_rng(seed), shape.family == "consensus"
        m = shape.rows * (shape.blocks if consensus else 1)
        n = shape.width * (1 if consensus else shape.blocks)
        span, extreme = _DECADES[dtype]

        def some(share, allowed=True):
            return (rng.random(n) < share * rng.integers(2)) & allowed

        units = 10 ** (rng.choice([0, span]) * rng.uniform(-1, 1, n))
        z = rng.normal(size=n) * ~some(0.3) * (rng.random() > 0.15)
        entropic = some(0.3, shape.regularised)
        z = np.where(entropic, 10 ** rng.uniform(-4, 0, n), z)
        pressed = some(0.3, shape.regularised) & ~entropic
        side, answer = rng.choice([-1, 1], n), (z * units).astype(dtype)
        l1 = 0.3 * some(1, shape.regularised) * ~entropic / units
        C = rng.normal(size=(max(1, n // 4), n)) / units
        C *= 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, (len(C), 1)))
        y = rng.normal(size=len(C)) / np.abs(C * units).max(axis=1) * rng.integers(2)
        slope = -l1 * np.where(z == 0, rng.uniform(-0.9, 0.9, n), np.sign(z))
        slope += pressed * side * 10 ** rng.uniform(0, extreme, n) / units
        slope += y @ C * (shape.family == "constrained")
        lower = np.where(pressed & (side > 0), answer, np.where(entropic, 0, -np.inf))
        upper = np.where(pressed & (side < 0), answer, np.inf)
        stiffness = 0.1 * np.where(some(0.2), 10 ** rng.uniform(0, extreme, n), 1)
        own = Own(answer, units, stiffness, entropic, slope, l1, lower, upper)
        tilts = rng.normal(size=(shape.blocks, n)) / units * rng.choice([0, 0.1]) / shape.blocks
        A = rng.normal(size=(m, n)) / units / np.sqrt(max(m, n))
        start = [np.zeros(n), units * rng.normal(size=n), 10 * units][rng.integers(3)]
        start = np.where(entropic, units, start)
        arrays = (A, tilts - tilts.mean(axis=0), C, own, start)
        A, tilts, C, own, start = jax.tree.map(lambda a: np.asarray(a, dtype), arrays)
        return Planted(shape, A, tilts, C, own, np.int32(rng.integers(2)), start)

    def problem(self) -> tuple:
        """The problem for jadmm, and its start."""
        K, own, regularised = self.shape.blocks, self.own, self.shape.regularised
        if self.shape.family == "consensus":
            data = (self.A.reshape(K, self.shape.rows, -1), self.tilts)
            h = _regularizer(own) if regularised else None
            return jadmm.Consensus(_block_loss, data, h, (own, self.curved, float(K))), self.start
        shares, start = Own(*(a.reshape(K, -1) for a in own)), self.start.reshape(K, -1)
        if self.shape.family == "sharing":
            return jadmm.Sharing(
                _coupling,
                A=np.stack(np.split(self.A, K, axis=1)),
                cost=_own_cost,
                data=shares,
                regularizer=_regularizer if regularised else None,
                args=(self.A @ own.answer, self.curved),
            ), start
        blocks = [
            jadmm.Block(C, None, _regularizer(Own(*share)) if regularised else None)
            for C, *share in zip(np.split(self.C, K, axis=1), *shares, strict=True)
        ]
        args = (self.A, own, self.curved)
        return jadmm.Constrained(blocks, self.C @ own.answer, _joint, args), list(start)

    def error(self, solution: jadmm.Solution) -> float:
        """The worst distance of a variable from its answer, in its units, over what tol allows."""
        distances = np.abs(np.ravel(solution.x) - self.own.answer) / self.own.units
        return distances.max() / (_ERROR_PER_TOL * STANDARD[self.start.dtype.type].tol)
