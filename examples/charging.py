"""Schedule the charging of 2,000 vehicles, and check the cost against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jadmm

jax.config.update("jax_enable_x64", True)

K, slots, rng = 2000, np.arange(96), np.random.default_rng(0)
base = K * (2 + np.cos(2 * np.pi * (slots - 20) / 96))
arrival, stay = rng.integers(0, 40, (K, 1)), rng.integers(25, 56, (K, 1))
limit = rng.choice([3.3, 7.4, 11.0], (K, 1)) * ((arrival <= slots) & (slots < arrival + stay))
energy = rng.uniform(0.1, 0.5, K) * limit.sum(axis=1)

problem = jadmm.Sharing(
    lambda load, base: jnp.sum((base + load) ** 2) / (2 * K),
    cost=lambda x, vehicle, base: 0.025 * jnp.sum(x**2),
    data=(limit, energy),
    regularizer=lambda vehicle: jadmm.prox.CappedSimplex(*vehicle),
    args=(base,),
)
solution = jadmm.solve(problem, jnp.zeros((K, 96)))
print(solution)

x = cp.Variable((K, 96))
cost = cp.sum_squares(base + cp.sum(x, axis=0)) / (2 * K) + 0.025 * cp.sum_squares(x)
limits = [x >= 0, x <= limit, cp.sum(x, axis=1) == energy]
least = cp.Problem(cp.Minimize(cost), limits).solve("CLARABEL")
gap = abs(solution.objective / least - 1)
print(f"relative gap to Clarabel: {gap:.1e}")
assert gap < 1e-6
