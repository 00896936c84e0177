"""The benchmark problems, each with a NumPy measure that no solver has a hand in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jadmm
from benchmarks.problems import datasets
from jadmm import prox


class Loss(NamedTuple):
    """A function of a row's inner product z and its target y."""

    value: Callable
    slope: Callable  # in NumPy

    def __call__(self, x, row):
        return self.value(row[0] @ x, row[1])


SIGMOID = Loss(
    lambda z, y: jax.nn.sigmoid(-y * z) ** 2,
    lambda z, y: -2 * y * expit(-y * z) ** 2 * expit(y * z),
)
CAUCHY = Loss(lambda z, y: 0.5 * jnp.log1p((z - y) ** 2), lambda z, y: (z - y) / (1 + (z - y) ** 2))
LOGISTIC = Loss(lambda z, y: jax.nn.softplus(-y * z), lambda z, y: -y * expit(-y * z))

_REGRESSIONS = {
    "digits": (SIGMOID, 1e-4),
    "mnist": (SIGMOID, 3e-4),
    "diamonds": (CAUCHY, 1e-3),
    "flights": (CAUCHY, 1e-3),
    "digits-logistic": (LOGISTIC, 1e-3),
    "mnist-logistic": (LOGISTIC, 1e-3),
    "flights-logistic": (LOGISTIC, 1e-3),
}


def soft_threshold(v: np.ndarray, threshold: float) -> np.ndarray:
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


@dataclass
class Regression:
    """The mean of a loss over rows, plus weight·‖x‖₁."""

    name: str
    features: np.ndarray
    targets: np.ndarray
    loss: Loss
    weight: float | np.ndarray
    blocks: int | None = None  # jadmm's default

    @staticmethod
    def load(name: str, dtype: type = np.float64, data: tuple | None = None) -> "Regression":
        features, targets = data or getattr(datasets, name.split("-")[0])()
        if name == "flights-logistic":
            targets = np.where(targets > 1, 1.0, -1.0)
        data = (array.astype(dtype, copy=False) for array in (features, targets))
        return Regression(name, *data, *_REGRESSIONS[name])

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.features.shape[1], self.features.dtype)

    @property
    def target(self) -> float:
        return 1e-6 if self.features.dtype == np.float64 else 1e-4

    def problem(self) -> jadmm.Consensus:
        rows, regularizer = (self.features, self.targets), prox.L1(self.weight)
        return jadmm.Consensus.from_rows(
            self.loss, rows, num_blocks=self.blocks, regularizer=regularizer
        )

    def smooth(self, x, features, targets):
        return jnp.mean(self.loss.value(features @ x, targets))

    def objective(self, x) -> float:
        x = np.asarray(x, float)
        return float(self.smooth(x, self.features, self.targets) + np.sum(self.weight * np.abs(x)))

    def _mapping(self, x: np.ndarray) -> float:
        gradient = self.loss.slope(self.features @ x, self.targets) @ self.features
        return np.linalg.norm(x - self._prox(x - gradient / len(self.targets)))

    def _prox(self, v: np.ndarray) -> np.ndarray:
        return soft_threshold(v, self.weight)

    def residual(self, x) -> float:
        """‖x − prox(x − ∇g(x))‖ over its value at the start."""
        if not hasattr(self, "_first"):
            self._first = self._mapping(self.start.astype(float))
        return float(self._mapping(np.asarray(x, float)) / self._first)


class SparsePCA(Regression):
    """−z² + weight·‖x‖₁ in the unit ball, from a random mix of the rows on its sphere."""

    def __init__(self, weight: float = 15.0) -> None:
        genes, _ = datasets.nci60()
        loss = Loss(lambda z, _: -(z**2), lambda z, _: -2 * z)
        super().__init__("sparse-pca", genes, np.zeros(len(genes)), loss, weight)

    @property
    def start(self) -> np.ndarray:
        direction = np.random.default_rng(0).normal(size=len(self.features)) @ self.features
        return direction / np.linalg.norm(direction)

    def problem(self) -> jadmm.Consensus:
        regularizer = prox.L1(self.weight) + prox.L2Ball(1.0)
        rows = (self.features, self.targets)
        return jadmm.Consensus.from_rows(self.loss, rows, regularizer=regularizer)

    def _prox(self, v: np.ndarray) -> np.ndarray:
        x = soft_threshold(v, self.weight)
        return x / max(1, np.linalg.norm(x))


def _grid_cost(load, base, count):
    return jnp.sum((base + load) ** 2) / (2 * count)


def _battery_wear(x, vehicle, base, count):
    return 0.025 * jnp.sum(x**2)


def _charging_window(vehicle):
    return prox.CappedSimplex(*vehicle)


class Charging:
    """Vehicles that each need some energy within a stay, on top of a base load."""

    def __init__(self, count: int = 2000) -> None:
        rng, slots = np.random.default_rng(0), np.arange(96)
        arrival, stay = rng.integers(0, 40, (count, 1)), rng.integers(25, 56, (count, 1))
        rate = rng.choice([3.3, 7.4, 11.0], (count, 1))
        self.upper = rate * ((arrival <= slots) & (slots < arrival + stay))
        self.energy = rng.uniform(0.1, 0.5, count) * self.upper.sum(axis=1)
        self.base, self.count = count * (2 + np.cos(2 * np.pi * (slots - 20) / 96)), count
        self.start = np.zeros_like(self.upper)

    def problem(self) -> jadmm.Sharing:
        return jadmm.Sharing(
            _grid_cost,
            cost=_battery_wear,
            data=(self.upper, self.energy),
            regularizer=_charging_window,
            args=(self.base, float(self.count)),
        )

    def objective(self, x) -> float:
        x = np.asarray(x)
        return np.sum((self.base + x.sum(axis=0)) ** 2) / (2 * self.count) + 0.025 * np.sum(x**2)

    def program(self):
        """The same problem for CVXPY, with no variables for the slots when a vehicle is away."""
        import cvxpy as cp
        import scipy.sparse as sparse

        vehicle, slot = np.nonzero(self.upper)
        x, ones, entry = cp.Variable(len(slot)), np.ones(len(slot)), np.arange(len(slot))
        load = sparse.csr_array((ones, (slot, entry)), shape=(96, len(slot))) @ x
        charged = sparse.csr_array((ones, (vehicle, entry))) @ x
        cost = cp.sum_squares(self.base + load) / (2 * self.count) + 0.025 * cp.sum_squares(x)
        limits = [x >= 0, x <= self.upper[vehicle, slot], charged == self.energy]
        return cp.Problem(cp.Minimize(cost), limits)


def _split_loss(z, targets):
    return jnp.mean(SIGMOID.value(z, targets))


def feature_split(
    name: str, blocks: int, rows: int | None = None
) -> tuple[Regression, jadmm.Sharing, np.ndarray]:
    """Sparse classification with the columns dealt to blocks; also the same problem by rows."""
    if name == "mnist":
        (features, targets), weight = datasets.mnist(), 3e-4
    else:
        features, kinds = datasets.nci60()
        targets, weight = np.where(np.isin(kinds, ["RENAL", "NSCLC", "COLON"]), 1.0, -1.0), 1e-2
    features, targets = features[:rows], targets[:rows]
    A = features.reshape(len(features), blocks, -1).transpose(1, 0, 2)
    problem = jadmm.Sharing(_split_loss, A=A, regularizer=prox.L1(weight), args=(targets,))
    by_rows = Regression(f"{name} in {blocks} column blocks", features, targets, SIGMOID, weight)
    return by_rows, problem, np.zeros((blocks, A.shape[2]))


def squares(x, block):
    return 0.5 * jnp.sum((block[0] @ x - block[1]) ** 2)


def many_blocks(count: int = 1024, rows: int = 32) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, rows, 16))
    return A, A @ rng.normal(size=16) + rng.normal(size=(count, rows))


def logits(weights, pixels):
    return jnp.tanh(pixels @ weights["w1"] + weights["b1"]) @ weights["w2"] + weights["b2"]


def cross_entropy(weights, row):
    decay = sum(jnp.sum(w**2) for w in jax.tree.leaves(weights))
    return 0.5e-3 * decay - jax.nn.log_softmax(logits(weights, row[0]))[row[1]]


def network(hidden: int = 16) -> tuple[dict, tuple[np.ndarray, np.ndarray]]:
    """Start weights, and mnist in float32 sorted by digit, so that each block sees one digit."""
    pixels, digit = datasets.mnist_digits()
    order, rng = np.argsort(digit, kind="stable"), np.random.default_rng(0)
    shapes = {"w1": (784, hidden), "b1": (hidden,), "w2": (hidden, 10), "b2": (10,)}
    weights = {k: (0.05 * rng.normal(size=s)).astype(np.float32) for k, s in shapes.items()}
    return weights, (pixels[order].astype(np.float32), digit[order].astype(np.int32))
