"""Newton's step along the directions that are too flat for the Hessian matrix to hold.

Beside an intercept, a feature whose mean is 1e4 times its spread has a curvature of 1e-8 of the
diagonal, which float32 rounds away. Damped steps then creep, and the residual is small at a poor
point. Products with the Hessian still show that curvature, down to ε^1.7. So conjugate gradients
find the step from them, with the damped factorisation as their preconditioner.

Along collinear columns such a step is all rounding. It therefore counts only if the objective is
seen to fall along it, or its slope to follow a straight line: to zero, or to the first kink or
bound of h. A constant in the objective hides a slope far later than it hides a change of value.
Where the valley bends, no straight step descends. But a slope that stays the same when it is
rounded in another way is real, and shows that x is no answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.cg import conjugate_gradients
from jadmm._linalg.hessian import Map, hessian_times
from jadmm._linalg.loops import repeat
from jadmm._linalg.matrices import Matrix
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, far, pieces, ratio, select
from jadmm._problems.hidden_descent import GAIN_PER_TOL
from jadmm._problems.residual import AIM
from jadmm._solvers.default.search import Search
from jadmm._solvers.metrics.damped_hessian import DampedHessian

# A curvature below this power of ε may be rounding in collinear columns: (10ε)² in float32.
_FLAT = 1.7
_MARGIN = 10  # over what rounding explains
_PRODUCTS = 10  # each flat direction takes one or two
_SHOWN = 0.01  # of x, by which the prox moves it: P is nearly a projection, and P − P² has digits
_ATTEMPTS = 3  # each holds more variables; with one alone, a bound can hide a ray of descent
_SHARES = 0, 0.9, 1 / 2, 1 / 4, 1 / 16, 1 / 64  # of the step, whose end may be on a kink
_SPEEDS = 0.9, 0.7  # at which the first slope is taken again; no powers of two, so each rounds anew
_PARTS = len(_SHARES), len(_SPEEDS), 1
_CLEAR = 4  # times the scatter of those, which a real slope exceeds
_COARSEST = 0.01  # the share of the objective's range that rounding in x may cost
_MISFIT = 0.05  # of their whole change, by which the slopes along it may miss a straight line


class FlatStep(NamedTuple):
    descends: Array  # or for another reason x is no answer
    point: Array  # x itself, with sBs = 0, if the step is too long to take
    subgradient: Array  # of h, at the step's start
    sBs: Array


class _Tangent(NamedTuple):
    """The directions in which h is smooth at x, and its curvature in them."""

    along: Map  # the projection onto them
    adjoint: Map  # and its transpose
    curvature: Map


def suits(h: Regularizer) -> bool:
    """Whether autodiff shows which directions h holds, and how it curves in the others."""
    return h.differentiable and (h.separable or (h.convex and not h.congruent))


def _of_coupled(
    h: Regularizer, x: Array, gradient: Array, subgradient: Array, diagonal: Array
) -> _Tangent:
    """From the Jacobian P of the prox, at a step t for which h's curvature is (P − P²)/t."""
    steps = ratio(_SHOWN * h.averaged(abs(x)), h.averaged(abs(subgradient)))
    steps = h.evened(jnp.clip(steps, 1 / diagonal, 1 / (epsilon(x) * diagonal)))
    # Before the first step no subgradient is known, and x may already be on the boundary of a set.
    outside = x + steps * select(subgradient == 0, -gradient, subgradient)
    along = jax.linearize(lambda v: h.prox(v, h.taken(steps)), outside)[1]
    return _Tangent(along, lambda v: along(steps * v) / steps, lambda v: (v - along(v)) / steps)


def flat_step(smooth: Map, h: Regularizer, matrix: Matrix, search: Search, tol: Array) -> FlatStep:
    """From the search's point, at which `matrix` is the Hessian of `smooth`."""
    metric, x, subgradient = search.metric, search.point.x, search.trial.subgradient
    assert isinstance(metric, DampedHessian)
    gradient, diagonal, eps = search.point.evaluation.gradient, metric.curvature, epsilon(x)
    own, added, free, coupled = eps**_FLAT * diagonal, metric.damping * diagonal, None, None
    if not h.separable:
        coupled = _of_coupled(h, x, gradient, subgradient, diagonal)
        free = coupled.along(probe_like(x)) != 0
    elif not h.absent:
        steps = 1 / diagonal
        nearest, moves = jax.jvp(lambda v: h.prox(v, steps), (x + steps * subgradient,), (steps,))
        free = (moves > 0) | (nearest != x)  # rounding may have carried it just past a kink
    if not h.indicator:
        assert free is not None
        subgradient = select(free, jax.grad(h.value)(x), subgradient)
        gradient += subgradient
    if h.separable and not h.polyhedral:
        own += abs(h.curvature(x))
        added += own

    def attempt(free: Array | None) -> tuple[FlatStep, Array | None]:
        """In the `free` variables. Also the share of the step that each of them allows."""

        def masked(v: Array) -> Array:
            return v if free is None else select(free, v, 0)

        def product(v: Array) -> Array:
            if coupled is None:
                return masked(hessian(v) + own * v)
            return coupled.adjoint(hessian(coupled.along(v)) + coupled.curvature(v)) + own * v

        stiffened = added if free is None else select(free, added, diagonal / eps)
        factor = matrix.plus_diagonal(stiffened.ravel()).factor()
        hessian = hessian_times(smooth, x, diagonal)  # an overflow must not pass for flatness
        step = conjugate_gradients(
            product,
            (masked if coupled is None else coupled.adjoint)(-gradient),
            lambda v: masked(factor.solve(v.ravel()).reshape(x.shape)),
            _MARGIN * eps**0.5,
            _PRODUCTS,
        )
        step, reach = step if coupled is None else coupled.along(step), None
        if h.separable and not h.absent:
            reach = _reach(h, x, step, subgradient / diagonal, 1 / diagonal)
        share = None if reach is None else reach.min()
        descends, point, sBs = _along(step, share, smooth, h, search, diagonal, tol)
        return FlatStep(descends, point, subgradient, sBs), reach

    if free is None or coupled is not None:
        return attempt(free)[0]

    def with_more_held(last: tuple[FlatStep, Array, Array]) -> tuple[FlatStep, Array, Array]:
        """A variable that is all but on a kink or a bound may have cut the step short."""
        found, reach = attempt(last[1])
        assert reach is not None
        blocked = reach < jnp.minimum(_MARGIN * reach.min() + eps, 1)
        return found, last[1] & ~blocked, (last[1] & blocked).any() & ~found.descends

    no = jnp.zeros((), bool)
    begin = FlatStep(no, x, subgradient, jnp.zeros_like(tol)), free, ~no
    return repeat(lambda last: last[2], with_more_held, begin, _ATTEMPTS)[0]


def _reach(h: Regularizer, x: Array, step: Array, pull: Array, steps: Array) -> Array:
    """The ratio test: the share of the step, up to 1, at which each variable meets a bound, or a
    kink at the minimiser of h. `pull` is the subgradient times the prox's `steps`.
    """
    end = h.project(x + step)
    if not h.indicator:
        lowest = h.prox(x, jnp.asarray(far(x), x.dtype))
        is_kink = h.prox(lowest + epsilon(x) ** 0.5 * pull, steps) == lowest
        end = select(is_kink & (lowest != x) & ((x < lowest) == (lowest < end)), lowest, end)
    return select(end == x + step, 1, (end - x) / step)


def _along(
    step: Array,
    share: Array | None,
    smooth: Map,
    h: Regularizer,
    search: Search,
    diagonal: Array,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """Whether the objective falls along that `share` of the step; the point to try; and sᵀBs."""
    step = step if share is None else share * step
    x, magnitude, eps = search.point.x, search.point.magnitude, epsilon(step)

    def moved(t: Array, foot: Array = x) -> Array:
        return h.project(foot + t * step)

    def with_slope(at: Sequence[Array]) -> tuple[Array, Array]:
        def objective(t: Array) -> Array:
            point = moved(t, at[2] * x)
            return smooth(point) if h.indicator else smooth(point) + h.value(point)

        # In reverse mode the step's entries would cancel only after each gradient was rounded.
        # The vjp opens any custom_vjp, which forward mode alone refuses.
        return jax.jvp(lambda t: jax.vjp(objective, t)[0], at[:1], at[1:2])

    places = [(t, 1, 1) for t in _SHARES] + [(0, speed, 1) for speed in _SPEEDS] + [(0, 1, 0.5)]
    shares, speeds, _ = columns = tuple(np.array(places, x.dtype).T)
    values, slopes = lax.map(with_slope, columns)
    slopes /= speeds
    (here, *_, halfway), (first, last, *_) = jnp.unstack(values), jnp.unstack(slopes)
    fall = -first
    # An error in the last place of x, or of the first objective, may cost what it will.
    extent = dot(diagonal * x, x)
    lost = jnp.maximum(eps, tol**AIM) ** 2 * extent
    lost += eps * jnp.minimum(search.first_magnitude, 1)
    secant, square = (last - first) / _SHARES[1], dot(diagonal * step, step)
    # Where the step meets no curvature, rounding alone can gain a hundredth of the objective.
    curved = _MARGIN * secant > abs(first)
    allowed = lost + magnitude * select(curved, GAIN_PER_TOL * tol, 1 / _MARGIN)
    gains = jnp.minimum(here - values, shares * fall)
    longest = ((gains > allowed) * shares).max()
    misfit, scatter = map(jnp.max, pieces(abs(slopes - first - shares * secant), _PARTS)[:2])
    fits = (misfit < _MISFIT * secant) & (first**2 > 2 * lost * secant)
    # A step is not taken if it would end where rounding hides every slope, as along a ray.
    is_near = eps**2 * square <= magnitude
    length = select(is_near, select(fits, fall / secant, select(curved, longest, 0)), 0)
    if share is not None:  # up to a kink, a steady slope above the gradient's rounding is enough
        noise = lost + eps * jnp.sqrt(magnitude * square)
        steady = (share < 1) & is_near & (-last > noise) & (misfit <= _MISFIT * fall)
        length = select(steady, 1, select(share < 1, jnp.minimum(length, 1), length))
        fits |= steady
    is_real = fall > jnp.maximum(_CLEAR * scatter, 2 * (lost + tol * magnitude))
    # The dtype holds no answer if the variables cancel so far that their last places spoil the fit.
    whole = search.first_magnitude + abs(halfway - here)
    is_coarse = (eps**2 / _COARSEST * extent > whole) & (whole > 0)
    return fits | is_real | is_coarse | (longest > 0), moved(length), length * fall
