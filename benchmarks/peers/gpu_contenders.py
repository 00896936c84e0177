"""jadmm, its peers and the bare loops on the workloads of the GPU check.

Each function takes a workload, moves its data to the device, and returns a `Contender`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jadmm
from benchmarks.peers import bare_admm, bare_newton, batch_peers
from benchmarks.problems.batches import CURVE_START, misfit
from benchmarks.problems.large_control import Control, ControlGradient
from benchmarks.problems.large_fits import Curves, Effects, Lasso, Logistic
from benchmarks.problems.large_splits import Farmer, Gap, RobustBlocks
from benchmarks.problems.workloads import LOGISTIC

_TOLERANCES = [{"tol": float(tol)} for tol in 10 ** -np.arange(2, 7.1, 0.5)]
_NEAR_THE_TARGET = _TOLERANCES[4:9]  # from 1e-4, for a peer whose every trial is dear
_NEWTON_STEPS = range(1, 61)  # several times what a convergent Newton method needs
_ADMM_STEPS = np.unique(np.geomspace(8, 2048, 33).astype(int)).tolist()  # a fifth apart
_PENALTY_FACTORS = (1, 0.5, 2, 0.25, 4)  # around a workload's own
_CONTROL_PENALTY = 0.75  # the best of a search on a small batch
_LBFGS_STEPS, _LM_STEPS = 1000, 40  # limits that end a run which cannot meet its tolerance


class Answer(NamedTuple):
    x: Any
    iterations: Array
    converged: Array | None = None  # None if the run has a fixed length


class Contender(NamedTuple):
    run: Callable[..., Any]  # takes a setting as keywords, and returns x or an `Answer`
    settings: Sequence[dict] = ({},)  # from the least effort to the most
    trial: Callable[..., Any] | None = None  # as `run`, but compiled once for all settings


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, np.ndarray) else v, tree)


def _answer(found: jadmm.Solution) -> Answer:
    return Answer(found.x, found.iterations, found.converged)


def ours(workload: Any) -> Contender:
    problem, start = _on_device((workload.problem(), workload.start))
    return Contender(lambda: _answer(jadmm.solve(problem, start)))


def ours_batched(workload: Control | Curves) -> Contender:
    program = jax.jit(jax.vmap(lambda member: _answer(workload.batch.solve(member))))
    return Contender(functools.partial(program, _on_device(workload.batch.members)))


def ours_gradient(workload: ControlGradient) -> Contender:
    def effort(states: Array) -> tuple[Array, Answer]:
        found = jax.vmap(lambda state: _answer(workload.batch.solve(state)))(states)
        return jnp.sum(found.x**2), found

    def slopes(states: Array) -> Answer:
        gradient, found = jax.grad(effort, has_aux=True)(states)
        return found._replace(x=gradient)

    return Contender(functools.partial(jax.jit(slopes), _on_device(workload.states)))


def ours_linearized(workload: RobustBlocks) -> Contender:
    problem, start = _on_device((workload.problem(), workload.start))
    schedule, key = jadmm.schedules.Random(workload.SHARE), jax.random.key(0)
    solver = jadmm.Linearized(rho=workload.rho, lipschitz=workload.LIPSCHITZ, schedule=schedule)

    def run() -> Answer:
        found = jadmm.solve(problem, start, solver, tol=0, max_iters=workload.STEPS, key=key)
        return Answer(found.x, found.iterations)

    return Contender(run)


def _by_tolerance(solve: Callable, data: tuple, ladder: Sequence[dict] = _TOLERANCES) -> Contender:
    program, data = jax.jit(solve), _on_device(data)
    return Contender(lambda tol: program(*data, tol), ladder)


def jaxopt(workload: Lasso) -> Contender:
    """Without acceleration, with which it stops short of the target in float32."""
    from benchmarks.peers.contenders import proximal_gradient

    def solve(features: Array, targets: Array, tol: float) -> Array:
        solver = proximal_gradient(workload, tol=tol, acceleration=False)
        return solver.run(jnp.asarray(workload.start), workload.weight, features, targets).params

    return _by_tolerance(solve, (workload.features, workload.targets))


def optax(workload: Logistic) -> Contender:
    """L-BFGS, until the gradient has fallen by the tolerance."""
    from optax import lbfgs, tree_utils, value_and_grad_from_state

    def solve(features: Array, labels: Array, first: Array, tol: float) -> Array:
        def loss(w: Array) -> Array:
            return jnp.mean(LOGISTIC.value(features @ w, labels)) + workload.RIDGE / 2 * w @ w

        def goes_on(carry: tuple) -> Array:
            count, gradient = (tree_utils.tree_get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | (
                (count < _LBFGS_STEPS) & (jnp.linalg.norm(gradient) > tol * first)
            )

        def iterate(carry: tuple) -> tuple:
            w, state = carry
            value, gradient = value_and_grad_from_state(loss)(w, state=state)
            move, state = method.update(
                gradient, state, w, value=value, grad=gradient, value_fn=loss
            )
            return w + move, state

        method, start = lbfgs(), jnp.asarray(workload.start)
        return lax.while_loop(goes_on, iterate, (start, method.init(start)))[0]

    data = workload.features, workload.labels, workload.first_steepness
    return _by_tolerance(solve, data, _NEAR_THE_TARGET)


def qpax(workload: Control) -> Contender:
    return _by_tolerance(jax.vmap(batch_peers.qpax, (0, None)), (workload.states,))


def qpax_gradient(workload: ControlGradient) -> Contender:
    def effort(states: Array, tol: float) -> Array:
        return jnp.sum(jax.vmap(batch_peers.qpax, (0, None))(states, tol) ** 2)

    return _by_tolerance(jax.grad(effort), (workload.states,))


def optimistix(workload: Curves) -> Contender:
    """By the normal equations, whose factorisation is cheaper than the default QR."""
    import lineax
    from optimistix import LevenbergMarquardt, least_squares

    def fit(samples: Array, tol: float) -> Array:
        method = LevenbergMarquardt(tol, tol, linear_solver=lineax.Normal(lineax.Cholesky()))
        start = jnp.asarray(CURVE_START)
        return least_squares(misfit, method, start, samples, throw=False, max_steps=_LM_STEPS).value

    return _by_tolerance(jax.vmap(fit, (0, None)), (workload.batch.members,))


def clarabel(workload: Farmer) -> Contender:
    from benchmarks.peers.block_peers import clarabel_solver

    return Contender(clarabel_solver(workload), _NEAR_THE_TARGET)


def _bare(loop: Callable, data: tuple, settings: Sequence[dict]) -> Contender:
    """The search varies the length of one program. The loop that is timed has a known length."""
    data = _on_device(data)
    known, varied = jax.jit(loop, static_argnames="steps"), jax.jit(loop)
    return Contender(functools.partial(known, *data), settings, functools.partial(varied, *data))


def _newton(loop: Callable, *data: Any) -> Contender:
    return _bare(loop, data, [{"steps": steps} for steps in _NEWTON_STEPS])


def _admm(loop: Callable, data: tuple, rho: float) -> Contender:
    grid = [{"steps": n, "rho": factor * rho} for n in _ADMM_STEPS for factor in _PENALTY_FACTORS]
    return _bare(loop, data, grid)


def admm(workload: Gap) -> Contender:
    return _admm(workload.bare_loop, workload.data, workload.rho)


def linearized(workload: RobustBlocks) -> Contender:
    setting = {"steps": workload.STEPS, "rho": workload.rho}
    return _bare(workload.bare_loop, workload.data, [setting])._replace(trial=None)


def control_admm(workload: Control) -> Contender:
    c = workload.controller
    centres = np.c_[-workload.states @ c.E.T, np.zeros_like(workload.costs)]
    widths = np.r_[np.full(len(c.G), c.reach), np.full(len(c.P), c.force)]
    rows = np.vstack([c.G, np.eye(len(c.P))])
    data = c.P, rows, workload.costs, centres - widths, centres + widths
    return _admm(bare_admm.control, data, _CONTROL_PENALTY)


def control_interior(workload: Control) -> Contender:
    data = workload.controller.P, workload.M, workload.costs, workload.sides
    return _newton(bare_newton.control, *data)


def farmer_interior(workload: Farmer) -> Contender:
    return _newton(bare_newton.farmer, workload.yields)


def logistic_newton(workload: Logistic) -> Contender:
    return _newton(bare_newton.logistic, workload.features, workload.labels, workload.RIDGE)


def effects_newton(workload: Effects) -> Contender:
    data = workload.features, workload.labels, workload.groups, workload.start
    return _newton(bare_newton.effects, *data)


def curves_newton(workload: Curves) -> Contender:
    return _newton(bare_newton.curves, workload.batch.members)
