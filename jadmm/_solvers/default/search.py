"""What the proximal quasi-Newton method carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.vectors import rounding
from jadmm._problems.residual import PRECISION, Evaluation
from jadmm._solvers.default.memoryless_bfgs import MemorylessBFGS
from jadmm._solvers.metrics.metric import Metric, Trial
from jadmm._solvers.metrics.replayed import Replayed
from jadmm._solvers.stagnation import Stagnation


class Search(NamedTuple):
    x: Array  # the last accepted point
    evaluation: Evaluation  # of g there
    h: Array  # h(x)
    distance: Array  # from stationarity: the norm of the gradient mapping
    length: Array  # ‖x‖
    response: Array  # ‖diag(B)·x‖, which stands in for the curvature term of the residual
    last_step: Array  # sᵀBs of the last accepted step, over xᵀdiag(B)x or the objective
    trial: Trial
    metric: Metric
    memoryless: MemorylessBFGS | None  # None if h has no curvature, or its prox is too expensive
    age: Array  # trials since the metric was built
    lifetime: Array  # the age at which it is rebuilt
    rejections: Array  # in a row
    stagnation: Stagnation
    reserve: Replayed | None = None  # a dense metric that may take over: see `handover.py`
    dear: Array | None = None  # whether it has
    concave: Array | None = None  # whether a step has met negative curvature

    @property
    def objective(self) -> Array:
        return self.evaluation.value + self.h

    @property
    def noise(self) -> Array:
        """The rounding in the objective."""
        return rounding(self.evaluation.magnitude + jnp.abs(self.h))

    @property
    def step(self) -> Array:
        return 1 / jnp.max(self.metric.bound)

    def steps(self, h: Regularizer) -> Array:
        """Those of a plain proximal gradient step: one per entry, if the prox takes that."""
        return 1 / self.metric.bound if h.has_steps else self.step

    @property
    def scale(self) -> Array:
        """About the norm of the residual's denominators."""
        return self.evaluation.terms + PRECISION[self.x.dtype].delta * self.response / 2
