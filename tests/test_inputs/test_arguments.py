"""The forms that variables and data may take, and the mistakes that must be refused."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import linen
from jax.experimental.sparse import BCOO
from problems import (
    KEY,
    K,
    N,
    close,
    constrained,
    lasso,
    lasso_answer,
    near_one,
    own_cost,
    regression,
    sharing,
    sharing_data,
    squared_error,
    tracking,
)

import jadmm
from jadmm import Block, Consensus, Constrained, Exact, Linearized, Sharing, prox, solve
from jadmm._driver import memory
from jadmm.schedules import Cyclic, Random, Sample, Table


def test_lists_frames_and_integer_starts():
    X, y = regression()
    X[:, 0] = X[:, 0] > 0
    frame, kept = pd.DataFrame(X).astype({0: bool}), X.copy()
    for rows in [(frame, pd.Series(y)), (X.tolist(), y.tolist()), (jnp.asarray(X), y), (X, y)]:
        for start in ([0] * N, np.zeros(N, int)):
            close(solve(lasso(rows=rows), start).x, lasso_answer(rows=(X, y)))
    assert np.array_equal(X, kept)


def test_integer_and_boolean_data_with_a_float32_start():
    X, y = regression()
    rows = (X > 0, np.round(y).astype(int))
    found = solve(lasso(rows=rows), np.zeros(N, np.float32))
    assert found.converged and found.x.dtype == np.float32
    close(found.x, lasso_answer(rows=rows), 1e-4)


def test_complex_variables():
    problem = Consensus(lambda x, c: jnp.abs(x - c) ** 2 / 2, np.array([3 + 4j]), prox.L1(1.0))
    for solver in (None, Linearized()):
        close(solve(problem, 0j, solver).x, 2.4 + 3.2j)
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(2, 6, 2, 2)) @ [1, 1j], rng.normal(size=(6, 2)) @ [1, 1j]
    split = Sharing(lambda total: jnp.sum(jnp.abs(total - b) ** 2), A=A)
    close(solve(split, np.zeros((2, 2), complex)).x.ravel(), np.linalg.lstsq(np.hstack(A), b)[0])
    square = Constrained([Block(a[:4]) for a in A], b[:4])
    found = solve(square, [np.zeros(2, complex)] * 2)
    close(np.concatenate(found.x), np.linalg.solve(np.hstack(A)[:4], b[:4]))


class Net(eqx.Module):
    layer: eqx.nn.Linear
    activation: callable
    power: int
    order: jax.Array


def test_equinox_model_as_x():
    model = Net(eqx.nn.Linear(N, 1, use_bias=False, key=KEY), lambda z: z, 2, jnp.arange(N))

    def loss(net, row):
        return (net.activation(net.layer(row[0][net.order]))[0] - row[1]) ** net.power / 2

    problem = Consensus.from_rows(loss, regression(), regularizer=prox.L1(0.1))
    fitted = solve(problem, model).x
    close(fitted.layer.weight[0], lasso_answer())
    assert fitted.activation is model.activation and fitted.power == 2
    assert np.array_equal(fitted.order, model.order)


def test_flax_parameters_as_x():
    model, (X, y) = linen.Dense(1, param_dtype=np.float64), regression()
    problem = Consensus.from_rows(lambda p, row: (model.apply(p, row[0])[0] - row[1]) ** 2, (X, y))
    fitted = solve(problem, model.init(KEY, X[0]), Exact()).x["params"]
    close(np.append(fitted["kernel"], fitted["bias"]), np.linalg.lstsq(np.c_[X, 0 * y + 1], y)[0])


def test_wide_sparse_data_stays_sparse():
    rng, rows, columns = np.random.default_rng(0), 200, 100_000
    indices = np.stack([np.repeat(np.arange(rows), 3), 1000 * rng.integers(0, 20, 3 * rows)], 1)
    X = BCOO((jnp.asarray(rng.normal(size=3 * rows)), jnp.asarray(indices)), shape=(rows, columns))
    narrow, y = np.zeros((rows, 20)), rng.normal(size=rows)
    np.add.at(narrow, (indices[:, 0], indices[:, 1] // 1000), X.data)
    problem = lasso(0.01, rows=(X, y))
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) < 10 * rows
    close(solve(problem, np.zeros(columns)).x[:20_000:1000], lasso_answer(0.01, (narrow, y)))


def test_sparse_and_function_maps_equal_dense_ones():
    A, centers, target = sharing_data()
    expected = solve(sharing(), np.zeros((K, 2))).x
    for form in (BCOO.fromdense(A), [BCOO.fromdense(a) for a in A]):
        close(solve(sharing((form, centers, target)), np.zeros((K, 2))).x, expected)
    by_function = Sharing(
        tracking,
        A=lambda x, block: block[0] @ x,
        cost=lambda x, block, *args: own_cost(x, block[1], *args),
        data=(A, centers),
        regularizer=prox.L1(0.3),
        args=(target, 0.0),
    )
    close(solve(by_function, np.zeros((K, 2))).x, expected)
    blocks = [Block(BCOO.fromdense(a[:3]), near_one, prox.L1(0.3)) for a in A]
    start = [np.zeros(2)] * K
    close(solve(Constrained(blocks, target[:3]), start).x, solve(constrained(), start).x)


def fit(solver=None, **options):
    return solve(lasso(), np.zeros(N), solver, **options)


def total(x):
    return jnp.sum(x)


def huge():
    return Consensus(lambda x, _: total(x), np.ones(1)), np.zeros(2_000_000)


MASKED = np.ma.masked_equal([1, 2, 3, -999], -999)
MISTAKES = [
    (lambda: Consensus(squared_error, (np.ones((3, 2)), np.ones(4))), r"data.*\(3, 2\).*\(4,\)"),
    (lambda: Consensus(3, np.ones(3)), "loss must be a function"),
    (lambda: Consensus(total, np.ones(3), prox.L1), "regularizer must"),
    (lambda: Consensus(total, np.ones(3), args=1.0), "args must be a tuple"),
    (lambda: solve(Consensus(lambda x, a: x * a, np.ones(3)), np.ones(2)), r"loss.*shape \(2,\)"),
    (lambda: solve(Consensus(lambda x, a: 1j * x, np.ones(3)), 1.0), "loss must return a real"),
    (lambda: lasso(num_blocks=101), "num_blocks is 101.*100 rows"),
    (lambda: Consensus.from_rows(total, np.ones(3), groups=[1, 2]), r"groups.*\(3,\).*\(2,\)"),
    (lambda: Exact(rho=-1.0), "rho must be.*-1"),
    (lambda: Linearized(lipschitz=[1.0, np.nan]), r"lipschitz.*nan at index \[1\]"),
    (lambda: fit(Exact(rho=np.ones(3))), r"rho.*\(4,\).*\(3,\)"),
    (lambda: fit(Exact(sequential=True)), "sequential"),
    (lambda: fit(Exact), "solver must be"),
    (lambda: jadmm.Accelerated(metric="best"), "metric.*best"),
    (lambda: Exact(schedule="cyclic"), "schedule must be"),
    (lambda: prox.Box(2, 1), "lower=2.0 and upper=1.0"),
    (lambda: prox.Box(2, 3) + prox.Box(0, 1), "lower=2.0 and upper=1.0"),
    (lambda: prox.L1(-1), "weight.*-1"),
    (lambda: prox.GroupLasso({"w": 1.0, "b": 0.0}), "weight of GroupLasso.*PerLeaf"),
    (lambda: prox.L1(np.ones(3)).value(np.ones(2)), r"weight has shape \(3,\).*\(2,\)"),
    (lambda: prox.CappedSimplex(np.ones(2), 3.0), "total is 3.0.*2.0"),
    (lambda: prox.NuclearNorm().value(np.ones(3)), "2-dimensional"),
    (lambda: Table([[1, 1, 0], [1, 1, 0]]), "masks never picks block 1"),
    (lambda: fit(Exact(schedule=Table(np.ones((2, 3))))), r"masks must have 5.*\(2, 3\)"),
    (lambda: Random(0), "p must be.*0"),
    (lambda: Cyclic(0), "period.*0"),
    (lambda: fit(Exact(schedule=Sample(5)), key=KEY), "count is 5.*4 blocks"),
    (lambda: fit(Exact(schedule=Random(0.5))), "key is None"),
    (lambda: fit(Exact(schedule=Random(0.5)), key=0), "key must"),
    (lambda: fit(tol=-1), "tol.*-1"),
    (lambda: fit(max_iters=1.5), "max_iters.*1.5"),
    (lambda: fit(history=-2), "history.*-2"),
    (lambda: solve(lasso(), None), "start holds no numbers"),
    (lambda: solve(lasso(), np.zeros(3)), r"row_loss.*start.*\(3,\)"),
    (lambda: Sharing(total, A=[np.ones((3, 2)), np.ones((4, 2))]), r"A must.*\(3, 2\), \(4, 2\)"),
    (
        lambda: Sharing(total, A=np.ones((2, 3, 2)), data=np.ones(3)),
        "A has 2 blocks, but data has 3",
    ),
    (lambda: solve(sharing(), np.ones((3, 2))), r"start has shape \(3, 2\).*4 blocks"),
    (lambda: solve(sharing(), np.ones((K, 3))), r"\(6, 2\).*start.*\(3,\)"),
    (lambda: solve(Sharing(total, A=jnp.exp), np.ones((2, 2))), "A must be a linear"),
    (lambda: solve(Sharing(lambda s: s), np.ones((2, 2))), "coupling must return a scalar"),
    (lambda: Consensus.from_rows(total, MASKED), "rows is a masked array"),
    (lambda: Consensus.from_rows(total, np.ones(4), groups=MASKED), "groups is a masked"),
    (lambda: Consensus(total, {"a": [MASKED]}), "data is a masked"),
    (lambda: Consensus(total, np.ones(3), args=(MASKED,)), "args is a masked"),
    (lambda: Sharing(total, A=[MASKED[:, None]]), "A is a masked"),
    (lambda: Constrained([Block(None)], MASKED), "q is a masked"),
    (lambda: prox.L1(MASKED), "weight is a masked"),
    (lambda: prox.AffineSet(MASKED[None], np.ones(1)), "matrix is a masked"),
    (lambda: solve(lasso(), [1.0, np.ma.masked]), "start is a masked"),
    (lambda: solve(*huge(), jadmm.Accelerated(metric="dense")), "2,000,000 variables.*GB.*low-r"),
    (lambda: Constrained([Block(np.ones((3, 2)))], np.ones(2)), r"blocks\[0\].A.*\(3, 2\).*\(2,\)"),
    (lambda: solve(constrained(), [np.ones(2)]), "start must be a list.*4 blocks, got 1"),
]


@pytest.mark.quick
@pytest.mark.parametrize("mistake, message", MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_a_history_that_cannot_fit_is_refused(monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", [tmp_path / "absent", tmp_path / "memory.max"])
    with pytest.raises(ValueError, match=r"20,000,000 rows.*1\.6 GB.*only 1\.0 GB.*history=n"):
        fit(history=True, max_iters=20_000_000)


@contextlib.contextmanager
def strict_modes():
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        # On a GPU, debug_nans itself copies every result to the host.
        jax.transfer_guard_host_to_device("disallow"),
        jax.transfer_guard_device_to_device("disallow"),
    ):
        yield


def pull(x, center):
    return jnp.sum((x - center) ** 2)


@pytest.mark.parametrize("name", [pytest.param("rows", marks=pytest.mark.quick), "sharing", "q"])
def test_debug_modes(name):
    data, x, eye = jnp.arange(6.0).reshape(3, 2), jnp.zeros(2), jnp.eye(2)
    xs, maps = jnp.zeros((3, 2)), jnp.stack([eye] * 3)
    with strict_modes():
        h = prox.Box(0.0, np.inf) + prox.L1(0.1)
        if name == "rows":
            problem, start = Consensus.from_rows(pull, data, num_blocks=2, regularizer=h), x
        elif name == "sharing":
            problem, start = Sharing(total, A=maps, cost=pull, data=data, regularizer=h), xs
        else:
            problem, start = Constrained([Block(eye, lambda v: pull(v, 1.0), h)] * 2, x), [x, x]
        solver = Linearized(schedule=Table([[1, 1, 0], [1, 0, 1]])) if name == "q" else None
        found = solve(problem, start, solver, history=True, max_iters=500)
        shown = found.x, found.state.x0, found.state.xs, found.state.y, problem.objective(found.x)
        assert "CONVERGED" in f"{found} {problem} {found.state} {found.history} {shown}"
        assert jax.config.jax_debug_nans


def test_the_users_function_is_held_to_the_users_modes():
    problem = Consensus(lambda x, a: jnp.sum(x * a), np.ones((1, 2, 2)))
    with strict_modes(), pytest.raises(ValueError, match="rank_promotion"):
        solve(problem, np.zeros(2))


def test_problems_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        lasso().args = ()
