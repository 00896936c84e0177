"""The metrics against dense NumPy algebra, and the prox in each against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jadmm import prox
from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._linalg.equilibration import equilibrated
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.dense import Dense
from jadmm._solvers.metrics.inner_admm import by_admm
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.metric import Budget, Curvature, Hessian, Model
from jadmm._solvers.metrics.semismooth_newton import by_newton

N = 12
_rng = np.random.default_rng(0)
X, GRADIENT, STEPS = _rng.normal(size=N) / 10, 3 * _rng.normal(size=N), _rng.normal(size=(14, N))
_FACTOR = _rng.normal(size=(3 * N, N)) * np.geomspace(1, 3, N)
HESSIAN, UNITS = _FACTOR.T @ _FACTOR / (3 * N), np.geomspace(1, 2, N)


def flat(operator):
    flags = {"differentiable": True, "entry_steps": operator._entry_steps}
    return Regularizer(operator.value, operator.prox, True, operator.separable, **flags)


# name: the regulariser, and its cost and constraints for CVXPY
REGULARIZERS = {
    "none": (NO_REGULARIZER, lambda z: [0]),
    "L1": (flat(prox.L1(2.0)), lambda z: [2 * cp.norm1(z)]),
    "L2Ball": (flat(prox.L2Ball(1.0)), lambda z: [0, cp.norm(z) <= 1]),
}
L1 = REGULARIZERS["L1"][0]


@jax.jit
def updated(metric, s, change, usable=True):
    return metric.updated(s, change, usable, False)


@jax.jit
def dense(metric):
    """B, and what the metric takes for (B + R)⁻¹."""
    return jax.vmap(metric.times)(jnp.eye(N)), jax.vmap(metric.resolvent)(jnp.eye(N))


def bfgs(h=L1, hessian=HESSIAN):
    curvature = Curvature(Hessian(lambda _: jnp.asarray(hessian).dot, N), 1.0, False, True, False)
    return jax.jit(lambda x: Dense.identity(x).rebuilt(Model(x, GRADIENT, h), curvature))(X)


def lbfgs(h=L1, count=5):
    metric = LBFGS.empty(jnp.asarray(X), jnp.ones(()), h, 0)
    metric = metric._replace(units=UNITS) if h.entry_steps else metric
    for s in STEPS[:count]:
        metric = updated(metric, s, HESSIAN @ s)
    return metric


def textbook_update(B, s, change):
    return B + np.outer(change, change) / (s @ change) - np.outer(B @ s, B @ s) / (s @ B @ s)


@pytest.mark.parametrize("make", [bfgs, lbfgs])
@pytest.mark.parametrize("name", REGULARIZERS)
def test_any_update_keeps_the_metric_definite_and_the_resolvent_its_inverse(make, name):
    metric = make(REGULARIZERS[name][0])
    # Gradient differences of a convex function, a concave one, and a nearly flat one.
    for s, factor in zip(STEPS, [1, -1, 1e-3, 2, 1, 0, 5] * 2, strict=True):
        metric = updated(metric, s, factor * HESSIAN @ s).scaled(1.5)
        B, resolvent = map(np.asarray, dense(metric))
        close(B, B.T, 1e-9 * B.max())
        assert np.linalg.eigvalsh(B)[0] > 0
        close(resolvent @ (B + metric.penalty * np.eye(N)), np.eye(N), 1e-8)


@pytest.mark.parametrize("make", [bfgs, lbfgs])
def test_the_secant_equation_holds_unless_the_pair_is_unusable(make):
    metric = make().scaled(0.7)
    for s in STEPS:
        change = HESSIAN @ s + s
        same = updated(metric, s, np.nan * change, False)  # up to its scale
        close(dense(same)[0] / same.scale, dense(metric)[0] / metric.scale, 1e-12)
        metric = updated(metric, s, change)
        close(dense(metric)[0] @ s, change, 1e-9)


def test_bfgs_makes_the_textbook_update_with_powells_damping():
    metric, s = bfgs(), STEPS[0]
    B, change = np.asarray(dense(metric)[0]), 2 * HESSIAN @ s + s
    close(dense(updated(metric, s, change))[0], textbook_update(B, s, change), 1e-10)
    damped = updated(metric, s, -change)
    close(s @ dense(damped)[0] @ s / damped.scale, 0.2 * s @ B @ s, 1e-10)


def test_bfgs_is_built_from_the_hessian_with_its_signs_removed():
    close(dense(bfgs())[0], HESSIAN + bfgs().damping * np.diag(np.diag(HESSIAN)), 1e-12)
    diagonal = np.geomspace(1e-6, 1e6, N) * (-1) ** np.arange(N)
    metric = bfgs(hessian=np.diag(diagonal))
    close(np.diag(dense(metric)[0]) / np.abs(diagonal), 1, 2e-3)


@pytest.mark.parametrize("count", [1, 4, 14])
def test_lbfgs_is_bfgs_on_the_last_ten_pairs(count):
    s, change = STEPS[count - 1] * UNITS, HESSIAN @ STEPS[count - 1] / UNITS
    B = (change @ change) / (s @ change) * np.diag(UNITS**2)
    for s in STEPS[:count][-10:]:
        B = textbook_update(B, s, HESSIAN @ s)
    close(dense(lbfgs(count=count))[0], B, 1e-9)


def test_barzilai_borwein_takes_the_curvature_along_the_step():
    metric, s = BarzilaiBorwein(jnp.asarray(2.0)), STEPS[0]
    close(updated(metric, s, HESSIAN @ s).bound, s @ HESSIAN @ s / (s @ s), 1e-12)
    assert 0 < updated(metric, s, -s).bound < 2
    assert updated(metric, s, s, False).bound == updated(metric, 0 * s, 0 * s).bound == 2


def reference_prox(B, name):
    z = cp.Variable(N)
    cost, *limits = REGULARIZERS[name][1](z)
    model = GRADIENT @ z + cp.quad_form(z - X, (B + B.T) / 2) / 2
    cp.Problem(cp.Minimize(model + cost), limits).solve("CLARABEL")
    return z.value


@pytest.mark.parametrize("name", REGULARIZERS)
@pytest.mark.parametrize("kind", ["BFGS", "L-BFGS by ADMM", "Barzilai-Borwein"])
def test_the_prox_in_the_metric_matches_cvxpy(kind, name):
    h = REGULARIZERS[name][0]
    if kind == "Barzilai-Borwein":
        metric, B = BarzilaiBorwein(jnp.asarray(3.0)), 3 * np.eye(N)
    else:
        metric = (bfgs if kind == "BFGS" else lbfgs)(h)
        B = np.asarray(dense(metric)[0])
    model = Model(jnp.asarray(X), GRADIENT, Regularizer(**vars(h) | {"differentiable": False}))

    @jax.jit
    def minimise(metric):
        budget = Budget(10, jnp.int32(10**6), False)
        return metric.minimise(model, model.gradient_step(metric.bound), True, budget)

    trial = minimise(metric)
    s = np.asarray(trial.point) - X
    close(trial.point, reference_prox(B, name), 1e-4)
    close(GRADIENT + B @ s + trial.subgradient, 0)
    close((trial.sBs, trial.h), (s @ B @ s, h.value(trial.point)), 1e-9)


@pytest.mark.parametrize("name, tol", [("L1", 1e-6), ("L2Ball", 0.01)])
def test_semismooth_newton_matches_cvxpy(name, tol):
    """It stops at an error of 1%, which for a piecewise linear prox is none."""
    h = REGULARIZERS[name][0]
    trial = jax.jit(lambda metric: by_newton(metric, Model(X, GRADIENT, h), False))(lbfgs(h))
    close(trial.point, reference_prox(np.asarray(dense(lbfgs(h))[0]), name), tol)


def test_equilibration_finds_the_units_and_then_keeps_them():
    balance = jax.jit(lambda H, units: equilibrated(lambda v: H @ v, units))
    sizes = np.geomspace(1e-4, 1e4, N)
    exact = balance(np.diag(sizes**2), np.ones(N)) / sizes
    close(exact / exact[0], 1, 1e-9)
    H = HESSIAN * np.outer(sizes, sizes)
    units = balance(H, np.ones(N))
    rows = np.linalg.norm(H / np.outer(units, units), axis=1)
    assert rows.max() < 10 * rows.min()
    assert np.array_equal(balance(H, units), units)


@pytest.mark.parametrize("name", ["L1", "L2Ball"])
def test_newton_steps_find_the_prox_where_collinear_columns_defeat_admm(name):
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(40, 3)) @ rng.normal(size=(3, N)) + 0.01 * rng.normal(size=(40, N))
    h = flat(prox.L1(0.01) if name == "L1" else prox.L2Ball(100.0))
    metric, gradient = bfgs(h, columns.T @ columns / 40), columns.T @ rng.normal(size=40)
    B, z = np.asarray(dense(metric)[0]), cp.Variable(N)
    quadratic = gradient @ (z - X) + cp.quad_form(z - X, (B + B.T) / 2) / 2
    cost, *limits = [0.01 * cp.norm1(z)] if name == "L1" else [0, cp.norm(z) <= 100]
    least = cp.Problem(cp.Minimize(quadratic + cost), limits).solve("CLARABEL")

    @jax.jit
    def errors(metric):
        model, budget = Model(jnp.asarray(X), gradient, h), Budget(60, jnp.int32(1), False)
        plain = model.gradient_step(metric.bound)
        trials = by_admm(metric, model, plain, budget), metric.minimise(model, plain, True, budget)
        return [1 - model.change(trial) / least for trial in trials]

    alone, finished = errors(metric)
    assert abs(finished) < 0.02**2 < alone


def test_the_damping_rises_while_steps_overshoot_and_falls_otherwise():
    curvature = Curvature(Hessian(lambda _: jnp.asarray(HESSIAN).dot, N), 1.0, False, True, False)
    rebuilt = jax.jit(lambda metric: metric.rebuilt(Model(X, GRADIENT, L1), curvature))
    metric = updated(bfgs(), STEPS[0], STEPS[0], False)
    calm, strained = rebuilt(metric), rebuilt(metric.scaled(50.0))
    assert calm.damping < metric.damping < strained.damping
    close(strained.matrix, HESSIAN + strained.damping * np.diag(np.diag(HESSIAN)), 1e-12)
    close((calm.scale, strained.scale), (1, 50), 0.1)  # the rejected step is not tried again
