"""`Accelerated`, and the choice of the algorithm that it runs."""

from jadmm._problems.consensus_form import ConsensusForm
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Form
from jadmm._problems.least_squares_form import LeastSquaresForm
from jadmm._problems.local_form import LocalForm
from jadmm._problems.problem import Problem
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.sharing_form import SharingForm
from jadmm._results.state import Space
from jadmm._results.status import Status
from jadmm._solvers.default.coordinate import CoordinateSharing
from jadmm._solvers.default.incremental import IncrementalConsensus
from jadmm._solvers.default.rows.choice import method_for
from jadmm._solvers.default.smooth import SmoothAlgorithm
from jadmm._solvers.iteration import Algorithm
from jadmm._solvers.metrics.choice import NAMES
from jadmm._solvers.solver import BuiltIn, checked_schedule
from jadmm.schedules import Schedule


class Accelerated(BuiltIn):
    """The default solver, with nothing to tune.

    Without linear constraints or terms it is a damped proximal Newton method, after some L-BFGS
    steps if the Hessian is expensive. With a metric B that models it, one iteration proposes

        x⁺ = argmin ⟨∇f(x), z − x⟩ + ½⟨z − x, B(z − x)⟩ + h(z),

    evaluates every block there, and accepts x⁺ only if the objective falls; otherwise B grows.
    Under a schedule it does not wait for every block: consensus steps from the blocks' last
    gradients, and in sharing the active blocks step alone. With terms or constraints it is an
    interior point method where that applies, and otherwise the augmented Lagrangian method or ADMM,
    which set their own penalties. The paper's theorems do not cover it.

    Args:
        schedule: which blocks work in each iteration; None for all.
        metric: "dense" (the damped Hessian, n² numbers), "low-rank" (limited-memory
            BFGS, 20n), "scalar" (one number), or "auto" to choose by cost. With terms or
            constraints, "dense" factorises whatever fits, and "low-rank" and "scalar" form no
            matrix of over 1,000 rows.
    """

    _static = ("metric",)

    def __init__(self, schedule: Schedule | None = None, metric: str = "auto") -> None:
        if metric not in NAMES:
            raise ValueError(f"metric must be one of {NAMES}, got {metric!r}")
        self.schedule, self.metric = checked_schedule(schedule), metric

    def _iteration(self, form: Form) -> Algorithm:
        partial = self.schedule is not None
        if isinstance(form, RowsForm | ConstrainedForm):
            return method_for(form, self.metric, partial)
        if partial and isinstance(form, ConsensusForm):
            return IncrementalConsensus(form, self.metric)
        if partial and isinstance(form, SharingForm):
            return CoordinateSharing(form, self.metric)
        assert isinstance(form, ConsensusForm | SharingForm | LocalForm | LeastSquaresForm)
        return SmoothAlgorithm(form, self.metric, partial)

    def _stacked(self, problem: Problem, space: Space) -> Problem:
        return problem._with_like_blocks_stacked(space)

    def _remedy(self, status: Status) -> str:
        slow = status in (Status.MAX_ITERS, Status.STALLED) and self.metric not in ("auto", "dense")
        return 'With metric="auto" the solver may use a Hessian.' if slow else ""
