"""Seeded random problems of all three families, and a NumPy judge of their answers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jadmm
from benchmarks.problems import judge
from jadmm import prox

LOSSES = ("squares", "logistic", "log-cosh", "quartic", "Cauchy", "Welsch")
_SLACK = 10  # the solver estimates the curvature, and rounds in its own dtype
_RIDGE = 1e-3  # of each column's own curvature, so that every problem has a minimiser


def _loss(z, y, kind):
    """All losses in one program, so that the sweep compiles once per shape."""
    r = z - y
    cases = [r**2 / 2, jax.nn.softplus(-jnp.sign(y) * z), jnp.logaddexp(r, -r), r**4 / 4]
    return jax.lax.select_n(kind, *cases, jnp.log1p(r**2) / 2, -jnp.exp(-(r**2) / 8))


def _slope(z, y, kind):
    r, s = z - y, np.sign(y)
    cases = [r, -s * expit(-s * z), np.tanh(r), r**3, r / (1 + r**2), r / 4 * np.exp(-(r**2) / 8)]
    return cases[kind]


def _block_loss(x, block, kind, ridge):
    A, y, weights = block
    return weights @ _loss(A @ x, y, kind) + ridge @ x**2 / 2


def _coupling(total, y, weights, kind):
    return weights @ _loss(total, y, kind)


def _ridge_cost(x, ridge, *_):
    return ridge @ x**2 / 2


class Shape(NamedTuple):
    family: str
    blocks: int
    rows: int  # per block for consensus; in all otherwise
    width: int  # of x for consensus; of a block otherwise
    regularised: bool


@dataclass
class Instance:
    """Minimise weights·loss(Ax, y) + ridge·x²/2 + l1·|x| over |x| ≤ bound, perhaps with Cx = q."""

    shape: Shape
    A: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray
    kind: int
    l1: float
    bound: float
    C: np.ndarray
    q: np.ndarray
    start: np.ndarray

    @staticmethod
    def draw(shape: Shape, seed: int, dtype: type) -> "Instance":
        rng, consensus = np.random.default_rng(seed), shape.family == "consensus"
        m = shape.rows * (shape.blocks if consensus else 1)
        n = shape.width * (1 if consensus else shape.blocks)
        spread = np.geomspace(1, 10 ** -rng.uniform(0, 3), n)  # squared, up to 1e6
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
        length = 10 ** rng.choice([0, rng.uniform(-3, 3)])
        A = rng.normal(size=(m, n)) * rng.permutation(spread) @ rotation / length
        truth = length * rng.normal(size=n) * (rng.random(n) < 0.7)
        y = A @ truth + rng.choice([0.01, 0.3, 1]) * rng.normal(size=m)
        unlike = 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, m // shape.rows))
        weights = 10 ** rng.uniform(-6, 6) * np.repeat(unlike, shape.rows) / m
        kind = int(rng.integers(len(LOSSES)))
        ridge = _RIDGE * rng.choice([1, 1e-3]) * (weights @ A**2)
        l1 = np.abs((weights * _slope(0, y, kind)) @ A).max() * rng.choice([0, 1e-3, 0.1])
        bound = length * rng.choice([np.inf, 1]) if shape.regularised else np.inf
        C = rng.normal(size=(max(1, n // 3), n)) * 10 ** rng.uniform(-2, 2)
        q = C @ np.clip(truth, -bound / 2, bound / 2)
        start = length * rng.choice([0, 1, 1e3]) * rng.normal(size=n)
        arrays = [np.asarray(a, dtype) for a in (A, y, weights, ridge, C, q, start)]
        l1, bound = float(dtype(l1 * shape.regularised)), float(dtype(bound))
        return Instance(shape, *arrays[:4], kind, l1, bound, *arrays[4:])

    def problem(self) -> tuple:
        """The problem for jadmm, and its start."""
        K, kind = self.shape.blocks, np.int32(self.kind)
        h = prox.L1(self.l1) + prox.Box(-self.bound, self.bound) if self.shape.regularised else None
        if self.shape.family == "consensus":
            data = tuple(a.reshape(K, -1, *a.shape[1:]) for a in (self.A, self.y, self.weights))
            return jadmm.Consensus(_block_loss, data, h, (kind, self.ridge / K)), self.start
        start = self.start.reshape(K, -1)
        if self.shape.family == "sharing":
            A, args = np.stack(np.split(self.A, K, axis=1)), (self.y, self.weights, kind)
            ridge = self.ridge.reshape(K, -1)
            return jadmm.Sharing(
                _coupling, A=A, cost=_ridge_cost, data=ridge, regularizer=h, args=args
            ), start
        blocks = [jadmm.Block(C, None, h) for C in np.split(self.C, K, axis=1)]
        args = (self.A, self.y, self.weights, self.ridge, kind)
        return jadmm.Constrained(blocks, self.q, _joint_loss, args=args), list(start)

    def error(self, solution: jadmm.Solution) -> float:
        """The residual over what the tolerance allows."""
        return self.residual(solution) / (_SLACK * judge.STANDARD[self.start.dtype.type].tol)

    def residual(self, solution: jadmm.Solution) -> float:
        """Recomputed in float64."""
        x, A, y, weights = (
            np.asarray(a, float) for a in (solution.x, self.A, self.y, self.weights)
        )
        x, z, standard = x.ravel(), A @ x.ravel(), judge.STANDARD[self.start.dtype.type]
        if np.any(np.abs(x) > self.bound):
            return np.inf
        rows = (weights * _slope(z, y, self.kind))[:, None] * A
        bend = weights * (_slope(z + 1e-6, y, self.kind) - _slope(z - 1e-6, y, self.kind)) / 2e-6
        hessian, sizes = A.T @ (bend[:, None] * A) + np.diag(self.ridge), judge.sizes(x, self.start)
        gradient, curvature = rows.sum(0) + self.ridge * x, np.linalg.norm(hessian * sizes, axis=1)

        def residual(gradient, spread, delta=standard.delta):
            xi = judge.subgradient(x, gradient, self.l1, self.bound)
            return judge.worst(gradient + xi, spread + np.abs(xi) + delta * curvature)

        if self.shape.family == "consensus":
            by_block = rows.reshape(-1, self.shape.rows, x.size).sum(axis=1)
            return residual(gradient, np.linalg.norm(by_block - by_block.mean(0), axis=0))
        if self.shape.family == "sharing":
            return residual(gradient, judge.cancelled(rows.sum(0), self.ridge * x))
        C, y = self.C.astype(float), np.asarray(solution.state.y, float)

        def with_multiplier(y):
            spread = judge.cancelled(gradient, -y @ C) + np.linalg.norm(C.T * y, axis=1)
            return residual(gradient - y @ C, spread, max(standard.delta, judge.DELTA_WITH_ROWS))

        primal = judge.worst(C @ x - self.q, np.linalg.norm(C * sizes, axis=1))
        return max(min(with_multiplier(y), with_multiplier(0 * y)), primal)


def _joint_loss(xs, A, y, weights, ridge, kind):
    return _block_loss(jnp.concatenate(xs), (A, y, weights), kind, ridge)
