"""Problems so small that their time is compilation at first, and then the cost of a call."""

import jax.numpy as jnp
import numpy as np

import jadmm
from jadmm import prox

LASSO_WEIGHT = 0.05


def table() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20))
    return X, X[:, 0] + rng.normal(size=200)


def lasso() -> tuple:
    def loss(w, row):
        return (row[0] @ w - row[1]) ** 2 / 2

    problem = jadmm.Consensus.from_rows(loss, table(), regularizer=prox.L1(LASSO_WEIGHT))
    return problem, np.zeros(20)


def median_regression() -> tuple:
    X, y = table()
    return jadmm.Composite(terms=[(X, prox.Shifted(prox.L1(), y))]), np.zeros(20)


def programme() -> tuple:
    rng, box = np.random.default_rng(0), prox.Box(-1.0, 1.0)
    root, q, C = rng.normal(size=(30, 30)), 10 * rng.normal(size=30), rng.normal(size=(40, 30))
    given = root @ root.T + np.eye(30), q
    problem = jadmm.Composite(lambda x, P, q: x @ P @ x / 2 + q @ x, [(C, box)], box, args=given)
    return problem, np.zeros(30)


def denoising() -> tuple:
    noisy = np.kron(np.eye(2), np.ones((8, 8))) + np.random.default_rng(0).normal(0, 0.1, (16, 16))

    def gradient(x):
        return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)], axis=-1)

    terms = [(gradient, prox.GroupLasso(0.1))]
    return jadmm.Composite(lambda x, b: jnp.sum((x - b) ** 2) / 2, terms, args=(noisy,)), noisy


PROBLEMS = {
    "lasso": lasso,
    "median regression": median_regression,
    "QP": programme,
    "total variation": denoising,
}
