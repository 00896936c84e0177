"""Seeded random problems of blocks with local variables, terms and a limit, judged by CVXPY.

As with the random splits, each is drawn and judged in natural units, and jadmm sees it in raw ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.problems.random_splits import TOL
from jadmm import prox

_ERROR_PER_TOL = 100  # as for the random splits
_DECADES = 3  # the most by which raw units differ
_WEIGHT = 0.3  # of every penalty
_OBSERVATIONS = 12  # in a block's loss

# name: the operator for variables in units u and an objective in units s
_OPERATORS = {
    "box": lambda u, s: prox.Box(-u, u),
    "zero": lambda u, s: prox.Box(0 * u, 0 * u),
    "l1": lambda u, s: prox.L1(s * _WEIGHT / u),
    "ridge": lambda u, s: prox.SquaredL2(s * _WEIGHT / u**2),
    "ball": lambda u, s: prox.L2Ball(u[0]),
    "simplex": lambda u, s: prox.Simplex(u[0]),
    "norm": lambda u, s: prox.L2Norm(s * _WEIGHT / u[0]),
    "peak": lambda u, s: prox.LInf(s * _WEIGHT / u[0]),
}
_JOINT = ("ball", "simplex", "norm", "peak")  # all entries of these have one unit


def _modelled(name: str | None, v) -> tuple:
    """The cost of CVXPY's rows v, each by itself, and what must not be positive."""
    import cvxpy as cp

    costs = {
        "l1": lambda: cp.sum(cp.abs(v)),
        "ridge": lambda: cp.sum_squares(v) / 2,
        "norm": lambda: cp.sum(cp.norm(v, 2, axis=1)),
        "peak": lambda: cp.sum(cp.max(cp.abs(v), axis=1)),
    }
    excesses = {
        "box": lambda: [cp.abs(v) - 1],
        "zero": lambda: [v, -v],
        "ball": lambda: [cp.norm(v, 2, axis=1) - 1],
        "simplex": lambda: [-v, cp.sum(v, axis=1) - 1, 1 - cp.sum(v, axis=1)],
    }
    return _WEIGHT * costs.get(name, int)(), excesses.get(name, list)()


class Shape(NamedTuple):
    """With no common variables it is a sharing problem, and `outer` is the limit."""

    loss: str  # linear, squares or logistic
    outer: str | None  # the operator on x, or on the total
    local: str | None
    term: str | None
    common: int = 4
    count: int = 20
    size: int = 5
    rows: int = 3  # of a term, and of the total
    feasible: bool = True
    family = "blocks"


@dataclass
class RandomBlocks:
    shape: Shape
    dtype: type
    data: dict  # each block's
    level: np.ndarray  # of the total
    units: dict  # of x, u, the term, the total and the objective

    @staticmethod
    def draw(shape: Shape, seed: int, dtype: type) -> "RandomBlocks":
        rng, count, width = np.random.default_rng(seed), shape.count, shape.common + shape.size

        def unit(name: str | None, size: int) -> np.ndarray:
            found = 10 ** rng.uniform(-_DECADES / 2, _DECADES / 2, size)
            return np.full(size, found[0]) if name in _JOINT else found

        # This point is in every set.
        inside = np.c_[
            np.full((count, shape.common), 1 / max(shape.common, 1)),
            rng.dirichlet(np.ones(shape.size), count),
        ]
        data = {
            "X": rng.normal(size=(count, _OBSERVATIONS, width)) / width**0.5,
            "y": 2 * rng.normal(size=(count, _OBSERVATIONS)),
            "C": rng.normal(size=(count, shape.rows, width)),
            "A": rng.uniform(0, 2 / count**0.5, (count, shape.rows, width)),
        }
        data["center"] = np.einsum("kij,kj->ki", data["C"], inside)
        if not shape.feasible:  # two rows of one block contradict each other
            data["C"][seed % count, 1] = data["C"][seed % count, 0]
            data["center"][seed % count, 1] = data["center"][seed % count, 0] + 3
        units = {
            "outer": unit(shape.outer, shape.common or shape.rows),
            "local": unit(shape.local, shape.size),
            "term": unit(shape.term, shape.rows),
            "objective": unit(None, 1)[0],
        }
        return RandomBlocks(shape, dtype, data, np.einsum("kij,kj->i", data["A"], inside), units)

    @property
    def feasible(self) -> bool:
        return self.shape.feasible

    def problem(self) -> tuple:
        shape = self.shape
        data, level, units = jax.tree.map(
            lambda a: np.asarray(a, self.dtype), (self.data, self.level, self.units)
        )

        def operator(part: str):
            name = shape._asdict()[part]
            return name and _OPERATORS[name](units[part], units["objective"])

        def natural(v):
            if not shape.common:
                return v / units["local"]
            return jnp.append(v[0] / units["outer"], v[1] / units["local"])

        def loss(v, block):
            score, y = block["X"] @ natural(v), block["y"]
            losses = {"linear": y * score, "squares": (score - y) ** 2 / 2}
            return units["objective"] * losses.get(shape.loss, jax.nn.softplus(-y * score)).sum()

        def terms(block):
            g = prox.Shifted(operator("term"), units["term"] * block["center"])
            return [(lambda v: units["term"] * (block["C"] @ natural(v)), g)]

        own, u = (
            {"terms": terms if shape.term else ()},
            np.zeros((shape.count, shape.size), self.dtype),
        )
        if shape.common:
            local = operator("local") or True
            problem = jadmm.Consensus(loss, data, operator("outer"), local=local, **own)
            return problem, (np.zeros(shape.common, self.dtype), u)
        limit = prox.Shifted(operator("outer"), units["outer"] * level)
        A = units["outer"][:, None] * data["A"] / units["local"]
        given = {"A": A, "cost": loss, "data": data, "regularizer": operator("local")}
        return jadmm.Sharing(None, limit=limit, **given, **own), u

    def _model(self, x, u) -> tuple:
        """The objective, and what must not be positive, as expressions of CVXPY."""
        import cvxpy as cp

        shape, data = self.shape, self.data
        blocks = [cp.hstack([x, u[k]]) if shape.common else u[k] for k in range(shape.count)]
        scores, rows, shares = (
            cp.vstack([matrix @ v for matrix, v in zip(data[name], blocks, strict=True)])
            for name in "XCA"
        )
        losses = {
            "linear": cp.multiply(data["y"], scores),
            "squares": cp.square(scores - data["y"]) / 2,
            "logistic": cp.logistic(-cp.multiply(data["y"], scores)),
        }
        outer = cp.vstack([x if shape.common else cp.sum(shares, axis=0) - self.level])
        parts = zip(
            (shape.outer, shape.local, shape.term), (outer, u, rows - data["center"]), strict=True
        )
        costs, excesses = zip(*(_modelled(*part) for part in parts), strict=True)
        return cp.sum(losses[shape.loss]) + sum(costs), sum(excesses, [])

    def error(self, found: jadmm.Solution) -> float:
        """At most 1 if the answer is right."""
        import cvxpy as cp

        shape, units = self.shape, self.units
        x, u = cp.Variable(shape.common or 1), cp.Variable((shape.count, shape.size))
        objective, excesses = self._model(x, u)
        best = cp.Problem(cp.Minimize(objective), [e <= 0 for e in excesses]).solve("CLARABEL")
        if not np.isfinite(best):
            return np.inf
        x.value = np.asarray(found.x[0], float) / units["outer"] if shape.common else np.zeros(1)
        u.value = np.asarray(found.x[1] if shape.common else found.x, float) / units["local"]
        errors = [abs(objective.value - best) / (abs(best) + shape.count)]
        errors += [np.max(excess.value) for excess in excesses]
        return max(errors) / (_ERROR_PER_TOL * TOL[self.dtype])


_BOTH = [
    Shape("logistic", "l1", "ridge", None),
    Shape("linear", "box", "box", "box"),
    Shape("squares", "simplex", "l1", "zero"),
    Shape("squares", "zero", "box", "box", common=0),
    Shape("squares", "peak", "simplex", None, common=0),
]
_DOUBLE = [
    Shape("squares", "ball", "norm", None),
    Shape("logistic", None, "box", "l1", count=200, size=2),
    Shape("linear", "simplex", "box", "ball"),
    Shape("squares", None, None, "box", count=4, size=20),
    Shape("linear", "box", "box", "zero", common=0, count=200),
    Shape("logistic", "ball", "ridge", "norm", common=0),
    Shape("linear", "box", "box", "box", feasible=False),
    Shape("squares", "zero", "box", "box", common=0, feasible=False),
]
CELLS = [
    *((shape, np.float64) for shape in (*_BOTH, *_DOUBLE)),
    *((shape, np.float32) for shape in _BOTH),
]
