"""The dense metric: the Hessian, damped, and BFGS updates until it is worth forming again.

In units in which its diagonal is about one,

    B = H + μI    if that is positive definite, and otherwise    B = |H| + μI.

|H| has the absolute values of H's eigenvalues or, for a linear model, of each row's curvature.
`damping.py` sets μ. The inverse of B + R is kept too, for the penalty R of the inner ADMM. After a
step s that changed the gradient by Δ,

    B⁺ = B + ΔΔᵀ/sᵀΔ − BssᵀB/sᵀBs,

with Δ damped towards Bs where sᵀΔ is small, and the inverse follows by Sherman and Morrison.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006: section 3.4 for the eigenvalues,
    6.1 for the update, and procedure 18.2 for the damping of Δ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg import cost
from jadmm._linalg.cholesky import Factored
from jadmm._linalg.definite import absolute, top_eigenvalue, units_of
from jadmm._linalg.inverse import inverse, is_definite, solver
from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.vectors import all_finite, diagonal, dot, epsilon, norm, outer, ratio, sums
from jadmm._problems.two_block import Map, TwoBlock
from jadmm._solvers.metrics import damping
from jadmm._solvers.metrics.dense_prox import PENALTY, minimiser
from jadmm._solvers.metrics.inner_admm import tuned_penalty
from jadmm._solvers.metrics.metric import DAMPING, Budget, Curvature, Model, Trial

_LEAST_PIVOT = 100  # in machine epsilons: a smaller denominator would ruin the inverse


class Dense(NamedTuple):
    """B = scale·matrix, and R = scale·diag(shift)."""

    scale: Array
    matrix: Array
    inverse: Array  # of matrix + diag(shift)
    shift: Array
    weights: Array  # the squared units in which `top` is the largest eigenvalue
    top: Array
    damping: Array  # μ
    exact: Array  # whether H was positive definite
    direction: Array  # of the last trial
    along: Array  # the curvature of `matrix` there

    @staticmethod
    def identity(x: Array) -> "Dense":
        eye, one, no = jnp.eye(x.size, dtype=x.dtype), jnp.ones((), x.dtype), jnp.zeros((), bool)
        zeros, mu = jnp.zeros_like(x), damping.FIRST * one
        return Dense(one, eye, eye, zeros, zeros + 1, one, mu, no, zeros.ravel(), 0 * one)

    @property
    def diagonal(self) -> Array:
        return self.scale * diagonal(self.matrix).reshape(self.weights.shape)

    @property
    def bound(self) -> Array:
        return self.scale * self.top * self.weights

    @property
    def penalty(self) -> Array:
        return self.scale * self.shift

    @property
    def products_per_factor(self) -> int:
        return cost.cholesky(self.shift.size) // max(cost.matrix_vector(self.shift.size), 1)

    def semismooth(self, problem: TwoBlock, weigh: Map) -> Factored:
        matrix = problem.gram(weigh, problem.is_separable) + self.scale * self.matrix
        return Factored(solver(matrix), diagonal(matrix))

    def times(self, v: Array) -> Array:
        return self.scale * (self.matrix @ v.ravel()).reshape(v.shape)

    def resolvent(self, v: Array) -> Array:
        return (self.inverse @ v.ravel()).reshape(v.shape) / self.scale

    def minimise(self, model: Model, plain: Trial, wanted: Array | bool, budget: Budget) -> Trial:
        if model.regularizer.absent:  # then R is zero
            return model.newton_step(-self.resolvent(model.gradient))
        return when(wanted, lambda _: minimiser(self, model, plain, budget), plain, budget.unrolled)

    def scaled(self, factor: Array) -> "Dense":
        return self._replace(scale=self.scale * factor)

    def updated(self, s: Array, change: Array, usable: Array, unrolled: bool) -> "Dense":
        length = norm(s)
        s = jnp.where(jnp.isfinite(length), ratio(s, length), 0).ravel()
        change = jnp.where(usable, ratio(change, length), 0).ravel()
        image = self.matrix @ s
        modelled, seen = sums(s * image, s * change)
        scale = damping.shrunk(self.scale, jnp.where(usable, ratio(seen, self.scale * modelled), 1))
        change, seen = change / scale, seen / scale
        mix = ratio((1 - DAMPING) * modelled, modelled - seen)
        mix = jnp.where(seen < DAMPING * modelled, mix, 1)
        change = mix * change + (1 - mix) * image
        added, removed = ratio(1, dot(s, change)), ratio(1, modelled)
        first = self.inverse @ change
        down = added / (1 + added * dot(change, first))
        second = self.inverse @ image - down * first * dot(first, image)
        pivot = 1 - removed * dot(image, second)
        safe = usable & (added > 0) & (removed > 0) & (pivot > _LEAST_PIVOT * epsilon(s))
        factors = jnp.stack([added, removed, down, ratio(removed, pivot)])
        added, removed, down, up = jnp.where(safe, factors, 0)
        return self._replace(
            scale=scale,
            matrix=self.matrix + added * outer(change) - removed * outer(image),
            inverse=self.inverse - down * outer(first) + up * outer(second),
            top=jnp.maximum(self.top, added * dot(change, change / self.weights.ravel())),
            direction=s,
            along=jnp.where(safe, dot(s, change), modelled),
        )

    def rebuilt(self, model: Model, curvature: Curvature) -> "Dense":
        """It reads neither of the old matrices."""
        x, h = model.x, model.regularizer
        mu = damping.reviewed(self.damping, self.scale, model)
        units, matrix, exact = _definite(x, curvature, mu)
        top = top_eigenvalue(matrix)
        usual = h.convex and h.differentiable and not h.absent
        penalty = PENALTY if usual else tuned_penalty(matrix, top, units**2, model)
        new = self.holding(units, matrix, top, penalty, h)
        # What the steps have taught about their own length holds on, until H agrees with it.
        known = ratio(self.scale * self.along, dot(self.direction, new.matrix @ self.direction))
        scale = jnp.maximum(jnp.fmin(known, self.scale), 1)
        return new._replace(scale=scale, damping=mu, exact=exact)

    def holding(
        self, units: Array, matrix: Array, top: Array, penalty: Array | float, h: Regularizer
    ) -> "Dense":
        """With this matrix, its largest eigenvalue and R, which are all given in these units."""
        weights, eye = units**2, jnp.eye(len(units), dtype=units.dtype)
        if not h.entry_steps:  # the prox takes one step, so R must be a multiple of the identity
            common = jnp.exp(jnp.mean(jnp.log(weights)))
            top = jnp.minimum(top * weights.max(), (jnp.abs(matrix) @ units * units).max()) / common
            penalty = penalty if h.convex else top
            weights = jnp.full_like(units, common)
        relative = penalty * weights / units**2
        resolvent = inverse(matrix + relative * eye)
        # If rounding has defeated the factorisation, the updates start from the diagonal.
        spare = eye, eye / (1 + relative)
        matrix, resolvent = choose(all_finite(resolvent), (matrix, resolvent), spare)
        return self._replace(
            matrix=matrix * outer(units),
            inverse=resolvent / outer(units),
            shift=(penalty * weights).reshape(self.shift.shape),
            weights=weights.reshape(self.shift.shape),
            top=top,
        )


def _definite(x: Array, curvature: Curvature, mu: Array) -> tuple[Array, Array, Array]:
    """Units, B in them, and whether it is the damped Hessian itself."""
    eye, by_rows = jnp.eye(x.size, dtype=x.dtype), curvature.hessian.by_rows

    def damped(hessian: Array) -> tuple[Array, Array, Array]:
        units = units_of(hessian, curvature.guess)
        matrix = hessian / units / units[:, None] + mu * eye
        return units, matrix, is_definite(matrix)

    if by_rows is None:
        units, matrix, exact = damped(curvature.hessian.matrix(x))
        turned = when(~exact, lambda m: absolute(m) + mu * eye, matrix, curvature.unrolled)
        return units, turned, exact

    def attempt(last: tuple) -> tuple:
        units, matrix, definite = damped(by_rows(x, last[0] > 0))
        return last[0] + 1, units, matrix, definite

    begin = jnp.int32(0), diagonal(eye), eye, jnp.zeros((), bool)
    count, units, matrix, _ = repeat(lambda last: ~last[3], attempt, begin, 2, curvature.unrolled)
    return units, matrix, count == 1
