"""A small network on mnist, split by label: `python -m benchmarks network`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jadmm
from benchmarks.harness.timing import Budget, once
from benchmarks.problems import workloads
from jadmm.schedules import Sample

_BLOCKS, _ACTIVE = 100, 10


def _loss(weights, rows):
    return jnp.mean(jax.vmap(workloads.cross_entropy, (None, 0))(weights, rows))


@jax.jit
def _lbfgs(weights, rows, passes):
    optimiser, loss = optax.lbfgs(), lambda w: _loss(w, rows)

    def update(_, carry):
        weights, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
        change, state = optimiser.update(
            grad, state, weights, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(weights, change), state

    return jax.lax.fori_loop(0, passes, update, (weights, optimiser.init(weights)))[0]


@jax.jit
def _adam(weights, rows, passes, rate):
    steps = passes * _BLOCKS // _ACTIVE
    optimiser = optax.adam(lambda t: rate * (1 - t / steps))
    blocks = [a.reshape(_BLOCKS, -1, *a.shape[1:]) for a in rows]

    def update(t, carry):
        weights, state = carry
        drawn = jax.random.choice(jax.random.key(t), _BLOCKS, (_ACTIVE,), replace=False)
        batch = [a[drawn].reshape(-1, *a.shape[2:]) for a in blocks]
        change, state = optimiser.update(jax.grad(_loss)(weights, batch), state)
        return optax.apply_updates(weights, change), state

    return jax.lax.fori_loop(0, steps, update, (weights, optimiser.init(weights)))[0]


def network(budget: Budget) -> Iterator[dict]:
    """Nobody reaches a tight residual here, so all get the same work and the objective tells."""
    weights, rows = jax.device_put(workloads.network())
    problem = jadmm.Consensus.from_rows(workloads.cross_entropy, rows, num_blocks=_BLOCKS)

    def ours(passes, schedule=None):
        count, solver = passes * (1 if schedule is None else 10), jadmm.Accelerated(schedule)
        return jadmm.solve(
            problem, weights, solver, tol=0, max_iters=count, key=jax.random.key(0)
        ).x

    passes = 10 if budget.quick else 200
    rate = min((0.1, 0.03, 0.01, 0.003), key=lambda r: _loss(_adam(weights, rows, passes, r), rows))
    jax.clear_caches()
    runs = {
        "jadmm": ours,
        "jadmm, 10% active": lambda n: ours(n, Sample(_ACTIVE)),
        "optax L-BFGS": lambda n: _lbfgs(weights, rows, n),
        "optax Adam, 10% active": lambda n: _adam(weights, rows, n, rate),
    }
    slope = optax.tree.norm(jax.grad(_loss)(weights, rows))
    for name, run in runs.items():
        first, _ = once(lambda run=run: run(passes))
        seconds, fitted = once(lambda run=run: run(passes))
        right = np.argmax(workloads.logits(fitted, rows[0]), axis=1) == rows[1]
        yield {
            "workload": f"network, {passes} passes",
            "solver": name,
            "seconds": seconds,
            "first": first,
            "objective": float(_loss(fitted, rows)),
            "residual": float(optax.tree.norm(jax.grad(_loss)(fitted, rows)) / slope),
            "note": f"training accuracy {right.mean():.3f}",
        }
