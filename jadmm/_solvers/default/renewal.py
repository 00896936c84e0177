"""Two ways to keep the metric M of `incremental.py` up to date, from the active blocks alone.

Only the first build, at the start, visits every block.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.definite import absolute, units_of
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import choose, when
from jadmm._linalg.matrices import Dense
from jadmm._linalg.vectors import outer
from jadmm._problems.consensus_form import ConsensusForm
from jadmm._solvers.default.search import ProximalNewton, Search
from jadmm._solvers.metrics.damped_hessian import DampedHessian
from jadmm._solvers.metrics.metric import Hessian, Outcome

# All were chosen on the regression and network benchmarks, and the random sweep.
_QUORUM = 0.795  # four fifths of the blocks, less a margin for rounding
_KEPT = 0.25  # of the old M, so that it keeps the directions that only absent blocks curve
_REST = 0.25  # between windows, as a share of the run so far: a Hessian costs several passes
_FADING = 0.01  # of the Hessian's damping, from one window to the next
_SPAN = 2  # passes per secant pair; over fewer, the blocks' moves differ too much


class Standing(NamedTuple):
    """Where the run is."""

    search: Search  # at x₀ with the sum of the stored gradients; or as it is, while `waiting`
    mean: Array  # Σwₖxₖ
    weights: Array
    passes: Array  # over the data, so far
    waiting: Array  # the search is taking the steps, and decides when to rebuild

    @property
    def is_first(self) -> Array:
        return self.search.lifetime == 0


class Window(NamedTuple):
    """Each block adds its Hessian at its next visit, and M is rebuilt once most blocks have."""

    pending: Array
    hessian: Array
    opens: Array  # after so many passes

    @staticmethod
    def new(now: Standing) -> "Window":
        x = now.search.point.x
        blank = jnp.zeros((x.size, x.size), x.dtype)
        return Window(jnp.ones(now.weights.shape, bool), blank, (1 + _REST) * now.passes)

    def visited(
        self, form: ConsensusForm, method: ProximalNewton, now: Standing, active: Array
    ) -> "Window":
        wanted = jnp.where(now.waiting, method.needs_rebuild(now.search), now.passes >= self.opens)
        due = active & self.pending & wanted
        hessian = self.hessian + form.hessian(now.search.point.x, due)
        return Window(self.pending & ~due, hessian, self.opens)

    def _heard(self, weights: Array) -> Array:
        """The share of the blocks that have answered: by count or by weight, whichever is less."""
        missing = jnp.sum(jnp.where(self.pending, weights, 0)) / weights.sum()
        return 1 - jnp.maximum(missing, jnp.mean(self.pending, dtype=weights.dtype))

    def is_due(self, method: ProximalNewton, now: Standing) -> Array:
        return jnp.where(now.waiting, ~self.pending.any(), self._heard(now.weights) >= _QUORUM)

    def renewed(
        self, form: ConsensusForm, method: ProximalNewton, now: Standing
    ) -> tuple[Search, Array]:
        """The search with its new metric, and the factor by which c should follow."""
        search, first, old = now.search, now.is_first, now.search.metric
        assert isinstance(old, DampedHessian) and isinstance(old.hessian, Dense)
        hessian = self.hessian + form.hessian(search.point.x, self.pending & first)
        hessian /= jnp.where(first, 1, self._heard(now.weights))
        # The Hessian is made positive before it is mixed, or it could cancel what is kept.
        scale = outer(units_of(hessian, old.diagonal.mean()))
        kept = jnp.where(first | now.waiting, 0, _KEPT).astype(hessian.dtype)
        mixed = Dense((1 - kept) * absolute(hessian / scale) * scale + kept * old.hessian.entries)
        # While x₀ moves freely c guards the steps, and the damping fades.
        damping = jnp.where(now.waiting, 1, _FADING).astype(kept.dtype) * old.damping
        search = search._replace(metric=old.with_damping(damping))
        return method.rebuild(search, Hessian(mixed.matvec, lambda _: mixed)), jnp.ones_like(kept)


class Secant(NamedTuple):
    """The stored gradients' sum is about the gradient at Σwₖxₖ, so their changes make a pair."""

    mean: Array
    gradient: Array
    passes: Array

    @staticmethod
    def new(now: Standing) -> "Secant":
        return Secant(now.mean, now.search.point.evaluation.gradient, now.passes)

    def visited(
        self, form: ConsensusForm, method: ProximalNewton, now: Standing, active: Array
    ) -> "Secant":
        return choose(now.waiting, Secant.new(now)._replace(mean=now.search.point.x), self)

    def is_due(self, method: ProximalNewton, now: Standing) -> Array:
        spanned = now.passes - self.passes >= _SPAN
        return jnp.where(now.waiting, method.needs_rebuild(now.search), spanned)

    def renewed(
        self, form: ConsensusForm, method: ProximalNewton, now: Standing
    ) -> tuple[Search, Array]:
        """The search with its new metric, and the factor by which c should follow."""
        search, unrolled = now.search, method.unrolled
        whole, anew = hessian_times(form.smooth, search.point.x), now.is_first | now.waiting

        def product(v: Array) -> Array:  # a later rebuild sees no curvature, and keeps its units
            return when(now.is_first, lambda _: whole(v), jnp.zeros_like(v), unrolled)

        s, change = now.mean - self.mean, search.point.evaluation.gradient - self.gradient
        zero, yes = jnp.zeros_like(search.streak), jnp.ones((), bool)
        pair = Outcome(s, change, yes, yes, sBs=zero, excess=zero, streak=zero, growth=zero)
        new = search._replace(metric=search.metric.updated(pair, unrolled))
        hessian = Hessian(product, lambda _: Dense(dense(product, s, form.written)))
        new = when(anew, lambda _: method.rebuild(search, hessian), new, unrolled)
        # In the directions that no pair has seen, c·M stays as it was.
        return new, jnp.mean(search.metric.diagonal / new.metric.diagonal)
