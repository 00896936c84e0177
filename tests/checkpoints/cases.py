"""The runs whose checkpoints are stored here: one for each shape that a state can have.

Stored samples depend on these numbers, so add cases and never change one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jadmm
from jadmm import Accelerated, Block, Exact, Linearized, prox
from jadmm.schedules import Cyclic, Random, Sample, Schedule, Table

SAVED_AT = 4  # in the middle of a round of the schedules below
LATER = 14  # further iterations, which pass the review of L at iteration 16
K = 3


class Case(NamedTuple):
    problem: Any
    start: Any
    solver: Any
    by_solve: bool = False  # only `solve` takes the pooled route, or solves a quadratic directly

    def init(self, seed=7):
        return jadmm.init(self.problem, self.start, self.solver, key=jax.random.key(seed))

    def advance(self, state, count):
        if self.by_solve:
            return jadmm.solve(self.problem, state, self.solver, tol=0, max_iters=count).state
        for _ in range(count):
            state = jadmm.step(self.problem, state, self.solver)
        return state


class Rota(Schedule):
    """A schedule that carries state: one block at a time, in ever longer strides."""

    def init(self, num_blocks):
        return {"at": jnp.int32(0), "turns": (jnp.zeros(num_blocks, jnp.int32),)}

    def draw(self, state, key, iteration, num_blocks):
        blocks = jnp.arange(num_blocks) == state["at"] % num_blocks
        turns = state["turns"][0] + blocks
        return jnp.append(True, blocks), {"at": state["at"] + 1 + turns[0] // 2, "turns": (turns,)}


def numbers(*shape, dtype=np.float64):
    """Irregular, and the same with every version of NumPy."""
    return (
        ((np.arange(1, np.prod(shape) + 1) ** 2 * 37 % 101 - 50) / 32).reshape(shape).astype(dtype)
    )


def robust(x, block):
    return jnp.sum(jnp.sqrt(1 + (block[0] @ x - block[1]) ** 2))


def squares(x, block):
    return jnp.sum((block[0] @ x - block[1]) ** 2)


def near(x, center):
    return jnp.sum(jnp.sqrt(1 + (x - center) ** 2))


def of_tree(x, block):
    return (
        robust(x["w"][: x["width"]] + x["z"].real * x["count"], block) + jnp.abs(x["z"] - 1j) ** 2
    )


def cost(x, *_):
    return jnp.sum(jnp.sqrt(1 + (x - 1) ** 2) + x**2)


def coupling(total):
    return jnp.sum((total - 2) ** 2)


def joint(xs):
    return 0.1 * (xs[0][0] - xs[1][0]) ** 2


def consensus(regularizer=None, loss=robust, dtype=np.float64):
    data = numbers(K, 5, 4, dtype=dtype), numbers(K, 5, dtype=dtype)
    return jadmm.Consensus(loss, data, regularizer or prox.L1(0.1)), np.full(4, 0.125, dtype)


def tree():
    start = {"w": np.zeros(4), "z": np.complex128(1), "count": np.array(2), "width": 4, "tag": "a"}
    return jadmm.Consensus(of_tree, (numbers(K, 5, 4), numbers(K, 5))), start


def wide(count, size):
    return jadmm.Consensus(near, np.resize(numbers(7), (count, size))), np.zeros(size)


def sharing(with_cost=True, regularizer=None, dtype=np.float64):
    problem = jadmm.Sharing(
        coupling,
        A=numbers(K, 4, 2, dtype=dtype),
        cost=cost if with_cost else None,
        regularizer=regularizer or prox.L1(0.1),
    )
    return problem, np.ones((K, 2), dtype)


def ragged():
    A = [numbers(4, 2), numbers(4, 3), -numbers(4, 2)]
    return jadmm.Sharing(coupling, A=A, cost=cost), [np.ones(2), np.ones(3), np.zeros(2)]


def constrained(coupled=False):
    blocks = [Block(a, cost, prox.L1(0.1)) for a in numbers(K, 3, 2)]
    return jadmm.Constrained(blocks, numbers(3), joint if coupled else None), list(np.ones((K, 2)))


def two_kinds():
    blocks = [Block(numbers(3, 2), None, prox.L1(0.1)), Block(None, cost)]
    return jadmm.Constrained(blocks, numbers(3)), [np.ones(2), np.zeros(3)]


def with_slack():
    blocks = [Block(numbers(5, 2)), Block(None, None, prox.L1(1.0))]
    return jadmm.Constrained(blocks, numbers(5)), [np.ones(2), np.zeros(5)]


TABLE = Table([[1, 1, 0, 0], [0, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 1]])
DEFAULT = {
    "consensus-dense": Case(*consensus(), Accelerated()),
    "consensus-low-rank": Case(*consensus(), Accelerated(metric="low-rank")),
    "consensus-scalar-random": Case(*consensus(), Accelerated(Random(0.4), "scalar")),
    "consensus-ball": Case(*consensus(prox.L2Ball(0.3)), Accelerated()),
    "consensus-ball-low-rank": Case(*consensus(prox.L2Ball(0.3)), Accelerated(Rota(), "low-rank")),
    "consensus-pooled": Case(*wide(16, 1024), Accelerated(), by_solve=True),
    "consensus-tree": Case(*tree(), Accelerated(metric="scalar")),
    "consensus-float32": Case(*consensus(dtype=np.float32), Accelerated(metric="scalar")),
    "sharing-dense": Case(*sharing(), Accelerated()),
    "sharing-ball-cyclic": Case(
        *sharing(True, prox.L2Ball(1.0)), Accelerated(Cyclic(2), "low-rank")
    ),
    "sharing-ragged-scalar": Case(*ragged(), Accelerated(metric="scalar")),
    "constrained-dense": Case(*constrained(), Accelerated()),
    "constrained-slack": Case(*with_slack(), Accelerated()),
    "constrained-scalar-sample": Case(*two_kinds(), Accelerated(Sample(1), "scalar")),
}
PAPER = {
    "consensus-exact": Case(*consensus(), Exact()),
    "consensus-exact-direct": Case(*consensus(loss=squares), Exact(), by_solve=True),
    "consensus-exact-given-table": Case(*consensus(), Exact(lipschitz=20.0, schedule=TABLE)),
    "consensus-exact-unfactorised": Case(*wide(2, 129), Exact()),
    "consensus-exact-optax": Case(*consensus(), Exact(50.0, 20.0, inner=optax.sgd(0.01))),
    "consensus-linearized-random": Case(*consensus(), Linearized(schedule=Random(0.4))),
    "consensus-linearized-given-rota": Case(*tree(), Linearized(None, 90.0, Rota())),
    "sharing-exact": Case(*sharing(), Exact(sequential=True)),
    "sharing-linearized-ragged": Case(*ragged(), Linearized(schedule=Cyclic(2))),
    "sharing-linearized-given-float32": Case(
        *sharing(False, dtype=np.float32), Linearized(lipschitz=2.0)
    ),
    "constrained-exact": Case(*two_kinds(), Exact()),
    "constrained-linearized-coupled": Case(*constrained(True), Linearized(schedule=Sample(2))),
    "constrained-linearized-given": Case(*constrained(), Linearized(lipschitz=3.0)),
}
IN_FORMAT_1 = {*DEFAULT, *PAPER}
COMPOSITE = jadmm.Composite(cost, [(numbers(5, 4), prox.L1(0.1))]), np.zeros(4)
DEFAULT["composite"] = Case(*COMPOSITE, Accelerated())
PAPER["composite-linearized"] = Case(*COMPOSITE, Linearized())
PAPER["consensus-linearized-metric"] = Case(*consensus(), Linearized(metric="dense"))
IN_FORMAT_2 = {*DEFAULT, *PAPER}


def row_squares(x, row):
    return (row[0] @ x - row[1]) ** 2


def tall():
    features = np.resize(numbers(101), (40_000, 24)) + np.resize(numbers(89), (40_000, 24))
    rows = features, features @ numbers(24)
    return jadmm.Consensus.from_rows(row_squares, rows, num_blocks=1), np.zeros(24)


def denoising(size, x_step=None):
    signal = np.resize(numbers(11), size)
    terms = [(None if x_step else jnp.diff, prox.L1(0.1))]
    return jadmm.Composite(distance, terms, args=(signal,), x_step=x_step), np.zeros(size)


def distance(x, signal):
    return jnp.sum((x - signal) ** 2) / 2


def averaged(targets, rho, signal):
    return (signal + rho * targets[0]) / (1 + rho)


DEFAULT |= {
    "consensus-dense-random": Case(*consensus(), Accelerated(Random(0.4))),
    "consensus-tall": Case(*tall(), Accelerated(), by_solve=True),
    "sharing-dense-random": Case(*sharing(), Accelerated(Random(0.4))),
    "constrained-multipliers": Case(*constrained(True), Accelerated(metric="dense")),
    "composite-smooth": Case(jadmm.Composite(cost, (), prox.L1(0.1)), np.zeros(4), Accelerated()),
    "composite-matrix-free": Case(*denoising(9), Accelerated(metric="low-rank")),
    "composite-x-step": Case(*denoising(9, averaged), Accelerated()),
}
PAPER |= {
    "composite-exact": Case(*COMPOSITE, Exact()),
    "consensus-exact-metric": Case(*consensus(), Exact(metric="dense")),
    "consensus-exact-local": Case(
        *consensus(), Exact(50.0, 20.0, inner=optax.sgd(0.01), inner_steps=3)
    ),
}
CASES = DEFAULT | PAPER
# The archives of samples, and the cases in each.
ARCHIVES = {"format-1": IN_FORMAT_1, "format-2": IN_FORMAT_2, "release-0.2.0": set(CASES)}


def variables(state):
    """x0, xs and y as NumPy arrays by name."""
    shown = {"x0": state.x0, "xs": state.xs, "y": state.y, "iteration": state.iteration}
    leaves = jax.tree_util.tree_leaves_with_path(shown)
    return {jax.tree_util.keystr(p, simple=True, separator="."): np.asarray(a) for p, a in leaves}


def timing(state):
    """The key, the schedule's state and the place in the round, as a list of NumPy arrays."""
    clock = state._clock
    if clock is None:
        return []
    key = None if clock.key is None else jax.random.key_data(clock.key)
    return [np.asarray(a) for a in jax.tree.leaves((clock.state, key, clock.waiting, clock.rounds))]
