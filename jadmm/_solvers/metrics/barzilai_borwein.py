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

from jadmm._linalg.vectors import dot, ratio
from jadmm._solvers.metrics.metric import DAMPING, Budget, Curvature, Model, Trial


class BarzilaiBorwein(NamedTuple):
    bound: Array

    @property
    def diagonal(self) -> Array:
        return self.bound

    @property
    def exact(self) -> bool:
        return False

    def times(self, v: Array) -> Array:
        return self.bound * v

    def minimise(self, model: Model, plain: Trial, wanted: Array, budget: Budget) -> Trial:
        return plain

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "BarzilaiBorwein":
        curvature = ratio(dot(s, change), dot(s, s))
        flatter = jnp.where(dot(s, s) > 0, DAMPING * self.bound, self.bound)
        new = jnp.where(curvature > 0, curvature, flatter)
        return BarzilaiBorwein(jnp.where(usable, new, self.bound))

    def scaled(self, factor: Array) -> "BarzilaiBorwein":
        return BarzilaiBorwein(self.bound * factor)

    def rebuilt(self, model: Model, curvature: Curvature) -> "BarzilaiBorwein":
        return BarzilaiBorwein(curvature.guess)
