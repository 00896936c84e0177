"""The counters of equations and waits, on functions that can be counted by hand."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.harness.equations import Source, count_equations, equations_by_source
from benchmarks.harness.waits import count_waits
from benchmarks.suites.counts import Counts, faults
from jadmm import Status


def halved(x):
    """From 8, three trips and so four tests. Three equations: the loop, its test and its body."""
    return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)


def branched(x):
    return lax.cond(x > 0, halved, lambda x: x, x)


def scanned(x):
    return lax.scan(lambda total, a: (total + branched(a), total), 0.0, x, reverse=True)


def loop_in_the_test(x):
    return lax.while_loop(lambda x: halved(x) < x, lambda x: x / 4, x)


def by_platform(x):
    return lax.platform_dependent(x, cpu=lambda x: x / 8, default=halved)


def linear_solve(x):
    return lax.custom_linear_solve(lambda v: v / x, x, lambda _, b: b * x * halved(x))


@pytest.mark.parametrize(
    "function, x, waits",
    [
        (halved, 8.0, 4),
        (halved, 1.0, 1),
        (branched, 8.0, 1 + 4),
        (branched, -8.0, 1),
        (lambda x: lax.fori_loop(0, 5, lambda _, x: x + 1, x), 0.0, 0),
        (lambda n: lax.fori_loop(0, n, lambda _, x: x + 1, 0), 5, 6),
        (scanned, np.array([8.0, -1, 2]), 5 + 1 + 3),
        (loop_in_the_test, 4.0, 2 + 3 + 1),
        (jax.vmap(halved), np.array([3.0, 8]), 4),
        (jax.jit(jax.checkpoint(jax.custom_batching.sequential_vmap(halved))), 8.0, 4),
        (by_platform, 8.0, 4),
        (linear_solve, 8.0, 4),
    ],
)
def test_waits_are_counted_and_the_result_is_kept(function, x, waits):
    result, counted = count_waits(function, x)
    assert counted == waits
    jax.tree.map(np.testing.assert_array_equal, result, function(x))


def test_a_loop_that_cannot_be_counted_is_refused():
    whole, mesh = jax.P(), jax.sharding.Mesh(jax.devices()[:1], ("devices",))
    with pytest.raises(NotImplementedError, match="shard_map"):
        count_waits(jax.shard_map(halved, mesh=mesh, in_specs=whole, out_specs=whole), 8.0)


def test_equations_are_counted_at_every_call_site():
    inner = jax.jit(halved)
    jaxpr = jax.make_jaxpr(lambda x: inner(inner(x)))(8.0).jaxpr
    assert count_equations(jaxpr) == 2 * (1 + 3)


def test_a_library_function_is_charged_to_each_of_its_callers():
    def first(x):
        return jnp.linalg.norm(x)

    def second(x):
        return jnp.linalg.norm(x)

    jaxpr = jax.make_jaxpr(lambda x: (first(x), second(x)))(np.ones(3)).jaxpr
    tally = equations_by_source(jaxpr, Path(__file__).parent)
    names = (Source(Path(__file__).name, f.__qualname__) for f in (first, second))
    assert tally == dict.fromkeys(names, count_equations(jaxpr) / 2)


@pytest.mark.parametrize(
    "counts, status, number",
    [
        (Counts(10, 5), Status.CONVERGED, 0),
        (Counts(11, 5), Status.CONVERGED, 1),
        (Counts(10, 6), Status.MAX_ITERS, 2),
    ],
)
def test_a_count_above_its_ceiling_is_a_fault_and_so_is_a_failed_solve(counts, status, number):
    assert len(faults(counts, Counts(10, 5), status)) == number
