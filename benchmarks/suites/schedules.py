"""Blocks that sit out, and the paper's iterations: `python -m benchmarks schedules`."""

import collections
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jadmm
from benchmarks.harness.cache import remembered
from benchmarks.harness.timing import Budget, once
from benchmarks.peers import federated_peers
from benchmarks.problems import datasets
from benchmarks.problems.workloads import Charging, Regression
from jadmm import Accelerated, Exact, Linearized
from jadmm.schedules import Cyclic, Random

_BLOCKS, _CHANCE, _ROUGH = 100, 0.1, 1e-2
_STRIDE, _PAPER_STRIDE = 10, 50  # iterations between looks at the residual
_PEER_LIMIT, _LIMIT, _PAPER_LIMIT = 500, 2000, 1500
_ORDERS = ("shuffled", "sorted")


def dealt(name: str, order: str, blocks: int = _BLOCKS) -> Regression:
    features, targets = getattr(datasets, name)()
    rows = np.random.default_rng(0).permutation(len(targets))
    if order == "sorted":
        rows = rows[np.argsort(targets[rows], kind="stable")]
    workload = Regression.load(name, data=(features[rows], targets[rows]))
    workload.name, workload.blocks = f"{name}, {order}", blocks
    return workload


def _followed(workload: Regression, points: Iterator[tuple[int, np.ndarray]]) -> dict:
    """The first looks at which the residual is below 1e-2 and the target, or else the last."""
    row: dict = {}
    for count, x in points:
        row["residual"] = workload.residual(x)
        if row["residual"] <= _ROUGH:
            row.setdefault("rough", count)
        if row["residual"] <= workload.target:
            break
    else:
        row["note"] = "not reached"
    return row | {"steps": count, "objective": workload.objective(x)}


def ours(workload: Regression, solver, share: float, limit: int, seed=0, cap=np.inf) -> dict:
    """`share` of the blocks work in an iteration. Only a run that reaches the target is timed."""
    problem, key = workload.problem(), jax.random.key(seed)
    stride = _STRIDE if isinstance(solver, Accelerated) else _PAPER_STRIDE

    def run(start, count):
        return jadmm.solve(problem, start, solver, tol=0, max_iters=count, key=key)

    times: list[float] = []

    def points():
        state = run(run(workload.start, 0).state, 0).state  # compiles both ways to begin
        while state.iteration < limit and sum(times) < cap:
            seconds, found = once(lambda state=state: run(state, stride))
            times.append(seconds)
            state = found.state
            yield int(state.iteration), found.x
            if found.status != jadmm.Status.MAX_ITERS:
                break

    row = _followed(workload, points())
    if "note" not in row:
        # Resuming adds a few percent to a long stride, which is not worth a second long run.
        whole = stride == _STRIDE or sum(times) < 2
        row["seconds"] = (
            once(lambda: run(workload.start, row["steps"]).x)[0] if whole else sum(times)
        )
    elif row["steps"] < limit:
        row["note"] = f"stopped at the cap of {cap:g} s"
    return row | {"passes": share * row["steps"]}


def _peer(workload: Regression, method: Callable, gradients: int, limit: int) -> dict:
    masks = np.random.default_rng(0).random((limit, workload.blocks)) < _CHANCE

    def last(step: float, count: int = limit) -> np.ndarray:
        return collections.deque(method(workload, masks[:count], step), maxlen=1)[0]

    def score(step: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(workload.objective(last(step)), nan=np.inf))

    data = workload.features, workload.targets, masks
    step = remembered(method.__name__, data, lambda: federated_peers.best_step(score))
    points = enumerate(method(workload, masks, step), 1)
    row = _followed(workload, ((t, x) for t, x in points if t % _STRIDE == 0))
    if "note" not in row:
        row["seconds"] = once(lambda: last(step, row["steps"]))[0]
    note = "; ".join(filter(None, [row.get("note"), f"step {step:g}"]))
    return row | {"passes": gradients * _CHANCE * row["steps"], "note": note}


def peers(workload: Regression, limit: int = _PEER_LIMIT) -> Iterator[tuple[str, dict]]:
    yield "FedAvg", _peer(workload, federated_peers.fedavg, federated_peers.LOCAL_STEPS, limit)
    yield "SAGA", _peer(workload, federated_peers.saga, 1, limit)


def _partial(name: str, order: str, quick: bool) -> Iterator[tuple[str, str, dict]]:
    workload = dealt(name, order)
    random = Accelerated(Random(np.full(_BLOCKS, _CHANCE)))  # one program with the rare blocks
    yield "Random(0.1)", "jadmm", ours(workload, random, _CHANCE, _LIMIT)
    for solver, row in peers(workload, 50 if quick else _PEER_LIMIT):
        yield "Random(0.1)", solver, row
    if quick:
        return
    yield "Cyclic(10)", "jadmm", ours(workload, Accelerated(Cyclic(10)), _CHANCE, _LIMIT)
    if name != "flights":
        chances = np.repeat([0.5, 0.02], _BLOCKS // 2)
        solver = Accelerated(Random(chances))
        rows = [ours(workload, solver, chances.mean(), _LIMIT, seed) for seed in range(5)]
        yield "p = 0.5 and 0.02", "jadmm, worst of 5 keys", max(rows, key=lambda r: r["steps"])
    if name != "digits":
        many, solver = dealt(name, order, 10 * _BLOCKS), Accelerated(Random(_CHANCE))
        yield "Random(0.1), 1,000 blocks", "jadmm", ours(many, solver, _CHANCE, _LIMIT)


def _beside_the_paper(name: str, budget: Budget) -> Iterator[tuple[str, dict]]:
    workload, limit = dealt(name, "shuffled"), 50 if budget.quick else _PAPER_LIMIT
    yield "Accelerated()", ours(workload, Accelerated(), 1, limit)
    yield 'Exact(metric="dense")', ours(workload, Exact(metric="dense"), 1, limit)
    others = {
        'Linearized(metric="dense")': Linearized(metric="dense"),
        "Exact()": Exact(),
        "Linearized()": Linearized(),
    }
    for label, solver in others.items() if name != "flights" and not budget.quick else ():
        yield label, ours(workload, solver, 1, limit, cap=budget.cap)


def _charging(count: int) -> dict:
    fleet, solver = Charging(count), Accelerated(Random(_CHANCE))
    problem, key = fleet.problem(), jax.random.key(0)
    for _ in range(2):
        seconds, found = once(lambda: jadmm.solve(problem, fleet.start, solver, tol=1e-5, key=key))
    return {
        "workload": f"charging, {count} vehicles, Random(0.1)",
        "solver": "jadmm, tol=1e-5",
        "seconds": seconds,
        "steps": int(found.iterations),
        "passes": _CHANCE * int(found.iterations),
        "objective": float(fleet.objective(found.x)),
        "residual": float(found.residual),
    }


def schedules(budget: Budget) -> Iterator[dict]:
    names = ("digits",) if budget.quick else ("digits", "diamonds", "flights")
    for name in names:
        for order in _ORDERS:
            for case, solver, row in _partial(name, order, budget.quick):
                yield {"workload": f"{name}, {order}, {case}", "solver": solver} | row
    if not budget.quick:
        yield _charging(2000)
    for name in names:
        for solver, row in _beside_the_paper(name, budget):
            yield {"workload": f"{name}, shuffled, Full()", "solver": solver} | row
