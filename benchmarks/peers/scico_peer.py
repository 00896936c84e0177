"""Consensus lasso by SCICO's ADMM. `rounds.py` runs this under SCICO's own interpreter."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

from scico import functional, linop  # noqa: E402
from scico.optimize.admm import ADMM, SubproblemSolver  # noqa: E402


class BlockSquares(functional.Functional):
    """Σ ½‖Aₖzₖ − bₖ‖² of the stacked copies, with the inverses computed once."""

    has_eval, has_prox = False, True

    def __init__(self, A, b, rho):
        inverses = np.linalg.inv(A.transpose(0, 2, 1) @ A + rho * np.eye(A.shape[2]))
        pulls = np.einsum("kmn,km->kn", A, b)
        self._solve = jax.jit(lambda v: jnp.einsum("kij,kj->ki", inverses, pulls + rho * v))
        super().__init__()

    def prox(self, v, lam=1.0, **_):
        return self._solve(v)


class CenterStep(SubproblemSolver):
    def solve(self, x0):
        copies, rho = self.admm.z_list[0] - self.admm.u_list[0], self.admm.rho_list[0]
        return self.admm.f.prox(copies.mean(axis=0), 1 / (rho * len(copies)))


def run(A, b, weight, rho, rounds):
    count, _, size = A.shape
    copy = linop.LinearOperator(
        (size,), (count, size), lambda x: jnp.tile(x, (count, 1)), input_dtype=np.float64
    )
    h, squares = weight * functional.L1Norm(), BlockSquares(A, b, rho)
    solver = ADMM(h, [squares], [copy], [rho], x0=jnp.zeros(size), subproblem_solver=CenterStep())
    solver.step()
    began, trace = time.perf_counter(), [(0.0, solver.x.tolist())]
    for _ in range(rounds - 1):
        solver.step()
        trace.append((time.perf_counter() - began, solver.x.tolist()))
    return trace


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    fixed = given["A"], given["b"], float(given["weight"])
    print(json.dumps([run(*fixed, float(rho), int(given["rounds"])) for rho in given["penalties"]]))
