"""Batches, and first calls: `python -m benchmarks batches loops first-calls`."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from benchmarks.harness.timing import Budget, isolated, loosest, once, warm
from benchmarks.peers import batch_peers
from benchmarks.problems import batches as problems
from benchmarks.problems import small

_INPUT_ERROR = 1e-4  # of any entry of any answer; a controller's bounds are 0.5
_GRADIENT = 1e-6  # of its value at the start


def _timed(name: str, solver: str, program: Callable, *inputs, repeats: int) -> dict:
    first, _ = once(lambda: program(*inputs))
    times = warm(lambda: program(*inputs), repeats)
    found = {"seconds": float(np.median(times)), "spread": float(np.ptp(times)), "first": first}
    return {"workload": name, "solver": solver} | found


def _at_equal_accuracy(batch, peer, meets, budget: Budget, gradient: bool) -> Iterator[dict]:
    solvers = {"jadmm": lambda member, tol: batch.solve(member, tol=tol).x, peer.__name__: peer}
    for name, solve in solvers.items():
        side_by_side = jax.vmap(solve, (0, None))
        program = jax.jit(side_by_side)
        first, _ = once(partial(program, batch.members, 1e-3))
        tol = loosest(partial(program, batch.members), meets, budget.cap)
        row = _timed(batch.name, name, program, batch.members, tol, repeats=budget.repeats)
        yield row | {"first": first, "note": f"tolerance {tol:.0e}"}
        if gradient:
            slopes = jax.grad(lambda members, f=side_by_side, t=tol: jnp.sum(f(members, t) ** 2))
            label = f"{batch.name}, gradient"
            yield _timed(label, name, jax.jit(slopes), batch.members, repeats=budget.repeats)


def batches(budget: Budget) -> Iterator[dict]:
    unit = 1 if budget.quick else 64
    curves = problems.curves(64 * unit)
    slopes = jax.vmap(jax.grad(lambda p, samples: jnp.sum(problems.misfit(p, samples) ** 2)))

    def steepness(ps) -> np.ndarray:
        return np.linalg.norm(slopes(ps, curves.members), axis=1)

    most = _GRADIENT * steepness(np.tile(problems.CURVE_START, (len(curves.members), 1)))

    def is_level(ps) -> bool:
        return all(steepness(ps) <= most)

    fits = problems.curves_by_residuals(64 * unit)
    for batch in [fits] if budget.quick else [fits, curves]:
        yield from _at_equal_accuracy(batch, batch_peers.optimistix, is_level, budget, False)
    if budget.quick:
        return
    mpc, own = problems.mpc(16 * unit), problems.programmes(16 * unit)
    stated = map(batch_peers.programme, mpc.members), zip(*own.members, strict=True)
    for batch, programmes in zip((mpc, own), stated, strict=True):
        best = np.stack([batch_peers.reference(*programme) for programme in programmes])

        def is_near(xs, best=best) -> bool:
            return np.abs(xs - best).max() <= _INPUT_ERROR

        yield from _at_equal_accuracy(batch, batch_peers.qpax, is_near, budget, batch is mpc)


def loops(budget: Budget) -> Iterator[dict]:
    """`vmap` against a loop over the members."""
    unit = 1 if budget.quick else 64
    mpc, curves = problems.mpc(16 * unit), problems.curves(64 * unit)
    others = problems.path(unit), problems.lassos(8 * unit), problems.valleys(32 * unit)
    for batch in others[-1:] if budget.quick else (mpc, curves, *others):

        def one(member, batch=batch):
            return batch.solve(member).x

        for way, mapped in {"vmap": jax.vmap(one), "lax.map": partial(jax.lax.map, one)}.items():
            label = f"{batch.name}, default tol"
            yield _timed(label, way, jax.jit(mapped), batch.members, repeats=budget.repeats)


def _first_call(name: str, solver: str) -> dict:
    jax.config.update("jax_enable_x64", True)
    given = small.PROBLEMS[name]()
    jnp.zeros(1).block_until_ready()  # starting JAX itself is nobody's time
    run = batch_peers.jaxopt_lasso() if solver == "jaxopt" else lambda: jadmm.solve(*given).x
    return _timed(name, solver, run, repeats=25)


def first_calls(budget: Budget) -> Iterator[dict]:
    """Each in a new process."""
    entries = [("lasso", "jadmm"), ("lasso", "jaxopt")]
    entries += [(name, "jadmm") for name in small.PROBLEMS if name != "lasso" and not budget.quick]
    yield from (isolated(_first_call, *entry, seconds=120) for entry in entries)
