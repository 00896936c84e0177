"""Problems with kinks or constraints at a GPU's size.

Each `error` is the larger of the objective's relative gap and the relative violation of the
constraints, taken in NumPy and float64. The reference is the exact optimum, or else the objective
of a bare loop that has run in float64 until it settled.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

import jadmm
from benchmarks.peers import bare_admm
from benchmarks.problems import blocks
from jadmm import prox

# A reference run is doubled until its objective moves by a twentieth of the GPU check's target.
_SETTLED, _LENGTHS = 5e-6, [250 * 2**doublings for doublings in range(9)]


class Gap:
    """Judged against a long run of `bare_loop(*data, rho, steps)`."""

    bare_loop: Callable[..., Array]
    data: Any
    rho: float  # near the best for that loop
    objective: Callable[[Any], float]

    def violation(self, x: Any) -> float:
        return 0.0

    def in_float64(self, steps: int) -> np.ndarray:
        was_double = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", True)
        try:
            return np.asarray(jax.jit(self.bare_loop)(*self.data, self.rho, steps))
        finally:
            jax.config.update("jax_enable_x64", was_double)

    @functools.cached_property
    def reference(self) -> float:
        before = np.inf
        for steps in _LENGTHS:
            x = self.in_float64(steps)
            value = self.objective(x)
            if max(abs(before / value - 1), self.violation(x)) <= _SETTLED:
                return value
            before = value
        raise RuntimeError(f"the reference has not settled after {_LENGTHS[-1]} iterations")

    def error(self, x: Any) -> float:
        x = jax.tree.map(lambda part: np.asarray(part, float), x)
        return float(np.max([abs(self.objective(x) / self.reference - 1), self.violation(x)]))


class Farmer(blocks.Farmer, Gap):
    @functools.cached_property
    def reference(self) -> float:
        """Each crop's cost is convex and piecewise linear in its acres, so greed is optimal.

        A scenario's kink is where its harvest meets the need or the quota, and the price of a
        further ton falls there.
        """
        kinks = np.r_[self.NEEDS[:2], self.QUOTA[4]] / self.yields
        early, late = self.TRADING[[0, 1, 4]] * [1, 1, -1], -self.TRADING[[2, 3, 5]]
        order = np.argsort(kinks, axis=0)
        drops = np.take_along_axis(self.yields * (early - late), order, 0) / self.count
        first = self.PLANTING - early * self.yields.mean(axis=0)
        slopes = np.vstack([first, first + np.cumsum(drops, axis=0)]).ravel()
        ends = np.minimum(np.sort(kinks, axis=0), self.LAND)
        acres = np.diff(ends, axis=0, prepend=0, append=self.LAND).ravel()
        best = np.argsort(slopes)
        planted = np.diff(np.minimum(np.cumsum(acres[best]), self.LAND), prepend=0)
        return float(self.NEEDS[:2] @ self.TRADING[:2] + np.minimum(slopes[best], 0) @ planted)


class Batteries(blocks.Batteries, Gap):
    bare_loop, rho = staticmethod(bare_admm.batteries), 0.08

    @property
    def data(self) -> tuple:
        mean_limit = np.float64(self.feeder / self.count)
        return self.tariff, self.wear, self.power, self.stored, self.room, mean_limit


def _blur(x: Array) -> Array:
    for axis in (0, 1):
        x = (jnp.roll(x, 1, axis) + x + jnp.roll(x, -1, axis)) / 3
    return x


class Deblurring(Gap):
    """Flat squares under a periodic 3 × 3 blur, restored with anisotropic total variation."""

    WEIGHT, SQUARE, NOISE = 0.003, 16, 0.01
    bare_loop = staticmethod(functools.partial(bare_admm.deblurring, _blur, WEIGHT))
    rho = 0.25

    def __init__(self, side: int) -> None:
        rng, square = np.random.default_rng(0), np.ones((self.SQUARE, self.SQUARE))
        image = np.kron(rng.random((side // self.SQUARE, side // self.SQUARE)), square)
        blurred = ndimage.uniform_filter(image, 3, mode="wrap")
        self.start = blurred + rng.normal(0, self.NOISE, image.shape)
        self.data = (self.start,)

    def problem(self) -> jadmm.Composite:
        def loss(x: Array, seen: Array) -> Array:
            return jnp.sum((_blur(x) - seen) ** 2) / 2

        terms = [(lambda x, a=a: jnp.roll(x, -1, a) - x, prox.L1(self.WEIGHT)) for a in (0, 1)]
        return jadmm.Composite(loss, terms, args=self.data)

    def objective(self, x: np.ndarray) -> float:
        misfit = ndimage.uniform_filter(x, 3, mode="wrap") - self.start
        variation = sum(np.abs(np.roll(x, -1, axis) - x).sum() for axis in (0, 1))
        return float(np.sum(misfit**2) / 2 + self.WEIGHT * variation)


class SupportVectors(Gap):
    """½‖w‖² + Σ max(0, 1 − Aw), where A has 50 features times their noisy labels."""

    bare_loop, rho = staticmethod(bare_admm.support_vectors), 1.0

    def __init__(self, rows: int) -> None:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(rows, 50))
        self.A = X * np.sign(X @ rng.normal(size=50) + 3 * rng.normal(size=rows))[:, None]
        self.start, self.data = np.zeros(50), (self.A,)

    def problem(self) -> jadmm.Composite:
        return jadmm.Composite(lambda w: w @ w / 2, [(self.A, prox.Hinge(1.0))])

    def objective(self, w: np.ndarray) -> float:
        return float(w @ w / 2 + np.maximum(1 - self.A @ w, 0).sum())


def _cauchy(x: Array, block: tuple[Array, Array]) -> Array:
    return jnp.sum(jnp.log1p((block[0] @ x - block[1]) ** 2)) / 2


class RobustBlocks(Gap):
    """A Cauchy fit with an L1 penalty, for a fixed number of steps of the paper's Algorithm 3."""

    STEPS, SHARE, WEIGHT = 500, 0.3, 1.0
    LIPSCHITZ = 6.0  # ‖A‖² is near (1 + √2)² for a block of 64 × 128, and the loss curves by ≤ 1
    rho = 5 * LIPSCHITZ
    bare_loop = staticmethod(
        functools.partial(bare_admm.linearized, _cauchy, WEIGHT, LIPSCHITZ, SHARE)
    )

    def __init__(self, count: int) -> None:
        rng = np.random.default_rng(0)
        self.data = rng.normal(size=(count, 64, 128)) / 8, rng.normal(size=(count, 64))
        self.start = np.zeros(128)

    def problem(self) -> jadmm.Consensus:
        return jadmm.Consensus(_cauchy, self.data, prox.L1(self.WEIGHT))

    @functools.cached_property
    def reference(self) -> float:
        """The run is too short to converge, so it is held to as many steps in float64."""
        return self.objective(self.in_float64(self.STEPS))

    def objective(self, x: np.ndarray) -> float:
        A, b = self.data
        return float(np.log1p((A @ x - b) ** 2).sum() / 2 + self.WEIGHT * np.abs(x).sum())
