"""The problems that people use ADMM for, each with a judge in NumPy and an independent optimum."""

import importlib
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import LinearConstraint, milp

import jadmm
from benchmarks.harness import cache
from benchmarks.peers import textbook
from benchmarks.peers.tuning import USUAL_RELAXATION
from benchmarks.problems import cutest
from jadmm import prox

_CERTIFIED_GAP = 1e-8  # a hundredth of the target
_CERTIFYING_STEPS, _CERTIFY_EVERY = 50_000, 20
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
_BLUR_WIDTH, _BLUR_RADIUS = 1.0, 2  # a 5 × 5 Gaussian, in pixels


class Split:
    """A workload. Its `objective` and `residual` take x as `problem()` shapes it."""

    name: str
    start: np.ndarray
    data: tuple  # the numbers that define it, which key the cache
    rho_guess = 1.0  # where the search for the textbook's penalty begins
    target = 1e-6
    with_x_step = None  # or a method: `problem()` with an exact x step
    constrained = None  # or a method: a `Constrained` form and its start; see `read`

    def read(self, xs: list) -> np.ndarray:
        """x, from the answer to `constrained()`."""
        return np.asarray(xs[0])

    def residual(self, x) -> float:
        """The relative objective gap."""
        x = np.asarray(x, float)
        return abs(self.objective(x) / self.optimum - 1) if np.isfinite(x).all() else np.inf

    @cached_property
    def optimum(self) -> float:
        label = f"{type(self).__name__}-optimum"
        return cache.remembered(label, self.data, lambda: float(self._optimum()))

    def _optimum(self) -> float:
        program, _ = self.program()
        program.solve("CLARABEL", **_TIGHT)
        if program.status != "optimal":
            raise RuntimeError(f"Clarabel ended {program.status} on {self.name}")
        return program.value


class _ByDuality(Split):
    """Too large for an interior-point method, so a long run is certified by `dual(y)`."""

    def _optimum(self) -> float:
        rho = self.rho_guess
        run = self.admm(rho, USUAL_RELAXATION)
        for step, (x, u) in zip(range(_CERTIFYING_STEPS), run, strict=False):
            if step % _CERTIFY_EVERY == 0:
                value = self.objective(x)
                if value - self.dual(rho * u) <= _CERTIFIED_GAP * value:
                    return value
        raise RuntimeError(f"the duality gap of {self.name} did not close")


def _half_square(x):
    return jnp.sum(x**2) / 2


def _half_distance(x, b):
    return _half_square(x - b)


def _linear(x, c):
    return jnp.sum(c * x)


def _two_blocks(first, C, g, start: np.ndarray) -> tuple:
    return jadmm.Constrained([first, jadmm.Block(-1.0, None, g)], 0.0), [start, C @ start]


class LeastAbsoluteDeviations(Split):
    """‖Xw − y‖₁, with Student's t noise."""

    name, admm = "lad", textbook.least_absolute_deviations

    def __init__(self, quick: bool = False) -> None:
        rng, (m, n) = np.random.default_rng(0), (300, 5) if quick else (5000, 20)
        self.X = rng.normal(size=(m, n))
        self.y = self.X @ rng.normal(size=n) + rng.standard_t(2, m)
        self.start, self.data = np.zeros(n), (self.X, self.y)

    def problem(self):
        return jadmm.Composite(terms=[(self.X, prox.Shifted(prox.L1(1.0), self.y))])

    def constrained(self) -> tuple:
        g = prox.Shifted(prox.L1(1.0), self.y)
        return _two_blocks(jadmm.Block(self.X), self.X, g, self.start)

    def objective(self, x) -> float:
        return float(np.abs(self.X @ np.asarray(x) - self.y).sum())

    def program(self) -> tuple:
        import cvxpy as cp

        x = cp.Variable(self.start.size)
        return cp.Problem(cp.Minimize(cp.norm1(self.X @ x - self.y))), x


class SupportVectorMachine(Split):
    """½‖w‖² + Σ max(0, 1 − Aw), where A has the features times their noisy labels."""

    name, admm = "svm", textbook.support_vector_machine

    def __init__(self, quick: bool = False) -> None:
        rng, (m, n) = np.random.default_rng(0), (300, 5) if quick else (5000, 20)
        X = rng.normal(size=(m, n))
        self.A = X * np.sign(X @ rng.normal(size=n) + rng.normal(size=m))[:, None]
        self.start, self.data = np.zeros(n), (self.A,)

    def problem(self):
        return jadmm.Composite(_half_square, [(self.A, prox.Hinge(1.0))])

    def constrained(self) -> tuple:
        return _two_blocks(jadmm.Block(self.A, _half_square), self.A, prox.Hinge(1.0), self.start)

    def objective(self, x) -> float:
        x = np.asarray(x)
        return float(x @ x / 2 + np.maximum(1 - self.A @ x, 0).sum())

    def program(self) -> tuple:
        import cvxpy as cp

        x = cp.Variable(self.start.size)
        return cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + cp.sum(cp.pos(1 - self.A @ x)))), x


class RobustPCA(_ByDuality):
    """‖L‖* + ‖M − L‖₁/√n. x is L, so that every point is feasible."""

    admm = textbook.robust_pca

    def __init__(self, scale: float = 1, quick: bool = False) -> None:
        rng, (n, rank) = np.random.default_rng(0), (30, 2) if quick else (200, 10)
        spikes = 10 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.05)
        self.M = scale * (rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) + spikes)
        self.name = "robust-pca" + f" × {scale:g}" * (scale != 1)
        self.weight, self.start = n**-0.5, np.zeros((n, n))
        self.data = (self.M, self.weight)
        self.rho_guess = 1 / (4 * np.abs(self.M).mean())  # the usual rule of thumb

    def problem(self):
        spikes = prox.Shifted(prox.L1(self.weight), self.M)
        return jadmm.Composite(terms=[(None, spikes)], regularizer=prox.NuclearNorm(1.0))

    def constrained(self) -> tuple:
        parts = prox.NuclearNorm(1.0), prox.L1(self.weight)
        blocks = [jadmm.Block(jnp.ravel, None, h) for h in parts]
        return jadmm.Constrained(blocks, self.M.ravel()), [self.start, self.start]

    def objective(self, x) -> float:
        x = np.asarray(x)
        return float(np.linalg.norm(x, "nuc") + self.weight * np.abs(self.M - x).sum())

    def dual(self, y: np.ndarray) -> float:
        return -np.vdot(y, self.M) / max(np.linalg.norm(y, 2), np.abs(y).max() / self.weight)


class BasisPursuit(Split):
    """‖x‖₁ with Ax = b. It is judged at the nearest feasible point."""

    admm = textbook.basis_pursuit

    def __init__(self, scale: float = 1, quick: bool = False) -> None:
        rng, (m, n, k) = np.random.default_rng(0), (30, 100, 4) if quick else (200, 1000, 20)
        self.A = rng.normal(size=(m, n))
        self.b = scale * self.A[:, rng.choice(n, k, replace=False)] @ rng.normal(size=k)
        self.name = "basis-pursuit" + f" × {scale:g}" * (scale != 1)
        self.start, self.data, self.rho_guess = np.zeros(n), (self.A, self.b), 10 / scale
        self._inverse = np.linalg.pinv(self.A)

    def problem(self):
        return jadmm.Composite(terms=[(self.A, prox.Box(self.b, self.b))], regularizer=prox.L1(1.0))

    def constrained(self) -> tuple:
        return jadmm.Constrained([jadmm.Block(self.A, None, prox.L1(1.0))], self.b), [self.start]

    def objective(self, x) -> float:
        x = np.asarray(x)
        return float(np.abs(x - self._inverse @ (self.A @ x - self.b)).sum())

    def _optimum(self) -> float:
        signed = LinearConstraint(np.c_[self.A, -self.A], self.b, self.b)
        return milp(np.ones(2 * self.start.size), constraints=signed).fun


class GraphicalLasso(Split):
    """⟨S, X⟩ − log det X + weight·‖X off its diagonal‖₁."""

    name, admm, weight = "graphical-lasso", textbook.graphical_lasso, 0.1

    def __init__(self, quick: bool = False) -> None:
        from sklearn.datasets import make_sparse_spd_matrix

        rng, n = np.random.default_rng(0), 10 if quick else 50
        factor = np.linalg.cholesky(make_sparse_spd_matrix(n, alpha=0.9, random_state=0))
        self.S = np.corrcoef(np.linalg.solve(factor.T, rng.normal(size=(n, 4 * n))))
        self.weights, self.start = self.weight * (1 - np.eye(n)), np.eye(n)
        self.data = (self.S, self.weights)

    def problem(self):
        terms = [(None, prox.LogDet(1.0))]
        return jadmm.Composite(_linear, terms, prox.L1(self.weights), (self.S,))

    def objective(self, x) -> float:
        x = (np.asarray(x) + np.asarray(x).T) / 2
        values = np.linalg.eigvalsh(x)
        if values[0] <= 0:
            return np.inf
        return float(np.sum(self.S * x + self.weights * np.abs(x)) - np.log(values).sum())

    def _optimum(self) -> float:
        from sklearn.covariance import graphical_lasso

        tight = {"tol": 1e-10, "enet_tol": 1e-13, "max_iter": 1000}
        return self.objective(graphical_lasso(self.S, self.weight, **tight)[1])


def _down(x):
    return jnp.roll(x, -1, 0) - x


def _across(x):
    return jnp.roll(x, -1, 1) - x


def _blurred_distance(x, b, taps):
    (m, n), x = x.shape, jnp.pad(x, len(taps) // 2, "wrap")
    x = sum(tap * x[i : i + m] for i, tap in enumerate(taps))
    return _half_distance(sum(tap * x[:, i : i + n] for i, tap in enumerate(taps)), b)


def _denoising_loss(x, b, *_):
    return _half_distance(x, b)


def _deblurring_loss(x, b, taps, *_):
    return _blurred_distance(x, b, taps)


def _fourier_step(targets, rho, b, taps, adjoint_b, power, laplacian):
    down, across = targets
    right = adjoint_b + rho * (jnp.roll(down, 1, 0) - down + jnp.roll(across, 1, 1) - across)
    return jnp.fft.irfft2(jnp.fft.rfft2(right) * (1 / (power + rho * laplacian)), b.shape)


class TotalVariation(_ByDuality):
    """½‖Kx − b‖² + weight·‖∇x‖₁, anisotropic and periodic, where K is a blur or the identity."""

    admm = textbook.total_variation

    def __init__(self, blurred: bool, quick: bool = False) -> None:
        from sklearn.datasets import load_sample_image

        rng, n = np.random.default_rng(0), 32 if quick else 256
        image = load_sample_image("china.jpg").mean(axis=2)[100 : 100 + n, 100 : 100 + n] / 255
        self.blurred, self.name = blurred, "tv-deblur" if blurred else "tv-denoise"
        noise, self.weight, self.rho_guess = (0.02, 0.005, 0.3) if blurred else (0.1, 0.1, 20.0)
        offsets = np.arange(-_BLUR_RADIUS, _BLUR_RADIUS + 1) if blurred else np.zeros(1)
        bell = np.exp(-((offsets / _BLUR_WIDTH) ** 2) / 2)
        self.taps = bell / bell.sum()
        self.start = self.b = self.blur(image) + noise * rng.normal(size=(n, n))
        self.data = (self.b, self.taps, self.weight)

    def blur(self, x: np.ndarray) -> np.ndarray:
        """K, which is symmetric."""
        for axis in (0, 1) if self.blurred else ():
            x = ndimage.convolve1d(x, self.taps, axis, mode="wrap")
        return x

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of K and of ∇ᵀ∇, laid out as `rfft2` does."""
        n = len(self.b)
        angles, offsets = 2 * np.pi * np.arange(n) / n, np.arange(len(self.taps))
        gain = np.cos(np.outer(angles, offsets - offsets.mean())) @ self.taps
        second, half = 2 - 2 * np.cos(angles), slice(n // 2 + 1)
        return np.outer(gain, gain[half]), second[:, None] + second[half]

    def _composite(self, *more, **options):
        loss = _deblurring_loss if self.blurred else _denoising_loss
        terms = [(_down, prox.L1(self.weight)), (_across, prox.L1(self.weight))]
        return jadmm.Composite(loss, terms, args=(self.b, self.taps, *more), **options)

    def problem(self):
        return self._composite()

    def with_x_step(self):
        gain, laplacian = self.spectra()
        return self._composite(self.blur(self.b), gain**2, laplacian, x_step=_fourier_step)

    def objective(self, x) -> float:
        x = np.asarray(x)
        misfit = (self.blur(x) - self.b).ravel()
        return float(misfit @ misfit / 2 + self.weight * np.abs(textbook.gradient(x)).sum())

    def dual(self, y: np.ndarray) -> float:
        force = textbook.gradient_adjoint(np.clip(y, -self.weight, self.weight))
        p = np.fft.irfft2(np.fft.rfft2(force) / self.spectra()[0], self.b.shape)
        return np.vdot(p, self.b - p / 2)


def _second_differences(x):
    return jnp.diff(x, 2)


def _trend_step(targets, rho, b):
    """(I + ρDᵀD)⁻¹(b + ρDᵀt) by two FFTs; a banded solve would be thousands of loop trips.

    D is the circulant second difference C less its first and last rows, which Woodbury's identity
    takes out again. Its 2 × 2 capacitance matrix is a corner of (I + ρC²)⁻¹.
    """
    n = len(b)
    k = np.arange(n // 2 + 1)
    turn, second = np.exp(2j * np.pi * k / n), -4 * np.sin(np.pi * k / n) ** 2
    share = np.where((k == 0) | (2 * k == n), 1, 2) / n  # of each frequency in an inverse rfft
    inverse = 1 / (1 + rho * second**2)
    periodic = inverse * jnp.fft.rfft(b + rho * jnp.diff(jnp.pad(targets[0], 2), 2))
    # The sum and the difference of the two rows diagonalise that matrix.
    rows = np.stack([1 + turn, 1 - turn])
    loads = jnp.sum(share * second * (rows.conj() * periodic).real, axis=1)
    loads /= jnp.sum(share * np.abs(rows) ** 2 * inverse, axis=1)
    correction = rho * second * inverse * (loads[0] * rows[0] + loads[1] * rows[1])
    return jnp.fft.irfft(periodic + correction, n).astype(b.dtype)


class TrendFilter(Split):
    """½‖x − b‖² + weight·‖second differences‖₁, of a noisy piecewise linear signal."""

    name, admm = "trend", textbook.trend_filter

    def __init__(self, quick: bool = False) -> None:
        rng, (n, self.weight) = np.random.default_rng(0), (200, 20.0) if quick else (2000, 200.0)
        signal = np.interp(np.arange(n), np.linspace(0, n, 11), 5 * rng.normal(size=11))
        self.b, self.start = signal + rng.normal(size=n), np.zeros(n)
        self.D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
        self.data, self.rho_guess = (self.b, self.weight), 100 * self.weight

    def problem(self):
        return jadmm.Composite(_half_distance, [(self.D, prox.L1(self.weight))], args=(self.b,))

    def with_x_step(self):
        terms = [(_second_differences, prox.L1(self.weight))]
        return jadmm.Composite(_half_distance, terms, args=(self.b,), x_step=_trend_step)

    def objective(self, x) -> float:
        x = np.asarray(x)
        return float(np.sum((x - self.b) ** 2) / 2 + self.weight * np.abs(np.diff(x, 2)).sum())

    def program(self) -> tuple:
        import cvxpy as cp

        x = cp.Variable(self.start.size)
        cost = cp.sum_squares(x - self.b) / 2 + self.weight * cp.norm1(self.D @ x)
        return cp.Problem(cp.Minimize(cost)), x


class LinearProgram(Split):
    """cᵀx with Ax = b or Ax ≤ b, and lower ≤ x ≤ upper."""

    admm = textbook.linear_program

    def __init__(self, name: str, c, A, b, equality: bool, bounds: tuple, start) -> None:
        self.name, self.equality = name, equality
        self.data = tuple(np.asarray(a, float) for a in (c, A, b, *bounds, equality))
        self.c, self.A, self.b, self.lower, self.upper, _ = self.data
        self.floor = self.b if equality else np.full_like(self.b, -np.inf)
        self.start, self._row_sizes = np.asarray(start, float), np.abs(self.A).max(axis=1)

    @classmethod
    def random(cls, quick: bool = False) -> "LinearProgram":
        """Feasible and bounded, since it is built from a primal and a dual feasible point."""
        rng, (m, n) = np.random.default_rng(0), (10, 20) if quick else (50, 100)
        A = rng.normal(size=(m, n))
        b, c = A @ rng.random(n) + rng.random(m), rng.random(n) - rng.random(m) @ A
        return cls("lp", c, A, b, False, (np.zeros(n), np.full(n, np.inf)), np.zeros(n))

    @classmethod
    def from_cutest(cls, name: str) -> "LinearProgram":
        """One of CUTEst's programs with equality rows."""
        if "sif2jax.cutest" not in sys.modules:
            cutest.catalogue()  # registers sif2jax without importing every problem
        package = "sif2jax.cutest._constrained_minimisation"
        root = sys.modules["sif2jax.cutest"].__path__[0]
        cutest.register(package, Path(root, "_constrained_minimisation"))
        with jax.enable_x64(True):
            source = getattr(importlib.import_module(f"{package}.{name.lower()}"), name)()
            origin = jnp.zeros_like(source.y0)
            c = jax.grad(source.objective)(origin, source.args)
            A, b = jax.jacobian(source.constraint)(origin)[0], -source.constraint(origin)[0]
            return cls(name, c, A, b, True, source.bounds, source.y0)

    def problem(self):
        rows, box = prox.Box(self.floor, self.b), prox.Box(self.lower, self.upper)
        return jadmm.Composite(_linear, [(self.A, rows)], box, (self.c,))

    def constrained(self) -> tuple:
        block = jadmm.Block(self.A, lambda x: _linear(x, self.c), prox.Box(self.lower, self.upper))
        if self.equality:
            return jadmm.Constrained([block], self.b), [self.start]
        return _two_blocks(block, self.A, prox.Box(self.floor, self.b), self.start)

    def objective(self, x) -> float:
        return float(self.c @ np.asarray(x))

    def residual(self, x) -> float:
        """Inside the bounds, the larger of the gap and the rows' relative violation."""
        x = np.clip(np.asarray(x, float), self.lower, self.upper)
        rows = self.A @ x
        excess = np.max(np.maximum(rows - self.b, self.floor - rows) / self._row_sizes)
        return max(super().residual(x), float(excess / (np.abs(x).max() or 1)))

    def program(self) -> tuple:
        import cvxpy as cp

        x = cp.Variable(self.start.size, bounds=[self.lower, self.upper])
        rows = self.A @ x == self.b if self.equality else self.A @ x <= self.b
        return cp.Problem(cp.Minimize(self.c @ x), [rows]), x

    def _optimum(self) -> float:
        # At HiGHS's default of 1e-7, a degenerate program may stop at a slightly infeasible vertex.
        tight = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
        return self.program()[0].solve("HIGHS", **tight)


def all_workloads(quick: bool = False) -> Iterator[Split]:
    yield LeastAbsoluteDeviations(quick)
    yield SupportVectorMachine(quick)
    yield from (RobustPCA(scale, quick) for scale in (1, 0.01, 100))
    yield from (BasisPursuit(scale, quick) for scale in (1, 1e4))
    yield GraphicalLasso(quick)
    yield from (TotalVariation(blurred, quick) for blurred in (False, True))
    yield TrendFilter(quick)
    yield LinearProgram.random(quick)
    if not quick:
        yield from map(LinearProgram.from_cutest, ("DEGENLPA", "DEGENLPB"))
