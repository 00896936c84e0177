"""The relative residual on which "converged" rests. docs/statuses.md gives the reasoning."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._numerics.curvature import hessian_times
from jadmm._numerics.penalty import Penalty
from jadmm._numerics.vectors import epsilon, norm, probe_like, ratio, when


class Precision(NamedTuple):
    tol: float  # the default
    rounding: float  # weight of curvature × size in the scale; times tol, some tens of epsilon
    stride: float  # length of the test step as a share of x


PRECISION = {
    np.dtype(np.float32): Precision(tol=1e-5, rounding=0.3, stride=0.3),
    np.dtype(np.float64): Precision(tol=1e-8, rounding=1e-5, stride=1e-3),
}


class Target(NamedTuple):
    tol: Array
    origin: Array  # the size of the start

    @property
    def reach(self) -> Array:
        """A length for judging variables that tend to zero. A distant start never raises it."""
        return jnp.minimum(self.origin, 1)

    def sizes(self, x: Array) -> Array:
        return jnp.abs(x) + (epsilon(x) / x.size) ** 0.5 * self.reach


class Sample(NamedTuple):
    """The smooth part at one point."""

    value: Array
    gradient: Array
    terms: Array  # the size of what was summed into the gradient
    magnitude: Array  # and into the value


class Measure(NamedTuple):
    objective: Array
    residual: Array  # relative
    distance: Array  # the same before scaling, in which progress shows
    noise: Array  # rounding in the objective
    violation: Array  # the part of the residual due to linear constraints


def gradient_mapping(x: Array, gradient: Array, penalty: Penalty, step: Array) -> Array:
    """(x − prox(x − step·gradient))/step, in a form that a tiny step cannot round to zero."""
    if penalty.absent:
        return gradient
    forward = x - step * gradient
    return gradient + (forward - penalty.prox(forward, step)) / step


def slope_at(x: Array, sample: Sample, penalty: Penalty) -> Array:
    """The gradient mapping at a step that is short beside x."""
    length = jnp.maximum(norm(x), epsilon(x))
    step = PRECISION[x.dtype].stride * length / jnp.where(sample.terms > 0, sample.terms, 1)
    return gradient_mapping(x, sample.gradient, penalty, step)


def distance(x: Array, sample: Sample, penalty: Penalty, step: Array) -> Array:
    """The length of the gradient mapping. The solver's step matters only if h is nonconvex."""
    if penalty.convex:
        return norm(slope_at(x, sample, penalty))
    return norm(gradient_mapping(x, sample.gradient, penalty, step))


def relative(size: Array, scale: Array) -> Array:
    """size / scale, where 0 / 0 is 0 and a scale that overflowed gives no credit."""
    return jnp.where(jnp.isfinite(scale), jnp.where(size == 0, 0, size / scale), jnp.nan)


def measure(
    x: Array,
    sample: Sample,
    penalty: Penalty,
    smooth: Callable[[Array], Array],
    step: Array,
    target: Target,
) -> Measure:
    size, weight = distance(x, sample, penalty, step), PRECISION[x.dtype].rounding

    def widen(scale: Array) -> Array:
        return scale + weight * norm(hessian_times(smooth, x)(target.sizes(x) * probe_like(x)))

    # The Hessian product is paid for only where it could change the verdict.
    hoped = sample.terms + 10 * weight * ratio(norm(target.sizes(x)), step)
    tol = jnp.maximum(target.tol, PRECISION[x.dtype].tol)
    scale = when((size > target.tol * sample.terms) & (size <= tol * hoped), widen, sample.terms)
    value = penalty.value(x)
    noise = 10 * epsilon(x) * (sample.magnitude + jnp.abs(value))
    return Measure(sample.value + value, relative(size, scale), size, noise, jnp.zeros_like(size))
