"""Tell even digits from odd ones, with a nonconvex loss and an L1 penalty."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import jadmm

jax.config.update("jax_enable_x64", True)


def row_loss(w, row):
    pixels, label = row
    return jax.nn.sigmoid(-label * (pixels @ w)) ** 2


pixels, digit = load_digits(return_X_y=True)
pixels, labels = pixels / 16, np.where(digit % 2 == 0, 1.0, -1.0)
problem = jadmm.Consensus.from_rows(
    row_loss, (pixels, labels), num_blocks=8, regularizer=jadmm.prox.L1(1e-4)
)
print(problem)

for call in ("first call, with compilation", "second call"):
    began = time.perf_counter()
    solution = jadmm.solve(problem, jnp.zeros(64))
    print(f"{call}: {time.perf_counter() - began:.3f} s")

print(solution)
print(f"nonzero weights: {np.count_nonzero(solution.x)} of 64")
print(f"training accuracy: {np.mean(np.sign(pixels @ solution.x) == labels):.1%}")
