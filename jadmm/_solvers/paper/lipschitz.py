"""Lipschitz constants of gradients: estimated by autodiff, then watched along the run."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.node import PyTree
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.loops import when
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, norm, ratio

Smooth = Callable[[Array], Array]
# Runs `fn(function, point)` for each function to be estimated, and stacks the results.
Survey = Callable[[Callable[[Smooth, Array], PyTree]], PyTree]

# No theory fixes these; they were chosen on the random sweep.
_MARGIN = 1.1  # over what was seen, since Lanczos and secants both estimate from below
_MOST_GROWTH = 10  # of L in one step
_REJECTION = 2  # a step that met this many times L is taken back
_MOST_STRIKES = 40  # such steps in a row, by when L has grown past the range of float32
_FALL = 4  # of the curvature, at which L is estimated afresh
FLAT_SHARE = 1e-3  # of the others' constant, for a function without curvature
_SLOPE_SHARE = 0.1  # of slope over length, if none has any


class Estimate(NamedTuple):
    lipschitz: Array
    concavity: Array  # the most negative curvature seen, as a positive number
    calibration: Array  # ‖Hv‖/L for a fixed v, when L was last estimated
    strikes: Array  # steps rejected in a row

    @staticmethod
    def blank(shape: tuple[int, ...], dtype: np.dtype) -> "Estimate":
        zero = jnp.zeros(shape, dtype)
        return Estimate(zero + 1, zero, zero, jnp.zeros(shape, jnp.int32))

    def documented(self) -> dict[str, Array]:
        """The names in checkpoints, which never change."""
        return {
            "lipschitz": self.lipschitz,
            "concavity": self.concavity,
            "calibration": self.calibration,
            "strikes": self.strikes,
        }

    def watch(self, x: Array, s: Array, gradient: Array, change: Array) -> tuple["Estimate", Array]:
        """Raise L if one step of one function exceeded it; say whether to take the step back."""
        x, s, gradient, change = lax.stop_gradient((x, s, gradient, change))
        noise = epsilon(x) ** 0.5 * (norm(gradient) + self.lipschitz * norm(x))
        slope = ratio(norm(change) - noise, norm(s))
        finite = jnp.isfinite(slope)
        raised = jnp.minimum(
            jnp.where(finite, _MARGIN * slope, jnp.inf), _MOST_GROWTH * self.lipschitz
        )
        lipschitz = jnp.where(slope <= self.lipschitz, self.lipschitz, raised)
        dip = -ratio(dot(change, s) + noise * norm(s), dot(s, s))
        concavity = jnp.where(dip > self.concavity, _MARGIN * dip, self.concavity)
        rejected = ~(slope <= _REJECTION * self.lipschitz) & (self.strikes < _MOST_STRIKES)
        strikes = jnp.where(rejected, self.strikes + 1, 0)
        return Estimate(
            lipschitz, jnp.minimum(concavity, lipschitz), self.calibration, strikes
        ), rejected

    def watch_step(self, fn: Smooth, x: Array, new: Array) -> tuple["Estimate", Array]:
        before = jax.grad(fn)(x)
        return self.watch(x, new - x, before, jax.grad(fn)(new) - before)


def review(estimate: Estimate, survey: Survey, forced: Array, unrolled: bool) -> Estimate:
    """Estimate afresh if forced, or if the curvature has fallen far below the constant."""

    def response(fn: Smooth, x: Array) -> Array:
        return lax.stop_gradient(norm(hessian_times(fn, x)(probe_like(x))))

    def local(fn: Smooth, x: Array) -> tuple[Array, Array, Array]:
        lowest, highest = extreme_eigenvalues(hessian_times(fn, x), x)
        slope = norm(jax.grad(fn)(x)) / jnp.maximum(norm(x), 1)
        return lax.stop_gradient((-lowest, jnp.maximum(highest, -lowest), slope))

    def renew(_: Estimate) -> Estimate:
        concavity, largest, slope = survey(local)
        # A function with no curvature here borrows a small L; the watch raises it if need be.
        largest = jnp.where(jnp.isfinite(largest), largest, 0)
        borrowed = jnp.where(
            largest.max() > 0, FLAT_SHARE * largest.mean(), _SLOPE_SHARE * slope.mean()
        )
        lipschitz = jnp.where(largest > 0, _MARGIN * largest, jnp.where(borrowed > 0, borrowed, 1))
        return Estimate(lipschitz, _MARGIN * concavity, now / lipschitz, 0 * estimate.strikes)

    now = survey(response)
    fallen = _FALL * now.sum() < jnp.sum(estimate.calibration * estimate.lipschitz)
    return when(forced | fallen, renew, estimate, unrolled)
