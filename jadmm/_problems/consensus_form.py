"""A consensus problem as functions of one flat vector."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._blocks.mapper import Execution, Mapper, Stack, merge
from jadmm._blocks.rows import Pieces, of_whole
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.regularizer import Regularizer
from jadmm._inputs.tracing.inspection import profile
from jadmm._linalg import cost
from jadmm._linalg.hessian import dense, hessian_times
from jadmm._linalg.vectors import norm, root_sum_square
from jadmm._problems.form import Report, Splitting, penalty_terms
from jadmm._problems.residual import Evaluation, Measure, Target, measure
from jadmm._problems.row_hessian import RowLoss
from jadmm._results.state import Variables, variable

T = TypeVar("T")


class ConsensusSpace(Layout):
    answer = "x0"

    def show(self, name: str, iterate: Variables) -> PyTree:
        flat = variable(iterate, name)
        return self.unpack(flat) if name == "x0" else self.variables(flat)

    def prices(self, iterate: Variables) -> list[PyTree]:
        return []


class ConsensusForm(Splitting):
    """Σₖ loss(x, data[k]) + h(x)."""

    def __init__(
        self,
        loss: Callable[[Array, PyTree], Array],
        stack: Stack,
        regularizer: Regularizer,
        space: ConsensusSpace,
        execution: Execution,
        rows: RowLoss | None = None,
        pieces: Pieces | None = None,
    ) -> None:
        """With `pieces`, the stack holds those, and `loss` is that of one."""
        self._loss, self._rows, self._pieces = loss, rows, pieces
        self.regularizer, self.space, self.execution = regularizer, space, execution
        self.size, self.count = space.size, (pieces or stack).count
        each = profile(loss, jax.ShapeDtypeStruct((self.size,), space.dtype), stack.example())
        self._mapper = Mapper(stack, execution, each.read, each.written + self.size)
        self.stacks, self.mappers = [stack], [self._mapper]  # of whole blocks
        if pieces is not None:
            self.stacks = list(pieces.classes)
            self.mappers = [
                Mapper(
                    s, execution, s.data.length * each.read, s.data.length * self._mapper.written
                )
                for s in self.stacks
            ]
        self.quadratic = each.degree <= 2
        self.read, self.written = stack.count * each.read, stack.count * each.written
        self.work = self.read + self.written + stack.count * self.size

    def summed(self, fn: Function) -> PyTree:
        """`fn(gₖ)` for every block, where `fn` is linear in the function gₖ."""

        def of_data(data: PyTree) -> PyTree:
            return fn(BlockLoss(self._loss, data))

        if self._pieces is None:
            return self._mapper.map(of_data)
        return self._pieces.summed(self._mapper, of_data)

    def map(self, fn: Function, *inputs: PyTree) -> PyTree:
        """`fn(gₖ, *inputs[k])` for every block, where `gₖ.data` is the block's data."""
        results = [m.map(self._given_block(fn), *m.stack.share(inputs)) for m in self.mappers]
        return merge(self.stacks, results)

    def update(self, fn: Function, state: T, active: Array | None, *inputs: PyTree) -> T:
        """`state` with each active block's row replaced by `fn(gₖ, state[k], *inputs[k])`."""
        results = [
            m.update(
                self._given_block(fn),
                m.stack.share(state),
                m.stack.share(active),
                *m.stack.share(inputs),
            )
            for m in self.mappers
        ]
        return merge(self.stacks, results)

    def accumulate(self, fn: Function, state: T, active: Array) -> tuple[T, PyTree]:
        """`fn(gₖ, state[k])` gives an active block's new row, and a term of the sum returned."""
        totals = []
        for m in self.mappers:
            state, total = m.accumulate(
                self._given_block(fn), state, m.stack.share(active), m.stack.members
            )
            totals.append(total)
        return state, jax.tree.map(lambda *terms: sum(terms), *totals)

    def hessian(self, x: Array, active: Array) -> Array:
        """The sum of the active blocks' Hessians at x, as a matrix."""

        def share(data: PyTree, _: None) -> tuple[None, Array]:
            if self._linear is None:
                return None, dense(hessian_times(BlockLoss(self._loss, data), x), x, mapper.written)
            alone = jax.tree.map(lambda a: a[None], data)
            return None, self._linear.hessian(x, False, alone, jnp.ones(1, bool))

        mapper, active = self._mapper, active[self._pieces.owners] if self._pieces else active
        written = self.size * (self.size if self.by_rows else mapper.written)
        return replace(mapper, written=written).accumulate(share, None, active)[1]

    @functools.cached_property
    def _linear(self) -> RowLoss | None:
        """The loss of a row, if it is a linear model whose Hessian is the cheaper for that."""
        like, rows = jax.ShapeDtypeStruct((self.size,), self.space.dtype), self._rows
        if rows is None or self._gram_cost > super().hessian_cost:
            return None
        return rows if rows.is_linear_model(like, self._mapper.stack) else None

    @property
    def _gram_cost(self) -> int:
        stack = self._mapper.stack
        rows = stack.count * sum(part.length for part in stack.data.parts)
        return self.work + cost.product(self.size, rows, self.size)

    @property
    def by_rows(self) -> bool:
        return self._linear is not None

    @property
    def hessian_cost(self) -> int:
        return self._gram_cost if self.by_rows else super().hessian_cost

    def row_hessian(self, x: Array, positive: Array) -> Array:
        """If `by_rows`: the Hessian, or the same with each row's curvature `positive`."""
        assert self._linear is not None
        return self._mapper.total(functools.partial(self._linear.hessian, x, positive))

    def _given_block(self, fn: Function) -> Function:
        loss = self._loss if self._pieces is None else of_whole(self._loss, self._mapper.stack)
        return lambda data, *rest: fn(BlockLoss(loss, data), *rest)

    def smooth(self, x: Array) -> Array:
        return jnp.sum(self.summed(lambda g: g(x)))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Every block's value and gradient at x."""
        return self.summed(lambda g: jax.value_and_grad(g)(x))

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        x = report.x
        values, gradients = report.blocks or self.evaluate(x)
        evaluation = summed(values, gradients)
        spread = root_sum_square(gradients - evaluation.gradient[None] / self.count)
        landscape = self.landscape(report)
        return measure(x, evaluation, spread, landscape, report.step, target, thorough)[0]

    def composed(
        self, linear: Callable[[Array], Array], regularizer: Regularizer
    ) -> "ConsensusForm":
        """The same losses at x = linear(z), as functions of z, with this regulariser of z."""
        form = copy.copy(self)
        form._loss = lambda z, data: self._loss(linear(z), data)
        form.regularizer, form._linear = regularizer, None
        return form

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        y = -self.evaluate(x)[1]
        return {"x": x, "x0": x, "xs": jnp.broadcast_to(x, y.shape), "y": y}

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"x0": x.shape, "xs": (self.count, *x.shape), "y": (self.count, *x.shape)}

    def primal_residual(self, x0: Array, xs: Array) -> Array:
        return xs - x0

    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        """(2.3) of the paper. ρ is a scalar, or has a value per block."""
        losses = self.map(lambda g, x: g(x), xs)
        return losses.sum() + penalty_terms(xs - x0, y, jnp.reshape(rho, (-1, 1)))

    def squared_norm(self, like: Array) -> Array:
        return jnp.asarray(self.count, like.dtype)

    def faults(self, x: Array) -> Array:
        values, gradients = self.evaluate(x)
        return ~(jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1))


class BlockLoss:
    """One block's gₖ."""

    def __init__(self, loss: Callable[[Array, PyTree], Array], data: PyTree) -> None:
        self._loss, self.data = loss, data

    def __call__(self, x: Array) -> Array:
        return self._loss(x, self.data)


def summed(values: Array, gradients: Array) -> Evaluation:
    gradient = gradients.sum(axis=0)
    return Evaluation(
        values.sum(), gradient, norm(gradient) + norm(gradients), jnp.abs(values).sum()
    )
