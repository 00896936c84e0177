"""The prox in a metric that has a matrix: by ADMM and then, if that is slow, by Newton steps.

ADMM's iteration is one product with a kept inverse, and settles many kinks at once. But it crawls
along the flat directions of B, which collinear features make. A Newton step is exact there, but
costs a factorisation and crosses few kinks. So ADMM goes first, by the rule of cost.
"""

import functools
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._linalg.cholesky import Factored
from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.vectors import dot, epsilon
from jadmm._problems.two_block import Map, Term, TwoBlock
from jadmm._solvers.metrics.inner_admm import Quadratic, admm_steps, by_admm
from jadmm._solvers.metrics.metric import Budget, Model, Trial
from jadmm._solvers.semismooth import Outer, newton_step

# All were chosen on the tables and the sweep, where halving or doubling one changes little.
PENALTY = 0.1  # ADMM's, as a share of the diagonal of B
_BATCH = 10  # ADMM iterations between tests, with an entrywise prox
_LEAST_ADMM = 60  # iterations, which cost about what the small kernels of some Newton steps do
_NEWTON_STEPS, _MOST_NEWTON_STEPS = 3, 30  # that are expected, and allowed
_ACCURACY = 0.02  # of the step, in the norm of B
_STIFFENING = 10  # of ADMM's penalty, for the first Newton step
_FIRST_DAMPING = 1e-4  # of that step, which is little since ADMM has found most kinks


class Explicit(Quadratic, Protocol):
    @property
    def products_per_factor(self) -> int:
        """The cost of a factorisation, in products with B."""

    def semismooth(self, problem: TwoBlock, weigh: Map) -> Factored:
        """B + W, for the weights W of that problem's identity term."""


class _Progress(NamedTuple):
    s: Array
    outer: Outer
    best: Trial
    open: Array


def minimiser(metric: Explicit, model: Model, plain: Trial, budget: Budget) -> Trial:
    h = model.regularizer
    batch = _BATCH if h.separable else 1
    if not h.differentiable:
        return by_admm(metric, model, plain, budget, batch)
    worth = _NEWTON_STEPS * metric.products_per_factor
    brief = Budget(max(_LEAST_ADMM, worth), jnp.int32(1), budget.unrolled, _ACCURACY)
    trial, error = admm_steps(metric, model, plain, brief, batch)
    # In the norm of B, in which a long crawl along a flat direction counts for little.
    allowed = _ACCURACY**2 * trial.sBs + epsilon(error) ** 2 * dot(metric.penalty, model.x**2)

    def finish(trial: Trial) -> Trial:
        return model.or_else(_by_newton(metric, model, trial, budget.unrolled), plain)

    return when((error > allowed) | ~model.is_lowered_by(trial), finish, trial, budget.unrolled)


def _by_newton(metric: Explicit, model: Model, first: Trial, unrolled: bool) -> Trial:
    """On the splitting z = x + s, from the first trial and its subgradient."""
    x, h = model.x, model.regularizer
    flat, gradient = x.ravel(), model.gradient.ravel()

    def prox(v: Array, step: Array) -> Array:
        return h.prox(v.reshape(x.shape), step.reshape(x.shape) if step.ndim else step).ravel()

    term = Term(lambda s: s, replace(h, prox=prox), x.size, 1.0, flat)
    problem = TwoBlock(
        lambda s: dot(gradient + metric.times(s) / 2, s),
        [term],
        NO_REGULARIZER,
        jax.ShapeDtypeStruct(flat.shape, x.dtype),
    )
    # A nonconvex prox has other fixed points at another penalty.
    penalty = (_STIFFENING if h.convex else 1) * metric.penalty.ravel()
    factorise = functools.partial(metric.semismooth, problem)

    def improve(now: _Progress) -> _Progress:
        step = newton_step(problem, now.s, now.outer, penalty, factorise, unrolled)
        s, gap = step.z - flat, step.z - step.image
        trial = model.trial(
            step.z.reshape(x.shape), step.y.reshape(x.shape), dot(s, metric.times(s))
        )
        error = step.dual**2 + dot(gap, metric.times(gap))
        done = (error <= _ACCURACY**2 * trial.sBs) & model.is_lowered_by(trial)
        best = choose(done | (model.change(trial) < model.change(now.best)), trial, now.best)
        outer = step.outer if h.convex else step.outer._replace(growth=now.outer.growth)
        return _Progress(step.x, outer, best, ~done & (error > step.noise**2))

    outer = Outer.new(first.subgradient.ravel(), _FIRST_DAMPING)
    begin = _Progress((first.point - x).ravel(), outer, first, jnp.ones((), bool))
    return repeat(lambda now: now.open, improve, begin, _MOST_NEWTON_STEPS, unrolled).best
