"""Five small problems, one for each kind of program that the default solver compiles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jadmm
from benchmarks.problems.workloads import LOGISTIC
from jadmm import prox


def _single(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(array, np.float32) for array in arrays)


def logistic() -> tuple[jadmm.Consensus, np.ndarray]:
    """L1-penalised, with 300 rows and 25 features, of which five matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 25))
    labels = np.sign(X[:, :5].sum(axis=1) + rng.logistic(size=300))
    problem = jadmm.Consensus.from_rows(LOGISTIC, _single(X, labels), regularizer=prox.L1(0.01))
    return problem, np.zeros(25, np.float32)


def curve() -> tuple[jadmm.Composite, np.ndarray]:
    """An exponential decay to a baseline, which has three parameters, through 50 samples."""
    times = np.linspace(0, 4, 50)
    samples = 2.5 * np.exp(-1.3 * times) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 50)

    def loss(p: Array, times: Array, samples: Array) -> Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) + p[2] - samples) ** 2) / 2

    return jadmm.Composite(loss, args=_single(times, samples)), np.ones(3, np.float32)


def programme() -> tuple[jadmm.Composite, np.ndarray]:
    """A strictly convex QP with 25 variables and 12 two-sided rows."""
    rng = np.random.default_rng(0)
    root, q, C = rng.normal(size=(25, 25)), rng.normal(size=25), rng.normal(size=(12, 25))
    P, q, C = _single(root @ root.T / 25 + np.eye(25), q, C)
    rows = [(C, prox.Box(-1.0, 1.0))]
    problem = jadmm.Composite(lambda x, P, q: x @ P @ x / 2 + q @ x, rows, args=(P, q))
    return problem, np.zeros(25, np.float32)


def scenarios() -> tuple[jadmm.Consensus, tuple]:
    """The README's stock and sales, with 500 demands."""
    (demands,) = _single(np.random.default_rng(0).uniform(0, 100, 500))
    problem = jadmm.Consensus(
        lambda v, demand: v[0] - 4 * v[1],
        demands,
        local=lambda demand: prox.Box(0.0, demand),
        terms=[(lambda v: v[0] - v[1], prox.NonNegative())],
    )
    return problem, _single(0, np.zeros(500))


def denoising() -> tuple[jadmm.Composite, np.ndarray]:
    """Total variation of 128 × 128 pixels, with the periodic differences given as functions."""
    rng = np.random.default_rng(0)
    squares = np.kron(rng.random((8, 8)), np.ones((16, 16)))
    (noisy,) = _single(squares + rng.normal(0, 0.1, squares.shape))
    terms = [(lambda x, axis=axis: jnp.roll(x, -1, axis) - x, prox.L1(0.1)) for axis in (0, 1)]
    return jadmm.Composite(lambda x, b: jnp.sum((x - b) ** 2) / 2, terms, args=(noisy,)), noisy


PROBLEMS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "logistic": logistic,
    "curve": curve,
    "qp": programme,
    "scenarios": scenarios,
    "denoising": denoising,
}
