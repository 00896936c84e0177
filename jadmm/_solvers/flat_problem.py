"""A problem as a user's solver sees it. Everything here is public, through `Solver`.

Every family is one of two splittings, in flat real arrays:

    consensus:   minimise Σₖ fₖ(xₖ) + h(x₀)        subject to xₖ = x₀
    the others:  minimise f(x) + h(x) + ℓ(x₀)      subject to x₀ = Ax
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.node import Function, PyTree
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.consensus_form import BlockLoss, ConsensusForm
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Form, Splitting
from jadmm._problems.sharing_form import SharingForm
from jadmm._solvers.iteration import Active
from jadmm._solvers.subproblem import smooth_prox

T = TypeVar("T")


class FlatBlock:
    """One block of a consensus problem."""

    def __init__(self, loss: BlockLoss, unrolled: bool) -> None:
        self._loss, self._unrolled = loss, unrolled

    def loss(self, x: Array) -> Array:
        """fₖ(x)."""
        return self._loss(x)

    def prox(self, v: Array, step: ArrayLike, start: Array | None = None) -> Array:
        """argmin fₖ(x) + ‖x − v‖²/(2·step), searched for from `start`, or from v."""
        return smooth_prox(self._loss, v, step, v if start is None else start, self._unrolled)


class FlatProblem:
    def __init__(self, form: Form, solver: object) -> None:
        self._form, self._solver = form, solver

    @property
    def num_blocks(self) -> int:
        """K."""
        return self._form.count

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """The prox of h."""
        return self._form.regularizer.prox(v, jnp.asarray(step, v.dtype))

    def loss(self, x: Array) -> Array:
        """Σₖ fₖ(x), or f(x)."""
        assert isinstance(self._form, Splitting)
        return self._form.loss(x)

    def map(self, fn: Function, rows: T, *inputs: PyTree, active: Active | None = None) -> T:
        """`rows`, with each active block's replaced by `fn(block, rows[k], *inputs[k])`."""
        if not isinstance(form := self._form, ConsensusForm):
            raise self._misuse("map", "only for")

        def on_block(loss: BlockLoss, *rest: PyTree) -> PyTree:
            return fn(FlatBlock(loss, form.execution.unrolled), *rest)

        return form.update(
            on_block, rows, active.blocks if active and active.round else None, *inputs
        )

    def image(self, x: Array) -> Array:
        """Ax. Its adjoint comes from `jax.vjp`."""
        return self._with_image("image").image(x)

    def image_prox(self, v: Array, step: ArrayLike) -> Array:
        """The prox of ℓ: of a coupling, or of the terms; in `Constrained` always q."""
        form = self._with_image("image_prox")
        if isinstance(form, SharingForm):  # the prox of its coupling has no closed form
            return smooth_prox(form.coupling, v, step, v, form.execution.unrolled)
        return form.outer_prox(v, jnp.asarray(step, v.dtype))

    def select(self, active: Active, new: Array, old: Array) -> Array:
        """The x that is `new` in the active blocks, and `old` in the others."""
        form = self._with_image("select")
        return form.select(active.blocks, new, old) if active.round else new

    def _with_image(self, name: str) -> SharingForm | ConstrainedForm | CompositeForm:
        if not isinstance(self._form, SharingForm | ConstrainedForm | CompositeForm):
            raise self._misuse(name, "not for")
        return self._form

    def _misuse(self, name: str, only: str) -> TypeError:
        solver = type(self._solver).__name__
        return TypeError(f"solver {solver} calls problem.{name}, which is {only} Consensus")
