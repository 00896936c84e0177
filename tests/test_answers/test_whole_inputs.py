"""Inputs arrive whole, or are refused by name."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jadmm
from jadmm import Composite, Consensus, Sharing, prox

pytestmark = pytest.mark.usefixtures("without_x64")
TIMES, TARGETS = np.array([1, 3, 5, 8]) * 10**9, [2.0, 6, 10, 16]


def slope(w, row):
    return (w * row[0] / 1e9 - row[1]) ** 2


@pytest.mark.parametrize(
    "times", [TIMES, TIMES.tolist(), TIMES.astype(np.uint64), pd.Series(TIMES), pd.array(TIMES)]
)
def test_large_integers_in_rows_do_not_wrap(times):
    found = jadmm.solve(Consensus.from_rows(slope, (times, TARGETS)), 0.0)
    assert found.converged and found.x == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("scale", [10**10, np.int64(10**10), np.array(10**10)])
def test_large_integers_in_args_do_not_wrap(scale):
    def loss(w, times, scale):
        return jnp.sum((10 * w * times / scale - np.array(TARGETS)) ** 2)

    assert jadmm.solve(Composite(loss, args=(TIMES, scale)), 0.0).x == pytest.approx(2, rel=1e-5)


def test_large_integers_in_bounds_and_sparse_matrices_do_not_wrap():
    box = prox.Box(0, np.array([5 * 10**9, 7]))
    found = jadmm.solve(Composite(lambda x: -x.sum(), regularizer=box), jnp.zeros(2))
    np.testing.assert_allclose(found.x, [5e9, 7], rtol=1e-6)
    rows = sparse.csr_array(np.diag([5 * 10**9, 7])), box
    found = jadmm.solve(Composite(lambda x: -x.sum(), [rows]), jnp.zeros(2))
    np.testing.assert_allclose(found.x, [1, 1], rtol=1e-5)


def test_small_integers_stay_indices():
    problem = Consensus.from_rows(lambda w, r: (w[r[0]] - r[1]) ** 2, (np.arange(4), TARGETS))
    np.testing.assert_allclose(jadmm.solve(problem, jnp.zeros(4)).x, TARGETS, rtol=1e-5)


@pytest.mark.parametrize("unit", ["datetime64[ns]", "datetime64[s]", "timedelta64[ns]"])
def test_dates_are_refused_until_they_have_a_unit(unit):
    with pytest.raises(TypeError, match="rows.*dates"):
        Consensus.from_rows(slope, (pd.Series(TIMES.astype(unit)), TARGETS))


def line(p):
    x = jnp.arange(5.0)
    return jnp.sum((p["w"] * x + p["b"] - 2 * x - 10) ** 2)


@pytest.mark.parametrize("b", [0, np.int64(1), np.zeros(1, int), [0]])
def test_an_integer_that_would_be_frozen_is_refused(b):
    with pytest.raises(TypeError, match=r"start\['b'\] holds integers"):
        jadmm.solve(Composite(line), {"w": 0.0, "b": b})


def test_a_traced_integer_is_refused_too_and_init_only_warns():
    with pytest.raises(TypeError, match=r"start\['b'\]"):
        jax.jit(lambda start: jadmm.solve(Composite(line), start).x)({"w": 0.0, "b": 0})
    with pytest.warns(RuntimeWarning, match=r"start\['b'\]"):
        jadmm.init(Composite(line), {"w": 0.0, "b": 0})


def test_sizes_indices_and_a_module_s_settings_pass_through():
    class Model(eqx.Module):
        w: jax.Array
        times: int

    def loss(p):
        return jnp.sum((p["m"].w[: p["size"]][p["order"]] * p["m"].times - jnp.array([2, 4])) ** 2)

    start = {"m": Model(jnp.zeros(2), 2), "size": 2, "order": np.array([1, 0]), "unused": 7}
    np.testing.assert_allclose(jadmm.solve(Composite(loss), start).x["m"].w, [2, 1], rtol=1e-5)


def by_groups(groups):
    def loss(v, target):
        return v[0] ** 2 + (v[1] - target) ** 2

    return Consensus.from_rows(loss, np.array([1.0, 2, 3]), groups=groups, local=True)


WORDS = ["low", "mid", "high"]
LEVELS = pd.Categorical(WORDS, categories=["none", *WORDS])


@pytest.mark.parametrize("groups", [LEVELS, pd.Series(LEVELS), pd.Series(WORDS), WORDS])
def test_groups_come_in_the_order_of_pandas(groups):
    means = pd.Series([1.0, 2, 3]).groupby(pd.Series(groups), observed=True).mean()
    problem = by_groups(groups)
    assert list(problem.labels) == list(means.index)
    np.testing.assert_allclose(jadmm.solve(problem, (0.0, jnp.zeros(3))).x[1], means, rtol=1e-5)


@pytest.mark.parametrize(
    "groups",
    [
        np.array([1, np.nan, 2]),
        ["a", np.nan, "b"],
        ["a", None, "b"],
        pd.Categorical(["a", None, "b"]),
        np.array(["2020", "NaT", "2021"], "datetime64[Y]"),
    ],
)
def test_a_missing_label_is_refused(groups):
    with pytest.raises(TypeError, match="groups.*missing"):
        by_groups(groups)


def up_to_two(lower):
    return prox.Box(lower, 2.0)


CROSSED = {
    "regularizer": lambda d: (Sharing(jnp.square, data=d, regularizer=up_to_two), jnp.zeros(3)),
    "terms": lambda d: (
        Consensus(lambda x, _: x**2, d, terms=lambda d: [(None, up_to_two(d))]),
        0.0,
    ),
}


@pytest.mark.parametrize("place", CROSSED)
def test_one_block_s_crossed_bounds_are_infeasible(place):
    status = jax.jit(lambda lower: jadmm.solve(*CROSSED[place](jnp.array([0, lower, 0]))).status)
    assert status(3.0) == jadmm.Status.INFEASIBLE
    assert status(2.0) == jadmm.Status.CONVERGED
    assert status(np.nan) != jadmm.Status.INFEASIBLE


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def test_a_sparse_matrix_in_float64_beside_a_start_in_float32():
    A, b = sparse.csr_array(np.tril(np.ones((6, 3)))), np.arange(6.0)
    by_rows = Consensus.from_rows(lambda x, row: misfit(x, *row), (A, b))
    jax.config.update("jax_enable_x64", True)  # the fixture restores it
    for problem in (Composite(misfit, args=(A, b)), by_rows):
        found = jadmm.solve(problem, np.zeros(3, np.float32))
        assert found.x.dtype == np.float32
        np.testing.assert_allclose(found.x, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-4)
