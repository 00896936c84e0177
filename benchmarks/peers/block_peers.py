"""jadmm's peers on the problems of blocks, each at its best for the target."""

import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

from benchmarks.harness import cache
from benchmarks.harness.timing import Entry, Failed, loosest, once
from benchmarks.problems.blocks import (
    Batteries,
    Dictionary,
    Farmer,
    Personalised,
    Planning,
    RandomEffects,
)

_MOST_STEPS = 2000
_PENALTIES, _RELAXATIONS = 0.01 * 2.0 ** np.arange(-3, 5), (1.0, 1.8)
_MEMORIES = (10, 30, 60)


def _meets(workload) -> Callable:
    return lambda x: workload.residual(x) <= workload.target


def steps_needed(workload, iterates: Iterator, most: int = _MOST_STEPS) -> int | None:
    found = enumerate(itertools.islice(iterates, most), 1)
    return next((steps for steps, x in found if _meets(workload)(x)), None)


def _for_so_many(
    iterates: Callable[[], Iterator], steps: int | None, note: str | None = None
) -> Entry:
    """It is stopped from outside, and so pays for no test."""
    if steps is None:
        raise Failed(f"short of the target after {_MOST_STEPS} iterations")
    return Entry(lambda: next(itertools.islice(iterates(), steps - 1, None)), steps, note=note)


def clarabel_solver(workload: Planning) -> Callable[[float], np.ndarray]:
    import clarabel

    p = workload.programme
    eye, upper = sparse.eye_array(len(p.cost), format="csr"), np.isfinite(p.upper)
    A = sparse.csc_matrix(sparse.vstack([p.A, -eye, eye[upper]]))
    P, b = sparse.csc_matrix(sparse.diags_array(p.curvature)), np.r_[p.b, -p.lower, p.upper[upper]]
    cones = [clarabel.ZeroConeT(p.equations), clarabel.NonnegativeConeT(len(b) - p.equations)]

    def solve(tol: float) -> np.ndarray:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        return np.array(clarabel.DefaultSolver(P, p.cost, A, b, cones, settings).solve().x)

    return solve


def clarabel(workload: Planning, cap: float) -> Entry:
    solve = clarabel_solver(workload)
    tol = loosest(solve, _meets(workload), cap)
    return Entry(lambda: solve(tol), note=f"tolerance {tol:.0e}")


def highs(farmer: Farmer, cap: float) -> Entry:
    """The faster of its simplex and its interior point method."""
    p, times = farmer.programme, {}

    def solve(method: str) -> np.ndarray | None:
        bounds, options = np.c_[p.lower, p.upper], {"time_limit": min([cap, *times.values()])}
        return linprog(p.cost, p.A, p.b, bounds=bounds, method=method, options=options).x

    for method in ("highs-ipm", "highs-ds"):
        seconds, x = once(lambda method=method: solve(method))
        if x is not None and _meets(farmer)(x):
            times[method] = seconds
    if not times:
        raise Failed(f"no answer in {cap:g} s")
    best, times = min(times, key=times.get), {}
    return Entry(lambda: solve(best), note=best)


def _battery_admm(fleet: Batteries, rho: float, relaxation: float) -> Iterator[np.ndarray]:
    """Power, energy and the mean power each have a copy. The x step is diagonal in one basis."""
    hours, count = fleet.HOURS, fleet.count
    sums = np.tril(np.ones((hours, hours))) / hours**0.5
    values, basis = np.linalg.eigh(sums.T @ sums)
    inverse, energy = 1 / (fleet.wear[:, None] + rho * (1 + values)), sums @ basis
    power, mean = fleet.power[:, None], fleet.feeder / count
    lows = -power, -fleet.stored[:, None] / hours**0.5, -mean
    highs = power, fleet.room[:, None] / hours**0.5, mean
    states = [np.zeros((count, hours)), np.zeros((count, hours)), np.zeros(hours)]
    woodbury = rho / (1 + rho * inverse.mean(0))
    while True:
        copies = list(map(np.clip, states, lows, highs))
        a, b, c = (2 * z - s for z, s in zip(copies, states, strict=True))
        x = inverse * (rho * (a @ basis + b @ energy) + (rho * c - fleet.tariff) @ basis)
        x -= inverse * (woodbury * x.mean(0))
        images = (p := x @ basis.T), x @ energy.T, p.mean(0)
        for s, image, z in zip(states, images, copies, strict=True):
            s += relaxation * (image - z)
        yield p


def battery_admm(fleet: Batteries, cap: float) -> Entry:
    def search() -> tuple:
        best = (_MOST_STEPS, None, None)
        for relaxation, rho in itertools.product(_RELAXATIONS[::-1], _PENALTIES[::-1]):
            if steps := steps_needed(fleet, _battery_admm(fleet, rho, relaxation), best[0]):
                best = steps, rho, relaxation
        return best

    steps, rho, relaxation = cache.remembered("batteries", (fleet.power, _PENALTIES), search)
    note = f"ρ {rho}, relaxation {relaxation}"
    return _for_so_many(lambda: _battery_admm(fleet, rho, relaxation), rho and steps, note)


def lbfgsb(model: RandomEffects, cap: float) -> Entry:
    """With a jitted gradient, and the intercepts in the units that their rows give them."""
    size, data = (
        model.features.shape[1],
        jax.device_put((model.features, model.groups, model.targets)),
    )
    units = np.r_[np.ones(size), (np.bincount(model.groups) / len(model.groups)) ** -0.5]

    @jax.jit
    @jax.value_and_grad
    def evaluate(v, features, groups, targets):
        x, u = jnp.split(units * v, [size])
        return jnp.mean(model.misfit(features @ x + u[groups], targets)) + model.weight / 2 * u @ u

    def run(memory: int, steps: int, watch: Callable | None = None) -> list:
        options = {"maxcor": memory, "maxiter": steps, "ftol": 0, "gtol": 0}
        with threadpool_limits(1):  # BLAS threads would spin on the cores that XLA needs
            found = minimize(
                lambda v: tuple(map(np.asarray, evaluate(v, *data))),
                0 * units,
                jac=True,
                method="L-BFGS-B",
                options=options,
                callback=watch,
            )
        return np.split(units * found.x, [size])

    def needed(memory: int) -> int:
        path = []

        def watch(v: np.ndarray) -> None:
            path.append(v)
            if _meets(model)(np.split(units * v, [size])):
                raise StopIteration

        run(memory, _MOST_STEPS, watch)
        return len(path)

    settings = [(memory, needed(memory)) for memory in _MEMORIES]
    best = min(settings, key=lambda setting: once(lambda: run(*setting))[0])
    return Entry(lambda: run(*best), best[1], note=f"memory {best[0]}")


def newton_iterates(model: RandomEffects) -> Iterator[list]:
    """With a sparse factorisation, and the intercepts eliminated first."""
    (rows, size), count = model.features.shape, len(model.start[1])
    own = sparse.csr_array((np.ones(rows), model.groups, np.arange(rows + 1)))
    v = np.zeros(count + size)
    while True:
        score = model.features @ v[count:] + v[model.groups]
        mean = 1 / (1 + np.exp(-score)) if model.logistic else score
        weights = (mean * (1 - mean) if model.logistic else np.ones(rows)) / rows
        errors, weighted = (mean - model.targets) / rows, weights[:, None] * model.features
        gradient = np.r_[errors @ own + model.weight * v[:count], errors @ model.features]
        border, diagonal = own.T @ weighted, sparse.diags_array(weights @ own + model.weight)
        blocks = [[diagonal, border], [border.T, weighted.T @ model.features]]
        v = v - spsolve(sparse.block_array(blocks, format="csc"), gradient, "NATURAL")
        yield [v[count:], v[:count]]


def newton(model: RandomEffects, cap: float) -> Entry:
    return _for_so_many(lambda: newton_iterates(model), steps_needed(model, newton_iterates(model)))


def alternating_iterates(coding: Dictionary) -> Iterator[tuple]:
    """A pass of coordinate descent over the codes, all patches at once, and one over the atoms."""
    atoms, codes = coding.start[0].copy(), coding.start[1].T.copy()
    while True:
        gram, fits = atoms @ atoms.T, atoms @ coding.patches.T
        for j, row in enumerate(codes):
            free = row + fits[j] - gram[j] @ codes
            row[:] = free - np.clip(free, -coding.WEIGHT, coding.WEIGHT)
        gram, fits = codes @ codes.T, codes @ coding.patches
        for j, atom in enumerate(atoms):
            free = fits[j] - gram[j] @ atoms + gram[j, j] * atom
            atom[:] = free / np.linalg.norm(free) if free.any() else atom
        yield atoms, codes.T


def alternating(coding: Dictionary, cap: float) -> Entry:
    return _for_so_many(lambda: alternating_iterates(coding), coding.PASSES)


def fedavg(clients: Personalised, rate: float, rounds: int, share: float, steps: int = 5) -> tuple:
    """The active clients take gradient steps, keep their private parts, and average the rest."""
    rng, (x, u) = np.random.default_rng(0), map(np.copy, clients.start)
    for _ in range(rounds):
        if not (active := np.flatnonzero(rng.random(len(u)) < share)).size:
            continue
        A, B, labels = clients.A[active], clients.B[active], clients.labels[active]
        own, heads = np.tile(x, (len(active), 1)), u[active]
        for _ in range(steps):
            margins = labels * (A @ own[..., None] + B @ heads[..., None])[..., 0]
            slopes = (-labels * np.exp(-np.logaddexp(0, margins)))[:, None]
            own -= rate * (slopes @ A)[:, 0]
            heads -= rate * ((slopes @ B)[:, 0] + clients.WEIGHT * heads)
        x, u[active] = own.mean(0), heads
    return x, u
