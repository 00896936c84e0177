"""A user's subclass of `Solver` gets what the built-in ones have, and its mistakes are named."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import KEY, N, close, family, lasso, lasso_answer, regression, squared_error

import jadmm
from jadmm import prox
from jadmm.schedules import Cyclic, Random


def from_the_manual(name):
    text = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        if "assert" not in code:
            exec(code, names)
    return names[name]


Balanced = from_the_manual("Balanced")


@pytest.mark.quick
def test_the_manuals_solver_with_history_progress_and_checkpoints(tmp_path, capsys):
    options = {"history": True, "progress": True, "max_iters": 500}
    found = jadmm.solve(lasso(), np.zeros(N), Balanced(100.0), **options)
    assert found.converged and found.rho < 100 and "jadmm" in capsys.readouterr().err
    close(found.x, lasso_answer())
    last = found.iterations - 1
    close(found.history.lagrangian[last], found.objective)
    assert found.history.stationarity[last] < 1e-12 * found.history.stationarity[0]
    half = jadmm.solve(lasso(), np.zeros(N), Balanced(100.0), tol=0, **options | {"history": 500})
    jadmm.save(tmp_path, half.state)
    back = jadmm.restore(tmp_path, jadmm.init(lasso(), np.zeros(N), Balanced()))
    assert all(map(np.array_equal, *map(jax.tree.leaves, (back, half.state))))


def test_it_runs_under_a_schedule_on_a_mesh():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:3]), ("blocks",))
    solver = Balanced(relaxation=1.0, schedule=Random(0.5))
    close(jadmm.solve(lasso(), np.zeros(N), solver, key=KEY, mesh=mesh).x, lasso_answer())


def test_it_has_batches_and_derivatives():
    def objective(weight, rho):
        return jadmm.solve(lasso(weight), np.zeros(N), Balanced(rho)).objective

    weights = np.array([0.1, 0.3])
    slopes = jax.vmap(jax.grad(objective))(weights, np.array([1.0, 5.0]))
    close(slopes, [np.abs(lasso_answer(weight)).sum() for weight in weights])


class Variables(NamedTuple):
    x0: jax.Array
    xs: jax.Array
    y: jax.Array


class Proximal(jadmm.Solver):
    """Linearized ADMM, for the families in which x meets in Ax."""

    rho, step_size = 1.0, 0.02

    def __init__(self, schedule=None):
        self.schedule = schedule

    def init(self, problem, x):
        return Variables(problem.image(x), x, 0 * problem.image(x))

    def step(self, problem, old, active):
        def lagrangian(x):
            residual = old.x0 - problem.image(x)
            return problem.loss(x) + jnp.sum((old.y + self.rho / 2 * residual) * residual)

        x = problem.prox(old.xs - self.step_size * jax.grad(lagrangian)(old.xs), self.step_size)
        x = problem.select(active, x, old.xs)
        x0 = problem.image_prox(problem.image(x) - old.y / self.rho, 1 / self.rho)
        return Variables(x0, x, old.y + self.rho * (x0 - problem.image(x)))


@pytest.mark.parametrize("name, schedule", [("sharing", Cyclic(2)), ("constrained", None)])
def test_one_solver_serves_the_split_families(name, schedule):
    found, default = (jadmm.solve(*family(name), solver) for solver in (Proximal(schedule), None))
    assert found.converged and "Proximal" in str(found.certificate)
    close(found.x, default.x, 1e-5)
    close(found.state.y, default.state.y, 1e-5)


def test_a_solver_that_does_nothing_is_not_believed():
    class Idle(Balanced):
        def step(self, problem, old, active):
            return old

    with pytest.warns(RuntimeWarning, match="STALLED"):
        jadmm.solve(lasso(), np.zeros(N), Idle())


def test_a_built_in_solver_can_be_subclassed():
    class Twice(jadmm.Linearized):
        def step(self, problem, iterate, active):
            return super().step(problem, super().step(problem, iterate, active), active)

    twice, once = (
        jadmm.solve(lasso(), np.zeros(N), kind(10.0, 1.0), tol=0, max_iters=count)
        for kind, count in [(Twice, 3), (jadmm.Linearized, 6)]
    )
    close(twice.state.xs, once.state.xs, 1e-12)


@pytest.mark.parametrize(
    "init, step, message",
    [
        (lambda it: it._replace(xs=it.x0), None, r"init must give xs the shape \(4, 10\)"),
        (lambda it: it._replace(y=it.y.astype("float32")), None, "init must give y the dtype"),
        (lambda it: it._asdict(), None, "init must return a pytree whose x0"),
        (None, lambda p, it: it._replace(rho=it.rho[None]), "step must keep"),
        (None, lambda p, it: it._replace(y=it.y.astype("float32")), "step must keep"),
        (None, lambda p, it: tuple(it), "step must keep"),
        (None, lambda p, it: p.image(it.x0), "problem.image, which is not for Consensus"),
        (None, lambda p, it: jadmm.Exact().step(p, it, None), "subclass it"),
    ],
)
def test_broken_contracts_are_named(init, step, message):
    class Broken(Balanced):
        def init(self, problem, x):
            return (init or (lambda same: same))(super().init(problem, x))

        def step(self, problem, old, active):
            return step(problem, old)

    with pytest.raises((TypeError, ValueError), match=message):
        jadmm.step(lasso(), jadmm.init(lasso(), np.zeros(N), Broken()), Broken())


def test_a_separable_prox_of_the_user_is_as_fast_as_a_built_in_one():
    X, y = regression()

    def iterations(regularizer):
        rows = (X * np.geomspace(1e-3, 1e3, N), y)
        problem = jadmm.Consensus.from_rows(
            squared_error, rows, regularizer=regularizer, args=(1.0,)
        )
        return jadmm.solve(problem, np.zeros(N)).iterations

    parts = (lambda x: 0.1 * jnp.abs(x).sum(), lambda v, t: v - jnp.clip(v, -0.1 * t, 0.1 * t))
    declared, plain = (prox.Custom(*parts, True, separable) for separable in (True, False))
    assert iterations(declared) <= iterations(prox.L1(0.1)) + 1 < iterations(plain)
