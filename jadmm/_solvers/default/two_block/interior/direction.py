"""Newton's equations at a point near the central path, with the slacks and the duals eliminated.

What is left is the system of `systems/system.py`. Its factorisation is regularised, and may know
only the diagonal of ∇²f. GMRES on the true equations mends both.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.gmres import least_residual
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.interleaving import Interleaving
from jadmm._linalg.loops import choose, repeat, when
from jadmm._linalg.vectors import epsilon, norm, ratio, rounding, row_sum
from jadmm._problems.row_residual import ROW_ROUNDING
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.interior.kinks import Kinks
from jadmm._solvers.default.two_block.interior.path import Path
from jadmm._solvers.systems.system import F, System

# A row's weight is at most a typical one over this power of ε, or equations that repeat each other
# would have no multiplier. A factorisation may need less.
_HEAVIEST = 0.8
# These were chosen on Maros and Mészáros's QPs.
_ACCURACY = 1e-3  # of a step, beside the residuals that it is to remove
_DEPTH, _CYCLES = 30, 2  # of GMRES


class _Refinement(NamedTuple):
    step: Array
    residual: Array
    begun: Array
    gained: Array


@dataclass
class Equations(Generic[F]):
    problem: TwoBlock
    system: System[F]
    factor: F
    kinks: Kinks
    path: Path
    rows: Array  # a typical weight for each row
    units: Array  # and the root of a typical curvature for each variable
    unrolled: bool

    def __post_init__(self) -> None:
        problem, kinks, path, rows = self.problem, self.kinks, self.path, self.rows
        image, eps = problem.image(path.x), epsilon(path.x)
        self.gaps = jnp.where(kinks.exists, image - kinks.at, 0)
        outside = self.gaps - kinks.per_kink(kinks.signs * path.slacks)
        noise = rounding(abs(self.gaps)) + ROW_ROUNDING / 2 * eps * abs(image)
        self.outside = jnp.where(abs(outside) > noise, outside, 0)
        self.gaps -= outside - self.outside
        self.force = -jax.grad(problem.f)(path.x) - problem.adjoint(row_sum(path.y))

        give = kinks.per_kink(path.slacks / path.duals) + eps**_HEAVIEST / rows
        self.of_kinks = lax.stop_gradient(jnp.where(kinks.exists, 1 / give, 0))
        self.weights = jnp.maximum(row_sum(self.of_kinks), eps**2 * rows)
        # A diagonal of any size does a factorisation no harm.
        heaviest = jnp.where(problem.is_identity, jnp.inf, rows / eps**self.system.heaviest)
        self.eased = jnp.minimum(self.weights, heaviest)
        given = lax.stop_gradient((self.factor, path.x, self.eased, self.units))
        self.factor = lax.stop_gradient(self.system.factorised(*given))

        self.both = Interleaving([problem.pattern, problem.layout.pattern])  # x and the rows
        self.scale = self.both.join([1 / self.units, jnp.sqrt(jnp.minimum(rows, self.weights))])
        self.residual = norm(jnp.sqrt(rows) * self.outside) + norm(self.force / self.units)
        size = norm(jnp.sqrt(rows) * image)
        gap = ratio(kinks.per_kink(path.slacks * path.duals).sum(), size)
        self.enough = jnp.maximum(_ACCURACY * jnp.maximum(self.residual, gap), rounding(size))

    def direction(self, aim: Array, left: Array) -> Path:
        """Toward the point with these products of the pairs, and that share of the residuals.

        If the residuals fell faster than μ, x or y would run off wherever the answer is not unique.
        """
        kinks, path, shares = self.kinks, self.path, self.of_kinks / self.weights
        gaps = self.gaps - left * self.outside - kinks.per_kink(kinks.signs * aim / path.duals)
        target = -row_sum(shares * gaps)
        dx, dy = self._solved((1 - left) * self.force, target)
        # The heaviest kink takes what the others leave, since its own formula is all rounding.
        own = self.of_kinks * (gaps + target)
        dy = own + shares * (dy - row_sum(own))
        duals = jnp.where(kinks.paired, -kinks.signs * kinks.per_pair(dy), 0)
        slacks = (aim - path.slacks * duals) / path.duals - path.slacks
        return Path(dx, dy, jnp.where(kinks.paired, slacks, 0), duals)

    def _solved(self, force: Array, target: Array) -> tuple[Array, Array]:
        problem, x, scale, both = self.problem, self.path.x, self.scale, self.both

        def rough(residual: Array) -> Array:
            parts = both.split(residual / scale)
            return both.join(self.system.solve(self.factor, x, self.eased, *parts)[:2])

        def product(step: Array) -> Array:
            dx, dy = both.split(step)
            curvature = hessian_times(problem.f, x)(dx) if problem.degree >= 2 else 0
            rows = problem.linear(dx) - dy / self.weights
            return scale * both.join([curvature + problem.adjoint(dy), rows])

        def krylov(residual: Array) -> Array:
            depth, reduction = min(_DEPTH, residual.size), self.enough / norm(residual)
            return least_residual(lambda v: product(rough(v)), residual, depth, reduction)

        def improve(now: _Refinement) -> _Refinement:
            # Autodiff cannot reverse GMRES, and plain refinement stands in for it.
            step = now.step + rough(when(not self.unrolled and now.begun, krylov, now.residual))
            residual = whole - product(step)
            gained = ~now.begun | (norm(residual) < norm(now.residual))
            return _Refinement(*choose(gained, (step, residual), now[:2]), ~no, gained)

        def is_open(now: _Refinement) -> Array:
            return ~now.begun | now.gained & (norm(now.residual) > self.enough)

        whole, no = scale * both.join([force, target]), jnp.zeros((), bool)
        begin = _Refinement(0 * whole, whole, no, no)
        dx, dy = both.split(repeat(is_open, improve, begin, 1 + _CYCLES, self.unrolled).step)
        return dx, dy
