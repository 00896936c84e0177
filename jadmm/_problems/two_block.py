"""The two-block splitting, in flat vectors:

    minimise f(x) + h(x) + Σⱼ gⱼ(zⱼ)    subject to zⱼ = Cⱼx + bⱼ.

`Composite` is this as it stands, and many `Constrained` problems can be brought to it. The rows of
all terms lie in one vector: end to end, or block by block if they are those of blocks.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._inputs.tracing.inspection import NOT_POLYNOMIAL, Profile, profile
from jadmm._linalg.arrow import Pattern
from jadmm._linalg.banded import Band
from jadmm._linalg.circulant import MOST_AXES, Grid
from jadmm._linalg.hessian import dense
from jadmm._linalg.interleaving import Interleaving
from jadmm._linalg.network import Network
from jadmm._linalg.sparse_gram import Entries
from jadmm._linalg.vectors import dot, far, select

Map = Callable[[Array], Array]
T = TypeVar("T")


class Term(NamedTuple):
    apply: Callable[..., Array]  # x -> Cx; for one block with local variables, (x, uₖ) -> C(x, uₖ)
    g: Regularizer
    size: int
    multiple: Array | float | None = None  # c, if C is known to be c·I
    offset: Array | float = 0.0  # b
    matrix: Array | None = None  # C, if it is at hand as a dense matrix
    entries: Entries | None = None  # or as a sparse one
    is_h: bool = False  # it stands for h, in whose set x must end
    pattern: Pattern | None = None  # of its rows, if blocks have them
    affine: bool = True  # otherwise `apply` is any smooth function; see `TwoBlock.linearised`
    tangent: Map | None = None  # `apply` without any offset that it hides, once that is known
    name: str = "regularizer"  # for messages

    def image(self, x: Array) -> Array:
        return self.apply(x) + self.offset if isinstance(self.offset, Array) else self.apply(x)

    def with_tangent(self, x: Array) -> "Term":
        """With the derivative of `apply` at x, which is traced only here, unless C is at hand."""
        known = not (self.multiple is None and self.matrix is None and self.entries is None)
        return self._replace(tangent=self.apply if known else jax.linearize(self.apply, x)[1])

    def linear(self, x: Array) -> Array:
        return (self.tangent or self.apply)(x)

    def adjoint(self, y: Array, like: jax.ShapeDtypeStruct) -> Array:
        if self.matrix is not None:
            return y @ self.matrix
        return jax.linear_transpose(self.tangent or self.apply, like)(y)[0]


class Total(NamedTuple):
    """ΣAₖxₖ, through which alone the blocks of a sharing problem meet."""

    image: Map
    coupling: Map  # the part of f that is a function of it
    limit: int | None  # the place of the term that acts on it


class Structure(NamedTuple):
    """That of blocks, each of whose terms sees only its own variables and the common ones."""

    pattern: Pattern
    own: Map  # f, without the coupling
    total: Total | None = None
    # If the blocks have terms: from each term's rows to each group's, by (block, row).
    rows: Callable[[Sequence[Array]], list[Array]] | None = None
    # If each block sees only some of the common ones: which, and the problem in their copies.
    network: Network | None = None
    copies: "TwoBlock | None" = None


@dataclass(frozen=True)
class TwoBlock:
    f: Map
    terms: Sequence[Term]
    h: Regularizer
    like: jax.ShapeDtypeStruct  # of x
    # The user's (targets, ρ) -> argmin f + h + (ρ/2)‖Cx + b − targets‖².
    x_step: Callable[[Array, Array], Array] | None = None
    shape: tuple[int, ...] = ()  # of x, if the user sees it as one array
    structure: Structure | None = None
    band: Band | None = None  # of the rows that are no identity's, if they form a chain

    @functools.cached_property
    def of_f(self) -> Profile:
        return profile(self.f, self.like)

    @property
    def degree(self) -> int:
        """That of the Lagrangian in x, as a polynomial; large if it is not known to be one."""
        return self.of_f.degree if self.is_affine else NOT_POLYNOMIAL

    @property
    def is_affine(self) -> bool:
        """Whether every term is. If not, only `linearised` has `linear` and `adjoint`."""
        return all(term.affine for term in self.terms)

    @functools.cached_property
    def cost(self) -> tuple[int, int]:
        """The array entries that f and C together read, and write."""
        found = profile(lambda x: (self.f(x), self.linear(x)), self.like)
        return found.read, found.written

    @property
    def size(self) -> int:
        return self.like.size

    @property
    def rows(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def other_rows(self) -> int:
        """Those of the terms that are not multiples of the identity."""
        return sum(term.size for term in self.terms if term.multiple is None)

    @property
    def is_identity(self) -> Array:
        """For each row, whether its term is a multiple of the identity."""
        return self.layout.filled([term.multiple is not None for term in self.terms])

    @property
    def sharers(self) -> Array | float:
        """For each variable, the number of blocks that have it."""
        if self.structure is None:
            return 1.0
        if self.structure.network is not None:
            return self.structure.network.sharers(self.like.dtype)
        pattern = self.structure.pattern
        counts = jnp.full(pattern.common, pattern.blocks, self.like.dtype)
        return jax.lax.pad(counts, self.like.dtype.type(1), [(0, self.size - pattern.common, 0)])

    @property
    def multiplicity(self) -> Array | float:
        """For each row, the number of blocks that it serves."""
        if self.structure is None:
            return 1.0
        pattern, total = self.structure.pattern, self.structure.total
        limit = None if total is None else total.limit
        own = (self.sharers if term.is_h else 1 for term in self.terms)
        return self.join([pattern.blocks if j == limit else each for j, each in enumerate(own)])

    @property
    def scenarios(self) -> Pattern | None:
        """That of the rows, if they belong to blocks that meet only in common variables."""
        structure, rows = self.structure, self.layout.pattern
        if structure is None or structure.network or structure.total or not rows.groups:
            return None
        return rows if structure.pattern.common else None

    @property
    def grid(self) -> Grid:
        """The shape in which C may be a stencil, or ()."""
        is_dense = any(term.matrix is not None for term in self.terms)
        return () if is_dense or len(self.shape) > MOST_AXES else self.shape

    @property
    def entries(self) -> Entries | None:
        """Those of C, if every term is a sparse matrix."""
        parts, first = [], 0
        for term in self.terms:
            if term.entries is None:
                return None
            parts.append(term.entries._replace(rows=term.entries.rows + first))
            first += term.size
        return Entries(*map(jnp.concatenate, zip(*parts, strict=True))) if parts else None

    def with_tangents(self) -> "TwoBlock":
        """For terms whose `apply` is a user's function, which may hide an offset."""
        zero = jnp.zeros(self.like.shape, self.like.dtype)
        return replace(self, terms=[t.with_tangent(zero) if t.affine else t for t in self.terms])

    def linearised(self, x: Array, y: Array | None = None) -> "TwoBlock":
        """The problem with each row replaced by its tangent at x; itself, if all are affine.

        Given y, the rows' departure d from their tangents is added to f, as ⟨y, d⟩.
        So at x, f keeps its gradient and gets the Hessian of the Lagrangian (Murtagh and Saunders,
        Math. Program. Study 16, 1982).
        """
        if self.is_affine:
            return self

        def tangent(term: Term) -> Term:
            value, linear = jax.linearize(term.apply, x)
            return term._replace(apply=lambda v: value + linear(v - x), affine=True, tangent=linear)

        flat = replace(self, terms=[term if term.affine else tangent(term) for term in self.terms])
        if y is None:
            return flat

        def lagrangian(f: Map, v: Array) -> Array:
            return f(v) + dot(y, self.image(v) - flat.image(v))

        structure = self.structure and self.structure._replace(
            own=functools.partial(lagrangian, self.structure.own)
        )
        if structure and structure.network and (copies := structure.copies):
            at = structure.network.copies(x), copies.rows_from(self, y)
            structure = structure._replace(copies=copies.linearised(*at))
        return replace(flat, f=functools.partial(lagrangian, self.f), structure=structure)

    def with_h_as_term(self) -> "TwoBlock":
        term = Term(lambda x: x, self.h, self.size, 1.0, is_h=True, pattern=self.pattern)
        return replace(self, terms=(*self.terms, term), h=NO_REGULARIZER)

    @property
    def pattern(self) -> Pattern:
        """That of x."""
        return Pattern(self.size, ()) if self.structure is None else self.structure.pattern

    @property
    def layout(self) -> Interleaving:
        """That of the rows."""
        return Interleaving([term.pattern or Pattern(term.size, ()) for term in self.terms])

    def split(self, rows: Array) -> list[Array]:
        return self.layout.split(rows)

    def rows_from(self, other: "TwoBlock", rows: Array) -> Array:
        """From those of a problem with the same first terms. Further ones get zeros."""
        parts: list[Array | float] = [*other.split(rows), *[0.0] * len(self.terms)]
        return self.join(parts[: len(self.terms)])

    def join(self, parts: Sequence[Array | float]) -> Array:
        """One vector of rows, from an array or a scalar for each term."""
        pairs = zip(parts, self.terms, strict=True)
        return self.layout.join([_spread(part, term.size, self.like.dtype) for part, term in pairs])

    def each(self, fn: Callable[..., T], *rows: Array) -> list[T]:
        """`fn(term, its share of each of the rows)` for every term."""
        return list(map(fn, self.terms, *map(self.split, rows)))

    def linear(self, x: Array) -> Array:
        """Cx."""
        return self.join([term.linear(x) for term in self.terms])

    def image(self, x: Array) -> Array:
        """Cx + b."""
        return self.join([term.image(x) for term in self.terms])

    def adjoint(self, y: Array) -> Array:
        # Term by term, since XLA would gather rows that are spread to transpose their `join`.
        parts = self.each(lambda term, y: term.adjoint(y, self.like), y)
        return functools.reduce(jnp.add, parts)

    def gram(self, weights: Array) -> Array:
        """CᵀWC as a dense matrix, for a diagonal W."""
        if any(term.matrix is None for term in self.terms):
            x = jnp.zeros(self.like.shape, self.like.dtype)
            return dense(lambda v: self.adjoint(weights * self.linear(v)), x, self.cost[1])
        parts = self.each(
            lambda term, w: jnp.tensordot(w[:, None] * term.matrix, term.matrix, (0, 0)), weights
        )
        return functools.reduce(jnp.add, parts)

    def bounds(self) -> tuple[Array, Array]:
        """Where a separable gⱼ confines each row. Other rows have bounds of ±`far`."""

        def toward(distant: Array) -> Array:
            ends = (_spread(distant, term.size, distant.dtype) for term in self.terms)
            pairs = zip(self.terms, ends, strict=True)
            return self.join([t.g.project(v) if _has_bounds(t) else v for t, v in pairs])

        distant = jnp.asarray(np.array([-1, 1], self.like.dtype) * far(self.like))
        lower, upper = jnp.unstack(jax.vmap(toward)(distant))
        return lower, upper

    def prox(self, v: Array, steps: Array, as_given: bool = False) -> Array:
        """Of Σgⱼ, with one step or one per row, as `Regularizer.stepped` takes them."""
        if not jnp.ndim(steps):
            return self.join(self.each(lambda term, v: term.g.prox(v, steps), v))
        return self.join(self.each(lambda term, *own: term.g.stepped(*own, as_given), v, steps))

    def slope(self, rows: Array) -> Array:
        """Of Σgⱼ: at a step of zero, the prox moves a point at the speed of minus that."""
        zero = jnp.zeros((), rows.dtype)
        return -jax.jvp(lambda step: self.prox(rows, step), (zero,), (zero + 1,))[1]

    def project(self, v: Array) -> Array:
        """Onto the sets among the gⱼ."""
        return self.join(self.each(lambda term, v: term.g.project(v), v))

    def admit(self, v: Array) -> Array:
        """The nearest rows at which every gⱼ is finite."""
        return self.join(self.each(lambda term, v: term.g.admit(v), v))

    def lowest(self, v: Array) -> Array:
        """The nearest minimiser of each gⱼ that has one and a cheap prox; for the others, v."""

        def one(term: Term, v: Array) -> Array:
            if term.g.indicator and term.g.separable:
                return term.g.project(v)
            if not (term.g.differentiable and term.g.convex):
                return v
            point = term.g.prox(v, jnp.asarray(far(v), v.dtype))
            return select(jnp.abs(point) < far(v) ** 0.75, point, v)

        return self.join(self.each(one, v))

    def value(self, z: Array) -> Array:
        return functools.reduce(jnp.add, self.each(lambda term, z: term.g.value(z), z))

    @property
    def has_only_sets(self) -> bool:
        """Whether every gⱼ is the indicator of a set."""
        return all(term.g.indicator for term in self.terms)

    @property
    def is_piecewise_quadratic(self) -> bool:
        """Whether h and every gⱼ are."""
        return all(g.piecewise_quadratic for g in (self.h, *(term.g for term in self.terms)))

    @property
    def convex(self) -> bool:
        """Whether h and every gⱼ are."""
        return self.h.convex and all(term.g.convex for term in self.terms)


def _has_bounds(term: Term) -> bool:
    return term.g.separable and not term.g.finite


def _spread(part: Array | float, size: int, dtype: np.dtype) -> Array:
    if isinstance(part, Array) and part.shape == (size,) and part.dtype == dtype:
        return part
    return jnp.full(size, part, dtype)


class View(NamedTuple):
    """A form's splitting, and the ways between its variables and those of `State`."""

    problem: TwoBlock
    variable: Map  # the splitting's x, from the form's
    multiplier: Map  # and its y, a subgradient of g
    shown: Callable[[Array, Array, Array], tuple[Array, Array, Array]]  # (x, z, y) -> (xs, x0, y)
    # For blocks with terms that y is the terms' multiplier, and this gives x0 and y from it and xs.
    of_blocks: Callable[[Array, Array], tuple[Array, Array]] | None = None
    stated: TwoBlock | None = None  # the form's own, if the last terms here stand for a part of h
