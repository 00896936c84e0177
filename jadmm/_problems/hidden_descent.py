"""A search for descent that a small residual hides, which float32 makes likely.

Beside an intercept, a feature whose mean is 1e5 times its spread leaves a gradient of 1e-5 of its
terms at any slope. The objective still falls along the flat direction, where Newton's step leads.
So conjugate gradients approximate that step, and the objective itself is evaluated along it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.equilibration import equilibrated
from jadmm._linalg.hessian import Map, hessian_times
from jadmm._linalg.loops import repeat
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, far, ratio

# A residual bounds the objective's error only up to a condition number. Rows have a looser tol.
_GAIN_PER_TOL, _GAIN_WITH_ROWS = 100, 10
# In machine epsilons. Below the square of the first, a curvature may be rounding in collinear
# columns; and an error of the second in x may cost what it will.
_FLAT, _ROUNDED = 30, 4
_REDUCTION = 1e-3  # of a random vector, which has more than that along any one direction
_MOST_PRODUCTS, _MOST_MODEL_PRODUCTS = 30, 100
_TRIALS, _SHORTENING = 4, 4  # since the step ignores the kinks and the curvature of h


class Model(Protocol):
    """A solver's own matrix for the Hessian."""

    @property
    def diagonal(self) -> Array: ...

    def times(self, v: Array) -> Array: ...


class Landscape(NamedTuple):
    """The problem around a candidate answer."""

    smooth: Map
    regularizer: Regularizer
    model: Model | None = None
    final: Array | None = None  # nothing may cut the test short
    is_curved: bool = True
    stiffness: Map | None = None  # what the rows add to the Hessian
    penalty: Callable[[Array], Array] | None = None  # and to the objective

    def objective(self, x: Array) -> Array:
        return self.smooth(x) + self.regularizer.value(x) + (self.penalty(x) if self.penalty else 0)

    def curvature(self, x: Array) -> Map:
        hessian, rows = hessian_times(self.smooth, x), self.stiffness
        return hessian if rows is None else lambda v: hessian(v) + rows(v)


def may_hide_descent(landscape: Landscape, r: Array) -> Array:
    """No, if the solver's model has no flat direction, by a step of inverse iteration."""
    if (model := landscape.model) is None:
        return jnp.ones((), bool)
    units = jnp.where(r != 0, model.diagonal**-0.5, 0)
    probe, limit = jnp.where(r != 0, probe_like(r), 0), _MOST_MODEL_PRODUCTS
    v, products = conjugate_gradients(
        lambda v: units * model.times(units * v), probe, lambda v: v, _REDUCTION, limit
    )
    return (products == limit) | ~(dot(v, probe) >= epsilon(r) ** 0.5 * dot(v, v))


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
    product, model, eps = landscape.curvature(x), landscape.model, epsilon(x)
    units = model.diagonal**0.5 if model else equilibrated(product, jnp.ones_like(x))
    # Equilibration leaves one common factor open.
    signs = jnp.sign(probe_like(x)) / units
    probe, image = jax.lax.map(hessian_times(landscape.smooth, x), jnp.stack([signs, x]))
    probe += landscape.stiffness(signs) if landscape.stiffness else 0
    diagonal = units**2 * jnp.abs(probe / units).mean()
    # The floors count as the least of them, since one may dwarf a variable in tiny units.
    extent = dot(diagonal, x**2) + x.size * jnp.min(diagonal * sizes**2)
    # A smooth fit is exact once x is right to tol. The gap holds one by rows to more than that.
    lost = (_ROUNDED * eps) ** 2 * extent + tol**2 * jnp.abs(dot(x, image))
    allowed = _GAIN_WITH_ROWS if landscape.penalty else _GAIN_PER_TOL
    scale, flat = allowed * magnitude + lost / tol, (_FLAT * eps) ** 2
    # A residual below this could not gain enough even along the flattest direction.
    reduction = jnp.sqrt(ratio(flat * tol * scale, dot(r, ratio(r, diagonal))))
    step, _ = conjugate_gradients(
        lambda v: jnp.where(r != 0, product(v), 0) + flat * diagonal * v,
        -r,
        lambda v: v / units**2,
        reduction,
        _MOST_PRODUCTS,
    )

    def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, here, _ = carry
        value = landscape.objective(landscape.regularizer.project(x + share * step))
        here = jnp.where(share == 0, value, here)
        # Far along collinear columns, rounding alone may seem to lower the objective.
        gain = here - value - eps * share * dot(terms, jnp.abs(step))
        return jnp.where(share == 0, 1, share / _SHORTENING), here, jnp.fmax(gain, 0)

    def is_open(carry: tuple[Array, Array, Array]) -> Array:
        share, _, gain = carry
        promised = -dot(r, step) * jnp.where(share == 0, 1, share)
        return (promised > tol * scale) & (gain <= tol * scale)

    _, here, gain = repeat(is_open, trial, (0 * magnitude,) * 3, 1 + _TRIALS)
    found = gain > tol * scale
    return jnp.where(found, gain / scale, 0), jnp.where(found, here - gain + tol * scale, far(x))
