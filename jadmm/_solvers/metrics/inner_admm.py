"""The prox of h in a metric B, by ADMM with a penalty for each variable. It works for any prox.

To minimise ⟨g, s⟩ + ½sᵀBs + h(z) subject to z = x + s, with a diagonal penalty R and multiplier ξ:

    s  = (B + R)⁻¹(R(z − x) − g − ξ)
    z⁺ = prox of h, with steps R⁻¹, at v = x + s + R⁻¹ξ
    ξ⁺ = R(v − z⁺)

With one R, ADMM crawls along the flat directions of B, which collinear features make. So after each
batch of iterations Rᵢ moves towards |Δξᵢ/Δzᵢ|, the curvature of h that the last iteration met. It
rises for a variable that h holds at a kink or a bound, and falls for one that h leaves free. In the
limit an iteration is a semismooth Newton step, which is exact once the active set is right.

Which points the prox of a nonconvex h leaves fixed depends on its step. Such an h therefore keeps a
short step, at which its prox is applied to a gradient step from x + s.

Only B + R is factorised, so B need not be positive definite in the variables that h holds.

References:
    Xu, Figueiredo and Goldstein, "Adaptive ADMM with spectral penalty parameter selection", AISTATS
    2017, for the penalty as a curvature.
    Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton
    method", SIAM J. Optim. 13(3), 2002, for the limit.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.hessian import Map
from jadmm._linalg.loops import choose, repeat
from jadmm._linalg.vectors import dot, epsilon, select
from jadmm._solvers.metrics.metric import Model, Trial, safe_metric

# All were chosen on the tables and the random sweep.
_FIRST_PENALTY = 0.1  # R over the diagonal of B
_ADAPTATION = 30  # the largest factor by which one batch changes R
_PROX_ROUNDING = 2  # units in the last place


class Budget(NamedTuple):
    """A batch has one factorisation and one test, at which a GPU waits for the host."""

    batch: int  # iterations
    most_batches: int
    accuracy: float  # of the step: the forcing term of an inexact Newton method


class Shiftable(Protocol):
    """A metric that can be factorised with a diagonal added."""

    @property
    def bound(self) -> Array: ...

    def matvec(self, v: Array, /) -> Array: ...

    def resolvent(self, penalty: Array, unrolled: bool) -> tuple[Map, Array]:
        """The product with (B + diag(penalty))⁻¹, and whether that matrix is positive definite."""


class _Iterate(NamedTuple):
    z: Array
    multiplier: Array  # ξ
    previous: tuple[Array, Array]  # z and ξ
    forward: Array  # a gradient step on the quadratic from x + s, in the diagonal metric


class _Progress(NamedTuple):
    z: Array
    multiplier: Array
    trial: Trial
    open: Array  # whether another batch is needed


def first_penalty(h: Regularizer, x: Array) -> Array | None:
    """`Trial.penalty` before the first step."""
    shape = () if h.convex and not h.has_steps else x.shape
    return None if h.absent else jnp.full(shape, _FIRST_PENALTY**2 if h.convex else 1, x.dtype)


def by_admm(metric: Shiftable, model: Model, diagonal: Array, budget: Budget) -> Trial:
    """R is measured against the `diagonal`, which is about B's."""
    x, h, eps = model.x, model.h, epsilon(model.x)
    if not h.convex:
        diagonal = safe_metric(h, metric.bound)
    elif diagonal.ndim:  # R is also the metric of the prox
        diagonal = h.evened(diagonal) if h.has_steps else jnp.exp(jnp.log(diagonal).mean())

    def batch(carry: _Progress) -> _Progress:
        z, multiplier, relative = carry.z, carry.multiplier, carry.trial.penalty
        assert relative is not None
        penalty = relative * diagonal
        solve, ok = metric.resolvent(penalty, model.unrolled)

        def iterate(_: Array, last: _Iterate) -> _Iterate:
            gap = last.z - x
            s = solve(penalty * gap - model.gradient - last.multiplier)
            forward = x + s + (last.multiplier + penalty * (s - gap)) / diagonal
            if h.convex:
                z, multiplier = model.prox(x + s + last.multiplier / penalty, penalty)
            else:
                z, multiplier = model.prox(forward, diagonal)
            return _Iterate(z, multiplier, last[:2], forward)

        end = lax.fori_loop(0, budget.batch, iterate, _Iterate(z, multiplier, (z, z), z))
        point, subgradient = end[:2]
        if h.convex and h.any_steps:
            # An extreme R costs z or ξ their last digits, which a prox at a moderate step restores.
            point, subgradient = model.prox(end.forward, diagonal)
        sBs = dot(point - x, metric.matvec(point - x))
        primal = (end.z - end.previous[0]) ** 2
        dual = ((end.multiplier - end.previous[1]) / penalty) ** 2
        noise = (_PROX_ROUNDING * eps * (jnp.abs(x) + jnp.abs(end.multiplier) / penalty)) ** 2
        if not h.any_steps:  # a held entry's rounding must not set the penalty of the free ones
            held = (primal == 0) & (dual <= noise)
            dual, noise = select(held, 0, dual), select(held, 0, noise)
        moved = (point - end.z) ** 2
        error = jnp.sum(penalty * (primal + dual - noise) + diagonal * (moved - noise))
        relative *= _balance(h, primal + noise, dual + noise)
        relative = lax.stop_gradient(jnp.minimum(jnp.maximum(relative, eps), eps**-0.5))
        ok &= jnp.isfinite(error)
        trial = Trial(point, subgradient, sBs, ok, relative, carry.trial.well_conditioned)
        inexact = error > budget.accuracy**2 * jnp.abs(sBs)
        return _Progress(end.z, end.multiplier, trial, trial.ok & inexact)

    assert model.last.penalty is not None
    # The active set may have changed, so the penalties go half the way back to the diagonal.
    first = model.last._replace(point=x, penalty=jnp.sqrt(model.last.penalty))
    begin = _Progress(x, first.subgradient, first, jnp.ones((), bool))
    trial = repeat(
        lambda carry: carry.open, batch, begin, budget.most_batches, model.unrolled
    ).trial
    return choose(trial.ok, trial, first._replace(ok=trial.ok))


def _balance(h: Regularizer, primal: Array, dual: Array) -> Array:
    """The factor for R, from the squares of Δz and of Δξ/R."""
    if h.convex and not h.any_steps:
        primal, dual = (h.averaged(v) if h.has_steps else v.sum() for v in (primal, dual))
    tiny = float(jnp.finfo(primal.dtype).tiny)
    balance = jnp.sqrt((dual + tiny) / (primal + tiny))
    return jnp.minimum(jnp.maximum(balance, 1 / _ADAPTATION), _ADAPTATION)
