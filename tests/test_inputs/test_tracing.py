"""Each call traces the user's functions once, and so sees whatever they read as it is now."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import compilations
from scipy import sparse

import jadmm

SHIFT, TABLE, settings = 1.0, {"shifts": [1.0]}, types.ModuleType("settings")
settings.shift = 1.0


def helper(x):
    return x - SHIFT


def by_default(x, shift=1.0):
    return (x - shift) ** 2


def closure():
    shift = 1.0

    def change(_):
        nonlocal shift
        shift = 3.0

    return lambda x: (x - shift) ** 2, change


def _global(patch):
    patch.setitem(globals(), "SHIFT", 3.0)


CHANGES = {
    "a global": (lambda x: (x - SHIFT) ** 2, _global),
    "in a helper": (lambda x: helper(x) ** 2, _global),
    "in a nested function": (lambda x: sum((x - SHIFT) ** 2 for _ in range(1)), _global),
    "the helper": (
        lambda x: helper(x) ** 2,
        lambda p: p.setitem(globals(), "helper", lambda x: x - 3.0),
    ),
    "a container": (
        lambda x: (x - TABLE["shifts"][0]) ** 2,
        lambda p: p.setitem(TABLE, "shifts", [3.0]),
    ),
    "a module": (lambda x: (x - settings.shift) ** 2, lambda p: p.setattr(settings, "shift", 3.0)),
    "a default": (
        functools.partial(by_default),
        lambda p: p.setattr(by_default, "__defaults__", (3.0,)),
    ),
    "a closure": closure(),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_in_what_a_loss_reads_is_seen_without_compiling(name, monkeypatch):
    loss, change = CHANGES[name]
    problem = jadmm.Composite(loss)
    assert problem.objective(0.0) == 1
    change(monkeypatch)
    with compilations() as compiled_since:
        value = problem.objective(0.0)
    assert value == 9 and not compiled_since


def test_new_args_and_new_settings_of_jax_reach_the_loss():
    def loss(x, shift):
        return jnp.sum(x - shift + jnp.ones((1, 1)))

    assert [jadmm.Composite(loss, args=(s,)).objective(np.zeros(1)) for s in (1.0, 3.0)] == [0, -2]
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="broadcast"):
        jadmm.Composite(loss, args=(1.0,)).objective(np.zeros(1))


def test_a_new_sparse_matrix_reaches_the_loss():
    def loss(x, P):
        return x @ (P @ x)

    def objective(P):
        return jadmm.Composite(loss, args=(sparse.csr_array(P),)).objective(np.array([1.0, 2]))

    assert objective(np.diag([1.0, 1])) == 5
    assert objective(np.array([[0, 3.0], [4, 0]])) == 14


@pytest.mark.parametrize("family", ["composite", "sharing", "constrained"])
def test_a_call_traces_each_function_once(family):
    calls = []

    def loss(x, *_):
        calls.append("loss")
        return jnp.sum(x**2)

    def linear(x):
        calls.append("linear")
        return 2 * x

    problem, start = {
        "composite": (jadmm.Composite(loss, [(linear, jadmm.prox.L1())]), np.ones(2)),
        "sharing": (jadmm.Sharing(loss, A=linear), np.ones((3, 2))),
        "constrained": (jadmm.Constrained([jadmm.Block(linear, loss)], 1.0), [np.ones(2)]),
    }[family]
    jax.eval_shape(lambda: jadmm.solve(problem, start).x)
    assert sorted(calls) == ["linear", "loss"]
