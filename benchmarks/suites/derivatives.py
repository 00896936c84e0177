"""Derivatives: `python -m benchmarks.derivatives` checks them on seeded random problems.

First derivatives of solves meet the closed forms of `known_derivatives.py`. First and second
derivatives of operators, and second derivatives of solves, meet finite differences.
"""

import argparse
import collections
import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.problems.known_derivatives import OPERATORS, plant
from jadmm import prox

_FLOOR = {np.float32: 1e-4, np.float64: 1e-7}  # always accepted: ten times the default tol
_SLACK = 30  # times the error of x, which the problem's conditioning passes on to a derivative
_ASTRAY = 1e-3  # an x with this error has missed the planted answer
_WIDE = 100  # variables; above this, a solve from zero would take most of the sweep's time
_WIDTH = 1e-5  # of a central difference, whose error is then about 1e-9
_AGREEMENT = 1e-5  # with such a difference


class Outcome(NamedTuple):
    verdict: str  # "right", "wrong", "NaN", or "skipped" if there is nothing to compare with
    error: float = 0.0


def _judged(error: float, allowed: float) -> Outcome:
    if not np.isfinite(error):
        return Outcome("NaN")
    return Outcome("right" if error <= allowed else "wrong", float(error))


def _squares(x, block):
    return jnp.sum((block[0] @ x - block[1]) ** 2) / 2


def _distance(total, b=0.0):
    return jnp.sum((total - b) ** 2) / 2


def fit(family, X, b, h, start, tol=None):
    """The minimiser and the minimum of ½‖Xx − b‖² + h(x), stated in that family."""
    x, found = _solved(family, X, b, h, start, None, tol)
    return x, found.objective


def _solved(family, X, b, h, start, solver, tol):
    if family == "consensus":
        data = X.reshape(2, -1, X.shape[1]), b.reshape(2, -1)
        found = jadmm.solve(jadmm.Consensus(_squares, data, h), start, solver, tol=tol)
        return found.x, found
    if family == "sharing":
        problem, start = jadmm.Sharing(_distance, A=X[None], regularizer=h, args=(b,)), start[None]
    else:
        problem = jadmm.Constrained([jadmm.Block(X, None, h), jadmm.Block(None, _distance)], b)
        start = [start, b - X @ start]
    found = jadmm.solve(problem, start, solver, tol=tol)
    return found.x[0], found


class Planted(NamedTuple):
    """First derivatives of a solve, against the closed form."""

    operator: str
    dtype: type
    family: str = "consensus"
    size: int = 8
    mode: str = "jacfwd"
    solver: object = None

    @property
    def group(self):
        kind = "matrix-free" if self.size > _WIDE else self.family
        return f"solve, first, {kind}", self.dtype.__name__

    @functools.cache  # noqa: B019
    def _compiled(self):
        def outputs(theta, X, b, change, p, sizes, start, mixes):
            h = OPERATORS[self.operator][1]((1 + theta[1]) * p, sizes)
            x, found = _solved(self.family, X, b + theta[0] * change, h, start, self.solver, None)
            return (mixes @ (sizes * x), found.objective), (x, found.converged)

        return jax.jit(getattr(jax, self.mode)(outputs, has_aux=True))

    def run(self, seed):
        case = plant(self.operator, self.size, seed)
        mixes = np.eye(self.size)[:: self.size // 8]
        # The solver is not on trial: if it goes astray from zero, it starts at the answer.
        for start in [case.x] if self.size > _WIDE else [0 * case.x, case.x]:
            inputs = (np.zeros(2), *case[:5], start, mixes)
            slopes, (x, converged) = self._compiled()(*(np.asarray(a, self.dtype) for a in inputs))
            miss = np.abs(case.sizes * (x - case.x)).max()
            # A failed solve may have the right x beside a wrong multiplier.
            sound = converged or self.family != "constrained"
            if sound and miss <= _ASTRAY and np.array_equal(x == 0, case.x == 0):
                break
        else:
            return Outcome("skipped")
        expected = mixes @ (case.sizes[:, None] * case.x_slopes), case.value_slopes
        errors = [np.abs(a - b) / (1 + np.abs(b)) for a, b in zip(slopes, expected, strict=True)]
        return _judged(np.max(np.append(*errors)), _FLOOR[self.dtype] + _SLACK * miss)


_WEIGHTS, _NORMAL = np.linspace(1.5, 0.2, 12), np.cos(np.arange(12.0))
# name: the operator as a function of one positive number, and the shape of its argument
CATALOGUE = {
    "L1": (prox.L1, (12,)),
    "SquaredL2": (prox.SquaredL2, (12,)),
    "ElasticNet": (lambda p: prox.ElasticNet(p, p), (12,)),
    "Huber": (lambda p: prox.Huber(p, p), (12,)),
    "Hinge": (prox.Hinge, (12,)),
    "Pinball": (lambda p: prox.Pinball(p, 2 * p), (12,)),
    "Entropy": (prox.Entropy, (12,)),
    "Poisson": (lambda p: prox.Poisson(p * (np.arange(12) % 3)), (12,)),
    "Box": (lambda p: prox.Box(-p, p), (12,)),
    "LInfBall": (prox.LInfBall, (12,)),
    "L2Norm": (prox.L2Norm, (12,)),
    "L2Ball": (prox.L2Ball, (12,)),
    "SecondOrderCone": (lambda p: prox.Shifted(prox.SecondOrderCone(), p), (12,)),
    "GroupLasso": (lambda p: prox.GroupLasso(p, 2), (12,)),
    "SparseGroupLasso": (lambda p: prox.SparseGroupLasso(p / 2, p, 3), (12,)),
    "TotalVariation": (prox.TotalVariation, (12,)),
    "SLOPE": (lambda p: prox.SLOPE(p * _WEIGHTS), (12,)),
    "Simplex": (lambda p: prox.Simplex(3 * p), (12,)),
    "CappedSimplex": (lambda p: prox.CappedSimplex(p, 3.5 * p), (12,)),
    "L1Ball": (lambda p: prox.L1Ball(3 * p), (12,)),
    "LInf": (lambda p: prox.LInf(3 * p), (12,)),
    "Hyperplane": (lambda p: prox.Hyperplane(_NORMAL + p, p), (12,)),
    "Halfspace": (lambda p: prox.Halfspace(_NORMAL + p, -p), (12,)),
    "AffineSet": (
        lambda p: prox.AffineSet(jnp.stack([_NORMAL + p, _WEIGHTS, _WEIGHTS]), p * jnp.ones(3)),
        (12,),
    ),
    "NuclearNorm": (lambda p: prox.NuclearNorm(2 * p), (3, 4)),
    "Rank": (lambda p: prox.Shifted(prox.Rank(2), p), (4, 3)),
    "Orthonormal": (lambda p: prox.Shifted(prox.Orthonormal(), p), (4, 3)),
    "PSDCone": (lambda p: prox.Shifted(prox.PSDCone(), p), (4, 4)),
    "LogDet": (prox.LogDet, (4, 4)),
    "L0": (prox.L0, (12,)),
    "MCP": (prox.MCP, (12,)),
    "SCAD": (prox.SCAD, (12,)),
    "LogSum": (lambda p: prox.LogSum(p / 2, p), (12,)),
    "LHalf": (lambda p: prox.LHalf(p / 2), (12,)),
    "KSparse": (lambda p: prox.Shifted(prox.KSparse(5), p), (12,)),
    "Sphere": (prox.Sphere, (12,)),
    "Box + L2Ball": (lambda p: prox.Box(-p, p) + prox.L2Ball(2.5 * p), (12,)),
    "Simplex + L2Ball": (lambda p: prox.Simplex(3 * p) + prox.L2Ball(1.2 * p), (12,)),
    "Entropy + Simplex": (lambda p: prox.Entropy(p * _WEIGHTS) + prox.Simplex(3 * p), (12,)),
    "L1 + Hyperplane": (lambda p: prox.L1(p) + prox.Hyperplane(_NORMAL, p), (12,)),
    "GroupLasso + TotalVariation": (
        lambda p: prox.GroupLasso(p / 2, 3) + prox.TotalVariation(p / 2),
        (12,),
    ),
    "NuclearNorm + Box": (lambda p: prox.NuclearNorm(p) + prox.Box(-p, p), (3, 4)),
}
_COMPLEX = ["SquaredL2", "Huber", "L1", "L2Norm", "L1Ball", "LInf", "SLOPE", "GroupLasso"]
_COMPLEX += ["NuclearNorm", "Rank", "Orthonormal", "PSDCone", "LogDet"]


class Differenced(NamedTuple):
    """The gradient and the Hessian in two numbers, of a prox or of a solve in `family`."""

    operator: str
    family: str | None = None
    dtype: type = np.float64

    @property
    def group(self):
        return f"{'solve' if self.family else 'prox'}, first and second", self.dtype.__name__

    @functools.cache  # noqa: B019
    def _compiled(self):
        make, shape = CATALOGUE[self.operator]

        def outputs(theta, v, change, mix, X):
            h, v = make(0.7 + theta[1]), v + theta[0] * change
            if self.family is None:
                return jnp.vdot(mix, h.prox(v, 0.8)).real[None]
            flat = h if len(shape) == 1 else _Reshaped(h, shape)
            x, value = fit(self.family, X, X @ v.ravel(), flat, 0 * v.ravel(), tol=1e-12)
            return jnp.stack([mix.ravel() @ x, value])

        def first(*inputs):
            slopes, values = jax.jacrev(lambda *a: (outputs(*a),) * 2, has_aux=True)(*inputs)
            return slopes, (values, slopes)

        return jax.jit(jax.jacfwd(first, has_aux=True))

    def run(self, seed):
        rng, shape = np.random.default_rng(seed), CATALOGUE[self.operator][1]
        real, imaginary = rng.normal(size=(2, 3, *shape))
        v, change, mix = real + 1j * imaginary if self.dtype is np.complex128 else real
        if seed % 2 and self.family is None:  # exact zeros, or a repeated spectrum
            v = v * (np.arange(12) % 4 > 0) if v.ndim == 1 else _repeated(v)
        X = np.linalg.qr(rng.normal(size=(2 * v.size, v.size)))[0] * rng.uniform(1, 1.5, v.size)
        X = X @ np.linalg.qr(rng.normal(size=(v.size, v.size)))[0]

        def at(theta):
            second, (values, first) = self._compiled()(theta, v, change, mix, X)
            return np.column_stack([values, first]), np.concatenate([first[:, None], second], 1)

        here, found = at(np.zeros(2))
        ahead, behind = (
            np.stack([at(sign * step)[0] for step in _WIDTH * np.eye(2)], -1) for sign in (1, -1)
        )
        expected = (ahead - behind) / (2 * _WIDTH)
        bends = np.abs(ahead + behind - 2 * here[..., None]) / (_WIDTH * (1 + np.abs(expected)))
        if bends.max() > _WIDTH**0.5:  # the two sides disagree, as at a kink
            return Outcome("skipped")
        return _judged(np.max(np.abs(found - expected) / (1 + np.abs(expected))), _AGREEMENT)


def _repeated(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    right = left.conj().T if len(left) == right.shape[1] else right
    return left * np.array([2.0, 2.0, -0.3, -0.3])[: len(right)] @ right


class _Reshaped(prox.Prox):
    _static = ("shape", "convex")

    def __init__(self, operator, shape):
        self.operator, self.shape, self.convex = operator, shape, operator.convex

    def value(self, x):
        return self.operator.value(x.reshape(self.shape))

    def prox(self, v, step):
        return self.operator.prox(v.reshape(self.shape), step).ravel()


_DTYPES = (np.float32, np.float64)
_SOLVED = ["ElasticNet", "Box", "GroupLasso", "Simplex", "SLOPE", "Hyperplane", "MCP", "Sphere"]
_SOLVED += ["NuclearNorm", "Rank", "Orthonormal", "PSDCone", "Box + L2Ball"]
CELLS = [
    *(Planted(name, np.float32) for name in OPERATORS),
    *(Planted(name, np.float64, mode="jacrev") for name in OPERATORS),
    *(
        Planted(name, dtype, family, mode="jacrev" if dtype is np.float32 else "jacfwd")
        for family in ("sharing", "constrained")
        for name in ("SquaredL2", "Box", "GroupLasso")
        for dtype in _DTYPES
    ),
    Planted("L1", np.float32, solver=jadmm.Linearized()),
    Planted("L1", np.float64, "sharing", solver=jadmm.Exact()),
    *(Planted(name, dtype, size=520) for name in ("L1", "GroupLasso") for dtype in _DTYPES),
    Planted("SquaredL2", np.float32, size=520, mode="jacrev"),
    Planted("Box", np.float64, "constrained", size=104, mode="jacrev"),
    *(Differenced(name) for name in CATALOGUE),
    *(Differenced(name, dtype=np.complex128) for name in _COMPLEX),
    *(Differenced(name, "consensus") for name in _SOLVED),
    *(Differenced("L2Ball", family) for family in ("sharing", "constrained")),
]
_VERDICTS = ("right", "wrong", "NaN", "skipped")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="problems per kind")
    parser.add_argument("--only", default="", help="run the kinds whose line contains this")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    groups = collections.defaultdict(list)
    for cell in CELLS:
        if options.only not in (line := ", ".join([*cell.group, cell.operator])):
            continue
        count = -(-options.seeds // 10) if "matrix-free" in line else options.seeds  # they are slow
        outcomes = [cell.run(seed) for seed in range(count)]
        groups[cell.group] += outcomes
        tally = dict(collections.Counter(outcome.verdict for outcome in outcomes))
        print(line, tally, f"{max(outcome.error for outcome in outcomes):.0e}", flush=True)
        jax.clear_caches()  # live kernels would exhaust the process's memory mappings
    print("\n| Derivatives | dtype | Right | Wrong | NaN | Skipped | Median error | Largest |")
    print("|---" * 8 + "|")
    for group, outcomes in groups.items():
        counts = [str(sum(o.verdict == verdict for o in outcomes)) for verdict in _VERDICTS]
        errors = [o.error for o in outcomes if o.verdict in _VERDICTS[:2]] or [np.nan]
        print(
            "|", " | ".join([*group, *counts, f"{np.median(errors):.0e} | {max(errors):.0e}"]), "|"
        )
    sys.exit(any(o.verdict == "wrong" for outcomes in groups.values() for o in outcomes))
