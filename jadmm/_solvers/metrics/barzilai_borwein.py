"""The Barzilai-Borwein metric B = b·I, for which the prox in the metric is one plain prox.

After a step s that changed the gradient by Δ, b = sᵀΔ/sᵀs: the curvature along that step.

References:
    Barzilai and Borwein, "Two-point step size gradient methods", IMA J. Numer. Anal. 8(1), 1988.
    Wright, Nowak and Figueiredo, "Sparse reconstruction by separable approximation", IEEE Trans.
    Signal Process. 57(7), 2009, for its use with a prox.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.equilibration import equilibrated
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import norm, ratio, sums
from jadmm._solvers.metrics.metric import DAMPING, Budget, Curvature, Model, Trial


class BarzilaiBorwein(NamedTuple):
    base: Array  # b
    units: Array | None = None  # with these, B = b·diag(units²)

    @property
    def bound(self) -> Array:
        return self.base if self.units is None else self.base * self.units**2

    @property
    def diagonal(self) -> Array:
        return self.bound

    @property
    def exact(self) -> bool:
        return False

    def times(self, v: Array) -> Array:
        return self.bound * v

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        return plain

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "BarzilaiBorwein":
        scaled = s if self.units is None else self.units * s
        square, rise = sums(scaled**2, s * change)
        curvature = ratio(rise, square)
        flatter = jnp.where(square > 0, DAMPING * self.base, self.base)
        new = jnp.where(curvature > 0, curvature, flatter)
        return self._replace(base=jnp.where(usable, new, self.base))

    def scaled(self, factor: Array) -> "BarzilaiBorwein":
        return self._replace(base=self.base * factor)

    def rebuilt(self, model: Model, curvature: Curvature) -> "BarzilaiBorwein":
        if self.units is None:
            return BarzilaiBorwein(curvature.guess)
        return BarzilaiBorwein(*in_better_units(self.units, model, curvature))


def in_better_units(units: Array, model: Model, curvature: Curvature) -> tuple[Array, Array]:
    """A typical curvature, and the units that equilibrate the Hessian, in which it holds."""
    product, probe = curvature.hessian.times(model.x), probe_like(model.x)
    units = model.regularizer.evened(equilibrated(product, units))
    seen = norm(product(probe / units) / units) / norm(probe)
    return jnp.where(jnp.any(units != 1) & (seen > 0), seen, curvature.guess), units
