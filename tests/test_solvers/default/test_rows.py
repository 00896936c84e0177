"""What the default does with a sum over rows: linear models, and sparse rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from problems import close
from scipy import sparse

import jadmm
from jadmm import Consensus, prox
from jadmm._driver.job import prepare
from jadmm._inputs.tracing.linear_model import as_linear_model

rng = np.random.default_rng(0)
X = rng.normal(size=(9001, 24))
Y = X @ rng.normal(size=24) + rng.normal(size=len(X))
ZERO = np.zeros(24)


def squares(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def cauchy(w, row):
    return jnp.log1p((row[0] @ w - row[1]) ** 2) / 2


@pytest.mark.parametrize(
    "loss, linear",
    [
        (lambda x, a: jnp.cos(a @ x), True),
        (lambda x, a: jnp.exp(z := a[1:] @ x[1:] + x[0]) - a[0] * z, True),
        (lambda x, a: jnp.cos(jnp.sum(a * x)) * a[0], True),
        (jax.jit(lambda x, a: jax.checkpoint(jnp.cos)(jax.jit(jnp.dot)(a, x))), True),
        (jax.jit(lambda x, a: jnp.cos((dot := jax.jit(jnp.dot))(a, x)) + dot(a**2, x) ** 2), False),
        (lambda x, a: jnp.cos(a @ x) + x @ x, False),
        (lambda x, a: jnp.cos(a @ x) * x[0], False),
        (lambda x, a: jnp.cos(a @ x**2), False),
        (lambda x, a: jnp.cos(a * x).sum(), False),
    ],
)
def test_a_linear_model_is_recognised_and_gives_its_hessian(loss, linear):
    x, a = jnp.array([0.1, -0.4, 0.3]), jnp.array([1.0, 2.0, -0.5])
    model = as_linear_model(loss, x, a)
    assert (model is not None) == linear
    if linear:
        direction = model.direction(x, a)
        close(model.curvature(x, a) * np.outer(direction, direction), jax.hessian(loss)(x, a))


@pytest.mark.parametrize("devices", [None, 4])
def test_the_hessian_by_rows_over_chunks_groups_and_devices(devices):
    A, b, x = X, 5 * Y, ZERO
    problem = Consensus.from_rows(cauchy, (A, b), groups=np.digitize(np.arange(9001), [100, 4000]))
    mesh = devices and jax.make_mesh((devices,), ("blocks",))
    job = prepare(problem, x, None, None, mesh, "highest", ()).job

    @jax.jit
    def hessians(job):
        with job.opened(problem._space(x)) as engine:
            some = engine.form.hessian(jnp.asarray(x), jnp.array([True, False, False]))
            return *(engine.form.row_hessian(jnp.asarray(x), p) for p in (False, True)), some

    bend = (1 - b**2) / (1 + b**2) ** 2 / len(b)
    weights = bend, np.abs(bend), bend * (np.arange(len(b)) < 100)
    close(np.stack(hessians(job)), np.stack([A.T * w @ A for w in weights]), 1e-12)


def categories():
    """In raw units: an intercept, a year, and a category in which most levels are rare."""
    rng = np.random.default_rng(3)
    level = np.minimum(rng.zipf(1.3, 900), 140)
    A = np.c_[np.ones(900), rng.integers(1990, 2010, 900), level[:, None] == np.unique(level)]
    return A, np.sin(level) + (A[:, 1] - 2000) / 10 + 0.3 * rng.normal(size=900)


def test_rare_levels_and_collinear_columns_take_few_steps_with_or_without_jit():
    A, b = categories()
    weights, x = 1e-3 * A.std(axis=0), cp.Variable(A.shape[1])
    cost = cp.sum_squares(A @ x - b) / (2 * len(b)) + weights @ cp.abs(x)
    least = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")

    def fit(loss):
        problem = Consensus.from_rows(loss, (A, b), regularizer=prox.L1(weights))
        return jadmm.solve(problem, np.zeros(A.shape[1]))

    found, plain, jitted = fit(squares), fit(cauchy), fit(jax.jit(cauchy))
    assert found.converged and found.iterations <= 12 and found.objective < least + 1e-9
    assert plain.converged and jitted.iterations == plain.iterations <= 60
    close(jitted.x, plain.x, 1e-9)


def ragged():
    lengths = np.minimum(np.random.default_rng(1).zipf(1.7, 300) - 1, 40)  # some rows are empty
    return sparse.csr_array(rng.normal(size=(300, 40)) * (np.arange(40) < lengths[:, None]))


@pytest.mark.parametrize("groups", [None, np.arange(300) % 17 > 0])
def test_sparse_rows_are_stored_by_their_nonzeros(groups):
    A, h = ragged(), prox.SquaredL2(0.1)
    problem = Consensus.from_rows(squares, (A, Y[:300]), groups=groups, regularizer=h)
    slots = sum(leaf.size for leaf in jax.tree.leaves(problem) if np.ndim(leaf) == 3)
    assert slots < 3 * (A.nnz + 300) < 300 * 40
    found, whole = jadmm.solve(problem, np.zeros(40)), A.toarray()
    close(found.x, np.linalg.solve(whole.T @ whole + 30 * np.eye(40), Y[:300] @ whole))
    if groups is not None:  # sorting by length moves no row to another block
        close(found.state.y[1], (Y[:300] - whole @ found.x)[groups] @ whole[groups] / 300)


def test_the_entries_of_sparse_rows_may_be_traced():
    A, x = BCOO.from_scipy_sparse(ragged()), rng.normal(size=40)

    def objective(factor):
        scaled = BCOO((factor * A.data, A.indices), shape=A.shape)
        return Consensus.from_rows(squares, (scaled, Y[:300])).objective(x)

    close(jax.grad(objective)(1.0), np.mean((A @ x - Y[:300]) * (A @ x)))


def test_a_small_gradient_does_not_end_a_run_along_nearly_collinear_columns():
    year = np.random.default_rng(4).integers(2005, 2016, len(X)).astype(float)
    A, b = np.c_[year**0, year, year**2, X[:, 3:]], Y + (year - 2010) ** 2 / 100
    found, units = jadmm.solve(Consensus.from_rows(squares, (A, b)), ZERO), np.abs(A).max(axis=0)
    assert found.converged
    close(found.x[:3] * units[:3] / np.linalg.lstsq(A / units, b)[0][:3], 1, 1e-4)
