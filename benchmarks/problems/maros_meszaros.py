"""Maros and Mészáros's quadratic programmes, read from a folder of `.mat` files.

Each is min ½xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u, where the last n rows of A are the bounds.
"""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io, sparse

import jadmm
from jadmm import prox

ACCURACY = 1e-4  # of the objective and of each row
_INFINITE = 1e20


def _quadratic(x, P, q, r):
    return 0.5 * x @ (P @ x) + q @ x + r


def optima(folder: Path) -> dict[str, float]:
    """From the columns `name` and `objective` of the folder's `optima.csv`."""
    with (folder / "optima.csv").open(newline="", encoding="utf-8") as lines:
        return {row["name"]: float(row["objective"]) for row in csv.DictReader(lines)}


@dataclass
class Programme:
    name: str
    P: sparse.csc_array
    q: np.ndarray
    r: float
    A: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    optimum: float
    target = ACCURACY

    @staticmethod
    def load(folder: Path, name: str) -> "Programme":
        file = io.loadmat(folder / f"{name}.mat")
        q, r, *limits = (file[key].astype(float).ravel() for key in "qrlu")
        limits = [np.where(np.abs(v) >= _INFINITE, np.copysign(np.inf, v), v) for v in limits]
        P, A = sparse.csc_array(file["P"], dtype=float), sparse.csr_array(file["A"], dtype=float)
        return Programme(name, P, q, r.item(), A, *limits, optima(folder)[name])

    def problem(self) -> tuple[jadmm.Composite, np.ndarray]:
        n = len(self.q)
        rows, bounds = (prox.Box(self.lower[s], self.upper[s]) for s in np.s_[:-n, -n:])
        args = self.P, self.q, self.r
        return jadmm.Composite(_quadratic, [(self.A[:-n], rows)], bounds, args), np.zeros(n)

    def objective(self, x: np.ndarray) -> float:
        return float(_quadratic(np.asarray(x), self.P, self.q, self.r))

    def residual(self, x: np.ndarray) -> float:
        """The larger of the objective's error and the worst row's, both relative."""
        x = np.asarray(x)
        image, gap = self.A @ x, abs(self.objective(x) - self.optimum) / (1 + abs(self.optimum))
        excess = np.maximum(self.lower - image, image - self.upper) / (1 + abs(self.A) @ abs(x))
        return float(np.max(np.r_[gap, excess]))
