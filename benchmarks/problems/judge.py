"""The residuals of docs/statuses.md, in NumPy and float64, for h = L1 + Box."""

from typing import NamedTuple

import numpy as np


class Standard(NamedTuple):
    tol: float
    delta: float
    floor: float


STANDARD = {np.float64: Standard(1e-8, 1e-4, 1e-4), np.float32: Standard(1e-5, 0.3, 1e-3)}
DELTA_WITH_ROWS = 0.01


def sizes(x: np.ndarray, start: np.ndarray) -> np.ndarray:
    began = np.where(start != 0, np.abs(start), max(np.abs(start).max(), np.abs(x).max()))
    return np.abs(x) + STANDARD[start.dtype.type].floor * np.minimum(began, 1)


def subgradient(x: np.ndarray, gradient: np.ndarray, l1: float, bound: float) -> np.ndarray:
    """The one that comes nearest to cancelling the gradient."""
    least = np.where(x <= -bound, -np.inf, np.where(x > 0, l1, -l1))
    most = np.where(x >= bound, np.inf, np.where(x < 0, -l1, l1))
    return np.clip(-gradient, least, most)


def cancelled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(first * second < 0, np.minimum(np.abs(first), np.abs(second)), 0)


def worst(errors: np.ndarray, scales: np.ndarray) -> float:
    with np.errstate(divide="ignore"):
        return float(np.max(np.abs(errors) / np.where(errors == 0, 1, scales)))
