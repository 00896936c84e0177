"""A consensus problem whose blocks have variables of their own, in the flat vector of all:

minimise Σₖ (gₖ(x, uₖ) + hₖ(uₖ)) + h(x).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._blocks.mapper import Execution, Mapper, Stack
from jadmm._blocks.rows import Pieces
from jadmm._inputs.layout import Layout, layout_of
from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.regularizer import Regularizer, joined, on_vector
from jadmm._inputs.tracing.inspection import Profile, is_affine, profile
from jadmm._linalg import arrow
from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.matrices import Matrix
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import all_finite, dot, norm
from jadmm._problems.block_terms import Blockwise
from jadmm._problems.form import Form, Report
from jadmm._problems.local_space import LocalSpace
from jadmm._problems.residual import Evaluation, Measure, Target, measure
from jadmm._problems.two_block import Structure, Term
from jadmm.prox._polyhedra import WrittenOut

Pair = tuple[PyTree, Array]  # as `LocalSpace.seen` takes it


class LocalBlock(NamedTuple):
    loss: Callable[[Pair], Array]
    regularizer: Regularizer  # of uₖ
    rows: dict[int, Term]  # its terms, of the pair


class LocalForm(Form):
    """Without the terms, which `block_terms_form.py` adds. All blocks are one group."""

    space: LocalSpace

    def __init__(
        self,
        block: Callable[[PyTree], LocalBlock],
        stack: Stack,
        common: Regularizer,
        space: LocalSpace,
        execution: Execution,
        pieces: Pieces | None = None,
    ) -> None:
        """With `pieces`, the stack holds those, and only a block's loss depends on its data."""
        self.block, self.stack, self.common, self.pieces = block, stack, common, pieces
        self.space, self.execution = space, execution
        self.count, self.size = space.count, space.size
        self.pattern = self._layout = space.pattern._replace(sharding=execution.sharding)
        self.examples: list[LocalBlock] = []  # for their flags only
        self.nonlinear: set[int] = set()  # the places of the terms with nonlinear maps
        read, written, degree = self._profile(stack)
        self._mapper = Mapper(stack, execution, read // stack.count, written // stack.count + 1)
        self.quadratic, self.written = degree <= 2, written + self.size
        self.work = self.written + read
        self.regularizer = self._joint_regularizer() if space.width else common

    def _profile(self, stack: Stack) -> Profile:
        """Of all its blocks at once, since they share what is done to x alone."""
        (pair, axes), count = self._example(stack.count), stack.count
        data = jax.tree.map(lambda a: a.update(shape=(count, *a.shape)), stack.example())
        return profile(jax.vmap(self._inspected, (axes, 0)), pair, data)

    def _example(self, count: int) -> tuple[PyTree, PyTree]:
        """The shapes of so many blocks' pairs, and their axes of blocks."""
        shapes = (self.space.common.size,), (count, self.space.width)
        return tuple(jax.ShapeDtypeStruct(shape, self.space.dtype) for shape in shapes), (None, 0)

    def _inspected(self, pair: Pair, data: PyTree) -> Array:
        block = self.block(data)
        for j, term in block.rows.items():

            def apply(v: Array, term: Term = term) -> Array:
                return term.apply(self.space.pair(v))

            if not is_affine(apply, jnp.concatenate(jax.tree.leaves(pair))):
                self.nonlinear.add(j)
        self.examples = [block]
        return block.loss(pair)

    def _joint_regularizer(self) -> Regularizer:
        common, split = self.common, self.split
        own = Blockwise[LocalBlock](self.map, lambda u: [u], lambda parts: parts[0]).regularizer(
            lambda block: block.regularizer, [self.examples[0].regularizer]
        )

        def prox(v: Array, step: Array, as_given: bool = False) -> Array:
            (x, u), steps = split(v), split(step) if jnp.ndim(step) else (step, step)
            first = common.stepped(x, steps[0], as_given)
            return arrow.joined(first, [own.stepped(u, steps[1], as_given)])

        def mean(v: Array) -> Array:
            x, u = split(v)
            return arrow.joined(common.averaged(x), [own.averaged(u)])

        def value(v: Array) -> Array:
            x, u = split(v)
            return common.value(x) + own.value(u)

        return joined([common, own], value, prox, mean)

    def with_rows_of(self, h: WrittenOut) -> "LocalForm":
        """With h's rows as further terms, which every block repeats."""
        common, first = self.space.common, len(self.space.rows)
        shapes = (jax.eval_shape(C, common.example_variables()) for C, _ in h.rows)
        images = [layout_of(shape, common.dtype) for shape in shapes]

        def term(C: Function, g: object, image: Layout) -> Term:
            def apply(pair: Pair) -> Array:
                return image.pack(C(common.variables(pair[0])))

            return Term(apply, on_vector(g, image), image.size)

        def block(data: PyTree) -> LocalBlock:
            own, pairs = self.block(data), enumerate(zip(h.rows, images, strict=True), first)
            return own._replace(rows=own.rows | {j: term(*row, image) for j, (row, image) in pairs})

        space = self.space.with_rows([*(rows.image for rows in self.space.rows), *images])
        return LocalForm(block, self.stack, on_vector(h.entrywise, common), space, self.execution)

    def split(self, v: Array) -> tuple[Array, Array]:
        x, (u,) = self._layout.split(v)
        return x, u

    def map(self, fn: Function, *inputs: Sequence[PyTree]) -> list[PyTree]:
        """`fn(block, *inputs[k])` for every block. It must not use the loss."""
        if self.pieces is None:
            return self._summed(fn, *inputs)
        return [jax.vmap(functools.partial(fn, self.block(None)))(*(each[0] for each in inputs))]

    def _summed(self, fn: Function, *inputs: Sequence[PyTree]) -> list[PyTree]:
        """The same for an `fn` that does, and that adds up over a block's rows."""

        def on_block(data: PyTree, *rest: PyTree) -> PyTree:
            return fn(self.block(data), *rest)

        rows = [groups[0] for groups in inputs]
        if self.pieces is None:
            return [self._mapper.map(on_block, *rows)]
        return [self.pieces.summed(self._mapper, on_block, *rows)]

    def at(self, fn: Function, v: Array, *inputs: Sequence[PyTree]) -> list[PyTree]:
        """`fn(block, what it sees of v, *inputs[k])` for every block."""
        x, u = self.split(v)
        return self._summed(lambda block, u, *rest: fn(block, (x, u), *rest), [u], *inputs)

    def merge(self, per_group: Sequence[PyTree]) -> PyTree:
        return per_group[0]

    def _values(self, v: Array) -> Array:
        return self.at(lambda block, pair: block.loss(pair), v)[0]

    def smooth(self, x: Array) -> Array:
        return self._values(x).sum()

    def evaluate(self, v: Array) -> tuple[Evaluation, Array, Array]:
        """The smooth part at v, with x₀ and the yₖ."""
        values, pull_back = jax.vjp(self._values, v)
        (gradient,) = pull_back(jnp.ones_like(values))
        evaluation = Evaluation(values.sum(), gradient, 2 * norm(gradient), jnp.abs(values).sum())
        return evaluation, *self.shown(v, [{}], None)

    def shown(self, v: Array, prices: list[dict[int, Array]], limit: object) -> tuple[Array, Array]:
        """x₀, and the yₖ that balance each block's loss and the prices of its terms."""

        def multiplier(block: LocalBlock, pair: Pair, prices: dict[int, Array]) -> Array:
            def saddle(pair: Pair) -> Array:
                return block.loss(pair) + sum(
                    dot(prices[j], block.rows[j].apply(pair)) for j in prices
                )

            return -jnp.concatenate(jax.tree.leaves(jax.grad(saddle)(pair)[0]))

        return self.split(v)[0], self.at(multiplier, v, prices)[0]

    def structure(self, limit: object) -> Structure:
        return Structure(self._layout, self.smooth)

    def hessian(self, x: Array) -> Matrix:
        return arrow.Arrow.of(hessian_times(self.smooth, x), self._layout, x, self.written)

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        v, landscape = report.x, self.landscape(report)
        # The norm of the blocks' gradients in x, from sums with random signs, and not from all K.
        pull_back = jax.vjp(self._values, v)[1]
        spread = row_norms(lambda signs: pull_back(signs)[0], jnp.ones(self.count, v.dtype))
        spread = jnp.where(jnp.arange(v.size) < self.space.common.size, spread, 0)
        return measure(v, self.evaluate(v)[0], spread, landscape, report.step, target, thorough)[0]

    def answer(self, x: Array) -> PyTree:
        return self.space.answer_of(*self.split(x))

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        """The v that is `new` in x and in the blocks of the mask, and `old` in the others."""
        x, u = self.split(new)
        return arrow.joined(x, [jnp.where(mask[:, None], u, self.split(old)[1])])

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        x0, y = self.shown(x, [{}], None)
        return {"x": x, "x0": x0, "xs": x, "y": y, "copies": self.space.copies(x0)}

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        space = self.space
        return {"x0": (space.common.size,), "xs": x.shape, "y": (self.count, space.visible)}

    def faults(self, x: Array) -> Array:
        def is_faulty(block: LocalBlock, pair: Pair) -> Array:
            value, gradient = jax.value_and_grad(block.loss)(pair)
            own = block.regularizer
            return ~all_finite(value, *jax.tree.leaves(gradient), own.value(own.admit(pair[1])))

        return self.at(is_faulty, x)[0]
