"""What a metric is, and the subproblem that it defines.

A metric B is a positive definite model of the Hessian of g. With it, a proximal quasi-Newton method
takes the step s that minimises the model

    ⟨∇g(x), s⟩ + ½ sᵀBs + h(x + s),

which is the prox of h in that metric. It touches no data.

References:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM J. Optim. 24(3), 2014.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.arrow import Pattern
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, rounding, weighted_square

# Powell's damping (Math. Program. 14, 1978): where g curves less than this share of the model along
# a step, the model falls only to that share, and so stays positive definite.
DAMPING = 0.2
# The exact minimiser lowers ⟨∇g, s⟩ + h by at least sᵀBs. An inexact one must reach this share.
_MODEL_DECREASE = 0.25
# An inner solver stops at this error relative to the step. Chosen on the regression benchmarks.
INNER_ACCURACY = 0.01


class Trial(NamedTuple):
    """A point x + s that the model proposes."""

    point: Array
    subgradient: Array  # of h at the point
    h: Array  # its value there
    sBs: Array


class Model(NamedTuple):
    """The subproblem at x, apart from B."""

    x: Array
    gradient: Array
    regularizer: Regularizer

    def prox(self, v: Array, weights: Array) -> tuple[Array, Array]:
        """The prox of h at v in a diagonal metric, and the subgradient that it certifies."""
        step = 1 / (weights if self.regularizer.has_steps else jnp.max(weights))
        point = self.regularizer.prox(v, step)
        return point, (v - point) / step

    def trial(self, point: Array, subgradient: Array, sBs: Array) -> Trial:
        return Trial(point, subgradient, self.regularizer.value(point), sBs)

    def gradient_step(self, weights: Array) -> Trial:
        """The minimiser for a diagonal B: a proximal gradient step."""
        point, subgradient = self.prox(self.x - self.gradient / weights, weights)
        return self.trial(point, subgradient, weighted_square(weights, point - self.x))

    def newton_step(self, s: Array) -> Trial:
        """The trial for s = −B⁻¹∇g, when there is no h."""
        return self.trial(self.x + s, jnp.zeros_like(s), -dot(self.gradient, s))

    def change(self, trial: Trial) -> Array:
        """The model's value, up to a constant."""
        return dot(self.gradient, trial.point - self.x) + trial.sBs / 2 + trial.h

    def is_lowered_by(self, trial: Trial) -> Array:
        """Where rounding hides the change of h, its subgradient tells it."""
        s, here = trial.point - self.x, self.regularizer.value(self.x)
        rise, by_slope = trial.h - here, dot(trial.subgradient, s)
        noise = rounding(jnp.abs(here) + dot(jnp.abs(self.gradient), jnp.abs(self.x)))
        rise = jnp.where(jnp.abs(rise - by_slope) <= noise, by_slope, rise)
        return dot(self.gradient, s) + rise + _MODEL_DECREASE * trial.sBs < 0

    def or_else(self, trial: Trial, fallback: Trial) -> Trial:
        """No inner solver is monotone, so a step left half-made gives way to the fallback."""
        return choose(self.is_lowered_by(trial), trial, fallback)


class Budget(NamedTuple):
    """What an inner solver may spend: `boost` times the iterations, for as much more accuracy."""

    iterations: int
    boost: Array
    unrolled: bool
    accuracy: float = INNER_ACCURACY


class Hessian(NamedTuple):
    """That of g, as functions of x."""

    times: Callable[[Array], Callable[[Array], Array]]
    written: int  # array entries that one such product writes
    # For a linear model: the matrix, or on request the same with each row's curvature positive.
    by_rows: Callable[[Array, Array], Array] | None = None
    pattern: Pattern | None = None  # if it is an arrow

    @staticmethod
    def of(smooth: Callable[[Array], Array], written: int) -> "Hessian":
        return Hessian(lambda x: hessian_times(smooth, x), written)

    def matrix(self, x: Array) -> Array:
        return dense(self.times(x), x, self.written)


class Curvature(NamedTuple):
    """What a metric may be rebuilt from."""

    hessian: Hessian
    guess: Array  # the curvature to assume where the Hessian shows none
    stuck: Array  # the metric has stopped making progress, so nothing in it is worth keeping
    stale: Array  # if not, it has only lost its matrices
    unrolled: bool


class Metric(Protocol):
    """A pytree of arrays. Every method returns a new one."""

    @property
    def diagonal(self) -> Array:
        """That of B, roughly; a scalar if all entries are alike."""

    @property
    def bound(self) -> Array:
        """A diagonal metric at least as large as B, roughly."""

    @property
    def exact(self) -> Array | bool:
        """Whether it was built from the Hessian itself, so that updates cannot better a new one."""

    def times(self, v: Array) -> Array:
        """Bv."""

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        """The prox in B. `plain` is the step in `bound`, which is returned unless `wanted`."""

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> Self:
        """The secant update, if `usable`: B·s becomes the gradient's `change` along s."""

    def scaled(self, factor: Array) -> Self:
        """factor·B."""

    def rebuilt(self, model: Model, curvature: Curvature) -> Self:
        """A metric for the Hessian at the model's x."""
