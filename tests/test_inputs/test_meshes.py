"""A traced function keeps its custom derivative rules when it is moved to a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from problems import close

import jadmm


@jax.custom_vjp
def product(a, b, c):
    return a * b * c


# Its derivative in `a` is twice the true one, which shows that the rule was used.
product.defvjp(
    lambda a, b, c: (product(a, b, c), (a, b, c)),
    lambda r, g: (2 * g * r[1] * r[2], g * r[0] * r[2], g * r[0] * r[1]),
)


@jax.custom_vjp
def several(x, n):
    return x * n, jnp.sin(x), n + 1


several.defvjp(lambda x, n: (several(x, n), (x, n)), lambda r, g: (3 * g[0] * r[1] + g[1], None))


@jax.custom_jvp
def counted(x, n):
    return x**2 * n, n + 1


counted.defjvp(lambda p, t: (counted(*p), (5 * p[0] * t[0], np.zeros((), jax.dtypes.float0))))


def in_nested_loops(x, c):
    """The inputs of `product` come to depend on x one after another."""

    def inner(v, _):
        return (v[0], product(*v), v[2]), None

    def outer(v, _):
        a, b, _ = jax.lax.scan(inner, v, length=2)[0]
        return (a, c, b), None

    return sum(jax.lax.scan(outer, (x, c, c), length=2)[0])


LOSSES = {
    "two uses": lambda x, c: product(x, c, c) + product(c, x, x),
    "nested loops": in_nested_loops,
    "integer and unused results": lambda x, c: several(x * c, 2)[0] + counted(x, 3)[0],
    "JAX's own": lambda x, c: jax.nn.relu(x - c) ** 2 + jax.scipy.special.xlogy(x, c),
    "odeint": lambda x, c: odeint(lambda y, t, r: -r * y, c, jnp.arange(2.0), x)[-1],
}


@pytest.mark.quick
@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_the_gradient_on_a_mesh_is_that_of_the_rule(name, placed):
    mesh, loss, data = Mesh(jax.devices()[:2], ("k",)), LOSSES[name], np.array([0.5, 1.5])
    one = np.ones(())
    if placed:
        other = jax.make_mesh((2,), ("other",), (jax.sharding.AxisType.Explicit,))
        one = jax.device_put(one, NamedSharding(other, PartitionSpec()))
    problem = jadmm.Consensus(lambda x, c: loss(x * one, c * one), data)
    found = jadmm.init(problem, 0.9, jadmm.Linearized(4.0, 1.0), mesh=mesh)
    close(-found.y, jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(0.9, data))


def test_a_solve_on_a_mesh_is_differentiated_through_the_rules():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))

    def answer(shift, mesh):
        def loss(x, c):
            return jax.nn.softplus(x - c - shift) + jax.nn.relu(c - x) ** 2 + square(x)

        return jadmm.solve(jadmm.Consensus(loss, np.array([0.5, 1.5])), 0.0, mesh=mesh).x

    slope = jax.grad(answer)
    close(slope(0.1, Mesh(jax.devices()[:2], ("k",))), slope(0.1, None))


@pytest.mark.quick
def test_rules_hold_inside_the_users_shard_map():
    def loss(x, c):
        return jax.nn.relu(x - c) ** 2 + product(x, c, c)

    def slopes(data):
        return -jadmm.init(jadmm.Consensus(loss, data), 0.9, jadmm.Linearized(4.0, 1.0)).y

    mesh, spec, data = Mesh(jax.devices()[:2], ("k",)), PartitionSpec("k"), np.arange(4.0)
    spread = jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    close(jax.jit(spread)(data), slopes(data))


@pytest.mark.quick
def test_rules_may_close_over_arrays_of_another_mesh():
    other = jax.make_mesh((2,), ("other",), (jax.sharding.AxisType.Explicit,))
    weights = jax.device_put(np.array([1.0, 2.0]), NamedSharding(other, PartitionSpec()))
    forward, reverse = (wrap(lambda x: x * weights) for wrap in (jax.custom_jvp, jax.custom_vjp))
    forward.defjvp(lambda x, t: (forward(*x), 3 * weights * t[0]))
    reverse.defvjp(lambda x: (reverse(x), None), lambda _, g: (4 * weights * g,))
    problem = jadmm.Consensus(lambda x, _: jnp.sum(forward(x) + reverse(x)), np.zeros(2))
    mesh, solver = Mesh(jax.devices()[:2], ("k",)), jadmm.Linearized(4.0, 1.0)
    close(-jadmm.init(problem, np.ones(2), solver, mesh=mesh).y, [[7, 14]] * 2)
