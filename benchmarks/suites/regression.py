"""Time to the target on real data: `python -m benchmarks regression logistic`."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, Entry, OverTheCap, contest, isolated, once
from benchmarks.peers import contenders
from benchmarks.problems.workloads import Regression, SparsePCA

_GENERAL = {
    "jadmm": contenders.ours,
    "jadmm, default tol": contenders.ours_untouched,
    "jaxopt": contenders.jaxopt_fista,
    "L-BFGS-B": contenders.lbfgsb,
}


def _names(budget: Budget) -> list[str]:
    return ["digits"] if budget.quick else ["digits", "mnist", "diamonds", "flights"]


def regression(budget: Budget) -> Iterator[dict]:
    for name in _names(budget):
        workload = Regression.load(name)
        yield from (contest(workload, *entry, budget) for entry in _GENERAL.items())


def float32(budget: Budget) -> Iterator[dict]:
    for name in _names(budget):
        workload = Regression.load(name, np.float32)
        yield from (contest(workload, who, _GENERAL[who], budget) for who in ("jadmm", "jaxopt"))


def _compiled_peer(name: str, peer: str, budget: Budget) -> dict:
    jax.config.update("jax_enable_x64", True)
    return contest(Regression.load(name), peer, getattr(contenders, peer), budget)


def logistic(budget: Budget) -> Iterator[dict]:
    for name in (f"{name}-logistic" for name in _names(budget) if name != "diamonds"):
        yield contest(Regression.load(name), "jadmm", contenders.ours, budget)
        for peer in ("liblinear", "skglm"):  # neither can be interrupted from inside
            try:
                yield isolated(_compiled_peer, name, peer, budget, seconds=(30 + 5 * budget.cap))
            except OverTheCap:
                note = f"no setting found in {(30 + 5 * budget.cap):g} s"
                yield {"workload": name, "solver": peer, "note": note}


def sparse_pca(budget: Budget) -> Iterator[dict]:
    entries = {
        "jadmm": contenders.ours,
        "jaxopt": contenders.jaxopt_fista,
        "jaxopt, no momentum": contenders.jaxopt_plain,
    }
    workload = SparsePCA()
    yield from (contest(workload, *entry, budget) for entry in entries.items())


class _Path:
    """Many L1 weights on digits. Every member has to meet the target."""

    def __init__(self, count: int) -> None:
        self.digits = digits = Regression.load("digits")
        self.name, self.target = f"{count} weights on digits", digits.target
        self.weights = np.geomspace(1e-4, 1e-2, count)
        self.rows, self.start = jax.device_put(((digits.features, digits.targets), digits.start))
        self._members = [dataclasses.replace(digits, weight=weight) for weight in self.weights]

    def objective(self, xs) -> float:
        return np.mean([m.objective(x) for m, x in zip(self._members, np.asarray(xs), strict=True)])

    def residual(self, xs) -> float:
        return max(m.residual(x) for m, x in zip(self._members, np.asarray(xs), strict=True))


def _our_path(path: _Path, cap: float) -> Entry:
    def fit(weight, rows):
        h = jadmm.prox.L1(weight)
        problem = jadmm.Consensus.from_rows(path.digits.loss, rows, regularizer=h)
        return jadmm.solve(problem, path.start).x

    batch = jax.jit(jax.vmap(fit, (0, None)))
    return Entry(lambda: batch(path.weights, path.rows))


def _jaxopt_path(path: _Path, cap: float) -> Entry:
    def advance(carry, weight, count, rows):
        def update(_, carry):
            return tuple(solver.update(*carry, weight, *rows))

        return jax.lax.fori_loop(0, count, update, carry)

    solver = contenders.proximal_gradient(path.digits)
    batch = jax.jit(jax.vmap(advance, (0, 0, None, None)))
    first = jax.vmap(lambda w: (path.start, solver.init_state(path.start, w, *path.rows)))(
        path.weights
    )
    carry, steps, spent = batch(first, path.weights, 1, path.rows), 1, 0.0
    while path.residual(carry[0]) > path.target:
        if spent > cap:
            raise OverTheCap
        seconds, carry = once(lambda carry=carry: batch(carry, path.weights, 100, path.rows))
        steps, spent = steps + 100, spent + seconds
    return Entry(lambda: batch(first, path.weights, steps, path.rows)[0], steps)


def path(budget: Budget) -> Iterator[dict]:
    workload = _Path(2 if budget.quick else 256)
    budget = budget._replace(cap=4 * budget.cap)
    yield contest(workload, "jadmm, default tol", _our_path, budget)
    yield contest(workload, "jaxopt", _jaxopt_path, budget)
