"""A batch of control QPs and its gradient, judged against an active-set method in float64."""

import functools

import numpy as np
from jax.typing import ArrayLike
from scipy import linalg, optimize

from benchmarks.problems import batches


class Control:
    """The error is the worst member's gap in the objective, or its violation of a row."""

    def __init__(self, count: int) -> None:
        self.batch, self.controller = batches.mpc(count), batches.Controller.of_two_masses()
        self.states = self.batch.members
        # The rows are Mu ≤ limits + shifts @ state.
        self.M, limits = self.controller.inequalities(np.zeros(4))
        self.limits, E = np.asarray(limits, float), self.controller.E
        self.shifts = np.vstack([-E, E, np.zeros((len(self.M) - 2 * len(E), 4))])
        self.costs = self.states @ self.controller.F.T
        self.sides = self.limits + self.states @ self.shifts.T

    @functools.cached_property
    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and multipliers. Whitened, each QP is a least distance, which NNLS solves."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.controller.P))
        rows, unit = whiten @ self.M.T, np.eye(len(whiten) + 1)[-1]
        multipliers = []
        for slack in self.sides + self.costs @ whiten.T @ rows:
            weights, _ = optimize.nnls(-np.vstack([rows, slack]), unit)
            multipliers.append(weights / (1 + slack @ weights))
        z = np.array(multipliers)
        return -(self.costs + z @ self.M) @ whiten.T @ whiten, z

    def _objectives(self, us: np.ndarray) -> np.ndarray:
        return np.sum((us @ self.controller.P / 2 + self.costs) * us, axis=1)

    def error(self, us: ArrayLike) -> float:
        us, best = np.asarray(us, float), self._objectives(self.exact[0])
        gaps = np.abs(self._objectives(us) - best) / (1 + np.abs(best))
        return float(np.max([gaps.max(), np.max((us @ self.M.T - self.sides) / self.limits)]))


class ControlGradient(Control):
    """Of Σ‖u‖² with respect to the states. The error is the median member's, relative.

    The derivative jumps where a row is about to hold, so a large batch always has members whose
    derivative no inexact answer determines.
    """

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """From the optimality conditions on each member's active rows."""
        P, F, found = self.controller.P, self.controller.F, []
        for u, z in zip(*self.exact, strict=True):
            active = self.M[z > 0]
            system = np.block([[P, active.T], [active, np.zeros((len(active), len(active)))]])
            found.append(
                2 * u @ linalg.solve(system, np.vstack([-F, self.shifts[z > 0]]))[: len(P)]
            )
        return np.array(found)

    def error(self, slopes: ArrayLike) -> float:
        misses = np.linalg.norm(np.asarray(slopes, float) - self.slopes, axis=1)
        sizes = np.linalg.norm(self.slopes, axis=1)
        return float(np.median(misses) / np.median(sizes))
