"""Time to the target on real data: `python -m benchmarks regression logistic`."""

from collections.abc import Iterator

import jax
import numpy as np

import jadmm
from benchmarks import contenders
from benchmarks.timing import Budget, OverTheCap, contest, isolated, once, warm
from benchmarks.workloads import Regression, SparsePCA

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
                yield isolated(_compiled_peer, name, peer, budget, seconds=10 * budget.cap)
            except OverTheCap:
                note = f"no setting found in {10 * budget.cap:g} s"
                yield {"workload": name, "solver": peer, "note": note}


def sparse_pca(budget: Budget) -> Iterator[dict]:
    entries = {
        "jadmm": contenders.ours,
        "jaxopt": contenders.jaxopt_fista,
        "jaxopt, no momentum": contenders.jaxopt_plain,
    }
    workload = SparsePCA()
    yield from (contest(workload, *entry, budget) for entry in entries.items())


def path(budget: Budget) -> Iterator[dict]:
    """Many L1 weights in one vmap. Every member has to meet the target."""
    digits = Regression.load("digits")
    weights = np.geomspace(1e-4, 1e-2, 8 if budget.quick else 256)
    rows, start = jax.device_put(((digits.features, digits.targets), digits.start))
    members = [Regression("", digits.features, digits.targets, digits.loss, w, 8) for w in weights]

    def ours(weight, tol, rows):
        h = jadmm.prox.L1(weight)
        problem = jadmm.Consensus.from_rows(digits.loss, rows, num_blocks=8, regularizer=h)
        return jadmm.solve(problem, start, tol=tol).x

    def theirs(weight, tol, rows):
        solver = contenders.proximal_gradient(digits, maxiter=10**5, tol=tol, implicit_diff=False)
        return solver.run(start, weight, *rows).params

    for name, fit in (("jadmm", ours), ("jaxopt", theirs)):
        # The tolerance is found on a few members, since the whole batch is slow to search.
        batch, tol = jax.jit(jax.vmap(fit, (0, None, None))), 1e-5
        some = slice(None, None, len(weights) // 4)
        while (
            _worst(members[some], batch(weights[some], tol, rows)) > digits.target and tol > 1e-10
        ):
            tol /= 10**0.5
        first, xs = once(lambda b=batch, t=tol: b(weights, t, rows))
        times = warm(lambda b=batch, t=tol: b(weights, t, rows), budget.repeats)
        yield {
            "workload": f"{len(weights)} weights on digits",
            "solver": name,
            "seconds": float(np.median(times)),
            "spread": float(np.ptp(times)),
            "first": first,
            "objective": float(np.mean([m.objective(x) for m, x in zip(members, xs, strict=True)])),
            "residual": _worst(members, xs),
        }


def _worst(members: list[Regression], xs) -> float:
    return max(member.residual(x) for member, x in zip(members, np.asarray(xs), strict=True))
