"""How a solve ended, and what to do about it."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. Under `jax.jit` it is an integer array, which compares with these."""

    CONVERGED = 0
    MAX_ITERS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4
    INNER_FAILED = 5
    INFEASIBLE = 6

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        """As its name, unless the format is one of numbers."""
        return format(self.value if spec[-1:] in tuple("bdfgnoxX") else self.name, spec)

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The stationarity residual at x meets the tolerance.",
    Status.MAX_ITERS: (
        "The iteration limit came first. Raise max_iters, or resume from solution.state."
    ),
    Status.STALLED: (
        "Progress ended above the tolerance. If the residual is small, rounding may be the limit: "
        "loosen tol, or centre and rescale the variables. Otherwise check that any constraints "
        "can all be met, that the loss is smooth (kinks belong in the regularizer or a term), and "
        "that the problem has a minimiser."
    ),
    Status.DIVERGED: (
        "The objective is unbounded below: it was seen to fall without end. Add a constraint or "
        "a regularizer."
    ),
    Status.NON_FINITE: (
        "A value or gradient is NaN or inf. Check the data, and that the loss is finite and "
        "differentiable at the start."
    ),
    Status.INNER_FAILED: (
        "A subproblem was not solved to working precision. Raise rho so that it is strongly "
        "convex, choose another inner solver, or use Linearized, which needs none."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot be met: a lower bound is above its upper one, or the multiplier "
        "diverges along a direction that proves it. Check the right-hand sides and the bounds."
    ),
}
_COARSE = (
    " The precision of float32 may be too coarse for this problem: loosen tol or use float64; or "
    "subtract the mean from features and data, and divide by their spread."
)


def explanation(status: Status, dtype: np.dtype) -> str:
    coarse = dtype == np.float32 and status in (Status.STALLED, Status.MAX_ITERS)
    return status.message + _COARSE * coarse


def first_of(*cases: tuple[Array | bool, Array | int]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = status if holds is False else lax.select(holds, jnp.int32(value), status)
    return status
