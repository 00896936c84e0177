"""The ADMM that a user would write in NumPy for each split workload.

Scaled form with over-relaxation, as in Boyd, Parikh, Chu, Peleato and Eckstein (2011). Each
function factorises once, and then yields the answer and the scaled multiplier of every iteration.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, linalg

Iterates = Iterator[tuple[np.ndarray, np.ndarray]]


def _admm(x_step: Callable, multiplier: Callable, z: np.ndarray, alpha: float) -> Iterator[tuple]:
    """`x_step(z − u)` returns x and Cx. `multiplier(v)` is v − prox(v), which is often one clip."""
    u = np.zeros_like(z)
    while True:
        x, image = x_step(z - u)
        v = image - z
        v *= alpha
        v += z
        v += u
        u = multiplier(v)
        z = np.subtract(v, u, out=v)
        yield x, z, u


def _first(run: Iterator[tuple]) -> Iterates:
    return ((x, u) for x, _, u in run)


def _second(run: Iterator[tuple]) -> Iterates:
    """Where z is a copy of x, it is the one with exact zeros."""
    return ((z, u) for _, z, u in run)


def _clip(bound) -> Callable:
    lower = -bound
    return lambda v: v.clip(lower, bound)


def _ridge_step(A: np.ndarray, ridge: float) -> Callable:
    columns = np.asfortranarray(A)  # both products are faster along the long axis
    inverse = np.linalg.inv(columns.T @ columns + ridge * np.eye(A.shape[1]))

    def step(target):
        x = inverse @ (target @ columns)
        return x, columns @ x

    return step


def least_absolute_deviations(w, rho: float, alpha: float) -> Iterates:
    clip = _clip(1 / rho)
    return _first(_admm(_ridge_step(w.X, 0), lambda v: clip(v - w.y), w.X @ w.start, alpha))


def support_vector_machine(w, rho: float, alpha: float) -> Iterates:
    step = _ridge_step(w.A, 1 / rho)
    return _first(_admm(step, lambda v: (v - 1).clip(-1 / rho, 0), w.A @ w.start, alpha))


def robust_pca(w, rho: float, alpha: float) -> Iterates:
    def step(target):
        left, values, right = np.linalg.svd(target, full_matrices=False)
        rank = np.count_nonzero(values > 1 / rho)
        low_rank = left[:, :rank] * (values[:rank] - 1 / rho) @ right[:rank]
        return low_rank, low_rank

    clip = _clip(w.weight / rho)
    return _first(_admm(step, lambda v: clip(v - w.M), w.start, alpha))


def basis_pursuit(w, rho: float, alpha: float) -> Iterates:
    inverse = np.linalg.inv(w.A @ w.A.T)

    def step(target):
        x = target - (inverse @ (w.A @ target - w.b)) @ w.A
        return x, x

    return _second(_admm(step, _clip(1 / rho), w.start, alpha))


def graphical_lasso(w, rho: float, alpha: float) -> Iterates:
    def step(target):
        values, vectors = np.linalg.eigh(rho * target - w.S)
        x = vectors * ((values + np.sqrt(values**2 + 4 * rho)) / (2 * rho)) @ vectors.T
        return x, x

    return _second(_admm(step, _clip(w.weights / rho), w.start, alpha))


def gradient(x: np.ndarray) -> np.ndarray:
    """Periodic differences down and across."""
    out = np.empty((2, *x.shape))
    np.subtract(np.roll(x, -1, 0), x, out=out[0])
    np.subtract(np.roll(x, -1, 1), x, out=out[1])
    return out


def gradient_adjoint(y: np.ndarray) -> np.ndarray:
    out = np.roll(y[0], 1, 0)
    out += np.roll(y[1], 1, 1)
    out -= y[0]
    out -= y[1]
    return out


def total_variation(w, rho: float, alpha: float) -> Iterates:
    gain, laplacian = w.spectra()
    inverse, data = 1 / (gain**2 / rho + laplacian), w.blur(w.b) / rho

    def step(target):
        spectrum = fft.rfft2(data + gradient_adjoint(target))
        spectrum *= inverse
        x = fft.irfft2(spectrum, data.shape, overwrite_x=True)
        return x, gradient(x)

    return _first(_admm(step, _clip(w.weight / rho), gradient(w.start), alpha))


def trend_filter(w, rho: float, alpha: float) -> Iterates:
    gram, stencil, data = w.D.T @ w.D, np.array([1.0, -2.0, 1.0]), w.b / rho
    bands = np.stack([np.pad(gram.diagonal(k), (k, 0)) for k in (2, 1, 0)])
    bands[-1] += 1 / rho
    factor = np.asfortranarray(linalg.cholesky_banded(bands))

    def step(target):
        x, _ = linalg.lapack.dpbtrs(factor, data + np.convolve(target, stencil))
        return x, np.convolve(x, stencil, "valid")

    return _first(_admm(step, _clip(w.weight / rho), w.D @ w.start, alpha))


def linear_program(w, rho: float, alpha: float) -> Iterates:
    """Between the affine set and the box, with a slack for each normalised inequality."""
    norms, (m, n) = np.linalg.norm(w.A, axis=1), w.A.shape
    slacks = 0 if w.equality else m
    rows = np.c_[w.A / norms[:, None], np.eye(m, slacks)]
    c, lower, start = (np.pad(a, (0, slacks)) for a in (w.c, w.lower, w.start))
    upper, inverse = np.r_[w.upper, np.full(slacks, np.inf)], np.linalg.pinv(rows)
    projector = np.eye(n + slacks) - inverse @ rows
    offset = inverse @ (w.b / norms) - projector @ c / rho

    def step(target):
        x = projector @ target + offset
        return x, x

    return ((z[:n], u) for _, z, u in _admm(step, lambda v: v - v.clip(lower, upper), start, alpha))
