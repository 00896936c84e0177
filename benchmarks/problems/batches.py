"""Batches of small problems. `solve(member)` solves one, and `members` has them stacked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jadmm
from benchmarks.problems.workloads import Regression
from jadmm import prox


class Batch(NamedTuple):
    name: str
    solve: Callable[..., jadmm.Solution]
    members: Any


class Controller(NamedTuple):
    """min ½uᵀPu + (Fs)ᵀu over inputs u whose states Gu + Es stay in bounds, from a state s."""

    P: np.ndarray
    F: np.ndarray
    G: np.ndarray
    E: np.ndarray
    force: float = 0.5
    reach: float = 1.5

    @staticmethod
    def of_two_masses(horizon: int = 10) -> "Controller":
        """They hang between springs, and each has a motor."""
        rates = np.zeros((6, 6))
        rates[:2, 2:4], rates[2:4, :2], rates[2:4, 4:] = np.eye(2), [[-2, 1], [1, -2]], np.eye(2)
        A, B = np.split(expm(0.5 * rates)[:4], [4], axis=1)
        powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
        G = sum(np.kron(np.eye(horizon, k=-k), powers[k] @ B) for k in range(horizon))
        E = np.vstack(powers[1:])
        return Controller(G.T @ G + 0.1 * np.eye(2 * horizon), G.T @ E, G, E)

    def states(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(-0.8, 0.8, (count, 4))

    def solve(self, state, **options) -> jadmm.Solution:
        drift = self.E @ state
        problem = jadmm.Composite(
            lambda u, P, q: u @ P @ u / 2 + q @ u,
            [(self.G, prox.Box(-self.reach - drift, self.reach - drift))],
            prox.Box(-self.force, self.force),
            args=(self.P, self.F @ state),
        )
        return jadmm.solve(problem, jnp.zeros(len(self.P), state.dtype), **options)

    def inequalities(self, state) -> tuple:
        """The same constraints, as Mu ≤ m."""
        eye, drift = np.eye(len(self.P)), self.E @ state
        sides = self.reach - drift, self.reach + drift, jnp.full(2 * len(eye), self.force)
        return np.vstack([self.G, -self.G, eye, -eye]), jnp.concatenate(sides)


def mpc(count: int) -> Batch:
    controller = Controller.of_two_masses()
    return Batch(f"mpc, {count} QPs", controller.solve, controller.states(count))


TIMES, CURVE_START = np.linspace(0, 4, 50), np.array([1.0, 1.0, 2.0, 0.0])


def misfit(p, samples):
    """Of a damped oscillation on a baseline."""
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES) + p[3] - samples


def curves(count: int) -> Batch:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.3, 1.5, -0.5], [3, 1.2, 2.5, 0.5], (count, 4))
    samples = np.asarray(misfit(truth.T[..., None], 0)) + 0.05 * rng.normal(size=(count, 50))

    def solve(samples, **options):
        problem = jadmm.Composite(lambda p, s: jnp.sum(misfit(p, s) ** 2) / 2, args=(samples,))
        return jadmm.solve(problem, CURVE_START, **options)

    return Batch(f"curves, {count} fits", solve, samples)


def curves_by_residuals(count: int) -> Batch:
    def solve(samples, **options):
        problem = jadmm.Composite(None, [(lambda p: misfit(p, samples), prox.SquaredL2(1.0))])
        return jadmm.solve(problem, CURVE_START, **options)

    return Batch(f"curves, {count} fits by residuals", solve, curves(count).members)


def programmes(count: int, size: int = 20, rows: int = 40) -> Batch:
    """min ½xᵀPx + qᵀx subject to Gx ≤ h, each with matrices of its own."""
    rng = np.random.default_rng(0)
    halves, G = rng.normal(size=(count, size, size)), rng.normal(size=(count, rows, size))
    P = halves @ halves.mT / size + 0.1 * np.eye(size)

    def solve(member, **options):
        rows = (member[2], prox.Box(-np.inf, member[3]))
        problem = jadmm.Composite(lambda x, P, q: x @ P @ x / 2 + q @ x, [rows], args=member[:2])
        return jadmm.solve(problem, np.zeros(size), **options)

    members = P, rng.normal(size=(count, size)), G, rng.uniform(0.5, 1.5, (count, rows))
    return Batch(f"{count} QPs with their own matrices", solve, members)


def path(count: int) -> Batch:
    digits = Regression.load("digits")

    def solve(weight):
        rows = digits.features, digits.targets
        problem = jadmm.Consensus.from_rows(digits.loss, rows, regularizer=prox.L1(weight))
        return jadmm.solve(problem, digits.start)

    return Batch(f"path, {count} weights on digits", solve, np.geomspace(1e-4, 1e-2, count))


def lassos(count: int, size: int = 20) -> Batch:
    """Each has its own rows, whose columns range from independent to nearly collinear."""
    rng = np.random.default_rng(0)
    shared = (
        rng.normal(size=(count, 100, 1))
        * rng.permutation(np.geomspace(0.1, 30, count))[:, None, None]
    )
    X = rng.normal(size=(count, 100, size)) + shared

    def solve(rows):
        problem = jadmm.Consensus.from_rows(
            lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, rows, regularizer=prox.L1(0.05)
        )
        return jadmm.solve(problem, np.zeros(size))

    y = X[..., 0] - X[..., 1] + rng.normal(size=(count, 100))
    return Batch(f"lassos, {count} of {size} features", solve, (X, y))


def valleys(count: int) -> Batch:
    """Rosenbrock's. One in 64 is so steep that it takes some 200 times the others' iterations."""

    def height(x, steepness):
        return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def solve(steepness):
        return jadmm.solve(jadmm.Composite(height, args=(steepness,)), np.array([-1.2, 1.0]))

    steepness = np.where(np.arange(count) % 64 == 5, 1e7, np.linspace(0.1, 1, count))
    return Batch(f"valleys, {count} of unlike difficulty", solve, steepness)
