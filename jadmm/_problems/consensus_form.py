"""A consensus problem as functions of one flat vector."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._blocks.mapper import Execution, Mapper, Stack, merge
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
        stacks: Sequence[Stack],
        regularizer: Regularizer,
        space: ConsensusSpace,
        execution: Execution,
        rows: RowLoss | None = None,
    ) -> None:
        self.block_loss, self.stacks, self.regularizer = loss, stacks, regularizer
        self.space, self.execution = space, execution
        self._rows = rows
        self.size, self.count = space.size, sum(stack.count for stack in stacks)
        like = jax.ShapeDtypeStruct((self.size,), space.dtype)
        costs = [profile(loss, like, stack.example()) for stack in stacks]
        self.mappers = [
            Mapper(stack, execution, each.read, each.written + self.size)
            for stack, each in zip(stacks, costs, strict=True)
        ]
        self.quadratic = all(each.degree <= 2 for each in costs)
        self.written = sum(m.stack.count * (m.written - self.size) for m in self.mappers)
        self.work = sum(m.stack.count * (m.read + m.written) for m in self.mappers)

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

        def of_stack(mapper: Mapper) -> Array:
            def share(g: BlockLoss, _: None) -> tuple[None, Array]:
                if self._linear is None:
                    return None, dense(hessian_times(g, x), x, mapper.written)
                alone = jax.tree.map(lambda a: a[None], g.data)
                return None, self._linear.hessian(x, False, alone, jnp.ones(1, bool))

            written = self.size * (self.size if self.by_rows else mapper.written)
            wider = replace(mapper, written=written)
            return wider.accumulate(self._given_block(share), None, mapper.stack.share(active))[1]

        return functools.reduce(jnp.add, map(of_stack, self.mappers))

    @functools.cached_property
    def _linear(self) -> RowLoss | None:
        """The loss of a row, if it is a linear model whose Hessian is the cheaper for that."""
        like, rows = jax.ShapeDtypeStruct((self.size,), self.space.dtype), self._rows
        if rows is None or self._gram_cost > super().hessian_cost:
            return None
        return rows if all(rows.is_linear_model(like, stack) for stack in self.stacks) else None

    @property
    def _gram_cost(self) -> int:
        rows = sum(stack.count * part.length for stack in self.stacks for part in stack.data.parts)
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
        share = functools.partial(self._linear.hessian, x, positive)
        return functools.reduce(jnp.add, (mapper.total(share) for mapper in self.mappers))

    def _given_block(self, fn: Function) -> Function:
        return lambda data, *rest: fn(BlockLoss(self.block_loss, data), *rest)

    def smooth(self, x: Array) -> Array:
        return jnp.sum(self.map(lambda g: g(x)))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Every block's value and gradient at x."""
        return self.map(lambda g: jax.value_and_grad(g)(x))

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
        form.block_loss = lambda z, data: self.block_loss(linear(z), data)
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
