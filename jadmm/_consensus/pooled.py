"""`Accelerated` for consensus where x is large beside a block's data.

Writing K gradients would then cost more than reading the data, so an iteration takes only their
sum. The yₖ, and their share of the residual's scale, are brought up to date at each check.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._consensus.accelerated import AcceleratedConsensus, Iterate
from jadmm._consensus.form import ConsensusForm, summed
from jadmm._core.method import Report, Turn
from jadmm._core.stationarity import Sample, Target
from jadmm._numerics.vectors import norm

_WIDEST_BLOCK = 16  # entries of data per variable
_FEWEST_ENTRIES = 2**14  # of all gradients together
_FIRST_AUDIT = 32


def is_worth_pooling(form: ConsensusForm) -> bool:
    read = sum(mapper.stack.count * mapper.read for mapper in form.mappers)
    entries = form.count * form.size
    return form.count > 1 and entries >= _FEWEST_ENTRIES and read < _WIDEST_BLOCK * entries


class PooledConsensus(AcceleratedConsensus):
    def _pooled(self, x: Array, known: Sample) -> Sample:
        def total(x: Array) -> tuple[Array, Array]:
            values = self.form.map(lambda g: g(x))
            return values.sum(), jnp.abs(values).sum()

        (value, magnitude), gradient = jax.value_and_grad(total, has_aux=True)(x)
        spread = jnp.maximum(known.terms - norm(known.gradient), 0)
        return Sample(value, gradient, norm(gradient) + spread, magnitude)

    def sample(self, iterate: Iterate) -> Sample:
        return self._pooled(self.penalty.admit(iterate.x), super().sample(iterate))

    def advance(self, iterate: Iterate, turn: Turn | None) -> Iterate:
        search = self.guard.propose(iterate.search)
        sample = self._pooled(search.trial.point, search.sample)
        return iterate._replace(search=self.guard.judge(search, sample)[0])

    def wants_check(self, iterate: Iterate, iteration: Array, target: Target) -> Array:
        # A scale that has grown since the last check would otherwise go unnoticed.
        doubled = (iteration >= _FIRST_AUDIT) & (iteration & (iteration - 1) == 0)
        return doubled | self._is_over(iterate, target)

    def audit(self, iterate: Iterate, iteration: Array, target: Target) -> Iterate:
        search, (values, gradients) = iterate.search, self.form.evaluate(iterate.x)
        # A check that only ends a call leaves the search alone, so a resumed run stays the same.
        wanted = self.wants_check(iterate, iteration, target)
        terms = jnp.where(wanted, summed(values, gradients).terms, search.sample.terms)
        search = search._replace(sample=search.sample._replace(terms=terms))
        return Iterate(search, None, values, gradients)

    def report(self, iterate: Iterate, target: Target) -> Report:
        return super().report(iterate, target)._replace(settled=self._is_over(iterate, target))
