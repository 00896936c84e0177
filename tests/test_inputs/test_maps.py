"""What is accepted as a linear map, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCSR
from problems import close
from scipy import sparse

import jadmm
from jadmm import Block, Composite, Constrained, prox

V = np.array([-1.0, 0.05, 2])


def distance(x):
    return jnp.sum((x - V) ** 2) / 2


@pytest.mark.parametrize(
    "C",
    [
        lambda x: jnp.zeros(4).at[np.array([0, 1, 3])].set(x),
        lambda x: jnp.fill_diagonal(jnp.zeros((3, 3)), x, inplace=False),
        lambda x: jnp.insert(x, 1, 0.0),
        lambda x: x**1,
        lambda x: x**1.0,
        sparse.eye_array(3, dtype=bool),
        sparse.eye_array(3, dtype=int),
        BCSR.fromdense(np.eye(3)),
    ],
)
def test_ways_to_write_an_identity(C):
    close(jadmm.solve(Composite(distance, [(C, prox.L1(0.1))]), 0 * V).x, [-0.9, 0, 1.9], 1e-5)


@pytest.mark.parametrize(
    "C",
    [
        lambda x: x + x.astype(int),
        lambda x: x + (x > 0),
        lambda x: x + jnp.round(x),
        lambda x: x + jax.lax.stop_gradient(x),
        lambda x: jax.lax.scan(lambda c, v: (c, v + v.astype(int)), 0, x)[1],
        lambda x: x.at[x.argmax()].set(0),
    ],
)
def test_a_map_that_is_not_linear_is_not_taken_for_one(C):
    with pytest.raises(TypeError, match="not a linear function"):
        jadmm.solve(Composite(distance, [(C, prox.L1())]), V, jadmm.Exact())


def test_what_has_no_rows_is_ignored():
    empty = np.zeros((0, 3)), prox.NonNegative()
    close(jadmm.solve(Composite(distance, [empty]), 0 * V).x, V)
    problem = Composite(distance, [empty, (None, prox.NonNegative())])
    found = jadmm.solve(problem, jadmm.solve(problem, 0 * V, tol=0, max_iters=2).state)
    close(found.x, V.clip(0), 1e-5)
    assert [y.shape for y in found.state.y] == [(0,), (3,)]
    close(jadmm.solve(Constrained([Block(empty[0], distance)], np.zeros(0)), [0 * V]).x[0], V)


def test_a_block_that_is_multiplied_by_zero():
    blocks = [Block(None, distance), Block(lambda z: 0 * z, None, prox.Box(1, 2))]
    found = jadmm.solve(Constrained(blocks, 3.0), [0 * V, 0 * V])
    assert found.converged and np.all(found.x[1] >= 1)
    close(found.x[0], 3)


def test_imaginary_parts_are_never_dropped():
    g = prox.Shifted(prox.L1(), np.array([0, 1 + 5j, 4 + 5j]))
    with pytest.raises(TypeError, match="imaginary"):
        jadmm.solve(Composite(None, [(np.ones((3, 1)), g)]), np.ones(1))
    found = jadmm.solve(Composite(None, [(np.ones((3, 1), complex), g)]), np.ones(1))
    close(found.objective, 26**0.5 + 41**0.5, 1e-4)
