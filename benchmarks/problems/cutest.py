"""The unconstrained and bound-constrained CUTEst problems of `sif2jax`, and their judge."""

import ast
import functools
import importlib
import importlib.util
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import jadmm

# The folders of sif2jax, each with the name of a list of problems.
WITHOUT_ROWS = (
    ("_unconstrained_minimisation", "unconstrained_minimisation_problems"),
    ("_bounded_minimisation", "bounded_minimisation_problems"),
    ("_quadratic_problems", "bounded_quadratic_problems"),
)
MOST_VARIABLES = 20_000
MANY_VARIABLES = 1000
EVALUATIONS = 10_000  # for each solver: jadmm's default limit
MEMORIES = (10, 30, 60)
LEAST_SECONDS = 10  # of CPU for each memory; or as long as jadmm took, compilation included
_TARGET = 1e-6
_POLISH_EVALUATIONS = 300


def register(name: str, folder: Path) -> None:
    """Register a package without running its `__init__`, which imports every problem."""
    sys.modules.setdefault(name, types.ModuleType(name)).__path__ = [str(folder)]


@functools.cache
def catalogue(collections: tuple = WITHOUT_ROWS) -> dict[str, str]:
    """The module of each problem, by name."""
    root, modules = Path(importlib.util.find_spec("sif2jax").origin).parent, {}
    register("sif2jax", root)
    register("sif2jax.cutest", root / "cutest")
    for folder, listing in collections:
        package = f"sif2jax.cutest.{folder}"
        register(package, root / "cutest" / folder)
        body = ast.parse((root / "cutest" / folder / "__init__.py").read_text("utf-8")).body
        imports = (node for node in body if isinstance(node, ast.ImportFrom))
        homes = {alias.name: node.module for node in imports for alias in node.names}
        (listed,) = (n for n in body if isinstance(n, ast.Assign) and n.targets[0].id == listing)
        names = (call.func.id for call in listed.value.elts)
        modules |= {name: f"{package}.{homes[name]}" for name in names}
    return dict(sorted(modules.items()))


class _Flat(Exception):
    pass


class Case:
    def __init__(self, name: str, module: str) -> None:
        source = getattr(importlib.import_module(module), name)()
        start, unravel = ravel_pytree(source.y0)
        self.name, self.objective = name, lambda x: source.objective(unravel(x), source.args)
        self.bounded = getattr(source, "bounds", None) is not None
        limits = source.bounds if self.bounded else (start - np.inf, start + np.inf)
        self.lower, self.upper = (np.asarray(ravel_pytree(limit)[0], float) for limit in limits)
        self.start = np.clip(np.asarray(start, float), self.lower, self.upper)
        self._evaluate = jax.jit(jax.value_and_grad(self.objective))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._evaluate(x)
        return float(value), np.asarray(gradient)

    def projected_gradient(self, x: np.ndarray, gradient: np.ndarray) -> float:
        return np.abs(np.clip(gradient, x - self.upper, x - self.lower)).max()

    def lbfgsb(
        self, x: np.ndarray, memory: int, limit: int, units=1.0, seconds=np.inf
    ) -> np.ndarray:
        """With its own tolerances off, so that it goes as far as it can."""

        def scaled(z):
            value, gradient = self.evaluate(z * units)
            return value, gradient * units

        deadline = time.process_time() + seconds

        def watch(_):
            if time.process_time() > deadline:
                raise StopIteration

        options = {"maxcor": memory, "maxfun": limit, "maxiter": limit, "ftol": 0, "gtol": 0}
        bounds = Bounds(self.lower / units, self.upper / units) if self.bounded else None
        found = minimize(
            scaled,
            x / units,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=options,
            callback=watch,
        )
        return np.clip(found.x * units, self.lower, self.upper)

    def is_improvable(self, x: np.ndarray) -> bool:
        """Whether a restart, in units taken from the Hessian, lowers the objective noticeably."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, x.size))
        if not hasattr(self, "_products"):
            product = lambda x, v: jax.jvp(jax.grad(self.objective), (x,), (v,))[1]  # noqa: E731
            self._products = jax.jit(jax.vmap(product, (None, 0)))
        units = np.ones(x.size)
        for _ in range(6):  # Ruiz's equilibration
            rows = np.sqrt(np.mean((units * np.asarray(self._products(x, signs * units))) ** 2, 0))
            units /= np.sqrt(np.where(np.isfinite(rows) & (rows > 0), rows, 1))
        value, first = self.evaluate(x)[0], self.evaluate(self.start)[0]
        polished = self.evaluate(self.lbfgsb(x, 30, _POLISH_EVALUATIONS, units))[0]
        # Where the least value is 0, no gain is small beside the value itself.
        return value - polished > _TARGET * max(abs(value), _TARGET * min(1, abs(first)))

    def is_flat(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        if not hasattr(self, "_first"):
            self._first = self.projected_gradient(self.start, self.evaluate(self.start)[1])
        return self.projected_gradient(x, gradient) <= _TARGET * max(1, self._first)

    def peer_evaluations(self) -> float:
        """The fewest after which L-BFGS-B has a flat point, at any of its memories."""

        def counted(x):
            nonlocal count
            count, (value, gradient) = count + 1, self.evaluate(x)
            if self.is_flat(x, gradient):
                raise _Flat
            return value, gradient

        best, bounds = np.inf, Bounds(self.lower, self.upper) if self.bounded else None
        for memory in MEMORIES:
            count, limit = 0, min(best, EVALUATIONS)
            options = {"maxcor": memory, "maxfun": limit, "maxiter": limit, "ftol": 0, "gtol": 0}
            try:
                minimize(
                    counted, self.start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
                )
            except _Flat:
                best = min(best, count)
        return best

    def evaluations(self) -> float:
        """The same for jadmm, to within a twentieth. A product with the Hessian counts as one."""
        problem, state, steps = self.problem(self.objective), self.start, 0
        while not (steps and self.is_flat(x := np.asarray(state.xs[0]), self.evaluate(x)[1])):
            if steps >= EVALUATIONS:
                return np.inf
            state = jadmm.solve(problem, state, tol=0, max_iters=1 + steps // 20).state
            steps += 1 + steps // 20

        def counted(x):
            jax.debug.callback(lambda: calls.append(None))
            return self.objective(x)

        calls: list = []
        jadmm.solve(self.problem(counted), self.start, tol=0, max_iters=steps)
        jax.effects_barrier()
        return len(calls)

    def problem(self, objective) -> jadmm.Composite:
        box = jadmm.prox.Box(self.lower, self.upper) if self.bounded else None
        return jadmm.Composite(objective, regularizer=box)

    def is_solved(self, x: np.ndarray) -> bool:
        return bool(self.is_flat(x, self.evaluate(x)[1]) and not self.is_improvable(x))
