"""The penalties that the paper's theorems certify, as functions of the Lipschitz constant L."""

import jax.numpy as jnp
from jax import Array, lax

MARGIN = 1.05  # the default ρ over the least certified one, since the bounds are strict
_FIRST_ROOT = 7.778657523079348  # the top root of r³ − 7r² − 4r − 16
_NEWTON_STEPS = 4  # from the right of the root Newton's method falls to it, to rounding, in these


def exact_penalty(lipschitz: Array, concavity: Array) -> Array:
    """The smallest ρ with ρ(ρ − μ) ≥ 2L²: 2L at μ = L, and √2·L at μ = 0."""
    return (concavity + jnp.hypot(concavity, 8**0.5 * lipschitz)) / 2


def linearized_ratio(period: Array) -> Array:
    """The smallest ρ/L of Assumption B: the top root of r³ − 7r² − 4r − 16 or r³ − 16T²r − 64T²."""
    r = 4 * period + 2
    for _ in range(_NEWTON_STEPS):
        r -= (r**3 - 16 * period**2 * (r + 4)) / (3 * r**2 - 16 * period**2)
    return lax.stop_gradient(jnp.maximum(r, _FIRST_ROOT))
