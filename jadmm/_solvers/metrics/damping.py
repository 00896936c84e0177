"""How a metric that is built from the Hessian follows the success of its steps.

B = scale·(H + μ·diag H). A rejected step raises the scale at once. As in Levenberg and Marquardt's
method, μ rises if it is still high at the next rebuild, and otherwise falls.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006, section 10.3.
"""

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.vectors import epsilon
from jadmm._solvers.metrics.inner_admm import WIDEST_SPECTRUM
from jadmm._solvers.metrics.metric import Model

# All were chosen on the tables, the sweep and CUTEst together.
FIRST, _RISE, _FALL = 1e-6, 10, 100  # μ before the first rebuild, and its changes
_STRAIN = 2  # μ rises if rejected steps have left B scaled up by this much
# One step shrinks the whole of B by at most this; and, once B is back at its built size, by only
# a root of that, since an update itself mends the direction of the step.
_LEAST_SHRINK, _SHRINK_ROOT = 0.3, 0.25
_LEAST = 10  # times √n machine epsilons, which is the rounding in the eigenvalues of H


def reviewed(damping: Array, scale: Array, model: Model) -> Array:
    """μ for the next Hessian."""
    least = _LEAST * model.x.size**0.5 * epsilon(model.x)
    # Without a derivative of the prox no Newton step makes up for a slow inner ADMM.
    least = max(least, 0 if model.regularizer.differentiable else 1 / WIDEST_SPECTRUM)
    return jnp.clip(jnp.where(scale > _STRAIN, _RISE, 1 / _FALL) * damping, least, 1)


def shrunk(scale: Array, excess: Array) -> Array:
    """Self-scaling: a model that is too large along the step is likely too large elsewhere."""
    shrink = jnp.clip(excess, _LEAST_SHRINK, 1)
    return scale * jnp.where(scale > 1, shrink, shrink**_SHRINK_ROOT)
