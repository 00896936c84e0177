"""Newton's metric with Levenberg and Marquardt's damping, B = H + μD, for a dense or an arrow H.

The diagonal scaling is Dᵢ = |Hᵢᵢ| + |∇f|ᵢ/max(‖x‖∞, 1). Its second term keeps the step finite where
f is all but flat: at μ = 1 such a variable moves by about the size of x. Where Hᵢᵢ is zero, or has
overflowed, Dᵢ falls only once μ can fall no further.

The damping μ takes the place of a line search. After a rejected step it rises by what multiplies
the model's curvature along that step by 2 to 10. After a failed factorisation, which shows that B
is indefinite, it is multiplied. While the model predicts the objective well, it falls. A run of
successes, or of failures, makes each change larger than the last.

A dense H that is expensive is kept for several steps, and gets a BFGS update after each:

    B⁺ = B + ΔΔᵀ/sᵀΔ − BssᵀB/sᵀBs,    for the change Δ of the gradient of f + (μ/2)‖·‖²_D.

References:
    Nocedal and Wright, Numerical Optimization, 2nd ed., 2006: sections 3.4 and 10.3 for the
    damping, 6.1 for the update, and procedure 18.2 for the damping of Δ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.hessian import Map
from jadmm._linalg.matrices import Dense, Matrix
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import dot, epsilon, far, outer, ratio, select
from jadmm._solvers.metrics.inner_admm import Budget, by_admm
from jadmm._solvers.metrics.metric import POWELL_DAMPING, Hessian, Model, Outcome, Trial

# All were chosen on the tables, the random sweep and CUTEst together.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 10  # times √n machine epsilons
_CHANGE = 4.0  # of μ, to the power of the number of like outcomes in a row
# A step that meets less than the first of these times the modelled curvature gains three quarters
# of what the model predicts, and one that meets over the second gains under a quarter.
_GOOD, _POOR = 1.25, 1.75
_SLIGHT = 0.25  # and one that meets less than this could have been four times as long
_BUDGET = Budget(batch=10, most_batches=20, accuracy=0.01)


class DampedHessian(NamedTuple):
    hessian: Matrix | None  # None between the steps, if each forms its own
    diagonal: Array  # D
    curvature: Array  # D without its second term, where H has a diagonal
    damping: Array  # μ
    indefinite: Array  # a factorisation has failed since a step last met positive curvature
    creeps: Array  # the last step met mostly damping, though μ could fall no further

    @staticmethod
    def new(x: Array, guess: Array, blank: Matrix | None) -> "DampedHessian":
        """Before the first Hessian. `blank` is a matrix of zeros, if the Hessian is to be kept."""
        no, diagonal = jnp.zeros((), bool), jnp.broadcast_to(guess, x.shape)
        return DampedHessian(
            blank, diagonal, diagonal, jnp.full_like(guess, _FIRST_DAMPING), no, no
        )

    @property
    def bound(self) -> Array:
        return (1 + self.damping) * self.diagonal

    @property
    def least_damping(self) -> float:
        """The rounding in the eigenvalues of H, at a unit diagonal."""
        return _LEAST_DAMPING * epsilon(self.damping) * self.diagonal.size**0.5

    def matvec(self, v: Array) -> Array:
        assert self.hessian is not None
        return self.hessian.matvec(v.ravel()).reshape(v.shape) + self.damping * self.diagonal * v

    def resolvent(self, penalty: Array | None, unrolled: bool) -> tuple[Map, Array]:
        assert self.hessian is not None
        added = self.damping * self.diagonal
        matrix = self.hessian.plus_diagonal((added if penalty is None else added + penalty).ravel())
        factor = matrix.factor()
        ok = factor.ok

        def solve(v: Array) -> Array:
            if not unrolled:
                return factor.solve(v.ravel()).reshape(v.shape)
            # This gives the derivative in the matrix too, and keeps a failure's NaN out of it.
            return lax.custom_linear_solve(
                matrix.matvec,
                v.ravel(),
                lambda _, b: select(ok, factor.solve(b), 0),
                symmetric=True,
            ).reshape(v.shape)

        return solve, ok

    def minimise(self, model: Model) -> Trial:
        h = model.h
        is_curved = h.separable and h.differentiable and not h.polyhedral
        solve, ok = self.resolvent(h.curvature(model.x) if is_curved else None, model.unrolled)
        if h.absent:
            trial = model.newton_step(lambda v: select(ok, solve(v), 0))._replace(ok=ok)
        elif h.smooth and h.separable and not h.rounded:  # a quadratic, which that factor includes
            slope = jax.grad(h.value)
            step = select(ok, -solve(model.gradient + slope(model.x)), 0)
            trial = model.last._replace(
                point=model.x + step,
                subgradient=slope(model.x + step),
                sBs=dot(step, self.matvec(step)),
                ok=ok,
            )
        else:
            trial = by_admm(self, model, self.bound, _BUDGET)
        # One step of inverse iteration shows an eigenvalue that is far below the others.
        probe = jnp.sqrt(self.curvature) * probe_like(model.x)
        flat, floor = solve(probe), epsilon(probe) ** 0.5 + 2 * self.damping
        well_conditioned = dot(flat, probe) > floor * dot(self.curvature * flat, flat)
        return trial._replace(well_conditioned=well_conditioned)

    def updated(self, outcome: Outcome, unrolled: bool) -> "DampedHessian":
        s, mu, excess = outcome.step, self.damping, outcome.excess
        # The μ that would by itself give the model's curvature along s.
        level = jnp.maximum(ratio(jnp.abs(outcome.sBs), dot(self.diagonal * s, s)), mu)
        changed = mu * _CHANGE**-outcome.streak
        lower = select(excess < _GOOD, changed, mu)
        accepted = select(excess > _POOR, mu + (_POOR - 1) * level, lower)
        rejected = mu + (outcome.growth - 1) * level
        mu = select(outcome.accepted, accepted, select(outcome.factorised, rejected, changed))
        indefinite = ~outcome.factorised | (self.indefinite & ~(outcome.accepted & (excess > 0)))
        creeps = outcome.accepted & (excess < _SLIGHT) & (self.damping <= self.least_damping)
        new = self.with_damping(mu)._replace(indefinite=indefinite, creeps=creeps)
        if isinstance(self.hessian, Dense):
            return new._replace(hessian=self._after_bfgs(self.hessian, outcome))
        return new

    def with_damping(self, mu: Array) -> "DampedHessian":
        """With this μ, as far as it is above the least one, and finite."""
        return self._replace(damping=jnp.minimum(jnp.maximum(mu, self.least_damping), far(mu)))

    def _after_bfgs(self, hessian: Dense, outcome: Outcome) -> Dense:
        """The same matrix, unless the step was accepted."""
        s = select(outcome.accepted, outcome.step, 0)
        change = select(outcome.accepted, outcome.change, 0) + self.damping * self.diagonal * s
        image = self.matvec(s)
        modelled, seen = dot(s, image), dot(s, change)
        mix = ratio((1 - POWELL_DAMPING) * modelled, modelled - seen)
        change = image + select(seen < POWELL_DAMPING * modelled, mix, 1) * (change - image)
        usable = modelled > 0
        added, removed = (
            outer(v.ravel() * select(usable, lax.rsqrt(select(usable, dot(s, v), 1)), 0))
            for v in (change, image)
        )
        return Dense(hessian.entries + added - removed)

    def scaled(self, factor: Array) -> "DampedHessian":
        hessian, diagonal = jax.tree.map(lambda a: factor * a, (self.hessian, self.diagonal))
        return self._replace(hessian=hessian, diagonal=diagonal)

    def rebuilt(
        self, model: Model, hessian: Hessian, guess: Array, afresh: Array
    ) -> "DampedHessian":
        x, matrix = model.x, hessian.matrix(self.indefinite)
        curved = jnp.abs(matrix.diagonal).reshape(x.shape)
        diagonal = curved + jnp.abs(model.gradient) / jnp.maximum(jnp.abs(x).max(), 1)
        undamped = (self.damping <= self.least_damping) & (model.gradient != 0)
        kept = select(undamped, self.diagonal / _CHANGE, self.diagonal)
        diagonal = select(curved > 0, diagonal, jnp.maximum(diagonal, kept))
        mu = select(afresh, _FIRST_DAMPING, self.damping)
        curvature = select(curved > 0, curved, diagonal)
        return self._replace(hessian=matrix, diagonal=diagonal, curvature=curvature, damping=mu)
