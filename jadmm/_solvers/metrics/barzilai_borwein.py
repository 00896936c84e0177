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
from jadmm._linalg.vectors import epsilon, norm, ratio, select, sums
from jadmm._solvers.metrics.metric import POWELL_DAMPING, Hessian, Model, Outcome, Trial

# All were chosen on the random sweep and the hard functions.
_WILD = 1e3  # a trial that met this many times the modelled curvature gives no secant pair
_MOST_PAIRS = 2  # rejections in a row that are answered by a secant update
_GENTLE_GROWTH = 1.2  # of B, beside such an update
_LEAST_SHARE = 0.01  # of a negative curvature: a smaller B would overflow in time, and gain nothing


class BarzilaiBorwein(NamedTuple):
    base: Array  # b
    units: Array | None = None  # with these, B = b·diag(units²)

    @property
    def bound(self) -> Array:
        return self.base if self.units is None else self.base * self.units**2

    @property
    def diagonal(self) -> Array:
        return self.bound

    def matvec(self, v: Array) -> Array:
        return self.bound * v

    def minimise(self, model: Model) -> Trial:
        return model.gradient_step(self.bound)

    def updated(self, outcome: Outcome, unrolled: bool) -> "BarzilaiBorwein":
        s, (usable, growth) = outcome.step, secant_rule(outcome)
        scaled = s if self.units is None else self.units * s
        curvature = ratio(*sums(s * outcome.change, scaled**2))
        new = select(curvature > 0, curvature, flattening(curvature, self.base) * self.base)
        return self._replace(base=growth * select(usable, new, self.base))

    def scaled(self, factor: Array) -> "BarzilaiBorwein":
        return self._replace(base=self.base * factor)

    def rebuilt(
        self, model: Model, hessian: Hessian, guess: Array, afresh: Array
    ) -> "BarzilaiBorwein":
        if self.units is None:
            return BarzilaiBorwein(guess)
        return BarzilaiBorwein(*in_better_units(self.units, model, hessian, guess))


def secant_rule(outcome: Outcome) -> tuple[Array, Array]:
    """Whether a quasi-Newton metric may learn from this trial, and by what it then grows."""
    tame = (outcome.excess > 1) & (outcome.excess < _WILD) & (outcome.streak >= -_MOST_PAIRS)
    growth = select(outcome.accepted, 1, select(tame, _GENTLE_GROWTH, outcome.growth))
    return outcome.accepted | tame, growth


def flattening(curvature: Array, modelled: Array) -> Array:
    """The factor for B after a step that met no positive curvature, and so shows B too large."""
    return jnp.clip(_LEAST_SHARE * jnp.abs(curvature) / modelled, POWELL_DAMPING, 1)


def in_better_units(
    units: Array, model: Model, hessian: Hessian, guess: Array
) -> tuple[Array, Array]:
    """A typical curvature, and the units that equilibrate the Hessian, in which it holds."""
    units, probe = model.h.evened(equilibrated(hessian.times, units)), probe_like(model.x)
    seen = norm(hessian.times(probe / units) / units) / norm(probe)
    # Where f is all but flat, the step must still be of a length that rejections can undo.
    length = jnp.maximum(norm(units * model.x), norm(units))
    least = epsilon(seen) * norm(model.gradient / units) / length
    return select(jnp.any(units != 1) & (seen > 0), jnp.maximum(seen, least), guess), units
