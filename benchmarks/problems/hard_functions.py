"""Classic hard test functions, from their customary starts."""

import jax.numpy as jnp
import numpy as np

import jadmm


def rosenbrock(x):
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def chained_rosenbrock(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def beale(x):
    return jnp.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))


def brown_badly_scaled(x):
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def wood(x):
    a, b, c, d = x
    pairs = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*pairs, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def box_3d(x):
    t = np.arange(1, 11) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def variably_dimensioned(x):
    total = jnp.arange(1, x.size + 1) @ (x - 1)
    return jnp.concatenate([x - 1, jnp.stack([total, total**2])])


# Each is a sum of squares whose least value is zero.
FUNCTIONS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1.0]),
    "Rosenbrock, chained through 600 variables": (chained_rosenbrock, [-1.2, 1.0] * 300),
    "Beale": (beale, [1.0, 1.0]),
    "Brown badly scaled": (brown_badly_scaled, [1.0, 1.0]),
    "Powell badly scaled": (powell_badly_scaled, [0.0, 1.0]),
    "Powell singular": (powell_singular, [3.0, -1.0, 0.0, 1.0]),
    "helical valley": (helical_valley, [-1.0, 0.0, 0.0]),
    "Wood": (wood, [-3.0, -1.0, -3.0, -1.0]),
    "Box 3-D": (box_3d, [0.0, 10.0, 20.0]),
    "variably dimensioned": (variably_dimensioned, list(1 - np.arange(1, 11) / 10)),
}


def solve(name: str) -> jadmm.Solution:
    residuals, start = FUNCTIONS[name]
    problem = jadmm.Consensus(lambda x, _: jnp.sum(residuals(x) ** 2), np.zeros(1))
    return jadmm.solve(problem, np.array(start))
