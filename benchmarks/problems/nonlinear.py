"""The constrained CUTEst problems of `sif2jax`, Ipopt's answers to them, and their judge."""

import importlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import jadmm
from benchmarks.harness.cache import remembered
from benchmarks.problems.cutest import catalogue

_WITH_ROWS = (
    ("_constrained_minimisation", "constrained_minimisation_problems"),
    ("_quadratic_problems", "constrained_quadratic_problems"),
)
MOST_VARIABLES = 200
_FEASIBLE, _GAIN = 1e-5, 1e-4  # of a row's size; and of the objective, by a restart


class Reference(NamedTuple):
    solved: bool
    iterations: int
    objective: float


def names() -> list[str]:
    """Those from A to G, and Hock and Schittkowski's with an even number."""

    def is_even(name: str) -> bool:
        return name[:2] == "HS" and name[2:].isdigit() and int(name[2:]) % 2 == 0

    # The family A0 has 45,006 variables, and can be imported only with all other problems.
    return [name for name in catalogue(_WITH_ROWS) if "A1" < name < "H" or is_even(name)]


def source_of(name: str, collections: tuple = _WITH_ROWS):
    return getattr(importlib.import_module(catalogue(collections)[name]), name)()


def cases(chosen: list[str]) -> Iterator["Case"]:
    for name in chosen:
        size = remembered(f"size-{name}", (), lambda name=name: source_of(name).num_variables())
        if size <= MOST_VARIABLES:
            yield Case(name)


class Case:
    """Minimise `objective` within bounds, where the first `rows` are 0 and the second ≥ 0."""

    def __init__(self, name: str) -> None:
        self.name, self.source = name, source_of(name)
        start, self.unravel = ravel_pytree(self.source.y0)
        self.start = np.asarray(start, float)
        limits = self.source.bounds or (start - np.inf, start + np.inf)
        self.lower, self.upper = (np.asarray(ravel_pytree(limit)[0], float) for limit in limits)
        self.counts = [part.size for part in jax.eval_shape(self.rows, self.start)]
        self._values = jax.jit(self.stacked)
        self._slopes = jax.jit(jax.jacfwd(self.stacked))

    def objective(self, x):
        return self.source.objective(self.unravel(x), self.source.args)

    def rows(self, x):
        return [ravel_pytree(part)[0] for part in self.source.constraint(self.unravel(x))]

    def stacked(self, x):
        return jnp.hstack([self.objective(x), *self.rows(x)])

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._values(x))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._slopes(x))

    def problem(self) -> jadmm.Composite:
        sets = jadmm.prox.Box(0.0, 0.0), jadmm.prox.NonNegative()
        terms = [(lambda x, j=j: self.rows(x)[j], sets[j]) for j in (0, 1) if self.counts[j]]
        bounded = np.isfinite([self.lower, self.upper]).any()
        box = jadmm.prox.Box(self.lower, self.upper) if bounded else None
        return jadmm.Composite(self.objective, terms, box)

    def violation(self, x: np.ndarray) -> float:
        """That of the worst row, beside its size."""
        rows, sizes = self.values(x)[1:], np.nan_to_num(abs(self.slopes(x)[1:])) @ abs(x)
        rows[self.counts[0] :] = np.minimum(rows[self.counts[0] :], 0)
        return np.max(abs(rows) / np.maximum(sizes, 1), initial=0)

    def is_solved(self, x: np.ndarray) -> bool:
        """Whether x is feasible, and a restart of SLSQP finds no feasible point clearly lower."""
        if not self.violation(x) <= _FEASIBLE:
            return False
        parts = {"eq": slice(1, 1 + self.counts[0]), "ineq": slice(1 + self.counts[0], None)}
        constraints = [
            {
                "type": kind,
                "fun": lambda x, part=part: self.values(x)[part],
                "jac": lambda x, part=part: self.slopes(x)[part],
            }
            for (kind, part), count in zip(parts.items(), self.counts, strict=True)
            if count
        ]
        again = minimize(
            lambda x: self.values(x)[0],
            x,
            jac=lambda x: self.slopes(x)[0],
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=constraints,
            options={"ftol": 1e-12},
        )
        value = self.values(x)[0]
        is_lower = again.fun < value - _GAIN * max(1, abs(value))
        return not (is_lower and self.violation(again.x) <= max(self.violation(x), _FEASIBLE**2))

    def reference(self) -> Reference:
        return Reference(*remembered(f"ipopt-{self.name}", [self.start], self._by_ipopt))

    def _by_ipopt(self) -> Reference:
        import ipyopt

        count, size = sum(self.counts), self.start.size
        hessian = jax.jit(jax.hessian(lambda x, weights: weights @ self.stacked(x)))
        lower = np.tril_indices(size)

        def into(find):
            def fill(*args):
                args[-1][:] = find(*args[:-1])
                return args[-1]

            return fill

        solver = ipyopt.Problem(
            *(size, self.lower, self.upper),
            *(count, np.zeros(count), np.repeat([0, np.inf], self.counts)),
            *(tuple(np.indices((count, size)).reshape(2, -1)), lower),
            lambda x: self.values(x)[0],
            into(lambda x: self.slopes(x)[0]),
            into(lambda x: self.values(x)[1:]),
            into(lambda x: self.slopes(x)[1:].ravel()),
            into(lambda x, y, factor: np.asarray(hessian(x, np.r_[factor, y]))[lower]),
            ipopt_options={"print_level": 0, "sb": "yes"},
        )
        x, objective, status = solver.solve(self.start.copy())
        solved = status == 0 and self.is_solved(np.clip(x, self.lower, self.upper))
        return Reference(solved, solver.stats["n_iter"], objective)
