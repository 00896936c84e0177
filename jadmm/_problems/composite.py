"""The composite problem, as users state it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jadmm._blocks.mapper import Execution, Stack
from jadmm._inputs import arguments, modes
from jadmm._inputs.layout import Layout, as_point
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._inputs.regularizer import Operator, on_vector, operator_or_none, with_groups
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.composite_form import CompositeForm, CompositeSpace
from jadmm._problems.consensus_form import ConsensusForm, ConsensusSpace
from jadmm._problems.form import Form
from jadmm._problems.least_squares_form import LeastSquaresForm
from jadmm._problems.problem import Problem
from jadmm._problems.row_residual import TOL
from jadmm._problems.sparse_rows import band_of
from jadmm._problems.stated_term import stated
from jadmm._problems.two_block import TwoBlock


class Composite(Problem[CompositeSpace | ConsensusSpace]):
    """Minimise `loss(x, *args)` + Σ g(Cx) over the pairs `(C, g)` in `terms`, + h(x).

    x is any pytree. Sets among the terms are met to the tolerance, and count as zero in the
    objective. With terms, the default `tol` is 1e-6 in float64 and 1e-4 in float32.

    Args:
        loss: smooth in x, possibly nonconvex, and returning a real scalar; or None.
        terms: pairs of C and g. C is a matrix (dense, BCOO or SciPy), any smooth function of x,
            or None for the identity. g is an operator from `jadmm.prox`. So `(c, Box(l, u))` is
            l ≤ c(x) ≤ u, and `(residuals, SquaredL2(1.0))` is nonlinear least squares.
        regularizer: h, an operator, or None. The answer lies in its set.
        args: further arguments of `loss` and `x_step`, traced like data.
        x_step: your own solver for ADMM's x step, such as an FFT. `x_step(targets, rho, *args)`
            returns the minimiser of loss(x) + h(x) + (rho/2)·Σⱼ‖Cⱼx − targets[j]‖².

    Examples:
        >>> import jax.numpy as jnp, jadmm
        >>> signal = jnp.array([0.0, 0.0, 3.0, 3.0])
        >>> loss = lambda x: 0.5 * jnp.sum((x - signal) ** 2)
        >>> problem = jadmm.Composite(loss, [(jnp.diff, jadmm.prox.L1(1.0))])
        >>> [round(float(v), 2) for v in jadmm.solve(problem, signal).x]
        [0.5, 0.5, 2.5, 2.5]
    """

    _static = ("loss", "x_step")
    _stacks = ()
    loss: Function | None
    x_step: Function | None

    @modes.relaxed()
    def __init__(
        self,
        loss: Function | None = None,
        terms: Sequence[tuple[PyTree, Operator]] = (),
        regularizer: Operator | None = None,
        args: tuple = (),
        x_step: Function | None = None,
    ) -> None:
        self._terms = stated(terms)
        self._band = band_of([C for C, _ in terms if C is not None])
        if x_step is not None and not terms:
            raise ValueError("x_step is for splitting terms, but terms is empty")
        self.loss = None if loss is None else arguments.function(loss, "loss")
        self.x_step = None if x_step is None else arguments.function(x_step, "x_step")
        self.regularizer, self.args = operator_or_none(regularizer), arguments.as_args(args)

    def __repr__(self) -> str:
        return (
            f"Composite of {len(self._terms)} terms\n"
            f"  loss         {describe(self.loss)}\n"
            f"  terms        {', '.join(repr(term.g) for term in self._terms)}\n"
            f"  regularizer  {self.regularizer}"
        )

    def _default_tol(self, dtype: np.dtype) -> float:
        return TOL[dtype] if self._terms else super()._default_tol(dtype)

    def _point(self, start: PyTree) -> PyTree:
        return as_point(start)

    def _space(self, point: PyTree, read: Reader | None = None) -> CompositeSpace | ConsensusSpace:
        layout = ConsensusSpace(point)
        images = [term.layout(layout, read) for term in self._terms]
        return CompositeSpace(Layout(point), images) if any(i.size for i in images) else layout

    def _count(self, space: CompositeSpace | ConsensusSpace) -> int:
        return 1

    def _read(self, read: Reader, space: CompositeSpace | ConsensusSpace) -> "Composite":
        # If it is not split, no term has any rows.
        layout, images = (
            (space.layout, space.images) if isinstance(space, CompositeSpace) else (space, [])
        )
        loss, x_step = self.loss, self.x_step if images else None
        if loss is not None:
            loss = read.loss(loss, "loss", layout.example(), args=self.args)
        if x_step is not None:
            targets = [image.example() for image in images]
            x_step = read.function(x_step, targets, read.scalar(), args=self.args)
        pairs = zip(self._terms, images, strict=bool(images))
        terms = tuple(term.read(read, layout, image) for term, image in pairs)
        regularizer = read.operator(self.regularizer, layout)
        return self._replace(
            loss=loss, x_step=x_step, _terms=terms, regularizer=regularizer, args=()
        )

    def _form(self, space: CompositeSpace | ConsensusSpace, execution: Execution) -> Form:
        layout = space.layout if isinstance(space, CompositeSpace) else space

        def loss(x: Array, _: PyTree = None) -> Array:
            return jnp.zeros((), x.dtype) if self.loss is None else self.loss(layout.frozen(x))

        if isinstance(space, ConsensusSpace):  # one block, which no mesh can spread
            h = with_groups(self.regularizer, layout)
            return ConsensusForm(
                loss, Stack(jnp.zeros(1), 1), h, space, replace(execution, mesh=None)
            )

        def x_step(targets: Array, rho: Array) -> Array:
            assert self.x_step is not None
            return arguments.named("x_step", layout.pack)(
                self.x_step(space.unpack_rows(targets), rho)
            )

        pairs = zip(self._terms, space.images, strict=True)
        terms = [term.flat(layout, image) for term, image in pairs if image.size]
        like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        h = on_vector(self.regularizer, layout)
        problem = TwoBlock(
            loss, terms, h, like, self.x_step and x_step, layout.shape, band=self._band
        )
        if not problem.is_affine and self.x_step is not None:
            raise ValueError("x_step is for ADMM, which needs the map of every term to be linear")
        form = CompositeForm(problem, space, execution)
        is_fit = not problem.is_affine and all(term.g.smooth for term in terms)
        return LeastSquaresForm(form) if is_fit else form

    def _placed(self, mesh: Mesh) -> "Composite":
        return self._replace(_terms=tuple(term.placed(mesh) for term in self._terms))

    def _block_name(self, index: int, count: int) -> str:
        return f"terms[{index - 1}]" if index else "the loss or the regularizer"
