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
from jadmm._linalg.matrices import Dense
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.inner_admm import first_penalty
from jadmm._solvers.metrics.lbfgs import LBFGS
from jadmm._solvers.metrics.metric import Hessian, Model, Outcome, Trial

N = 12
_rng = np.random.default_rng(0)
X, GRADIENT, STEPS = _rng.normal(size=N) / 10, 3 * _rng.normal(size=N), _rng.normal(size=(14, N))
_FACTOR = _rng.normal(size=(3 * N, N)) * np.geomspace(1, 3, N)
HESSIAN, UNITS = _FACTOR.T @ _FACTOR / (3 * N), np.geomspace(1, 2, N)
PENALTY = np.geomspace(0.01, 100, N)


def flat(operator):
    flags = {"differentiable": True, "entry_steps": operator._entry_steps}
    return Regularizer(operator.value, operator.prox, True, operator.separable, **flags)


# name: the regulariser, and its cost and constraints for CVXPY
REGULARIZERS = {
    "none": (NO_REGULARIZER, lambda z: [0]),
    "L1": (flat(prox.L1(2.0)), lambda z: [2 * cp.norm1(z)]),
    "L2Ball": (flat(prox.L2Ball(1.0)), lambda z: [0, cp.norm(z) <= 1]),
    "Simplex": (flat(prox.Simplex()), lambda z: [0, z >= 0, cp.sum(z) == 1]),
    "weak L1": (flat(prox.L1(0.01)), lambda z: [0.01 * cp.norm1(z)]),
    "wide L2Ball": (flat(prox.L2Ball(100.0)), lambda z: [0, cp.norm(z) <= 100]),
}
L1 = REGULARIZERS["L1"][0]


def model(h, gradient=GRADIENT, dtype=float):
    x, gradient = jnp.asarray(X, dtype), jnp.asarray(gradient, dtype)
    last = Trial(x, 0 * x, 0 * x[0], jnp.ones((), bool), first_penalty(h, x))
    return Model(x, gradient, h, last, False)


@jax.jit
def updated(metric, s, change, accepted=np.True_, factorised=np.True_, excess=1.5):
    """By default after a step that was neither good nor poor; a rejection asks for fourfold."""
    streak, sBs = jnp.where(accepted, 1.0, -1.0), s @ metric.matvec(s)
    outcome = Outcome(s, change, factorised, accepted, sBs, excess, streak, jnp.asarray(4.0))
    return metric.updated(outcome, False)


@jax.jit
def dense(metric):
    return jax.vmap(metric.matvec)(jnp.eye(N))


def newton(h=L1, hessian=HESSIAN, dtype=float):
    matrix, at = Dense(jnp.asarray(hessian, dtype)), model(h, 0 * GRADIENT, dtype)
    one, no = jnp.ones((), dtype), jnp.zeros((), bool)
    blank = DampedHessian.new(at.x, one, None)
    return blank.rebuilt(at, Hessian(matrix.matvec, lambda _: matrix), one, no)


def lbfgs(h=L1, count=5):
    metric = LBFGS.empty(jnp.asarray(X), jnp.ones(()), h, 0)
    metric = metric._replace(units=UNITS) if h.entry_steps else metric
    for s in STEPS[:count]:
        metric = updated(metric, s, HESSIAN @ s)
    return metric


def textbook_update(B, s, change):
    return B + np.outer(change, change) / (s @ change) - np.outer(B @ s, B @ s) / (s @ B @ s)


@pytest.mark.parametrize("make", [newton, lbfgs])
def test_any_update_keeps_the_metric_definite_and_the_resolvent_its_inverse(make):
    inverse = jax.jit(lambda m: jax.vmap(m.resolvent(jnp.asarray(PENALTY), False)[0])(jnp.eye(N)))
    metric = make()
    # Gradient differences of a convex function, a concave one, and a nearly flat one.
    for s, factor in zip(STEPS, [1, -1, 1e-3, 2, 1, 0, 5] * 2, strict=True):
        metric = updated(metric, s, factor * HESSIAN @ s).scaled(1.5)
        B = np.asarray(dense(metric))
        close(B, B.T, 1e-9 * B.max())
        assert np.linalg.eigvalsh(B)[0] > 0
        close(inverse(metric) @ (B + np.diag(PENALTY)), np.eye(N), 1e-8)


def test_a_kept_hessian_gets_the_textbook_update_with_powells_damping():
    metric, s = newton(), STEPS[0]
    damping, change = metric.damping * np.diag(np.diag(HESSIAN)), 2 * HESSIAN @ s + s
    B = HESSIAN + damping
    close(dense(metric), B, 1e-12)
    close(dense(updated(metric, s, change)), textbook_update(B, s, change + damping @ s), 1e-10)
    close(s @ dense(updated(metric, s, -change)) @ s, 0.2 * s @ B @ s, 1e-10)


def test_the_damping_follows_the_outcome_of_each_step():
    metric, s = newton(), STEPS[0]
    rejected = updated(metric, s, np.nan * s, accepted=False, excess=np.inf)
    close(s @ dense(rejected) @ s, 4 * s @ dense(metric) @ s, 1e-10)
    failed = updated(metric, 0 * s, 0 * s, accepted=False, factorised=False)
    good, poor = (updated(metric, s, HESSIAN @ s, excess=excess) for excess in (1.0, 1.9))
    assert good.damping < metric.damping < min(failed.damping, poor.damping)
    assert failed.indefinite and not rejected.indefinite


@pytest.mark.parametrize("name", ["none", "L1"])
def test_an_indefinite_hessian_gives_no_step(name):
    trial = newton(hessian=-HESSIAN).minimise(model(REGULARIZERS[name][0]))
    assert not trial.ok and np.array_equal(trial.point, X)


@pytest.mark.parametrize("least, expected", [(1e-2, True), (1e-5, False)])
def test_the_condition_is_tested_at_a_unit_diagonal(least, expected):
    scale = np.geomspace(1e-3, 1e3, N)
    hessian = (1 - least + least * np.eye(N)) * np.outer(scale, scale)
    none = model(REGULARIZERS["none"][0], dtype=np.float32)
    assert newton(hessian=hessian, dtype=np.float32).minimise(none).well_conditioned == expected


@pytest.mark.parametrize("count", [1, 4, 14])
def test_lbfgs_is_bfgs_on_the_last_ten_pairs(count):
    s, change = STEPS[count - 1] * UNITS, HESSIAN @ STEPS[count - 1] / UNITS
    B = (change @ change) / (s @ change) * np.diag(UNITS**2)
    for s in STEPS[:count][-10:]:
        B = textbook_update(B, s, HESSIAN @ s)
    metric = lbfgs(count=count)
    close(dense(metric), B, 1e-9)
    close(dense(updated(metric, s, np.nan * s, accepted=False, excess=np.inf)), 4 * B, 1e-9)


def test_barzilai_borwein_takes_the_curvature_along_the_step():
    metric, s = BarzilaiBorwein(jnp.asarray(2.0)), STEPS[0]
    close(updated(metric, s, HESSIAN @ s).bound, s @ HESSIAN @ s / (s @ s), 1e-12)
    assert 0 < updated(metric, s, -s).bound < 2
    assert updated(metric, s, np.nan * s, accepted=False, excess=np.inf).bound == 8


def assert_minimises(metric, name, gradient=GRADIENT):
    """To the accuracy of the metric's inner solver, whose square bounds the model's error."""
    (h, stated), B, z = REGULARIZERS[name], np.asarray(dense(metric)), cp.Variable(N)
    cost, *limits = stated(z)
    quadratic = gradient @ (z - X) + cp.quad_form(z - X, (B + B.T) / 2) / 2
    least = cp.Problem(cp.Minimize(quadratic + cost), limits).solve("CLARABEL")
    trial = jax.jit(lambda metric: metric.minimise(model(h, gradient)))(metric)
    s = np.asarray(trial.point) - X
    allowed = 0.2**2 if isinstance(metric, LBFGS) else 0.02**2
    assert trial.ok
    close(trial.sBs / (s @ B @ s), 1, 1e-9)
    assert gradient @ s + trial.sBs / 2 + h.value(trial.point) - least < allowed * trial.sBs
    close(h.prox(trial.point + trial.subgradient, jnp.ones(())), trial.point, 1e-9)


@pytest.mark.parametrize("name", ["none", "L1", "L2Ball", "Simplex"])
@pytest.mark.parametrize("make", [newton, lbfgs, lambda _: BarzilaiBorwein(jnp.asarray(3.0))])
def test_the_prox_in_the_metric_matches_cvxpy(make, name):
    assert_minimises(make(REGULARIZERS[name][0]), name)


@pytest.mark.parametrize("name", ["weak L1", "wide L2Ball"])
def test_the_prox_is_found_along_collinear_columns(name):
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(40, 3)) @ rng.normal(size=(3, N)) + 0.01 * rng.normal(size=(40, N))
    metric = newton(hessian=columns.T @ columns / 40).with_damping(jnp.zeros(()))
    assert_minimises(metric, name, columns.T @ rng.normal(size=40))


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
