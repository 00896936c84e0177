"""Two threads that each solve a batch of quadratic programmes, and differentiate one of fits."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jadmm

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
rows, centers = rng.normal(size=(512, 20, 30)), rng.normal(size=(512, 30))


@jax.jit
@jax.vmap
def batch(C, center):
    problem = jadmm.Composite(lambda x: ((x - center) ** 2).sum(), [(C, jadmm.prox.Box(-1, 1))])

    def length(center):
        fit = jadmm.Composite(lambda x: ((C @ x - 1) ** 2).sum() + ((x - center) ** 2).sum())
        return (jadmm.solve(fit, np.zeros(30)).x ** 2).sum()

    return jadmm.solve(problem, np.zeros(30)).converged & (jax.grad(length)(center) != 0).all()


compiled = batch.lower(rows, centers).compile()
with ThreadPoolExecutor(2) as threads:
    print(all(threads.map(lambda _: bool(compiled(rows, centers).all()), range(2))))
