"""What one iteration costs, beside the least that it could."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, per_iteration, warm
from benchmarks.problems.workloads import LOGISTIC, Regression, many_blocks, squares
from jadmm.schedules import Cyclic, Full, Random, Sample


def row(workload: str, solver: str, **figures) -> dict:
    return {"workload": workload, "solver": solver, **figures}


def iteration_seconds(problem, start, solver, few: int, many: int, budget: Budget) -> float:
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


def gaussian_logistic(blocks: int, rows: int) -> jadmm.Consensus:
    rng = np.random.default_rng(0)
    data = rng.normal(size=(blocks, rows, 64)), np.sign(rng.normal(size=(blocks, rows)))
    return jadmm.Consensus(_logistic_block, data)


def overheads(budget: Budget) -> Iterator[dict]:
    A, b = many_blocks(64 if budget.quick else 1024)
    name, problem = "many-blocks, one iteration", jadmm.Consensus(squares, (A, b))
    yield row(
        name,
        "jadmm",
        seconds=iteration_seconds(problem, np.zeros(16), jadmm.Exact(), 100, 1100, budget),
    )
    yield row(name, "hand-written scan", seconds=_hand_written(A, b, 200.0, budget))
    yield row(name, "PyProximal", seconds=_pyproximal(A, b, 200.0, budget))

    table = Regression.load("digits" if budget.quick else "flights")
    table.blocks = 64
    name, kept = f"{table.name}, one iteration", len(table.targets) // table.blocks * table.blocks
    arrays = (table.features[:kept], table.targets[:kept])
    blocks = jax.device_put([a.reshape(table.blocks, -1, *a.shape[1:]) for a in arrays])
    gradients = jax.jit(jax.vmap(jax.grad(table.smooth), (None, 0, 0)))
    times = warm(lambda: gradients(table.start, *blocks), 4 * budget.repeats + 1)[1:]
    yield row(
        name,
        "jadmm",
        seconds=iteration_seconds(table.problem(), table.start, jadmm.Linearized(), 20, 60, budget),
    )
    yield row(name, "vmapped gradient", seconds=float(np.median(times)))

    problem = gaussian_logistic(*((50, 20) if budget.quick else (512, 512)))
    schedules = [Full(), Random(0.1), Sample(problem.num_blocks // 10), Cyclic(10)]
    for schedule in schedules[:2] if budget.quick else schedules:
        solver = jadmm.Linearized(schedule=schedule)
        seconds = iteration_seconds(problem, np.zeros(64), solver, 20, 220, budget)
        yield row("Gaussian logistic, one iteration", f"jadmm, {schedule}", seconds=seconds)
