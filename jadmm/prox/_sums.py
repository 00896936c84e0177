"""The prox of a sum: in closed form where that is exact, iteratively if convex, or refused."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jadmm._inputs.node import PyTree
from jadmm._inputs.regularizer import Operator, all_are, require_operator
from jadmm._linalg.implicit import with_root_derivative
from jadmm._linalg.loops import repeat
from jadmm._linalg.vectors import epsilon
from jadmm.prox._arrays import floats, length, slack, times
from jadmm.prox._base import ARITHMETIC, Radial
from jadmm.prox._combinators import Composed
from jadmm.prox._entropy import Entropy, EntropyOnSimplex
from jadmm.prox._entrywise import L1, Box, NonNegative, Pinball, SquaredL2, require_ordered
from jadmm.prox._euclidean import GroupLasso, L2Ball, L2Norm
from jadmm.prox._ordered import TotalVariation
from jadmm.prox._simplex import Simplex

Map = Callable[[PyTree, PyTree], PyTree]

_MOST_ITERATIONS = 20_000  # a backstop, which sets that do not meet reach
_MOMENTUM_LAG = 3  # Nesterov's momentum after k steps is k/(k + 3)


class Sum(Composed):
    terms: tuple[Operator, ...]

    def __init__(self, *terms: Operator) -> None:
        for term in terms:
            require_operator(term, "each term of a sum")
        self.terms = tuple(
            t for term in terms for t in (term.terms if isinstance(term, Sum) else [term])
        )
        boxes = [term for term in self.terms if isinstance(term, Box)]
        for first, second in ((a, b) for a in boxes for b in boxes):
            require_ordered(first.lower, second.upper)
        _plan(self.terms)

    def _parts(self) -> list[Operator]:
        return list(self.terms)

    def _inherits_if_closed(self, name: str) -> bool:
        return all_are(name, *self.terms) and _plan(self.terms).closed

    separable = property(lambda self: self._inherits_if_closed("separable"))
    _entry_steps = property(lambda self: self._inherits_if_closed("_entry_steps"))
    _differentiable = property(lambda self: self._inherits_if_closed("_differentiable"))

    _polyhedral = property(
        lambda self: self._inherits_if_closed("_polyhedral") and len(self._costs) <= 1
    )

    @property
    def _costs(self) -> list[Operator]:
        return [term for term in self.terms if not all_are("_indicator", term)]

    @property
    def _piecewise_quadratic(self) -> bool:  # type: ignore[override]
        at_zero = all(isinstance(term, Radial | Pinball) for term in self._costs)
        one_kink = len(self.terms) == 1 if self._rounded else at_zero or len(self._costs) <= 1
        return self._inherits_if_closed("_piecewise_quadratic") and one_kink

    def value(self, x: PyTree) -> Array:
        return jnp.asarray(sum(term.value(x) for term in self.terms))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return _plan(self.terms).prox(floats(v), step)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


ARITHMETIC["+"] = Sum


class _Plan(NamedTuple):
    prox: Map
    closed: bool


def _is_scalar(weight: PyTree) -> bool:
    return jax.tree_util.all_leaves([weight]) and np.ndim(weight) == 0


def _plan(terms: Sequence[Operator]) -> _Plan:
    if len(terms) == 1:
        return _Plan(terms[0].prox, True)
    splits = [(term, [*terms[:i], *terms[i + 1 :]]) for i, term in enumerate(terms)]
    # Sets come last and boxes very last, so that the answer lies exactly inside them.
    splits.sort(key=lambda s: (not isinstance(s[0], Box), not all_are("_indicator", s[0])))
    for term, rest in splits:
        if (join := _closed_form(term, rest)) is not None:
            inner = _plan(rest)
            return _Plan(join(inner.prox), inner.closed)
    if not all_are("convex", *terms):
        raise ValueError(
            f"the prox of {' + '.join(map(repr, terms))} has no closed form here, and a term is "
            "not known to be convex: write it yourself with prox.Custom"
        )
    last, rest = splits[0]

    def once(v: PyTree, step: PyTree) -> PyTree:
        return _iterate(_plan(rest).prox, last.prox, v, step)

    def twice(v: PyTree, step: PyTree) -> PyTree:
        """A second projection removes the rounding that a distant v leaves behind."""
        near = once(v, step)
        nearer = once(lax.stop_gradient(near), step)
        return jax.tree.map(
            lambda a, b: b + (a - lax.stop_gradient(a)), near, lax.stop_gradient(nearer)
        )

    return _Plan(twice if all_are("_indicator", *terms) else once, False)


def _closed_form(term: Operator, rest: Sequence[Operator]) -> Callable[[Map], Map] | None:
    """How to get the prox of the whole sum from that of `rest`, if there is an exact way."""
    entrywise = all_are("separable", *rest)
    if isinstance(term, SquaredL2) and _is_scalar(term.weight):

        def damped(step: PyTree) -> PyTree:
            return jax.tree.map(lambda s: s / (1 + s * term.weight), step)

        return lambda inner: lambda v, step: inner(term.prox(v, step), damped(step))
    if isinstance(term, NonNegative) and all(isinstance(other, Radial) for other in rest):
        return lambda inner: lambda v, step: inner(term.prox(v, step), step)
    if isinstance(term, Simplex) and len(rest) == 1 and isinstance(rest[0], Entropy):
        whole = EntropyOnSimplex(rest[0].weight, term.total)
        return lambda _: whole.prox
    # One prox may follow another if it keeps every subgradient of the other one valid.
    comes_after = (
        (isinstance(term, Box) and entrywise and all_are("convex", *rest))
        or (isinstance(term, L2Ball | L2Norm) and all_are("_homogeneous", *rest))
        or (isinstance(term, GroupLasso) and entrywise and all_are("_homogeneous", *rest))
        or (isinstance(term, Radial) and all(isinstance(other, L1) for other in rest))
        or (
            isinstance(term, L1)
            and _is_scalar(term.weight)
            and all(isinstance(other, TotalVariation) for other in rest)
        )
    )
    if comes_after:
        return lambda inner: lambda v, step: term.prox(inner(v, step), step)
    return None


def _iterate(first: Map, second: Map, v: PyTree, step: PyTree) -> PyTree:
    """Dykstra's method with momentum and restarts. If the terms never agree, the answer is NaN."""
    target, unravel = ravel_pytree(v)

    def points(dual: Array) -> tuple[Array, Array]:
        x = ravel_pytree(first(unravel(target - dual), step))[0]
        return x, ravel_pytree(second(unravel(x + dual), step))[0]

    def residual(dual: Array) -> Array:
        return jnp.subtract(*points(dual))

    def search(zero: Array) -> tuple[Array, Array]:
        def improve(carry: tuple) -> tuple:
            dual, ahead, age, _ = carry
            x, other = points(ahead)
            new = ahead + x - other
            age = jnp.where(jnp.vdot(x - other, new - dual).real < 0, 0, age + 1)
            error = length(x - other) / (length(x) + length(new) + jnp.finfo(x.dtype).tiny)
            return new, new + times(new - dual, age / (age + _MOMENTUM_LAG)), age, error

        one = jnp.ones((), zero.real.dtype)
        begin = (zero, zero, 0 * one, one)
        dual, _, _, error = repeat(
            lambda c: c[3] > 2 * epsilon(zero), improve, begin, _MOST_ITERATIONS
        )
        return dual, error

    closed, values = jax.closure_convert(search, target)
    dual, error = closed(jnp.zeros_like(target), *lax.stop_gradient(values))
    if jnp.iscomplexobj(dual):  # a prox is linear only over the reals

        def pair(z: Array) -> Array:
            return jnp.stack([z.real, z.imag])

        dual = lax.complex(
            *with_root_derivative(lambda p: pair(residual(lax.complex(*p))), pair(dual))
        )
    else:
        dual = with_root_derivative(residual, dual)
    return unravel(jnp.where(error <= slack(target), points(dual)[1], jnp.nan))
