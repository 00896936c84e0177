"""Units for the variables, from the Hessian H and the rows C together.

Ruiz's equilibration (RAL-TR-2001-034) looks for w such that every column of the KKT matrix, which
has W⁻¹HW⁻¹ above CW⁻¹, has the same norm. It multiplies wᵢ by that norm, again and again. The norms
come from products with random signs, as in Bradley and Murray (arXiv:1110.2805). A diagonal H is
equilibrated in one pass; otherwise a pass about halves the logarithm of the error.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.hessian import Map
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import ratio

PROBES = 8  # the logarithm of a row's norm then has a standard deviation of about 0.27
_NOISE = 0.5  # a root mean square of those logarithms below this is taken for sampling noise
_OUTLIER = 2.0  # and so is a single one up to this: sampling can lower a norm far, but not raise it
_MOST_PASSES = 8  # enough halvings for rows that are 1e30 apart


def equilibrated(hessian: Map | None, units: Array, columns: Map | None = None) -> Array:
    """Better units, or the same ones if they are as good as can be told.

    `columns(units)` has the norms of those of C, once its rows are even in these units.
    """

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units = carry[0]
        bends = None if hessian is None else curvatures(hessian, units) / units**2
        if columns is None:
            uneven = 0 * units if bends is None else imbalance(bends)[1] / 2
        else:
            norms = columns(units) / units
            if bends is not None:  # each beside its own kind, so the objective's scale has no say
                norms = jnp.sqrt(_over_typical(norms) ** 2 + _over_typical(bends))
            uneven = imbalance(norms)[1]
        return units * jnp.exp(uneven), uneven.any()

    return repeat(lambda carry: carry[1], improve, (units, jnp.ones((), bool)), _MOST_PASSES)[0]


def curvatures(hessian: Map, units: Array, jitter: float = 0) -> Array:
    """For each variable, the norm of its row of H in these units: its entry, if it has only one."""
    return units * row_norms(hessian, 1 / units, PROBES, jitter)


def _over_typical(norms: Array) -> Array:
    return norms * jnp.exp(-imbalance(norms)[0])


def imbalance(norms: Array) -> tuple[Array, Array]:
    """The mean logarithm of estimated norms, and each one's distance from it, if beyond noise."""
    known = (norms > 0) & jnp.isfinite(norms)
    logs, count = jnp.log(jnp.where(known, norms, 1)), jnp.sum(known, dtype=norms.dtype)
    mean = ratio(logs.sum(), count)
    logs = jnp.where(known, logs - mean, 0)
    spread = ratio(jnp.sum(logs**2), count) > _NOISE**2
    return mean, jnp.where(spread | (logs > _OUTLIER) | (logs < -2 * _OUTLIER), logs, 0)
