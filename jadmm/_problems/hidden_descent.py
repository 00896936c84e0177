"""A search for descent that a small residual hides, wherever `flat_step.py` does not apply.

Beside an intercept, a feature whose mean is 1e5 times its spread leaves a gradient of 1e-5 of its
terms at any slope, which float32 passes. The objective still falls along the flat direction, where
Newton's step leads. So conjugate gradients approximate that step, and the objective itself is
evaluated along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.equilibration import equilibrated
from jadmm._linalg.hessian import Map, gradient_and_hessian
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, far, ratio, select

# A residual bounds the objective's error only up to a condition number. Rows have a looser tol.
GAIN_PER_TOL, _GAIN_WITH_ROWS = 100, 10
# In machine epsilons. Below the square of the first, a curvature may be rounding in collinear
# columns; and an error of the second in x may cost what it will.
_FLAT, _ROUNDED = 30, 2
_MOST_PRODUCTS, _BATCH = 30, 6
_SHARES = 0, 1, 1 / 4, 1 / 16, 1 / 64  # of the step, which ignores the kinks and the curvature of h


class Curvature(NamedTuple):
    """What a method knows of the Hessian."""

    diagonal: Array  # up to a common factor
    well_conditioned: Array  # at a unit diagonal, no eigenvalue is below about √ε


class Landscape(NamedTuple):
    """The problem around a candidate answer."""

    smooth: Map
    regularizer: Regularizer
    curvature: Curvature | None = None
    is_curved: bool = True
    stiffness: Map | None = None  # what the rows add to the Hessian
    penalty: Callable[[Array], Array] | None = None  # and to the objective
    may_hide_descent: bool = True
    stops_at_tol: bool = True  # the method promises a backward error of tol, and no less

    def objective(self, x: Array) -> Array:
        value = self.smooth(x) + self.regularizer.value(x)
        return value if self.penalty is None else value + self.penalty(x)


def hidden_descent(
    landscape: Landscape,
    x: Array,
    r: Array,
    terms: Array,
    sizes: Array,
    magnitude: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The decrease that was found, as a residual; and an objective that no answer can exceed.

    r is the gradient, with zeros for the variables that cannot move, and `terms` cancel in it.
    """
    eps, stiffness = epsilon(x), landscape.stiffness or jnp.zeros_like
    hessian = (
        gradient_and_hessian(landscape.smooth, x)[1] if landscape.is_curved else jnp.zeros_like
    )

    def product(v: Array) -> Array:
        return hessian(v) if landscape.stiffness is None else hessian(v) + stiffness(v)

    known = landscape.curvature
    units = jnp.sqrt(known.diagonal) if known else equilibrated(product, jnp.ones_like(x))
    # Equilibration leaves one common factor open.
    signs = lax.sign(probe_like(x)) / units
    diagonal = units**2 * jnp.abs(product(signs) / units).mean()
    # The floors count as the least of them, since one may dwarf a variable in tiny units.
    extent = dot(diagonal, x**2) + x.size * jnp.min(diagonal * sizes**2)
    lost = (_ROUNDED * eps) ** 2 * extent
    if landscape.stops_at_tol:
        lost += tol**2 * jnp.abs(dot(x, hessian(x)))
    allowed = (_GAIN_WITH_ROWS if landscape.penalty else GAIN_PER_TOL) * tol * magnitude + lost
    # A residual below this could not gain enough even along the flattest direction.
    flat = (_FLAT * eps) ** 2
    reduction = jnp.sqrt(ratio(flat * allowed, dot(r, ratio(r, diagonal))))
    step = conjugate_gradients(
        lambda v: select(r != 0, product(v), 0) + flat * diagonal * v,
        -r,
        lambda v: v / units**2,
        reduction,
        _MOST_PRODUCTS,
        batch=_BATCH,
    )
    shares = np.array(_SHARES, x.dtype)
    values = lax.map(
        lambda t: landscape.objective(landscape.regularizer.project(x + t * step)), shares
    )
    # Far along collinear columns, rounding alone may seem to lower the objective.
    gains = values[0] - values - eps * shares * dot(terms, jnp.abs(step))
    # A step that promises no such gain can show one only by rounding.
    gain = select((gains > allowed) & (shares * -dot(r, step) > allowed), gains, 0).max()
    found = gain > 0
    return select(found, tol * gain / allowed, 0), select(found, values[0] - gain + allowed, far(x))
