"""Nonlinear least squares: a composite problem with a nonlinear map, whose terms are all smooth.

It has no rows to split off. Its smooth part is f(x) + g(c(x)), and Gauss and Newton's model of that
part's Hessian is ∇²f + Jᵀ·∇²g·J, where J is the Jacobian of c (Nocedal and Wright, Numerical
Optimization, 2nd ed., 2006, section 10.3).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.tracing.inspection import profile
from jadmm._linalg.hessian import by_columns, dense, hessian_times
from jadmm._linalg.probes import row_norms
from jadmm._linalg.vectors import WORKSPACE, norm
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.form import Form, Report
from jadmm._problems.residual import Evaluation, Measure, Target, cancelled, measure
from jadmm._problems.two_block import TwoBlock


class LeastSquaresForm(Form):
    count = 1
    is_affine = False

    def __init__(self, stated: CompositeForm) -> None:
        self.stated, self.problem, self.space = stated, stated.problem, stated.space
        self.execution, self.regularizer = stated.execution, stated.regularizer
        found = profile(self.smooth, self.problem.like)
        self.size, self.written, self.work = stated.size, found.written, found.read + found.written

    def smooth(self, x: Array) -> Array:
        return self.problem.f(x) + self.problem.value(self.problem.image(x))

    def evaluate(self, x: Array) -> tuple[Evaluation, Array, Array]:
        """The smooth part at x, with the rows c(x) and minus the slope of g there."""
        rows, adjoint = jax.vjp(self.problem.image, x)
        misfit, slope = jax.value_and_grad(self.problem.value)(rows)
        (pull,), (own, gradient) = adjoint(slope), jax.value_and_grad(self.problem.f)(x)
        sizes = 2 * (norm(pull) + norm(gradient)), misfit + jnp.abs(own)
        return Evaluation(misfit + own, pull + gradient, *sizes), rows, -slope

    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        x, landscape = report.x, self.landscape(report)
        (evaluation, _, y), own = self.evaluate(x), jax.grad(self.problem.f)(x)
        spread = row_norms(self.problem.linearised(x).adjoint, jnp.abs(y))
        spread += cancelled(own, evaluation.gradient - own)
        return measure(x, evaluation, spread, landscape, report.step, target, thorough)[0]

    def faults(self, x: Array) -> Array:
        return self.stated.faults(x)

    def select(self, mask: Array, new: Array, old: Array) -> Array:
        return self.stated.select(mask, new, old)

    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        return self.stated.variables(x, self.evaluate(x)[2])

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return self.stated.shapes(x)


class GaussNewton:
    """The model of the Hessian at one x."""

    def __init__(self, problem: TwoBlock, x: Array) -> None:
        self.problem, self.x, self.tangent = problem, x, problem.linearised(x)
        self.weighed = hessian_times(problem.value, problem.image(x))

    def times(self, v: Array) -> Array:
        rows = self.tangent.adjoint(self.weighed(self.tangent.linear(v)))
        return rows + hessian_times(self.problem.f, self.x)(v) if self.tangent.degree >= 2 else rows

    def matrix(self) -> Array:
        x, written = self.x, self.problem.cost[1]
        if self.tangent.degree >= 2 or x.size * self.problem.rows > WORKSPACE:
            return dense(self.times, x, written)
        # With J at hand, one product of matrices takes the place of the adjoints.
        places = lax.iota(jnp.int32, x.size)
        columns = by_columns(
            lambda j: self.tangent.linear((places == j).astype(x.dtype)), x.size, written
        )
        return jax.vmap(self.weighed)(columns) @ columns.T
