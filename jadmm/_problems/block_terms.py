"""The terms that each block has of its own: as users state them, and once they have been read."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs import arguments
from jadmm._inputs.layout import Layout, layout_of
from jadmm._inputs.node import Function, Node, PyTree, describe
from jadmm._inputs.regularizer import Regularizer, joined
from jadmm._inputs.sparse import restore_sparse
from jadmm._inputs.tracing.program import Program, trace
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.stated_term import StatedTerm, flat_operator, stated
from jadmm._problems.two_block import Term

B = TypeVar("B")  # a block


class StatedTerms(Node):
    """A list of pairs (C, g), or a function of a block's data that returns one."""

    _static = ("rule",)

    def __init__(self, terms: Sequence | Function) -> None:
        self.rule = terms if callable(terms) else None
        self.listed = () if callable(terms) else stated(terms)

    def __repr__(self) -> str:
        return describe(self.rule) if self.rule else ", ".join(repr(t.g) for t in self.listed)

    @staticmethod
    def or_none(terms: Sequence | Function) -> "StatedTerms | None":
        found = StatedTerms(terms)
        return found if found.rule or found.listed else None

    def _of(self, data: PyTree) -> tuple[StatedTerm, ...]:
        return self.listed if self.rule is None else stated(self.rule(restore_sparse(data)))

    def layouts(self, seen: PyTree, data: PyTree, dtype: np.dtype) -> list[Layout]:
        """Those of each Cv, given examples of what a block sees and of its data."""

        def images(terms: StatedTerms, v: PyTree, data: PyTree) -> list[PyTree]:
            return [term.of_block(v) for term in terms._of(data)]

        found = trace(images, seen, data, given=self).example_result()
        return [layout_of(image, dtype) for image in found]

    def read(self, read: Reader, seen: PyTree, data: PyTree, count: int) -> "BlockTerms":
        def one(j: int) -> tuple[Program, Function | None]:
            C = read.function(
                lambda v, d, all_: all_._of(d)[j].of_block(v), seen, data, args=(self,)
            )
            if not (image := layout_of(C.example_result(), read.dtype)).size:
                return C, None
            rule = arguments.named(f"terms[{j}]", read.rule)
            return C, rule(lambda d, all_: all_._of(d)[j].g, image, data, (self,))

        return BlockTerms(list(map(one, range(count))))


class BlockTerms(Node):
    def __init__(self, pairs: list[tuple[Program, Function | None]]) -> None:
        self.pairs = pairs  # each C, and the function of the data that gives g, if C has rows

    def layouts(self, seen: PyTree, data: PyTree, dtype: np.dtype) -> list[Layout]:
        return [layout_of(C.example_result(), dtype) for C, _ in self.pairs]

    def of(self, data: PyTree, unpack: Function, dtype: np.dtype) -> dict[int, Term]:
        """One block's, by their places in the user's list. They act on what `unpack` takes."""

        def one(j: int, C: Program, rule: Function) -> Term:
            image = layout_of(C.example_result(), dtype)
            g = flat_operator(rule(data), image, f"terms[{j}]")
            return Term(lambda v: image.pack(C(unpack(v), data)), g, image.size)

        return {j: one(j, C, rule) for j, (C, rule) in enumerate(self.pairs) if rule is not None}


class Blockwise(Generic[B]):
    """A flat vector as a row for each block, in groups; and the way to run a function on them."""

    def __init__(
        self,
        run: Callable[..., list[Array]],
        split: Callable[[Array], list[Array]],
        join: Callable[[Sequence[Array]], Array],
    ) -> None:
        self.run, self.split, self.join = run, split, join

    def regularizer(
        self, of: Callable[[B], Regularizer], flags: Sequence[Regularizer]
    ) -> Regularizer:
        """The sum of each block's. `flags` has one like it for each group."""
        run, split, join = self.run, self.split, self.join

        def prox(v: Array, step: Array, as_given: bool = False) -> Array:
            if jnp.ndim(step):
                parts = split(v), split(step)
                return join(run(lambda b, v, s: of(b).stepped(v, s, as_given), *parts))
            return join(run(lambda b, v: of(b).prox(v, step), split(v)))

        def value(x: Array) -> Array:
            return jnp.asarray(sum(map(jnp.sum, run(lambda b, x: of(b).value(x), split(x)))))

        def mean(v: Array) -> Array:
            return join(
                [jax.vmap(h.averaged)(part) for h, part in zip(flags, split(v), strict=True)]
            )

        return joined(flags, value, prox, mean)
