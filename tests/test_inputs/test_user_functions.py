"""The user's functions are read afresh at each call, and compiled once per distinct program."""

import dataclasses
import gc
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from problems import KEY, close, compilations

import jadmm
from jadmm import Block, Consensus, Constrained, Sharing, prox
from jadmm._inputs.tracing import compiled
from jadmm.schedules import Random, Schedule

ONE = np.zeros(1)


def square(x, _=None):
    return jnp.sum(x**2)


class Weighted:
    """An operator by duck typing alone."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight() * jnp.sum(jnp.abs(x))

    def prox(self, v, step):
        return prox.L1(self.weight()).prox(v, step)


def places(c):
    """Problems whose objective is 2·c() at their point, with c() read in one function each."""

    def scaled(x, _=None):
        return c() * jnp.sum(x)

    class Subclass(prox.Prox):
        value, prox = staticmethod(scaled), staticmethod(lambda v, step: v)

    def nothing(*_):
        return 0.0

    x, xs, eye = np.ones(2), np.ones((2, 1)), np.eye(1)
    custom, data = prox.Custom(scaled, lambda v, step: v), np.zeros(2)
    return {
        "loss": (Consensus(scaled, ONE), x),
        "row_loss": (Consensus.from_rows(scaled, data), x),
        "Custom": (Consensus(nothing, ONE, custom), x),
        "subclass": (Consensus(nothing, ONE, 1.0 * Subclass()), x),
        "duck": (Consensus(nothing, ONE, prox.PerLeaf({"a": Weighted(c)})), {"a": x}),
        "args": (Consensus(lambda x, _, f: f(x), ONE, args=(scaled,)), x),
        "coupling": (Sharing(scaled), xs),
        "cost": (Sharing(nothing, cost=scaled), xs),
        "A": (Sharing(jnp.sum, A=lambda x: c() * x), xs),
        "rule": (Sharing(nothing, data=data, regularizer=lambda _: prox.L1(c())), xs),
        "rule of ducks": (Sharing(nothing, data=data, regularizer=lambda _: Weighted(c)), xs),
        "Block.cost": (Constrained([Block(eye, scaled)] * 2, ONE), list(xs)),
        "Block.regularizer": (Constrained([Block(eye, None, custom)] * 2, ONE), list(xs)),
        "joint": (Constrained([Block(None)] * 2, ONE, lambda xs: scaled(sum(xs))), list(xs)),
    }


@pytest.mark.quick
@pytest.mark.parametrize("place", places(None))
def test_every_function_is_read_afresh_and_compiled_once(place):
    model = SimpleNamespace(c=1.5)
    problem, x = places(lambda: model.c)[place]
    close(problem.objective(x), 3.0)
    with compilations() as compiled_since:
        model.c = 2.5
        close(problem.objective(x), 5.0)
        close(places(lambda: 4.0)[place][0].objective(x), 8.0)
    assert not compiled_since

    def objective(c):
        model.c = c
        return problem.objective(x)

    close(jax.grad(objective)(1.0), 2.0)


@pytest.mark.quick
def test_a_solve_sees_a_changed_value():
    class Model:
        def loss(self, x, _):
            return jnp.sum((x - self.shift - table["offset"]) ** 2)

    model, table = Model(), {"offset": np.zeros(2)}
    problem = Consensus(model.loss, ONE)

    def answer(shift):
        model.shift = shift
        return jadmm.solve(problem, np.zeros(2)).x

    close(answer(1.0), [1, 1])
    with compilations() as compiled_since:
        table["offset"][1] = 10
        close(answer(3.0), [3, 13])
        fresh = Consensus(lambda x, _: jnp.sum((x - 7.0 - np.ones(2)) ** 2), ONE)
        close(jadmm.solve(fresh, np.zeros(2)).x, [8, 8])
    assert not compiled_since
    close(jax.jacfwd(answer)(2.0), [1, 1])


def test_solvers_and_schedules_are_read_afresh():
    now = SimpleNamespace(center=1.0, p=1.0, block=0)

    class Only(Schedule):
        def draw(self, state, key, iteration, num_blocks):
            return jnp.append(True, jnp.arange(num_blocks) == now.block), state

    def moved(solver):
        first = jadmm.step(problem, jadmm.init(problem, 0.0, solver, key=KEY), solver)
        return (jadmm.step(problem, first, solver).xs != first.xs).tolist()

    problem = Consensus(lambda x, a: (x - a) ** 2 / 2, np.array([1.0, 5.0]))
    chance, turn = (jadmm.Linearized(4.0, 1.0, s) for s in (Random(lambda _: now.p), Only()))
    assert moved(chance) == [True, True] and moved(turn) == [True, False]
    now.p, now.block = 1e-9, 1
    assert moved(chance) == [False, False] and moved(turn) == [False, True]
    solver = jadmm.Exact(4.0, 1.0, inner=lambda v, rho, a: now.center + 0 * v)
    state = jadmm.init(problem, 0.0, solver)
    for now.center in (1.0, 2.0):
        close(jadmm.step(problem, state, solver).xs, [now.center] * 2)


class Pull(prox.Prox):
    convex = _separable = True

    def __init__(self, force):
        self.force = force

    def value(self, x):
        return self.force * jnp.sum(x)

    def prox(self, v, step):
        return v - step * self.force


def test_each_block_has_its_own_operator_of_the_users_class():
    forces = np.array([1.0, -3.0], np.float32)
    start, eye = np.zeros((2, 2), np.float32), np.eye(2)
    by_rule = Sharing(lambda total: 0.0, cost=square, data=forces, regularizer=lambda f: Pull(f))
    blocks = Constrained([Block(eye, square, Pull(force)) for force in forces], np.ones(2))
    assert len(blocks._stacks) == 1
    for problem, point in ((by_rule, start), (blocks, list(start))):
        found = jadmm.solve(problem, point)
        assert found.converged and found.x[0].dtype == np.float32
        close(found.x, [[-0.5, -0.5], [1.5, 1.5]], 1e-4)


def with_vjp(slope):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return fn


def with_jvp(slope):
    fn = jax.custom_jvp(jnp.positive)
    fn.defjvps(lambda t, *_: slope * t)
    return fn


def looped(slope):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: slope * x, x)


def jitted(slope):
    constant = np.full(2, slope)
    return jax.jit(lambda x: (constant * x)[0])


def called_back(slope):
    def call(x):
        return x * jax.pure_callback(lambda: np.float64(slope), jax.ShapeDtypeStruct((), float))

    return call


@pytest.mark.quick
@pytest.mark.parametrize(
    "make", [with_vjp, with_jvp, lambda s: jax.jit(with_vjp(s)), looped, jitted, called_back]
)
def test_programs_that_differ_only_deep_inside_are_told_apart(make):
    def slope(value):
        fn = make(value)
        problem = Consensus(lambda x, _: fn(x), ONE)
        return -jadmm.init(problem, 1.0).y[0]

    assert (slope(2.0), slope(3.0)) == (2.0, 3.0)
    with compilations() as compiled_since:
        assert slope(2.0) == 2.0
    assert not compiled_since


def test_a_callback_reads_its_own_variable():
    def seen(values):
        for value in values:
            loss = lambda x: x * jax.pure_callback(lambda: np.float64(value), x)  # noqa: B023, E731
            yield float(jadmm.Composite(loss).objective(1.0))

    assert [*seen([1, 2, 3]), *seen([3, 2, 1])] == [1, 2, 3, 3, 2, 1]


def test_rules_that_know_which_inputs_move_are_told_apart():
    def slope(value):
        def rule(primals, tangents):
            alone = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
            return primals[0], (value if alone else 1) * tangents[0]

        fn = jax.custom_jvp(lambda x, _: x)
        fn.defjvp(rule, symbolic_zeros=True)
        return -jadmm.init(jadmm.Composite(lambda x: fn(x, 1.0)), 1.0).y[0]

    assert (slope(2.0), slope(3.0)) == (2, 3)


def test_rules_within_rules_are_told_apart():
    def curvature(value):
        fn, inner = jax.custom_jvp(lambda x: x**2 / 2), with_jvp(value)
        fn.defjvp(lambda primals, tangents: (primals[0] ** 2 / 2, inner(primals[0]) * tangents[0]))
        return jax.hessian(jadmm.Composite(lambda x: fn(x)).objective)(1.0)

    assert (curvature(2.0), curvature(3.0)) == (2, 3)


def test_rules_that_differ_only_in_the_third_derivative_are_told_apart():
    def with_derivative(primal, derivative):
        fn = jax.custom_jvp(primal)
        fn.defjvp(lambda x, t: (primal(x[0]), derivative(x[0]) * t[0]))
        return fn

    def third(value):
        slope = with_derivative(lambda x: x**2 / 2, with_jvp(value))
        loss = with_derivative(lambda x: x**3 / 6, slope)
        return jax.grad(jax.hessian(jadmm.Composite(lambda x: loss(x)).objective))(1.0)

    assert (third(2.0), third(3.0)) == (2, 3)


@pytest.mark.quick
def test_a_rule_of_the_users_for_a_function_of_jaxs_is_not_taken_for_jaxs_own():
    own = jax.custom_jvp(jax.nn.relu.fun)
    own.defjvps(lambda t, *_: 3 * t)
    slopes = [
        -jadmm.init(jadmm.Composite(lambda x, f=f: f(x)), 1.0).y[0] for f in (jax.nn.relu, own)
    ]
    assert slopes == [1, 3]


def test_a_setting_that_changes_an_operation_is_told_apart():
    def draw(x):
        with jax.threefry_partitionable(partitionable):
            return x * jax.random.uniform(KEY, (3,))[1]

    for partitionable in (True, False):  # noqa: B007
        close(jadmm.Composite(draw).objective(1.0), draw(1.0))


def test_captured_constants_do_not_poison_a_derivative():
    zeros = jnp.zeros(2)

    def answer(a):
        def loss(x, _):
            return (x - a) ** 2 + x * jnp.sqrt(zeros).sum() + x * jnp.sqrt(0.0)

        return jadmm.solve(Consensus(loss, ONE), 0.0, jadmm.Linearized()).x

    close(jax.grad(answer)(1.0), 1.0)


class Module(eqx.Module):
    center: jax.Array
    power: int = 2

    def __call__(self, x, _=None):
        return jnp.sum((x - self.center) ** self.power)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    center: jax.Array
    power = 2
    __call__ = Module.__call__


@dataclasses.dataclass
class Plain:
    center: jax.Array
    power = 2
    __call__ = Module.__call__


@pytest.mark.quick
@pytest.mark.parametrize("kind", [Module, Registered, Plain])
def test_modules_as_functions(kind):
    x, objective = np.zeros(2), jax.jit(lambda problem, x: problem.objective(x))
    for center in (1.0, 2.0):
        loss = kind(jnp.full(2, center))
        blocks = Constrained([Block(np.eye(2), loss) for _ in range(3)], x)
        assert len(blocks._stacks) == 1 and Consensus(loss, ONE).loss is loss
        cases = [(Consensus(loss, ONE), x, 1), (Sharing(loss), x[None], 1), (blocks, [x] * 3, 3)]
        for problem, point, count in cases:
            close([problem.objective(point), objective(problem, point)], 2 * count * center**2)
    if kind is not Plain:
        problem = Consensus(loss, ONE)
        close(jax.grad(lambda problem: problem.objective(x))(problem).loss.center, [4, 4])
        batch = jax.tree.map(lambda a: jnp.stack([a, 0 * a]), problem)
        axes = jax.tree.map(lambda _: 0, problem)
        close(jax.vmap(objective, (axes, None))(batch, x), [8, 0])


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_many_different_losses_take_bounded_memory(monkeypatch):
    def maps_after(powers):
        for power in powers:
            problem = Consensus(lambda x, _, p=power: jnp.sum(jnp.sin(x) ** p), ONE)
            close(problem.objective(np.ones(2)), 2 * np.sin(1) ** power)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(compiled, "CAPACITY", 2)
    before = maps_after(range(2, 6))
    assert maps_after(range(6, 36)) < before + 30


def decay(rate):
    return odeint(lambda y, t, rate: -rate * y, jnp.ones(()), jnp.arange(2.0), rate)[-1]


@jax.custom_vjp
def on_host(rate):
    return jax.pure_callback(lambda r: np.exp(-r), jax.ShapeDtypeStruct((), rate.dtype), rate)


on_host.defvjp(lambda rate: (on_host(rate),) * 2, lambda value, g: (-value * g,))


def misfit(model):
    return lambda x, _=None: (model(x[0]) - np.exp(-0.7)) ** 2 + (x[1] - x[0]) ** 2


@pytest.mark.parametrize(
    "problem, start, solver",
    [
        (Consensus(misfit(decay), ONE), np.zeros(2), None),
        pytest.param(
            Consensus(misfit(on_host), np.zeros(2)), np.zeros(2), None, marks=pytest.mark.quick
        ),
        (Sharing(misfit(on_host)), np.zeros((1, 2)), jadmm.Exact()),
        (Constrained([Block(np.array([[1.0, -1]]), misfit(on_host))], ONE), [np.zeros(2)], None),
    ],
    ids=["odeint", "callback", "coupling", "cost"],
)
def test_losses_with_only_a_reverse_mode_gradient(problem, start, solver):
    found = jadmm.solve(problem, start, solver, tol=1e-7)
    assert found.converged
    close(np.ravel(found.x), [0.7, 0.7], 1e-5)


def test_an_ode_whose_vector_field_is_a_new_function_is_compiled_once():
    problem = jadmm.Composite(decay)
    close(problem.objective(0.5), np.exp(-0.5))
    with compilations() as compiled_since:
        close(problem.objective(0.7), np.exp(-0.7))
    assert not compiled_since


@pytest.mark.quick
def test_reverse_only_losses_refuse_second_derivatives_and_give_first_ones():
    def problem(a):
        return Consensus(lambda x, _: (on_host(x) - a) ** 2, ONE)

    state = jadmm.init(problem(0.5), 0.0)
    for answer in (
        lambda a: jadmm.solve(problem(a), 0.0).x,
        lambda a: jadmm.step(problem(a), state).x0,
    ):
        with pytest.raises(TypeError, match="only a reverse-mode gradient"):
            jax.grad(answer)(0.5)
    close(jax.grad(lambda a: problem(a).objective(0.0))(0.5), -1.0)
    close(jax.grad(problem(0.5).objective)(0.0), -1.0)
    close(jax.hessian(problem(0.5).objective)(0.0), 3.0)
