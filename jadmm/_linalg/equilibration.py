"""Units for the variables, from the Hessian H and the rows C together.

Ruiz's equilibration (RAL-TR-2001-034) looks for w such that every column of the KKT matrix, which
has W⁻¹HW⁻¹ above CW⁻¹, has the same norm. It multiplies wᵢ by that norm, again and again. The norms
come from products with random signs, as in Bradley and Murray (arXiv:1110.2805). A diagonal H is
equilibrated in one pass; otherwise a pass about halves the logarithm of the error.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.hessian import Map
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import select

PROBES = 8  # the logarithm of a row's norm then has a standard deviation of about 0.27
_NOISE = 0.5  # a root mean square of those logarithms below this is taken for sampling noise
_OUTLIER = 2.0  # and so is a single one up to this: sampling can lower a norm far, but not raise it
_FAR_ABOVE = 10  # chosen on the disguises
MOST_PASSES = 8  # enough halvings for rows that are 1e30 apart


def equilibrated(hessian: Map, units: Array) -> Array:
    """Better units, or the same ones if they are as good as can be told."""

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units = carry[0]
        uneven = imbalance(curvatures(hessian, units) / units**2)[1] / 2
        return units * jnp.exp(uneven), uneven.any()

    return repeat(lambda carry: carry[1], improve, (units, jnp.ones((), bool)), MOST_PASSES)[0]


def curvatures(hessian: Map, units: Array, jitter: float = 0) -> Array:
    """For each variable, the norm of its row of H in these units: its entry, if it has only one."""
    return units * row_norms(hessian, 1 / units, PROBES, jitter)


def _mean(logs: Array, known: Array) -> tuple[Array, Array]:
    """Of the known ones; and their number, or 1."""
    count = jnp.maximum(known.astype(logs.dtype).sum(), 1)
    return select(known, logs, 0).sum() / count, count


def over_typical(norms: Array) -> Array:
    """Divided by the geometric mean of those that are positive and finite."""
    logs = jnp.log(norms)
    return norms / jnp.exp(_mean(logs, lax.is_finite(logs))[0])


def typical(sizes: Array, counted: Array, robust: bool = False) -> Array:
    """The geometric mean of the counted sizes, or zero.

    If `robust`, of those that are not far above that, as a bound of 1e15 that stands for none is.
    """
    logs = jnp.log(sizes)
    if robust:
        counted &= logs <= _mean(logs, counted)[0] + math.log(_FAR_ABOVE)
    return select(counted.any(), jnp.exp(_mean(logs, counted)[0]), 0)


def imbalance(norms: Array) -> tuple[Array, Array]:
    """The mean logarithm of estimated norms, and each one's distance from it, if beyond noise."""
    logs = jnp.log(norms)
    mean, count = _mean(logs, known := lax.is_finite(logs))
    logs = select(known, logs - mean, 0)
    spread = jnp.sum(logs**2) > _NOISE**2 * count
    return mean, select(spread | (logs > _OUTLIER) | (logs < -2 * _OUTLIER), logs, 0)
