import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads
from operators import CONVEX, NONCONVEX, SHAPES
from problems import close

from jadmm import prox


@jax.jit
def batch(operator, points, step):
    """The prox of five points, and the operator's value at each result."""
    results = jax.vmap(operator.prox, (0, None))(points, step)
    return results, jax.vmap(operator.value)(results)


def samples(shape):
    """Zero, ties, ties of either sign, and two generic points."""
    size, rng = int(np.prod(shape)), np.random.default_rng(0)
    tied = [np.zeros(size), np.ones(size), 2 * (-1.0) ** np.arange(size)]
    return np.reshape([*tied, rng.normal(size=size), 3 * rng.normal(size=size)], (5, *shape))


@pytest.mark.parametrize("name", CONVEX)
class TestConvex:
    def test_matches_cvxpy(self, name):
        (operator, model), points = CONVEX[name], samples(SHAPES.get(name, (6,)))
        x, v = cp.Variable(points.shape[1:]), cp.Parameter(points.shape[1:])
        cost, *limits = model(x)
        program = cp.Problem(cp.Minimize(cost + cp.sum_squares(x - v) / (2 * 0.6)), limits)
        assert operator.convex
        for v.value, result, value in zip(points, *batch(operator, points, 0.6), strict=True):
            program.solve("CLARABEL")
            close(result, x.value, 5e-4)
            close(value + np.sum((result - v.value) ** 2) / (2 * 0.6), program.value, 1e-6)

    @given(data=st.data(), step=st.floats(0.01, 10))
    def test_properties(self, name, data, step):
        operator, entries = CONVEX[name][0], st.integers(-40, 40).map(lambda n: n / 8)
        points = data.draw(arrays(float, (5, *SHAPES.get(name, (6,))), elements=entries))
        results, values = map(np.asarray, batch(operator, points, step))
        assert np.isfinite(values).all()
        for i, j in itertools.permutations(range(5), 2):
            change = results[j] - results[i]
            # Optimality: (v − x)/step is a subgradient at x. Then firm nonexpansiveness.
            assert values[j] >= values[i] + np.vdot(points[i] - results[i], change) / step - 1e-8
            assert np.vdot(change, change) <= np.vdot(change, points[j] - points[i]) + 1e-8
        if operator._indicator:
            close(batch(operator, results, step)[0], results, 1e-9)

    def test_derivative_matches_finite_differences(self, name):
        operator, points = CONVEX[name][0], samples(SHAPES.get(name, (6,)))
        point, direction = points[4], points[3]
        ahead, behind = (batch(operator, points + h * direction, 0.6)[0][4] for h in (1e-6, -1e-6))
        pulled = jax.jit(jax.grad(lambda v: jnp.vdot(operator.prox(v, 0.6), point)))(point)
        close(np.vdot(pulled, direction), np.vdot(ahead - behind, point) / 2e-6, 1e-6)


@pytest.mark.parametrize("name", [name for name, (op, _) in CONVEX.items() if op._indicator])
def test_float32_projections_of_distant_points_are_inside(name):
    points = (1e3 * samples(SHAPES.get(name, (6,)))).astype(np.float32)
    results, values = batch(CONVEX[name][0], points, 1.0)
    assert results.dtype == np.float32 and np.all(values == 0)
    # No set here holds both a distant point and its mirror image, though a halfspace holds one.
    assert any(np.isinf(CONVEX[name][0].value(sign * points[4])) for sign in (1, -1))


@pytest.mark.parametrize("name", NONCONVEX)
@pytest.mark.parametrize("step", [0.1, 1.0, 2.0, 5.0])
def test_nonconvex_penalties_against_brute_force(name, step):
    (operator, cost), grid = NONCONVEX[name], np.linspace(-6, 6, 12001).round(6)
    points = np.linspace(-5, 5, 205).reshape(5, -1).round(6)
    results, values = batch(operator, points, step)
    close(values, cost(np.abs(results)).sum(axis=1), 1e-12)
    best = np.min(cost(np.abs(grid)) + (grid - points[..., None]) ** 2 / (2 * step), axis=-1)
    assert np.all(cost(np.abs(results)) + (results - points) ** 2 / (2 * step) <= best + 1e-12)
    assert not operator.convex


def test_l0():
    assert prox.L0(1.0).value(np.array([0.1, 0, 3])) == 2
    assert prox.L0(1.0).prox(np.array([1.2, 1.5]), 1.0).tolist() == [0, 1.5]


@pytest.mark.parametrize(
    "operator, squared_distance",
    [
        (prox.KSparse(2), lambda v: np.sort(v.ravel() ** 2)[:-2].sum()),
        (prox.Sphere(2.0), lambda v: (np.linalg.norm(v) - 2) ** 2),
        (prox.Rank(1), lambda v: np.linalg.svd(v)[1][1] ** 2),
        (prox.Orthonormal(), lambda v: np.sum((np.linalg.svd(v)[1] - 1) ** 2)),
    ],
)
def test_nonconvex_sets(operator, squared_distance):
    points = samples((3, 2))
    results, values = batch(operator, points, 1.0)
    assert np.all(values == 0) and np.isinf(operator.value(points[4]))
    close(np.sum((results - points) ** 2, axis=(1, 2)), list(map(squared_distance, points)), 1e-10)
    close(batch(operator, results, 1.0)[0], results, 1e-10)


def test_total_variation_of_long_signals_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, 2000)) + np.cumsum(rng.normal(size=(5, 2000)), 1) * rng.random(
        (5, 1)
    )
    for step in (0.1, 5.0, 500.0):
        results = np.asarray(batch(prox.TotalVariation(), points, step)[0])
        dual, jumps = np.cumsum(results - points, axis=1)[:, :-1], np.diff(results)
        assert np.abs(dual).max() <= step + 1e-8
        close(dual * jumps, step * np.abs(jumps), 1e-7)


def test_pytrees_complex_numbers_and_own_functions():
    x = {"a": np.array([3.0, -4.0]), "b": (np.array([[1.0, 5.0]]), np.array(-2.0))}
    doubled = prox.Custom(lambda x: 0.0, lambda v, step: jax.tree.map(lambda a: 2 * a, v))
    for operator, expected in [
        (prox.L1({"a": 1.0, "b": 2.0}), [2, -3, 0, 3, 0]),
        (
            prox.PerLeaf({"a": prox.L2Ball(1.0), "b": (None, prox.NonNegative())}),
            [0.6, -0.8, 1, 5, 0],
        ),
        (prox.PerLeaf({"a": None, "b": doubled}), [3, -4, 2, 10, -4]),
        (prox.KSparse(2), [0, -4, 0, 5, 0]),
    ]:
        result = jax.jit(lambda op: op.prox(x, 1.0))(operator)
        close(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)]), expected)
    for operator in (
        prox.L1(1.0),
        prox.L2Norm(1.0),
        prox.L1Ball(4.0),
        prox.LInfBall(4.0),
        prox.GroupLasso(),
    ):
        close(operator.prox(np.array([3 + 4j, 0]), 1.0), [2.4 + 3.2j, 0])


def test_a_sum_is_never_a_silent_composition():
    with pytest.raises(ValueError, match="no closed form"):
        prox.L0(1.0) + prox.Box(1, 2)
    disjoint = prox.Box(2, 3) + prox.L2Ball(1.0)
    assert np.isnan(disjoint.prox(np.zeros(2), 1.0)).all()
    assert (prox.L0(1.0) + prox.NonNegative()).prox(np.array([-3, 1, 3.0]), 1.0).tolist() == [
        0,
        0,
        3,
    ]


def test_a_step_for_each_group_is_a_weight_for_each():
    v, steps = samples((6,))[4], np.repeat([0.1, 0.5, 2.0], 2)
    weighed = prox.GroupLasso(steps[::2], 2).prox(v, 1.0)
    close(prox.GroupLasso(1.0, 2).prox(v, steps), weighed)
    close(prox.Rowwise(prox.L2Norm()).prox(v.reshape(3, 2), steps.reshape(3, 2)).ravel(), weighed)
    parts = prox.PerLeaf([prox.L2Norm()] * 3).prox(np.split(v, 3), np.split(steps, 3))
    close(np.concatenate(parts), weighed)


@pytest.mark.parametrize("spread", [0.1, 8])
def test_a_norm_takes_a_step_for_each_entry(spread):
    rng = np.random.default_rng(0)
    v, steps = 3 * rng.normal(size=6), 10 ** rng.uniform(-spread, spread, 6)
    for operator, size in [(prox.L2Norm(0.5), 6), (prox.GroupLasso(0.5, 3), 3)]:
        x = np.reshape(operator.prox(v, steps), (-1, size))
        for x_g, v_g, t_g in zip(x, v.reshape(x.shape), steps.reshape(x.shape), strict=True):
            if x_g.any():
                close(x_g + 0.5 * t_g * x_g / np.linalg.norm(x_g), v_g)
            else:
                assert np.linalg.norm(v_g / t_g) <= 0.5
        check_grads(operator.prox, (v, np.clip(steps, 0.1, 1)), order=1)
    x = prox.L2Ball(1.0).prox(v, steps)
    widest = np.argmax(steps)
    close(np.linalg.norm(x), 1)
    close(x * (1 + steps * (v[widest] / x[widest] - 1) / steps[widest]), v)
    close(prox.L2Norm(1e9).prox(v, steps + 1), 0 * v)
