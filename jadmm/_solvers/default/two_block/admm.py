"""Two-block ADMM for min f(x) + h(x) + g(z) subject to z = Cx + b, with nothing to tune.

In Douglas-Rachford form the one state is s = z + R⁻¹y, for a diagonal penalty R:

    z  = prox of g, with steps R⁻¹, at s;    y = R(s − z)
    x  = argmin f(x) + h(x) + ½‖Cx + b − (2z − s)‖²_R
    s⁺ = s + α(Cx + b − z), and then Anderson acceleration.

The parts are `scaling.py` and `penalty.py` for R, `x_steps.py` for x, and `semismooth.py`, which
takes over on small problems. A nonconvex g gets no relaxation or acceleration, and a rising R.

The acceleration and the residuals take more passes over the rows than the three lines above. So
where no matrix is factorised and the proxes are cheap, they come only after every few steps, and
accelerate that power of the map.

References:
    Eckstein and Bertsekas, "On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators", Math. Program. 55, 1992.
    Fu, Zhang and Boyd, "Anderson accelerated Douglas-Rachford splitting", SIAM J. Sci. Comput.
    42(6), 2020.
"""

import functools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.anderson import Anderson
from jadmm._linalg.loops import choose, when
from jadmm._linalg.vectors import all_finite, norm, ratio
from jadmm._solvers.default.two_block.confined import confined_step, ends_at_boundary
from jadmm._solvers.default.two_block.penalty import Penalty
from jadmm._solvers.default.two_block.point import Outlook, Point
from jadmm._solvers.default.two_block.scaling import Scaling, concavity, first_penalty
from jadmm._solvers.default.two_block.takeover import LEAST_ADMM, Takeover, reweighted
from jadmm._solvers.default.two_block.x_steps import Anchor, Stepped, XStep
from jadmm._solvers.semismooth import Outer, newton_step
from jadmm._solvers.systems.system import F

_RELAXATION = 1.8  # α; any below 2 converges. Chosen on the splits benchmark
# Anderson's memory, as in Fu, Zhang and Boyd; and half of it once that would not fit in the cache.
_MEMORY, _LONG_ROWS = 10, 2**15
_STRIDE = 4  # steps; on the splits benchmark, accelerating only so often costs no iterations
_ANCHOR_LIFETIME = 8  # iterations, over which one gradient of a quadratic f is spread
_CONCAVITY_MARGIN = 4  # ρ over f's most negative curvature; the paper's two-block bound is 2
_NEAR = 0.01  # the share of x by which it may leave its centre
_SHARE = 0.01  # chosen on the random splits
_NAME = "ADMM with an adaptive penalty"


class Splitting(NamedTuple, Generic[F]):
    point: Point
    s: Array
    scaling: Scaling
    penalty: Penalty
    rows: Array  # R; one number if the user's x step is taken
    base: Array | None  # s at the start of this stride
    factor: F
    stale: Array  # it has still to be made
    anchor: Anchor | None  # kept only if f is quadratic
    anderson: Anderson | None
    outer: Outer | None
    centre: tuple[Array, Array] | None  # x, as a point that Newton steps hold fixed and the rest
    confined: Array | None  # x must stay in the set of h; None if there is no need to ask
    spent: Array  # products with the x step's matrix, from the iteration `LEAST_ADMM` on
    age: Array  # iterations since the start


class ADMM(Generic[F]):
    names = _NAME, f"{_NAME} and a semismooth Newton finish"

    def __init__(
        self,
        x_step: XStep[F],
        takeover: Takeover[F] | None,
        fixed: bool,
        unrolled: bool,
        finishes: bool = True,
    ) -> None:
        """If the problem is not `fixed`, it may change between iterations.

        Unless it `finishes`, its caller stops when the takeover is due.
        """
        self.finishes = finishes and takeover is not None
        self.problem, self.x_step, self.takeover = x_step.problem, x_step, takeover
        self.fixed, self.unrolled, last = fixed, unrolled, self.problem.terms[-1]
        self.h = last.g if last.is_h and self.problem.degree > 2 else None
        cheap = self.problem.convex and all(t.g.differentiable for t in self.problem.terms)
        self.stride = _STRIDE if cheap and x_step.is_light else 1

    def with_room(self, state: Splitting[F]) -> Splitting[F]:
        return state._replace(factor=self.x_step.init(state.point.x), stale=jnp.ones((), bool))

    def outlook(self, state: Splitting[F]) -> Outlook:
        point, rho = state.point, jnp.exp(jnp.mean(jnp.log(state.penalty.rho)))
        growth = 1 if state.outer is None else state.outer.growth
        penalties = jnp.broadcast_to(state.rows * growth, point.z.shape)
        ray, never = state.rows * (point.image - point.z), jnp.zeros((), bool)
        rest = state.spent, self.is_newton(state), never, jnp.zeros_like(rho)
        return Outlook(point, rho, penalties, ray, *rest)

    def legacy(self, state: Splitting[F]) -> tuple[Array, Array]:
        return state.point.x, state.point.y

    def start(self, x: Array, y: Array, scaling: Scaling) -> Splitting[F]:
        problem = self.problem
        rho, image = lax.stop_gradient(first_penalty(problem, scaling, x)), problem.image(x)
        lengths = norm(jnp.sqrt(scaling.weights) * (abs(image) + abs(problem.project(image))))
        y = scaling.trusted(y, rho * lengths)
        penalty = Penalty.new(problem, rho, image, y)
        rows = penalty.of_rows(problem, scaling)
        value, gradient = jax.value_and_grad(problem.f)(x)
        error = jnp.where(all_finite(image, value, gradient), jnp.ones_like(rho), jnp.nan)
        quadratic = problem.degree == 2 and problem.x_step is None
        return Splitting(
            point=Point(x, image, problem.project(image), y, error, norm(x * scaling.units)),
            s=image + y / rows,
            scaling=scaling,
            penalty=penalty,
            rows=rows,
            base=image + y / rows if self.stride > 1 else None,
            factor=self.x_step.init(x),
            stale=jnp.ones((), bool),
            anchor=Anchor(x, image, gradient) if quadratic else None,
            anderson=Anderson.new(image, _MEMORY // (1 + (image.size > _LONG_ROWS)))
            if problem.convex
            else None,
            outer=None if self.takeover is None else Outer.new(y),
            centre=None if self.takeover is None else (x, 0 * x),
            confined=None if self.h is None else ends_at_boundary(problem, self.h, x),
            spent=jnp.int32(0),
            age=jnp.int32(0),
        )

    def is_newton(self, state: Splitting[F]) -> Array:
        return jnp.zeros((), bool) if self.takeover is None else state.spent > self.takeover.after

    def advance(self, state: Splitting[F]) -> Splitting[F]:
        if not self.finishes:
            state = self._admm_step(state)
        else:
            late = self.is_newton(state)
            state = when(~late, self._admm_step, state, self.unrolled)
            state = when(late, self._newton_step, state, self.unrolled)
        return state._replace(age=state.age + 1)

    def _admm_step(self, state: Splitting[F]) -> Splitting[F]:
        s, rows, last = state.s, jnp.broadcast_to(state.rows, state.s.shape), state.point
        z = self.problem.prox(s, 1 / rows)
        anchor = self._anchor(state)
        x, image, products = self._x_step(state, anchor, 2 * z - s, rows)
        point = last._replace(x=x, image=image, z=z, y=rows * (s - z))
        state = state._replace(
            point=point,
            anchor=state.anchor and anchor,
            s=s + (_RELAXATION if self.problem.convex else 1) * (image - z),
            outer=state.outer and state.outer._replace(multiplier=point.y),
            spent=state.spent + (state.age >= LEAST_ADMM) * jnp.int32(products),
        )
        if self.stride == 1:
            return self._accelerated(state)
        return when((state.age + 1) % self.stride == 0, self._accelerated, state, self.unrolled)

    def _x_step(self, state: Splitting[F], anchor: Anchor, v: Array, rows: Array) -> Stepped:
        def usual(_: Stepped | None) -> Stepped:
            return self.x_step.solve(state.factor, anchor, v, rows)

        if (h := self.h) is None or state.confined is None:
            return usual(None)
        found = when(~state.confined, usual, Stepped(*anchor[:2], jnp.int32(0)), self.unrolled)
        given = self.problem, h, anchor.x, v, rows, self.unrolled
        return when(state.confined, lambda _: confined_step(*given), found, self.unrolled)

    def _anchor(self, state: Splitting[F]) -> Anchor:
        x, image = state.point.x, state.point.image

        def here(_: Anchor | None) -> Anchor:
            return Anchor(x, image, jax.grad(self.problem.f)(x))

        if state.anchor is None or not self.fixed:
            return here(None)
        return when(
            (state.age % _ANCHOR_LIFETIME == 0)
            | jnp.logical_not(self.x_step.is_exact(state.factor)),
            here,
            state.anchor,
        )

    def _accelerated(self, state: Splitting[F]) -> Splitting[F]:
        """At the end of a stride: measure the residuals, and extrapolate s."""
        (x, image, z, y, *_), root = state.point, jnp.sqrt(state.rows)
        residual = root * (image - z)
        point = _point(x, image, z, y, state.rows, norm(residual), state.scaling.units)
        path = state.penalty.path + self.stride * norm(residual)
        state = state._replace(point=point, penalty=state.penalty._replace(path=path))
        if state.anderson is None:
            return state
        move = residual if state.base is None else root * (state.s - state.base)
        anderson, s = state.anderson.next(state.s, move)
        return state._replace(s=s, anderson=anderson, base=None if state.base is None else s)

    def _newton_step(self, state: Splitting[F]) -> Splitting[F]:
        assert self.takeover is not None and state.outer is not None and state.centre is not None
        problem, x, units, (centre, rest) = (
            self.problem,
            state.point.x,
            state.scaling.units,
            state.centre,
        )
        factorise = functools.partial(self.takeover.system.semismooth, state.factor, x)
        given = state.outer, state.rows, factorise, self.unrolled
        offsets = problem.lowest(state.point.image)
        if problem.degree > 2:
            step = newton_step(problem, x, *given, offsets=offsets)
            x = step.x
        else:
            near = jnp.all(centre + rest == x) & (norm(units * rest) <= _NEAR * norm(units * x))
            centre, rest = choose(near, (centre, rest), (x, 0 * x))
            step = newton_step(problem, rest, *given, centre=centre, offsets=offsets)
            x, rest = centre + step.x, step.x
        point = _point(x, step.image, step.z, step.y, step.penalty, step.dual, units)
        first = state.penalty.of_rows(problem, state.scaling)
        rows = reweighted(problem, point.x, step, state.rows, first)
        return state._replace(point=point, outer=step.outer, rows=rows, centre=(centre, rest))

    def needs_review(self, state: Splitting[F]) -> Array:
        due = (state.age >= state.penalty.due) & (state.age % self.stride == 0)
        return (due | state.stale) & ~self.is_newton(state)

    def reviewed(self, state: Splitting[F]) -> Splitting[F]:
        """Set the penalty. On a change z and y are kept, and s is made from them."""
        problem, point, penalty = self.problem, lax.stop_gradient(state.point), state.penalty
        units = state.scaling.units
        if problem.degree >= 2 and problem.x_step is None or not problem.convex:
            again = (state.age == 0) | (problem.degree > 2)
            bend = when(
                again,
                lambda _: concavity(problem, point.x, units),
                0 * penalty.floor,
                self.unrolled,
            )
            nonconvex = (not problem.convex) | (bend > 0) | (penalty.floor > 0)
            way = point.z - penalty.z + (point.y - penalty.y) / state.rows
            way = norm(jnp.sqrt(state.rows) * way)
            penalty = penalty.floored(_CONCAVITY_MARGIN * bend, nonconvex, point.error, way)
        penalty = penalty.reviewed(problem, state.scaling, point.x, point.z, point.y, state.age)
        penalty = choose(state.age >= state.penalty.due, penalty, state.penalty)
        changed = jnp.any(penalty.rho != state.penalty.rho)
        rows = penalty.of_rows(problem, state.scaling)
        z, y = jnp.where(state.age > 0, state.point.z, state.point.image), state.point.y

        def factorise(old: F) -> F:
            given = (
                old,
                point.x,
                jnp.broadcast_to(rows, z.shape),
                units * jnp.sqrt(penalty.rho.min()),
            )
            return lax.stop_gradient(self.x_step.factorised(*lax.stop_gradient(given)))

        stale = changed | state.stale | (problem.degree > 2 or not self.fixed)
        s = jnp.where(changed, z + y / rows, state.s)
        return state._replace(
            s=s,
            base=None if state.base is None else s,
            penalty=penalty,
            rows=rows,
            factor=when(stale, factorise, state.factor, self.unrolled),
            stale=jnp.zeros((), bool),
            anderson=state.anderson and state.anderson.cleared(changed),
        )


def _point(
    x: Array, image: Array, z: Array, y: Array, rows: Array, dual: Array, units: Array
) -> Point:
    """`dual` is the dual residual, as a multiplier in the norm of R⁻¹."""
    root = jnp.sqrt(rows)
    length, force = jnp.maximum(norm(root * image), norm(root * z)), norm(y / root)
    # Where z or y tends to zero, the other one sets the scale.
    length, force = length + _SHARE * force, force + _SHARE * length
    error = jnp.maximum(ratio(norm(root * (image - z)), length), ratio(dual, force))
    return Point(x, image, z, y, error, norm(x * units))
