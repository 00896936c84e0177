"""Random programmes of every family, in disguises that change no answer.

Each is drawn in natural units, with small whole numbers for data, and solved there by Clarabel:

    minimise ½‖Bz − t‖² + ⟨c, z⟩    subject to    lower ≤ Az ≤ upper,  low ≤ z ≤ high.

The family "deviations" pays Σ|Az − upper| for those rows; "huber" and "norm" add a term of z.
jadmm gets it in x = units·z + offset, and its answer may be off by a small error in natural units,
plus a few roundings of the offsets.

A derivative is that of a sum of Bz and ⟨c, z⟩, which all answers share, as t and the limits move.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jadmm
from benchmarks.problems.known_status import Programme
from jadmm import prox

WITHOUT_ROWS = ("consensus", "sharing")
FAMILIES = (
    *("composite", "constrained", "scenarios", "limit", "deviations", "huber"),
    *(*WITHOUT_ROWS, "norm"),
)
DISGUISES = (
    *("offset", "constant", "constant in the costs", "far bounds", "specks"),
    *("scaled rows", "scaled columns", "large column", "scaled objective"),
)
_SHARE = 0.25  # of the problems that wear each disguise
_VARIABLES, _ROWS, _SQUARES = 10, 12, 5
_ROUNDINGS = 30  # of the offsets, that an answer may be off by
_STATUSES = {"optimal": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "DIVERGED"}


class Range(NamedTuple):
    """Decades that a dtype is asked to bear, and the error that an answer may have."""

    offset: int
    scale: int  # on either side of one
    error: float
    slope_error: float  # that of a derivative, over one plus its size


_RANGES = {np.float64: Range(10, 4, 1e-5, 2e-3), np.float32: Range(4, 2, 1e-3, 2e-2)}
_WIDTH = 0.01  # of a finite difference, beside those roundings; it leaves 1e-5 of Clarabel's error


class Way(NamedTuple):
    """A direction in which a programme's data move."""

    t: np.ndarray
    rows: np.ndarray
    bounds: np.ndarray

    def followed(self, start: Programme, step) -> Programme:
        B, t, c, A, *limits = start
        moves = self.rows, self.rows, self.bounds, self.bounds
        limits = [limit + step * move for limit, move in zip(limits, moves, strict=True)]
        return Programme(B, t + step * self.t, c, A, *limits)


def _patterns(family: str) -> tuple[np.ndarray, np.ndarray]:
    """Where A and B may have entries."""
    if family == "scenarios":  # two common variables, and four blocks of two
        A, B = (np.c_[np.ones((4 * m, 2)), np.kron(np.eye(4), np.ones((m, 2)))] for m in (3, 1))
        return A, np.r_[B, 0 * B[:1]]
    if family == "limit":  # five blocks of two, and two rows for their total
        own = np.kron(np.eye(5), np.ones((2, 2)))
        return np.r_[own, np.ones((2, _VARIABLES))], own[::2]
    return np.ones((_ROWS * (family not in WITHOUT_ROWS), _VARIABLES)), np.ones((_SQUARES, 10))


def _natural(rng, family: str) -> Programme:
    def whole(most: int, size) -> np.ndarray:
        return rng.integers(-most, most + 1, size).astype(float)

    def limits(values: np.ndarray, none: float) -> tuple[np.ndarray, np.ndarray]:
        room = rng.integers(0, 5, (2, len(values)))
        below, above = np.where(rng.random(room.shape) < none, np.inf, room)
        return values - below, values + above

    density, z = rng.choice([0.3, 0.9]), whole(3, _VARIABLES)
    A, B = (p * whole(4, p.shape) * (rng.random(p.shape) < density) for p in _patterns(family))
    lower, upper = limits(A @ z, 0.4)
    if len(A):  # the last row is an equation, and a fifth of the problems have rows moved
        lower[-1] = upper[-1] = A[-1] @ z
        moves = whole(8, len(A)) * (rng.random() < 0.2)
        lower, upper = lower + moves, upper + moves
    if family == "deviations":
        lower, upper = np.full(len(A), -np.inf), A @ z + whole(5, len(A))
    bounds = limits(z, rng.choice([0.1, 0.6]))
    return Programme(
        B * rng.integers(2), whole(5, _SQUARES), whole(5, len(z)), A, lower, upper, *bounds
    )


def _in_cvxpy(found: Programme, family: str, z: cp.Variable) -> cp.Problem:
    B, t, c, A, lower, upper, low, high = found
    objective, sides = cp.sum_squares(B @ z - t) / 2 + c @ z, [(-z, -low), (z, high)]
    if family == "deviations":
        objective += cp.norm1(A @ z - upper)
    elif len(A):
        sides += [(-A @ z, -lower), (A @ z, upper)]
    if family == "huber":
        objective += cp.sum(cp.huber(z)) / 2
    if family == "norm":
        objective += cp.norm(z)
    kept = [(rows, limit, np.isfinite(limit)) for rows, limit in sides]
    rows = [rows[finite] <= limit[finite] for rows, limit, finite in kept if finite.any()]
    return cp.Problem(cp.Minimize(objective), rows)


def _loss(x, B, t, c, offset, constant):
    return jnp.sum((B @ (x - offset) - t) ** 2) / 2 + c @ x + constant


def _joint(xs, *args):
    return _loss(xs[0], *args)


def _of_block(x, block, *_):
    return _loss(jnp.hstack(x) if isinstance(x, tuple) else x, *block["loss"])


def _bounds(block):
    return prox.Box(*block["bounds"])


def _terms(block):
    return [(block["A"], prox.Box(*block["limits"]))]


def _misfit(total, t):
    return jnp.sum((total - t) ** 2) / 2


@dataclass
class Disguised:
    family: str
    disguises: tuple[str, ...]
    status: str
    natural: cp.Problem
    z: cp.Variable
    allowed: tuple[float, float]  # in the objective, and in a constraint
    shown: Programme
    units: np.ndarray
    offset: np.ndarray
    weight: float  # of the objective
    constant: float
    found: Programme  # in natural units
    ways: tuple[Way, Way]  # in natural units, and as shown
    blur: float  # the roundings of the offsets

    @staticmethod
    def draw(family: str, seed: int, dtype: type) -> "Disguised":
        rng, span, z = np.random.default_rng(seed), _RANGES[dtype], cp.Variable(_VARIABLES)
        while True:
            natural = _in_cvxpy(found := _natural(rng, family), family, z)
            with contextlib.suppress(cp.SolverError):
                natural.solve(solver="CLARABEL")
            if status := _STATUSES.get(natural.status):
                break
        if status != "CONVERGED" and natural.constraints:  # where both hold, jadmm says infeasible
            feasible = cp.Problem(cp.Minimize(0), natural.constraints).solve(solver="SCIPY") == 0
            status = "DIVERGED" if feasible else "INFEASIBLE"
        worn = [name for name in DISGUISES if rng.random() < _SHARE]
        if status != "CONVERGED":  # these two would give it an answer
            worn = [name for name in worn if name not in ("far bounds", "specks")]

        def decades(name: str, least: int, most: int, size: int | None = None) -> np.ndarray:
            return 10 ** ((name in worn) * rng.uniform(least, most, size))

        B, t, c, A, *limits = found
        units = decades("scaled columns", -span.scale, span.scale, _VARIABLES)
        units[rng.integers(_VARIABLES)] /= decades("large column", 3, 6)
        moved = ("offset" in worn) * (rng.random(_VARIABLES) < rng.choice([0.3, 1]))
        shift = moved * np.round(decades("offset", 0, span.offset)) * rng.integers(1, 3, _VARIABLES)
        has_equation = len(A) and family != "deviations"
        markup = np.round(decades("constant in the costs", 0, span.offset) - 1) * bool(has_equation)
        c = c + markup * A[-1] if has_equation else c
        if "far bounds" in worn:
            far = decades("far bounds", 6, 12) + 100 * shift.max()
            limits = [np.clip(limit, -far, far) for limit in limits]
        if "specks" in worn:
            # Scaled up, a row or a column of specks alone would change the answer.
            empty = (A == 0) & A.any(axis=1, keepdims=True) & A.any(axis=0) & ~moved
            A = A + 1e-16 * _patterns(family)[0] * rng.normal(size=A.shape) * empty
        rows = decades("scaled rows", -span.scale, span.scale, len(A)) ** (family != "deviations")
        weight = float(decades("scaled objective", -span.scale, span.scale))
        shown = Programme(
            *(
                weight**0.5 * B / units,
                weight**0.5 * t,
                weight * c / units,
                rows[:, None] * A / units,
            ),
            *(rows * (limit + A @ shift) for limit in limits[:2]),
            *(units * (limit + shift) for limit in limits[2:]),
        )
        blur = _ROUNDINGS * np.finfo(dtype).eps * (shift.max() + markup)
        error = span.error + blur
        prices = 1 + sum(
            np.abs(side.dual_value).sum() for side in natural.constraints if status == "CONVERGED"
        )
        allowed = error * (prices + np.abs(found.c).sum() + t @ t), error * 10
        constant = weight * (decades("constant", 0, span.offset + 3) - 1)
        shown, offset = Programme(*(a.astype(dtype) for a in shown)), (units * shift).astype(dtype)
        way = Way(*(rng.normal(size=len(M)) * M.any(axis=1) for M in (B, found.A, np.eye(len(c)))))
        seen = Way(*map(dtype, (weight**0.5 * way.t, rows * way.rows, units * way.bounds)))
        rest = shown, units, offset, weight, dtype(constant), found, (way, seen), blur
        return Disguised(family, tuple(worn), status, natural, z, allowed, *rest)

    def problem(self) -> tuple:
        """The problem for jadmm, and its start."""
        (B, t, c, A, lower, upper, low, high), start = self.shown, np.zeros_like(self.offset)
        box, args = prox.Box(low, high), (B, t, c, self.offset, self.constant)
        if self.family in ("scenarios", "limit", *WITHOUT_ROWS):
            return self._of_blocks(start)
        if self.family == "constrained":
            blocks = [jadmm.Block(A, None, box), jadmm.Block(-1.0, None, prox.Box(lower, upper))]
            return jadmm.Constrained(blocks, 0.0, _joint, args), [start, A @ start]
        terms = [(A, prox.Box(lower, upper))]
        if self.family == "deviations":
            terms = [(A, prox.Shifted(prox.L1(self.weight), upper))]
        if self.family == "huber":
            huber = prox.Huber(self.weight / self.units**2, self.units)
            terms.append((None, prox.Shifted(huber, self.offset)))
        if self.family == "norm":
            norm = prox.Shifted(prox.L2Norm(self.weight), self.offset / self.units)
            terms.append((np.diag(1 / self.units), norm))
        return jadmm.Composite(_loss, terms, box, args), start

    def _of_blocks(self, start: np.ndarray) -> tuple:
        (B, t, c, A, lower, upper, low, high), offset = self.shown, self.offset
        if self.family == "consensus":
            each = (np.stack([v] * _SQUARES) for v in (c / _SQUARES, offset, self.constant))
            data = {"loss": (B[:, None], t[:, None], *each)}
            return jadmm.Consensus(_of_block, data, prox.Box(low, high)), start
        own = np.arange(2 * (self.family == "scenarios"), _VARIABLES).reshape(-1, 2)
        count, data = len(own), {"bounds": (low[own], high[own])}
        seen = np.c_[np.tile([0, 1], (count, 1)), own] if self.family == "scenarios" else own
        costs = c[seen] / np.bincount(seen.ravel())[seen].astype(c.dtype)
        squares = np.take_along_axis(B[:count], seen, 1)[:, None], t[:count, None]
        if self.family == "sharing":
            squares = tuple(0 * part for part in squares)
        data["loss"] = *squares, costs, offset[seen], np.full(count, self.constant)
        if self.family == "sharing":
            given = {"cost": _of_block, "data": data, "regularizer": _bounds}
            columns, args = B[:, own].swapaxes(0, 1), (t + B @ offset,)
            return jadmm.Sharing(_misfit, A=columns, args=args, **given), start[own]
        rows = np.arange(_ROWS // count * count).reshape(count, -1)
        data |= {"A": A[rows[..., None], seen[:, None]], "limits": (lower[rows], upper[rows])}
        if self.family == "scenarios":
            box = prox.Box(low[:2], high[:2])
            problem = jadmm.Consensus(_of_block, data, box, local=_bounds, terms=_terms)
            return problem, (start[:2], start[own])
        given = {"cost": _of_block, "data": data, "regularizer": _bounds, "terms": _terms}
        total, limit = A[-2:, own].swapaxes(0, 1), prox.Box(lower[-2:], upper[-2:])
        return jadmm.Sharing(None, A=total, limit=limit, **given), start[own]

    def _in_natural_units(self, solution: jadmm.Solution) -> jax.Array:
        x = ravel_pytree(solution.x[0] if self.family == "constrained" else solution.x)[0]
        return (x.astype(float) - self.offset) / self.units

    def slope_error(self) -> float | None:
        """The worse of forward and reverse mode, over what is allowed.

        It is NaN if jadmm gives that and nothing wrong, and None if the two sides' slopes differ.
        """
        shared, width = self.found.B.sum(0) + self.found.c, _WIDTH + self.blur
        values, dtype = [], self.offset.dtype.type
        for step in (-width, 0, width):
            z = cp.Variable(_VARIABLES)
            moved = _in_cvxpy(self.ways[0].followed(self.found, step), self.family, z)
            with contextlib.suppress(cp.SolverError):
                moved.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            values.append(shared @ z.value if moved.status == "optimal" else np.nan)
        left, right = np.diff(values) / width
        if not abs(left - right) < _RANGES[np.float64].slope_error / 10:
            return None

        def answer(step):
            moved = replace(self, shown=self.ways[1].followed(self.shown, step))
            return shared @ self._in_natural_units(jadmm.solve(*moved.problem()))

        slopes = jax.jvp(answer, (dtype(0),), (dtype(1),))[1], jax.grad(answer)(dtype(0))
        allowed = (_RANGES[dtype].slope_error + self.blur) * (1 + abs(left))
        errors = np.abs(np.array(slopes) - left) / allowed
        return float(np.nanmax(errors) if np.any(errors > 1) else errors.max())

    def error(self, solution: jadmm.Solution) -> float:
        """The larger of the gap and the violation in natural units, over what is allowed."""
        self.z.value = np.asarray(self._in_natural_units(solution))
        gap = abs(self.natural.objective.value - self.natural.solution.opt_val)
        violation = max((np.max(side.violation()) for side in self.natural.constraints), default=0)
        return float(max(gap / self.allowed[0], violation / self.allowed[1]))
