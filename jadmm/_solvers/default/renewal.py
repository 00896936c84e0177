"""Two ways to keep the metric M of `incremental.py` up to date, from the active blocks alone.

Only the first build, at the start, visits every block.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.loops import choose, when
from jadmm._problems.consensus_form import ConsensusForm
from jadmm._solvers.default.quasi_newton import QuasiNewton
from jadmm._solvers.default.search import Search
from jadmm._solvers.metrics.metric import Hessian

# All were chosen on the regression and network benchmarks, and the random sweep.
_QUORUM = 0.795  # four fifths of the blocks, less a margin for rounding
_KEPT = 0.25  # of the old M, so that it keeps the directions that only absent blocks curve
_REST = 0.25  # between windows, as a share of the run so far: a Hessian costs several passes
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
        x = now.search.x
        blank = jnp.zeros((x.size, x.size), x.dtype)
        return Window(jnp.ones(now.weights.shape, bool), blank, (1 + _REST) * now.passes)

    def visited(
        self, form: ConsensusForm, method: QuasiNewton, now: Standing, active: Array
    ) -> "Window":
        wanted = jnp.where(now.waiting, method.needs_rebuild(now.search), now.passes >= self.opens)
        due = active & self.pending & wanted
        hessian = self.hessian + form.hessian(now.search.x, due)
        return Window(self.pending & ~due, hessian, self.opens)

    def _heard(self, weights: Array) -> Array:
        """The share of the blocks that have answered: by count or by weight, whichever is less."""
        missing = jnp.sum(jnp.where(self.pending, weights, 0)) / weights.sum()
        return 1 - jnp.maximum(missing, jnp.mean(self.pending, dtype=weights.dtype))

    def is_due(self, method: QuasiNewton, now: Standing) -> Array:
        return jnp.where(now.waiting, ~self.pending.any(), self._heard(now.weights) >= _QUORUM)

    def renewed(
        self, form: ConsensusForm, method: QuasiNewton, now: Standing
    ) -> tuple[Search, Array]:
        """The search with its new metric, and the factor by which c should follow."""
        search, first = now.search, now.is_first
        hessian = self.hessian + form.hessian(search.x, self.pending & first)
        kept = jnp.where(first | now.waiting, 0, _KEPT).astype(hessian.dtype)
        hessian /= jnp.where(first, 1, self._heard(now.weights))

        # The Hessian is made positive before it is mixed, or it could cancel what is kept.
        def build(_: Array, carry: tuple[Search, Array]) -> tuple[Search, Array]:
            new = method.rebuild(search, Hessian(lambda _: carry[1].dot, search.x.size))
            fresh, old = (dense(s.metric.times, search.x, search.x.size) for s in (new, search))
            return new, (1 - kept) * fresh + kept * old

        return lax.fori_loop(0, 2, build, (search, hessian))[0], jnp.ones_like(kept)


class Secant(NamedTuple):
    """The stored gradients' sum is about the gradient at Σwₖxₖ, so their changes make a pair."""

    mean: Array
    gradient: Array
    passes: Array

    @staticmethod
    def new(now: Standing) -> "Secant":
        return Secant(now.mean, now.search.evaluation.gradient, now.passes)

    def visited(
        self, form: ConsensusForm, method: QuasiNewton, now: Standing, active: Array
    ) -> "Secant":
        return choose(now.waiting, Secant.new(now)._replace(mean=now.search.x), self)

    def is_due(self, method: QuasiNewton, now: Standing) -> Array:
        spanned = now.passes - self.passes >= _SPAN
        return jnp.where(now.waiting, method.needs_rebuild(now.search), spanned)

    def renewed(
        self, form: ConsensusForm, method: QuasiNewton, now: Standing
    ) -> tuple[Search, Array]:
        """The search with its new metric, and the factor by which c should follow."""
        search, unrolled = now.search, method.unrolled
        whole, anew = hessian_times(form.smooth, search.x), now.is_first | now.waiting

        def product(v: Array) -> Array:  # a later rebuild sees no curvature, and keeps its units
            return when(now.is_first, lambda _: whole(v), jnp.zeros_like(v), unrolled)

        s, change = now.mean - self.mean, search.evaluation.gradient - self.gradient
        new = search._replace(metric=search.metric.updated(s, change, ~anew, unrolled))
        hessian = Hessian(lambda _: product, form.written)
        new = when(anew, lambda _: method.rebuild(search, hessian), new, unrolled)
        # In the directions that no pair has seen, c·M stays as it was.
        return new, jnp.mean(search.metric.diagonal / new.metric.diagonal)
