"""Blocks with terms of their own, or with a limit on their total, as one problem with rows.

The limit's rows come first, and then each block's of all its terms.
"""

import functools
from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.regularizer import NO_REGULARIZER, Regularizer
from jadmm._linalg.vectors import all_finite
from jadmm._problems.block_terms import Blockwise
from jadmm._problems.local_form import LocalForm
from jadmm._problems.network_form import NetworkForm
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.sharing_form import SharingForm
from jadmm._problems.two_block import Structure, Term, TwoBlock, View
from jadmm.prox._polyhedra import written_out


class WithRows(Protocol):
    @property
    def rows(self) -> dict[int, Term]: ...


class BlockTermsForm(RowsForm):
    def __init__(
        self, inner: LocalForm | SharingForm, limit: Term | None = None, h: object = None
    ) -> None:
        """`inner` is the problem without them, and `h` the operator on its common variables."""
        self._operator = h
        self.inner, self.limit, self.count, space = inner, limit, inner.count, inner.space
        self.places = list(inner.examples[0].rows)  # in the user's list, of the terms with rows
        terms = [*(self._term(j, inner.at) for j in self.places), *([limit] if limit else [])]
        like = jax.ShapeDtypeStruct((space.size,), space.dtype)
        structure = inner.structure(len(self.places) if limit else None)
        structure = structure._replace(rows=self._of_groups if self.places else None)
        if isinstance(inner, NetworkForm) and inner.pattern is not None:
            structure = structure._replace(copies=self._in_copies(inner))
        problem = TwoBlock(inner.smooth, terms, inner.regularizer, like, structure=structure)
        super().__init__(problem, space, inner.execution)

    def _in_copies(self, inner: NetworkForm) -> TwoBlock:
        f, terms = inner.smooth_of_copies, [self._term(j, inner.at_copies) for j in self.places]
        like = jax.ShapeDtypeStruct((inner.of_copies.size,), inner.space.dtype)
        structure = Structure(inner.of_copies, f, rows=self._of_groups)
        return TwoBlock(f, terms, NO_REGULARIZER, like, structure=structure).with_tangents()

    def _term(self, j: int, at: Function) -> Term:
        inner, rows = self.inner, self.inner.space.rows[j]
        g = Blockwise[WithRows](inner.map, rows.split, rows.join).regularizer(
            lambda block: block.rows[j].g, [block.rows[j].g for block in inner.examples]
        )

        def apply(x: Array) -> Array:
            return rows.join(at(lambda block, v: block.rows[j].apply(v), x))

        pattern = rows.pattern._replace(sharding=inner.execution.sharding)
        affine = j not in inner.nonlinear
        return Term(apply, g, rows.size, pattern=pattern, affine=affine, name=f"terms[{j}]")

    def by_blocks(self, rows: Array) -> tuple[list[dict[int, Array]], Array | None]:
        """For each group, the rows of each term, with an axis of blocks; and the limit's."""
        parts = self.problem.split(rows)
        return self._grouped(parts), parts[-1] if self.limit else None

    def _grouped(self, parts: Sequence[Array]) -> list[dict[int, Array]]:
        spaces = self.inner.space.rows
        terms = {j: spaces[j].split(part) for j, part in zip(self.places, parts, strict=False)}
        return [{j: terms[j][group] for j in terms} for group in range(len(self.inner.examples))]

    def _of_groups(self, parts: Sequence[Array]) -> list[Array]:
        return [jnp.hstack(list(group.values())) for group in self._grouped(parts)]

    def from_blocks(self, groups: Sequence[dict[int, Array]], limit: Array | None) -> Array:
        """The inverse of `by_blocks`."""
        parts = [self.inner.space.rows[j].join([group[j] for group in groups]) for j in self.places]
        return self.problem.join(parts if limit is None else [*parts, limit])

    def _per_part(self, rows: Array) -> Array:
        """The sum of each block's, and then that of the limit's."""
        own, limit = jnp.zeros(self.count, rows.dtype), self.by_blocks(rows)[1]
        if self.places:
            groups = self._of_groups(self.problem.split(rows))
            own = self.inner.merge([group.sum(axis=1) for group in groups])
        return jnp.append(own, 0 if limit is None else limit.sum())

    def faults(self, x: Array) -> Array:
        def is_faulty(block: WithRows, seen: PyTree) -> Array:
            def value(g: Regularizer, rows: Array) -> Array:
                return g.value(g.admit(rows)) + 0 * rows

            return ~all_finite(0 * x[0], *(value(t.g, t.apply(seen)) for t in block.rows.values()))

        return self.inner.faults(x) | self.inner.merge(self.inner.at(is_faulty, x))

    def two_block(self) -> View:
        def of_blocks(x: Array, multiplier: Array) -> tuple[Array, Array]:
            return self.inner.shown(x, *self.by_blocks(-multiplier))

        view = super().two_block()._replace(of_blocks=of_blocks)
        h, stated = written_out(self._operator), self.problem
        if h is None or type(self.inner) is not LocalForm:
            return view
        # With a budget or a simplex on x as rows, the interior point method may apply.
        problem = BlockTermsForm(self.inner.with_rows_of(h)).problem
        if not problem.is_piecewise_quadratic:
            return view
        own = functools.partial(stated.rows_from, problem)
        return view._replace(
            problem=problem,
            multiplier=lambda y: problem.rows_from(stated, -y),
            shown=lambda x, z, y: (self.regularizer.project(x), own(z), -own(y)),
            stated=stated,
        )

    def answer(self, x: Array) -> PyTree:
        return self.inner.answer(x)

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        return self.inner.select(mask, new, old)

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        assert multiplier is not None
        x0, y = self.inner.shown(x, *self.by_blocks(-multiplier))
        return self.inner.variables(x, None) | {"x0": x0, "y": y, "multiplier": multiplier}

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return self.inner.shapes(x)
