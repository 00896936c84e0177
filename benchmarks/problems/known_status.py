"""Seeded programmes whose status is known by construction, in disguises that change no answer.

Each is drawn and judged in natural units, as

    minimise ½‖Bz − t‖² + ⟨c, z⟩    subject to    lower ≤ Az ≤ upper,  low ≤ z ≤ high.

A family without rows has only the bounds. Half of the problems are linear, with B = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jadmm
from jadmm import prox

KINDS = ("solvable", "barely feasible", "at the origin", "unbounded", "infeasible")
DISGUISES = ("offset", "big constant", "far start", "spare rows", "scaled rows", "scaled columns")
WITHOUT_ROWS = ("consensus", "sharing")
_VARIABLES, _ROWS, _SQUARES = 8, 10, 6
_SHARE = 0.25  # of the problems that wear each disguise


class Range(NamedTuple):
    """Decades that a dtype is asked to bear, and the error that an answer may have."""

    offset: int
    constant: int
    start: int
    scale: int  # on either side of one
    margin: int  # by which a problem is barely feasible, or infeasible
    error: float


_RANGES = {np.float64: Range(4, 8, 8, 4, 6, 1e-4), np.float32: Range(2, 6, 4, 2, 2, 1e-2)}


class Shape(NamedTuple):
    family: str  # "composite", "bounds as a term", "constrained", or one of `WITHOUT_ROWS`


class Programme(NamedTuple):
    B: np.ndarray
    t: np.ndarray
    c: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def objective(self, z: np.ndarray) -> float:
        return float(np.sum((self.B @ z - self.t) ** 2) / 2 + self.c @ z)


def _limits(rng, values: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds against which `values` press with these multipliers. Half of the others are none."""
    room = rng.uniform(0.1, 2, (2, len(values)))
    below, above = np.where(rng.random(room.shape) < 0.5, room, np.inf)
    return values - np.where(forces < 0, 0, below), values + np.where(forces > 0, 0, above)


def _solvable(rng, z: np.ndarray, rows: int, margin: float | None, big: float) -> Programme:
    """Around z. With a `margin`, three rows leave only so much room between them.

    With a `big` constant M, the row z₁ − M·z₀ binds, where z₀ = 0 is on its upper bound.
    """
    A, B = rng.normal(size=(rows, len(z))), rng.normal(size=(_SQUARES, len(z))) * rng.integers(2)
    y, xi = (rng.normal(size=n) * (rng.random(n) < 0.35) for n in (rows, len(z)))
    if margin is not None:
        A[2], y[:3] = -A[0] - A[1], 0
    if big:
        A[-1], y[-1] = np.r_[-big, 1, 0 * z[2:]], rng.uniform(0.2, 1)
        xi[0] += big * y[-1] + 3
    lower, upper = _limits(rng, A @ z, y)
    equal = (rng.random(rows) < 0.15) & (np.arange(rows) > 2)
    lower, upper = np.where(equal, A @ z, lower), np.where(equal, A @ z, upper)
    if margin is not None:
        lower[:3], upper[:3] = -np.inf, A[:3] @ z + [0, 0, margin]
    t = B @ z + rng.normal(size=_SQUARES) * B.any()
    c = -(B.T @ (B @ z - t) + A.T @ y + xi)
    return Programme(B, t, c, A, lower, upper, *_limits(rng, z, xi))


def _unbounded(rng, found: Programme, z: np.ndarray) -> Programme:
    """With a ray from z, along which half of the rows stay as they are."""
    ray = rng.normal(size=len(z)) * (rng.permutation(len(z)) < rng.integers(2, len(z) + 1))
    ray /= np.linalg.norm(ray)
    level = rng.random(len(found.A)) < 0.5
    A = found.A - np.outer(level * (found.A @ ray), ray)
    shift, slopes = (A - found.A) @ z, np.where(level, 0, A @ ray)
    return Programme(
        found.B - np.outer(found.B @ ray, ray),
        found.t,
        found.c - (found.c @ ray + rng.uniform(0.2, 1)) * ray,
        A,
        np.where(slopes < 0, -np.inf, found.lower + shift),
        np.where(slopes > 0, np.inf, found.upper + shift),
        np.where(ray < 0, -np.inf, found.low),
        np.where(ray > 0, np.inf, found.high),
    )


def _loss(x, B, t, c, offset):
    return jnp.sum((B @ (x - offset) - t) ** 2) / 2 + c @ (x - offset)


def _share(x, block, c, offset):
    return _loss(x, *block, c / 2, offset)


def _joint(xs, *args):
    return _loss(xs[0], *args)


def _misfit(total, t):
    return jnp.sum((total - t) ** 2) / 2


def _price(x, own, _):
    return own[0] @ (x - own[1])


def _bounds(own):
    return prox.Box(own[2], own[3])


@dataclass
class KnownStatus:
    shape: Shape
    kind: str
    disguises: tuple[str, ...]
    natural: Programme
    optimum: float
    shown: Programme  # in x = units·z + offset
    units: np.ndarray
    offset: np.ndarray
    start: np.ndarray

    @staticmethod
    def draw(shape: Shape, seed: int, dtype: type) -> "KnownStatus":
        rng, span, n = np.random.default_rng(seed), _RANGES[dtype], _VARIABLES
        rows = 0 if shape.family in WITHOUT_ROWS else _ROWS
        kinds = KINDS if rows else ("solvable", "at the origin", "unbounded")
        kind = kinds[rng.integers(len(kinds))]
        worn = tuple(name for name in DISGUISES if rng.random() < _SHARE)

        def decades(name: str, most: int, size: int | None = None) -> np.ndarray:
            return 10 ** ((name in worn) * most * rng.uniform(-1, 1, size))

        z = rng.normal(size=n) * (kind != "at the origin")
        narrow = 10 ** -rng.uniform(0, span.margin)
        margins = {"barely feasible": narrow * rng.integers(2), "infeasible": -(narrow**0.5)}
        big = "big constant" in worn and rows > 0 and kind != "unbounded"
        z[0] *= not big
        constant = big * 10 ** rng.uniform(0, span.constant)
        natural = _solvable(rng, z, rows, margins.get(kind), constant)
        optimum = natural.objective(z)
        natural = _unbounded(rng, natural, z) if kind == "unbounded" else natural
        if rows:
            natural = _with_spare_rows(rng, natural, "spare rows" in worn)
        units = decades("scaled columns", span.scale, n)
        offset = ("offset" in worn) * units * 10 ** rng.uniform(0, span.offset) * rng.normal(size=n)
        offset[0] *= not big  # it would round the big row away
        scales = decades("scaled rows", span.scale, len(natural.A))
        shown = _disguised(natural, units, offset.astype(dtype), scales, dtype)
        start = (
            ("far start" in worn) * units * 10 ** rng.uniform(0, span.start) * rng.normal(size=n)
        )
        rest = units, offset.astype(dtype), start.astype(dtype)
        return KnownStatus(shape, kind, worn, natural, optimum, shown, *rest)

    @property
    def status(self) -> str:
        return {"unbounded": "DIVERGED", "infeasible": "INFEASIBLE"}.get(self.kind, "CONVERGED")

    def problem(self) -> tuple:
        """The problem for jadmm, and its start."""
        (B, t, c, A, lower, upper, low, high), family = self.shown, self.shape.family
        rows, box, args = prox.Box(lower, upper), prox.Box(low, high), (B, t, c, self.offset)
        if family == "composite":
            return jadmm.Composite(_loss, [(A, rows)], box, args), self.start
        if family == "bounds as a term":
            empty = A[:0], prox.NonNegative()
            return jadmm.Composite(_loss, [empty, (A, rows), (None, box)], None, args), self.start
        if family == "constrained":
            blocks = [jadmm.Block(A, None, box), jadmm.Block(-1.0, None, rows)]
            return jadmm.Constrained(blocks, 0.0, _joint, args), [self.start, A @ self.start]
        if family == "consensus":
            data = B.reshape(2, -1, len(c)), t.reshape(2, -1)
            return jadmm.Consensus(_share, data, box, (c, self.offset)), self.start
        own = tuple(a.reshape(2, -1) for a in (c, self.offset, low, high))
        columns, args = np.stack(np.split(B, 2, axis=1)), (t + B @ self.offset,)
        problem = jadmm.Sharing(
            _misfit, A=columns, cost=_price, data=own, regularizer=_bounds, args=args
        )
        return problem, self.start.reshape(2, -1)

    def error(self, solution: jadmm.Solution) -> float:
        """The larger of the gap and the violation in natural units, over what is allowed."""
        x = solution.x[0] if self.shape.family == "constrained" else solution.x
        z = (np.ravel(x).astype(float) - self.offset) / self.units
        B, t, c, A, lower, upper, low, high = self.natural
        terms = 1 + np.abs(A) @ np.abs(z)
        outside = np.r_[np.maximum(lower - A @ z, A @ z - upper) / terms, low - z, z - high]
        gap = abs(self.natural.objective(z) - self.optimum) / (1 + t @ t + np.abs(c).sum())
        return float(np.r_[gap, outside].max() / _RANGES[self.start.dtype.type].error)


def _with_spare_rows(rng, found: Programme, worn: bool) -> Programme:
    """Three more: a copy, a sum and one of zeros; or else three without limits."""
    A, (lower, upper) = rng.normal(size=found.A[:3].shape), np.outer([-np.inf, np.inf], [1] * 3)
    if worn:
        A = np.stack([found.A[3], found.A[4] + found.A[5], 0 * A[0]])
        lower = np.array([found.lower[3], found.lower[4] + found.lower[5], 0])
        upper = np.array([found.upper[3], found.upper[4] + found.upper[5], rng.integers(2)])
    pairs = zip(found[3:6], (A, lower, upper), strict=True)
    return Programme(*found[:3], *map(np.concatenate, pairs), *found[6:])


def _disguised(found: Programme, units, offset, scales, dtype: type) -> Programme:
    B, t, c, A, lower, upper, low, high = found
    A = scales[:, None] * A / units
    rows = (scales * limit + A @ offset for limit in (lower, upper))
    bounds = (units * limit + offset for limit in (low, high))
    return Programme(*(a.astype(dtype) for a in (B / units, t, c / units, A, *rows, *bounds)))
