"""What one iteration costs, and how time and memory grow: `python -m benchmarks overheads`."""

import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.timing import Budget, isolated, once, per_iteration, warm
from benchmarks.workloads import LOGISTIC, Charging, Regression, many_blocks, squares
from jadmm.schedules import Cyclic, Random, Sample


def _row(workload: str, solver: str, **figures) -> dict:
    return {"workload": workload, "solver": solver, **figures}


def _iteration(problem, start, solver, few: int, many: int, budget: Budget) -> float:
    def run(count):
        return jadmm.solve(problem, start, solver, tol=0, max_iters=count, key=jax.random.key(0))

    return per_iteration(run, few, many, budget.repeats)


def _hand_written(A, b, rho: float, budget: Budget) -> float:
    inverses = np.linalg.inv(A.transpose(0, 2, 1) @ A + rho * np.eye(A.shape[2]))
    data = jax.device_put((inverses, np.einsum("kmn,km->kn", A, b)))

    def scan(count, inverses, pulls):
        def iterate(carry, _):
            xs, y = carry
            x0 = jnp.mean(xs + y / rho, axis=0)
            xs = jnp.einsum("kij,kj->ki", inverses, pulls + rho * x0 - y)
            return (xs, y + rho * (xs - x0)), None

        return jax.lax.scan(iterate, (0 * pulls, pulls), length=count)[0]

    run = jax.jit(scan, static_argnums=0)
    run(1100, *data)
    return per_iteration(lambda count: run(count, *data), 100, 1100, budget.repeats)


def _pyproximal(A, b, rho: float, budget: Budget) -> float:
    import pylops
    import pyproximal

    terms = [
        pyproximal.L2(pylops.MatrixMult(a), rhs, densesolver="factorize")
        for a, rhs in zip(A, b, strict=True)
    ]
    solve = pyproximal.optimization.primal.ConsensusADMM
    return per_iteration(lambda n: solve(terms, np.zeros(16), 1 / rho, n), 2, 12, budget.repeats)


def _logistic_block(x, block):
    return jnp.mean(LOGISTIC(x, block))


def _gaussian(blocks: int, rows: int) -> jadmm.Consensus:
    rng = np.random.default_rng(0)
    data = rng.normal(size=(blocks, rows, 64)), np.sign(rng.normal(size=(blocks, rows)))
    return jadmm.Consensus(_logistic_block, data)


def overheads(budget: Budget) -> Iterator[dict]:
    A, b = many_blocks(64 if budget.quick else 1024)
    name, problem = "many-blocks, one iteration", jadmm.Consensus(squares, (A, b))
    yield _row(
        name, "jadmm", seconds=_iteration(problem, np.zeros(16), jadmm.Exact(), 100, 1100, budget)
    )
    yield _row(name, "hand-written scan", seconds=_hand_written(A, b, 200.0, budget))
    yield _row(name, "PyProximal", seconds=_pyproximal(A, b, 200.0, budget))

    table = Regression.load("digits" if budget.quick else "flights")
    name, kept = f"{table.name}, one iteration", len(table.targets) // table.blocks * table.blocks
    arrays = (table.features[:kept], table.targets[:kept])
    blocks = jax.device_put([a.reshape(table.blocks, -1, *a.shape[1:]) for a in arrays])
    gradients = jax.jit(jax.vmap(jax.grad(table.smooth), (None, 0, 0)))
    times = warm(lambda: gradients(table.start, *blocks), 4 * budget.repeats + 1)[1:]
    yield _row(
        name,
        "jadmm",
        seconds=_iteration(table.problem(), table.start, jadmm.Linearized(), 20, 60, budget),
    )
    yield _row(name, "vmapped gradient", seconds=float(np.median(times)))

    problem = _gaussian(*((50, 20) if budget.quick else (512, 512)))
    for schedule in [None, Random(0.1), Sample(problem.num_blocks // 10), Cyclic(10)][
        : 2 if budget.quick else 4
    ]:
        seconds = _iteration(
            problem,
            np.zeros(64),
            jadmm.Linearized(schedule=schedule),
            20,
            60,
            budget,
        )
        yield _row(
            "Gaussian logistic, one iteration", f"jadmm, {schedule or 'Full()'}", seconds=seconds
        )


def _program_megabytes(problem, start, solver) -> float:
    program = jax.jit(jadmm.solve).lower(problem, start, solver).compile().memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(program, f"{part}_size_in_bytes") for part in parts) / 1e6


def _peak_over_data(name: str, features: np.ndarray, targets: np.ndarray) -> dict:
    """The peak of resident memory in a solve, above the process without the data."""
    import psutil

    jax.config.update("jax_enable_x64", True)
    small = Regression.load("digits")
    jadmm.solve(small.problem(), small.start)  # the compiler's own memory belongs to idle
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def sample():
        while not done.wait(0.002):
            readings.append(process.memory_info().rss)

    threading.Thread(target=sample).start()
    table = Regression.load(name, data=(features, targets))
    jadmm.solve(table.problem(), table.start)
    done.set()
    data = features.nbytes + targets.nbytes
    peak = max(readings) - readings[0] + data
    note = f"{peak / data:.2f} times the data, the NumPy original included"
    return _row(f"{name}, peak memory", "jadmm", megabytes=peak / 1e6, note=note)


def scaling(budget: Budget) -> Iterator[dict]:
    unit = 20 if budget.quick else 1000
    sizes = [(unit // 4, 256), (10 * unit // 4, 256), (unit // 4, 2560)][: 1 if budget.quick else 3]
    cases = [(f"{k} blocks of {m} rows", _gaussian(k, m), np.zeros(64), 1, 7) for k, m in sizes]
    for fleet in map(Charging, [unit] if budget.quick else [10 * unit, 100 * unit]):
        cases.append((f"{fleet.count} vehicles", fleet.problem(), jnp.asarray(fleet.start), 2, 12))
    for name, problem, start, few, many in cases:
        seconds = _iteration(problem, start, None, few, many, budget._replace(repeats=3))
        megabytes = _program_megabytes(problem, start, None)
        yield _row(f"{name}, one iteration", "jadmm", seconds=seconds, megabytes=megabytes)
    if budget.quick:
        return
    seconds, found = once(lambda: jadmm.solve(problem, start))
    yield _row(f"{name}, default tol", "jadmm", seconds=seconds, steps=int(found.iterations))
    for count in (8, 8192):
        problem = _gaussian(count, 16)
        jax.clear_caches()
        seconds, _ = once(lambda p=problem: jax.jit(jadmm.solve).lower(p, np.zeros(64)).compile())
        yield _row(f"{count} blocks, compilation", "jadmm", seconds=seconds)
    flights = Regression.load("flights")
    yield isolated(_peak_over_data, "flights", flights.features, flights.targets, seconds=300)
