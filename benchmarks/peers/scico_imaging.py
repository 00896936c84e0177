"""Total variation by SCICO's ADMM. `split_peers.py` runs this under SCICO's own interpreter."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

from scico import functional, linop, loss  # noqa: E402
from scico.optimize.admm import ADMM, CircularConvolveSolver  # noqa: E402


def build(b, taps, weight: float, rho: float, alpha: float) -> ADMM:
    blur = None
    if len(taps) > 1:
        kernel, center = jnp.outer(taps, taps), [len(taps) // 2] * 2
        blur = linop.CircularConvolve(kernel, b.shape, input_dtype=b.dtype, h_center=center)
    differences = linop.FiniteDifference(b.shape, input_dtype=b.dtype, circular=True)
    terms = [weight * functional.L1Norm()], [differences], [rho]
    step = CircularConvolveSolver()
    return ADMM(loss.SquaredL2Loss(b, blur), *terms, alpha=alpha, x0=b, subproblem_solver=step)


def run(solver: ADMM, start, steps: int):
    """One solver serves every run, since a new one would compile its operators again."""
    solver.x, solver.u_list = start, solver.u_init(start)
    solver.z_list, solver.z_list_old = solver.z_init(start)
    for _ in range(steps):
        solver.step()
    return solver.x.block_until_ready()


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    b, times, began = jnp.asarray(given["b"]), [], time.perf_counter()
    solver = build(b, given["taps"], *(float(given[key]) for key in ("weight", "rho", "option")))
    for repeat in range(1 + given["repeats"]):
        x = run(solver, b, int(given["steps"]))
        times.append(time.perf_counter() - began)
        began = time.perf_counter()
        if repeat and times[-1] > given["cap"]:
            break
    np.savez(sys.argv[2], x=x, times=times)
