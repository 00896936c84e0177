"""The test of whether a state may go on, which every iteration's states are put to.

If the problem is as it was, the state goes on with all that it remembers. Otherwise the new run
starts from its x and y, unless those cannot be trusted. Then it starts where the first run did, so
that a warm start is no worse than a cold one.
"""

import jax.numpy as jnp
from jax import Array, lax

from jadmm._driver.divergence import GROWTH_LIMIT
from jadmm._driver.job import Engine
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import far
from jadmm._results.state import State
from jadmm._results.status import Status

_NEARLY_THERE = 0.01  # a residual at which a stalled run has only run out of digits


def has_failed(status: Array, residual: Array) -> Array:
    """Whether the variables of a run that ended so may be anything."""
    close = (status == Status.STALLED) & (residual <= _NEARLY_THERE)
    return (status > Status.MAX_ITERS) & (status != Status.INNER_FAILED) & ~close


def worth_keeping(engine: Engine, state: State) -> Array:
    """The state's x, or else the start of its run."""
    form, x, start = engine.form, state._x, state._origin
    ours, first = lax.map(lambda x: form.objective(form.admit(x)), jnp.stack([x, start]))
    near = jnp.abs(x).max() <= GROWTH_LIMIT * jnp.maximum(jnp.abs(start).max(), 1)
    sound = jnp.isfinite(ours) & (near & (ours < far(x)) | ~(ours > first))
    return jnp.where(~state._failed & sound | ~jnp.isfinite(first), x, start)


def resumed(engine: Engine, state: State) -> State:
    method, iterate, failed = engine.iteration, state._iterate, state._failed
    # An iteration that keeps nothing of the problem cannot tell, and need not.
    drift = method.drift(iterate)
    same = ~failed if drift is None else jnp.all(drift.change <= drift.rounding)
    x = lax.stop_gradient(worth_keeping(engine, state))
    warm = ~failed & jnp.all(x == state._x)
    new = method.restarted(iterate, jnp.where(warm, state._x, x), warm)
    new = engine.start(jnp.where(warm, state._x, x)) if new is None else new
    return state._replace(
        _iterate=choose(same, method.resume(iterate), new),
        _failed=jnp.zeros_like(failed),
        iteration=jnp.where(failed & ~same, 0, state.iteration),
    )
