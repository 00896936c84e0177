"""A problem as functions of flat real arrays, which is all that solvers and the verdict see."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from jax import Array

from jadmm._blocks.mapper import Execution
from jadmm._inputs.node import PyTree
from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg import cost
from jadmm._linalg.arrow import Sparsity
from jadmm._linalg.vectors import dot
from jadmm._problems.hidden_descent import Curvature as Curvature
from jadmm._problems.hidden_descent import Landscape
from jadmm._problems.lifted import Lifted
from jadmm._problems.residual import Measure, Target
from jadmm._results.state import Space


class Report(NamedTuple):
    """An iterate's candidate answer, and the solver's own view of it."""

    x: Array
    multiplier: (
        Array | None
    )  # of linear constraints that x itself must meet; None if there are none
    step: Array  # about 1 / the largest curvature; or one per entry, if the prox takes that
    settled: Array  # the other variables agree with x
    size: Array  # the largest entry of the iterates, if they can be unstable, or of an early one
    failure: Array  # NON_FINITE, INNER_FAILED or RUNNING
    residual: Array  # the solver's running estimate, for display; NaN if it keeps none
    rho: Array
    lipschitz: Array
    split: Array | None = None  # Composite: z
    penalties: Array | None = None  # Composite: ρ for each row
    ray: Array | None = (
        None  # where the multiplier is heading, if the solver knows better than q − Ax
    )
    blocks: tuple[Array, Array] | None = None  # Consensus: their values and gradients at this x
    least_residual: Array | None = None  # the solver knows of an error that the check may not see
    curvature: Curvature | None = None
    may_hide_descent: bool = True  # unless `least_residual` has Newton's step in it
    stops_at_tol: bool = True  # as ADMM does; a search goes on while it finds descent


class Form(ABC):
    """Minimise smooth(x) + h(x), perhaps subject to linear constraints."""

    space: Space
    execution: Execution
    regularizer: Regularizer
    count: int  # of blocks
    size: int  # of x
    work: int  # array entries that one evaluation of every block reads and writes
    written: int  # of those
    has_constraints = False  # and so multipliers
    may_be_infeasible = False
    is_affine = True  # no term has a nonlinear map
    quadratic = False  # the smooth part is known to be
    pattern: Sparsity | None = None  # of its Hessian, unless that is dense

    @property
    def hessian_cost(self) -> int:
        """That of forming it as a matrix, in the unit of `work`."""
        probes = self.size if self.pattern is None else self.pattern.probes
        return cost.hessian(probes, self.work - self.written, self.written)

    @abstractmethod
    def smooth(self, x: Array) -> Array: ...

    def objective(self, x: Array) -> Array:
        return self.smooth(x) + self.regularizer.value(x)

    def admit(self, x: Array) -> Array:
        return self.regularizer.admit(x)

    @abstractmethod
    def measure(self, report: Report, target: Target, thorough: Array) -> Measure:
        """Evaluate the candidate afresh. Unless `thorough`, the residual may be overstated."""

    def landscape(self, report: Report) -> Landscape:
        return Landscape(
            self.smooth,
            self.regularizer,
            report.curvature,
            may_hide_descent=report.may_hide_descent,
            stops_at_tol=report.stops_at_tol,
        )

    @abstractmethod
    def faults(self, x: Array) -> Array:
        """Which blocks are not finite at x."""

    def conflicts(self, report: Report) -> Array | None:
        """Which of the parts that `faults` has, and whether the limit, make it infeasible."""
        return None

    def answer(self, x: Array) -> PyTree:
        """x in the user's variables, frozen."""
        return self.space.frozen(x)

    def lifted(self) -> Lifted:
        """The answer and its multiplier are a stationary point of this, with the same objective."""
        return Lifted(self.smooth, None, self.regularizer)

    def lifted_point(self, x: Array, split: Array | None) -> Array:
        """In the variables of `lifted`, which begin with x."""
        return x

    @abstractmethod
    def variables(self, x: Array, multiplier: Array | None) -> dict[str, Array]:
        """An iterate's x, x0, xs and y at that stationary point; and its multiplier, if any."""

    @abstractmethod
    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        """Those of an iterate's x0, xs and y."""


class Splitting(Form):
    """A form with its family's splitting, in those variables."""

    def loss(self, x: Array) -> Array:
        """The smooth part that is a function of x, and not of ΣAₖxₖ."""
        return self.smooth(x)

    @abstractmethod
    def primal_residual(self, x0: Array, xs: Array) -> Array: ...

    @abstractmethod
    def lagrangian(self, x0: Array, xs: Array, y: Array, rho: Array) -> Array:
        """The augmented Lagrangian, without h."""

    @abstractmethod
    def squared_norm(self, like: Array) -> Array:
        """That of the map from x to the constraints, estimated from below."""


def penalty_terms(residual: Array, y: Array, rho: Array) -> Array:
    """⟨y, residual⟩ + (ρ/2)‖residual‖²."""
    return dot(y + rho / 2 * residual, residual)
