"""Smooth fits at a GPU's size. Each `error` is the gradient's norm over that at the start.

The data stay in NumPy, and each judge works there in float64.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jadmm
from benchmarks.problems import batches, small
from benchmarks.problems.workloads import LOGISTIC, Loss, Regression
from jadmm import prox

_PART = 2**24  # entries of a table that are drawn or judged at once: 128 MB in float64


def _parts(rows: int, size: int) -> Iterator[slice]:
    step = _PART // size
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


class Lasso(Regression):
    """So small that its time is the cost of a call. The gradient is the proximal one."""

    def __init__(self) -> None:
        squares = Loss(lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y)
        super().__init__("lasso", *small.table(), squares, small.LASSO_WEIGHT)

    def error(self, x: ArrayLike) -> float:
        return self.residual(x)


class Logistic:
    """With a slight ridge, on correlated features whose singular values fall 30-fold."""

    RIDGE = 1e-5

    def __init__(self, rows: int, size: int) -> None:
        rng = np.random.default_rng(0)
        spectrum = 3 * np.geomspace(1, 0.03, size)[:, None]
        mixing = jnp.asarray(spectrum * rng.normal(size=(size, size)) / size**0.5)
        self.features = np.empty((rows, size), mixing.dtype)
        for part in _parts(rows, size):  # the product would take a core most of a minute
            draws = jax.random.normal(jax.random.key(part.start), self.features[part].shape)
            self.features[part] = draws @ mixing
        truth = (3 * rng.normal(size=size) / size**0.5).astype(mixing.dtype)
        self.labels = np.sign(self.features @ truth + rng.logistic(size=rows))
        self.start = np.zeros(size)

    def problem(self) -> jadmm.Consensus:
        rows, ridge = (self.features, self.labels), prox.SquaredL2(self.RIDGE)
        return jadmm.Consensus.from_rows(LOGISTIC, rows, regularizer=ridge)

    def _steepness(self, x: np.ndarray) -> float:
        total = np.zeros_like(x)
        for part in _parts(*self.features.shape):
            features = self.features[part].astype(float)
            total += LOGISTIC.slope(features @ x, self.labels[part]) @ features
        return float(np.linalg.norm(total / len(self.labels) + self.RIDGE * x))

    @functools.cached_property
    def first_steepness(self) -> float:
        return self._steepness(self.start)

    def error(self, x: ArrayLike) -> float:
        return self._steepness(np.asarray(x, float)) / self.first_steepness


class Effects:
    """A logistic fit of 20 features, with an intercept for each group under a standard prior."""

    def __init__(self, rows: int, count: int) -> None:
        rng = np.random.default_rng(0)
        self.groups = np.r_[np.arange(count), rng.integers(count, size=rows - count)]
        self.features = rng.normal(size=(rows, 20))
        scores = self.features @ rng.normal(size=20) / 3 + rng.normal(size=count)[self.groups]
        self.labels = np.sign(scores + rng.logistic(size=rows))
        self.start = np.zeros(20), np.zeros(count)

    def problem(self) -> jadmm.Consensus:
        def loss(v: tuple[Array, Array], row: tuple[Array, Array]) -> Array:
            return LOGISTIC.value(row[0] @ v[0] + v[1], row[1])

        rows, prior = (self.features, self.labels), prox.SquaredL2(1 / len(self.labels))
        return jadmm.Consensus.from_rows(loss, rows, groups=self.groups, local=prior)

    def _steepness(self, v: tuple[ArrayLike, ArrayLike]) -> float:
        """In units that give an intercept, which few rows bear on, the curvature of a weight."""
        x, u = (np.asarray(part, float) for part in v)
        slopes = LOGISTIC.slope(self.features @ x + u[self.groups], self.labels)
        own = (np.bincount(self.groups, slopes) + u) / np.sqrt(np.bincount(self.groups))
        return float(np.linalg.norm(np.r_[slopes @ self.features / len(slopes) ** 0.5, own]))

    def error(self, v: tuple[ArrayLike, ArrayLike]) -> float:
        return self._steepness(v) / self._steepness(self.start)


class Curves:
    """A batch of fits of four parameters. The error is that of the worst."""

    def __init__(self, count: int) -> None:
        self.batch = batches.curves_by_residuals(count)

    def _steepness(self, ps: np.ndarray) -> np.ndarray:
        (height, decay, rate, level), t = ps.T[..., None], batches.TIMES
        even, odd = np.exp(-decay * t) * np.cos(rate * t), np.exp(-decay * t) * np.sin(rate * t)
        misfit = height * even + level - self.batch.members
        columns = even, -height * t * even, -height * t * odd, 1
        return np.linalg.norm([np.sum(misfit * column, axis=1) for column in columns], axis=0)

    def error(self, ps: ArrayLike) -> float:
        first = self._steepness(batches.CURVE_START[None])
        return float(np.max(self._steepness(np.asarray(ps, float)) / first))
