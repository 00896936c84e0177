"""Terms whose maps are not linear, against closed forms, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close
from scipy.optimize import NonlinearConstraint, least_squares, minimize

import jadmm
from jadmm import Composite, Consensus, Sharing, Status, prox

TARGET, NEAR = np.array([3.0, 4.0]), np.array([1.0, 0.5])


def nearest(target, lower, upper):
    """The point nearest to the target whose squared length lies between the bounds."""
    ring = (lambda x: x @ x, prox.Box(lower, upper))
    return Composite(lambda x, a: jnp.sum((x - a) ** 2) / 2, [ring], args=(target,))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hock_and_schittkowskis_problem_71(dtype):
    def loss(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    start = np.array([1.0, 5, 5, 1])
    rows = [(jnp.prod, prox.Box(25, np.inf)), (lambda x: x @ x, prox.Box(40, 40))]
    found = jadmm.solve(Composite(loss, rows, prox.Box(1, 5)), start.astype(dtype))
    constraints = [
        NonlinearConstraint(np.prod, 25, np.inf),
        NonlinearConstraint(np.linalg.norm, *[40**0.5] * 2),
    ]
    expected = minimize(loss, start, bounds=[(1, 5)] * 4, constraints=constraints, tol=1e-12)
    assert found.converged and found.x.dtype == dtype and found.iterations < 25
    close(found.x, expected.x, 1e-4)


@pytest.mark.parametrize("bounds, radius", [((4.0, 4.0), 2), ((1.0, 4.0), 2), ((36.0, 49.0), 6)])
@pytest.mark.parametrize("start", [NEAR, np.zeros(2), -10 * NEAR])
def test_a_ring_and_its_price(bounds, radius, start):
    found = jadmm.solve(nearest(TARGET, *bounds), start)
    assert found.converged
    close(found.x, TARGET * radius / 5, 1e-8)
    close(found.state.prices[0], (5 - radius) / (2 * radius), 1e-8)
    close(nearest(TARGET, *bounds).objective(found.x), (5 - radius) ** 2 / 2, 1e-8)


def test_derivatives_of_a_batch_count_the_curvature_of_the_constraint():
    def answer(given):
        found = jadmm.solve(nearest(given[:2], given[2], given[2]), NEAR)
        return jnp.hstack([found.x, found.objective, found.state.prices[0]])

    def closed_form(given):
        length, radius = jnp.linalg.norm(given[:2]), jnp.sqrt(given[2])
        gap = length - radius
        return jnp.hstack([given[:2] * radius / length, gap**2 / 2, gap / (2 * radius)])

    batch = np.array([[3.0, 4, 4], [1, -1, 9]])
    close(*(jax.jit(jax.vmap(jax.jacrev(f)))(batch) for f in (answer, closed_form)), 1e-7)


@pytest.mark.usefixtures("without_x64")
def test_derivatives_in_raw_units_from_a_start_where_the_constraint_has_no_slope():
    def projected(point, units, factor):
        ball = (lambda x: factor * jnp.sum((x / units) ** 2), prox.Box(upper=factor))
        problem = Composite(lambda x: jnp.sum((x / units - point) ** 2), [ball])
        return jadmm.solve(problem, jnp.zeros(3)).x / units

    slopes = jax.jit(jax.jacrev(projected))
    for point in np.float32([[2, 1, 1], [-0.5, -0.4, -0.6]]):
        expected = jax.jacrev(lambda p: p / jnp.maximum(jnp.linalg.norm(p), 1))(point)
        for units, factor in [([0.01] * 3, 100.0), ([1e-4, 1, 1e4], 1e6)]:
            close(slopes(point, np.float32(units), factor), expected, 1e-3)


def test_a_warm_start_from_a_checkpoint(tmp_path):
    first = jadmm.solve(nearest(TARGET, 4.0, 4.0), NEAR)
    jadmm.save(tmp_path / "ring", first.state)
    moved = nearest(TARGET + 0.01, 4.0, 4.0)
    found = jadmm.solve(moved, jadmm.restore(tmp_path / "ring", jadmm.init(moved, NEAR)))
    assert found.converged and found.iterations < first.iterations
    close(found.x, 2 * (TARGET + 0.01) / np.linalg.norm(TARGET + 0.01), 1e-8)


def test_a_local_minimum_of_the_violation_proves_nothing():
    with pytest.warns(RuntimeWarning, match=r"does not show that there is none.*terms\[0\]"):
        assert jadmm.solve(nearest(TARGET, -2.0, -1.0), NEAR).status == Status.STALLED


def test_linear_rows_that_conflict_are_infeasible_beside_nonlinear_ones():
    rows = [(lambda x: x @ x, prox.Box(0.0, 9.0)), (jnp.sum, prox.Box(3.0, 4.0))]
    with pytest.warns(RuntimeWarning, match=r"The conflict is in: terms\[1\]\."):
        found = jadmm.solve(Composite(jnp.sum, rows, prox.Box(0.0, 1.0)), NEAR)
    assert found.status == Status.INFEASIBLE


def test_a_step_out_of_the_domain_is_shortened():
    # Newton's first step on log x = −3 from 1 ends at −2.
    found = jadmm.solve(Composite(jnp.sum, [(jnp.log, prox.Box(-3.0, -3.0))]), np.ones(2))
    assert found.converged
    close(found.x, np.full(2, np.exp(-3)), 1e-8)


def test_a_degenerate_minimum_converges():
    """Hock and Schittkowski's problem 26, at whose answer the Hessian and the price vanish."""
    row = (lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4, prox.Box(3.0, 3.0))
    problem = Composite(lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4, [row])
    found = jadmm.solve(problem, np.array([-2.6, 2, 2]), max_iters=60)
    assert found.converged
    close(found.x, np.ones(3), 1e-4)


TIMES = np.linspace(0, 4, 30)
SAMPLES = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=30)
SAMPLES[[4, 17]] += 1.5


def misfit(p, samples=SAMPLES):
    return p[0] * jnp.exp(-p[1] * TIMES) - samples


def fitted(samples=SAMPLES, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return least_squares(misfit, NEAR, jax.jacfwd(misfit), args=(samples,), **tight, **options)


@pytest.mark.parametrize(
    "g, h, options",
    [
        (prox.SquaredL2(1.0), None, {}),
        (
            prox.Huber(1.0, 0.1),
            prox.Box(0.0, 1.9),
            {"loss": "huber", "f_scale": 0.1, "bounds": (0, 1.9)},
        ),
    ],
)
def test_residuals_get_gauss_newton_steps(g, h, options):
    found, expected = jadmm.solve(Composite(None, [(misfit, g)], h), NEAR), fitted(**options)
    assert found.converged and "Gauss-Newton" in str(found)
    close(found.x, expected.x, 1e-7)
    close(found.objective, expected.cost, 1e-10)
    close(found.state.prices[0], jax.grad(g.value)(expected.fun), 1e-6)


def test_the_derivative_of_a_fit_uses_the_whole_hessian():
    def answer(samples):
        return jadmm.solve(
            Composite(None, [(lambda p: misfit(p, samples), prox.SquaredL2())]), NEAR
        ).x

    way = np.cos(TIMES)
    expected = (fitted(SAMPLES + 1e-3 * way).x - fitted(SAMPLES - 1e-3 * way).x) / 2e-3
    close(jax.jvp(answer, (SAMPLES,), (way,))[1], expected, 1e-4)


@pytest.mark.parametrize("g", [prox.L1(1.0), prox.SquaredL2(1.0)])
def test_residuals_beside_a_constraint(g):
    found = jadmm.solve(Composite(None, [(misfit, g), (jnp.prod, prox.Box(1.0, 1.0))]), NEAR)
    values = jax.vmap(lambda a: g.value(misfit(jnp.stack([a, 1 / a]))))(np.linspace(1, 3, 200_001))
    assert found.converged
    close(found.objective, values.min(), 1e-5)


POINTS = np.random.default_rng(0).normal(size=(6, 2))


@pytest.mark.parametrize("devices", [None, 3])
def test_each_block_has_its_own_circle(devices):
    """The common radius of the circle nearest to some points is their mean distance."""
    problem = Consensus(
        lambda v, point: jnp.sum((v[1] - point) ** 2),
        POINTS,
        prox.NonNegative(),
        local=True,
        terms=[(lambda v: v[1] @ v[1] - v[0] ** 2, prox.Box(0.0, 0.0))],
    )
    mesh = devices and jax.sharding.Mesh(jax.devices()[:devices], ("devices",))
    found = jadmm.solve(problem, (1.0, POINTS), mesh=mesh)
    assert found.converged
    close(found.x[0], np.linalg.norm(POINTS, axis=1).mean(), 1e-7)


def discs():
    ball = (lambda x: x @ x, prox.Box(-np.inf, 1.0))
    return Sharing(lambda total: jnp.sum((total - 10 * TARGET) ** 2), data=POINTS, terms=[ball])


def test_sharing_with_a_disc_for_each_block():
    found = jadmm.solve(discs(), POINTS)
    assert found.converged
    close(found.x, np.tile(TARGET / 5, (6, 1)), 1e-7)


@pytest.mark.parametrize("solver", [jadmm.Exact(), jadmm.Linearized(), jadmm.Solver()])
def test_other_solvers_refuse(solver):
    fit = Composite(None, [(misfit, prox.SquaredL2())])
    for problem, start in [(nearest(TARGET, 1.0, 2.0), NEAR), (fit, NEAR), (discs(), POINTS)]:
        with pytest.raises(TypeError, match="needs linear constraints.*use the default solver"):
            jadmm.solve(problem, start, solver)


def test_other_operators_are_refused_with_advice():
    with pytest.raises(ValueError, match=r"that of terms\[0\] does not. Write a set as"):
        jadmm.solve(Composite(jnp.sum, [(jnp.sin, prox.L2Ball(1.0))]), NEAR)
    with pytest.raises(ValueError, match="that of regularizer does not"):
        jadmm.solve(Composite(jnp.sum, [(jnp.sin, prox.L1())], prox.L2Ball(1.0)), NEAR)
    with pytest.raises(ValueError, match="x_step"):
        jadmm.solve(Composite(None, [(jnp.sin, prox.L1())], x_step=lambda t, _: t[0]), NEAR)
