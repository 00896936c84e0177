"""`Exact` and `Linearized`: their settings, and which of the paper's algorithms each runs."""

from typing import ClassVar

from jax.typing import ArrayLike

from jadmm._inputs.arguments import nonnegative, positive, whole_number
from jadmm._inputs.node import Function
from jadmm._inputs.tracing.reader import Reader
from jadmm._problems.block_terms_form import BlockTermsForm
from jadmm._problems.composite_form import CompositeForm
from jadmm._problems.consensus import Consensus
from jadmm._problems.consensus_form import ConsensusForm
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Form
from jadmm._problems.local_form import LocalForm
from jadmm._problems.network_form import NetworkForm
from jadmm._problems.problem import Problem
from jadmm._problems.sharing_form import SharingForm
from jadmm._results.state import Space
from jadmm._results.status import Status
from jadmm._solvers.iteration import Algorithm
from jadmm._solvers.paper.algorithm_0 import Algorithm0
from jadmm._solvers.paper.algorithm_3 import Algorithm3
from jadmm._solvers.paper.algorithm_4 import Algorithm4
from jadmm._solvers.paper.algorithms_1_and_2 import Algorithm2
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.composite import OnComposite
from jadmm._solvers.paper.in_a_metric import InAMetric
from jadmm._solvers.paper.limited_sharing import LimitedSharing
from jadmm._solvers.paper.local_consensus import LocalConsensus
from jadmm._solvers.paper.network_consensus import NetworkConsensus
from jadmm._solvers.solver import BuiltIn, checked_schedule
from jadmm._solvers.subproblem import Optimiser
from jadmm.schedules import Schedule


class _Paper(BuiltIn):
    _static = ("sequential", "inner", "metric", "inner_steps")
    _exact: ClassVar[bool]

    def __init__(
        self,
        rho: ArrayLike | None,
        lipschitz: ArrayLike | None,
        schedule: Schedule | None,
        sequential: bool,
        metric: str | None,
    ) -> None:
        self.rho = None if rho is None else positive(rho, "rho")
        self.lipschitz = None if lipschitz is None else nonnegative(lipschitz, "lipschitz")
        self.schedule = checked_schedule(schedule)
        if not isinstance(sequential, bool):
            raise TypeError(f"sequential must be True or False, got {sequential!r}")
        if metric not in (None, "dense"):
            raise ValueError(f'metric must be None or "dense", got {metric!r}')
        self.sequential, self.metric = sequential, metric

    def _settings(self) -> Settings:
        return Settings(self._exact, self.rho, self.lipschitz, self.schedule, self.sequential)

    def _iteration(self, form: Form) -> Algorithm:
        self._require_affine(form)
        settings = self._settings()
        if isinstance(form, ConsensusForm):
            plain = (Algorithm2 if self._exact else Algorithm3)(form, settings)
            return plain if self.metric is None else InAMetric(plain)
        if self.metric is not None:
            raise ValueError(
                f"metric={self.metric!r} is for Consensus without local or terms, and without "
                "indices: pass None"
            )
        rows = form if isinstance(form, BlockTermsForm) else None
        form = form if rows is None else rows.inner
        if isinstance(form, NetworkForm):
            return NetworkConsensus(form, rows, settings)
        if isinstance(form, LocalForm):
            return LocalConsensus(form, rows, settings)
        algorithm: Algorithm
        if isinstance(form, SharingForm):
            algorithm = LimitedSharing(form, rows, settings) if rows else Algorithm4(form, settings)
        elif isinstance(form, ConstrainedForm):
            algorithm = Algorithm0(form, settings)
        else:
            assert isinstance(form, CompositeForm)
            algorithm = OnComposite(form, settings)
        algorithm.name = ("" if self._exact else "linearized ") + algorithm.name
        return algorithm

    def _remedy(self, status: Status) -> str:
        given = " and ".join(n for n in ("rho", "lipschitz") if vars(self)[n] is not None)
        if status == Status.MAX_ITERS:
            return f"The default solver is faster{', as a smaller rho may be' * ('rho' in given)}."
        if status not in (Status.STALLED, Status.NON_FINITE):
            return ""
        change = f"raise {given}, or leave as None; or " if given else ""
        return f"Iterates that have grown show an unstable iteration: {change}use the default."


class Exact(_Paper):
    """The paper's Algorithms 0, 1, 2 and 4, with subproblems solved to working precision.

    For consensus, with the active blocks in parallel:

        x₀ = prox of h, with step 1/Σρₖ, at Σ(ρₖxₖ + yₖ)/Σρₖ
        xₖ = argmin fₖ(x) + ⟨yₖ, x − x₀⟩ + (ρₖ/2)‖x − x₀‖²
        yₖ = yₖ + ρₖ(xₖ − x₀)

    Args:
        rho: the penalty: a scalar, or for consensus one per block. None takes the smallest that
            the theory certifies, plus 5%.
        lipschitz: the gradient's Lipschitz constant L, shaped like `rho`; for sharing, that of
            the coupling. None estimates it by autodiff and watches it along the run.
        weak_convexity: μ ≥ 0 such that fₖ + (μ/2)‖·‖² is convex; None assumes μ = L.
        schedule: which blocks work in each iteration; None for all.
        sequential: for sharing, sweep the blocks in order as Algorithm 4 prints it.
        inner: None for the built-in solver; an optax optimiser, for smooth subproblems; or a
            function `(v, rho, data[k], *args)` that returns argmin fₖ(x) + (rho/2)‖x − v‖².
        metric: for consensus, "dense" measures the penalty in a metric M that follows the Hessian
            of Σfₖ, and `rho`, `lipschitz` and `weak_convexity` with it. None is as printed.
        inner_steps: take just so many steps of the optax optimiser `inner` per visit, from the
            block's last xₖ, as federated ADMM does. No theorem then applies.
    """

    _exact = True

    def __init__(
        self,
        rho: ArrayLike | None = None,
        lipschitz: ArrayLike | None = None,
        weak_convexity: ArrayLike | None = None,
        schedule: Schedule | None = None,
        sequential: bool = False,
        inner: Optimiser | Function | None = None,
        metric: str | None = None,
        inner_steps: int | None = None,
    ) -> None:
        super().__init__(rho, lipschitz, schedule, sequential, metric)
        if weak_convexity is not None:
            weak_convexity = nonnegative(weak_convexity, "weak_convexity")
        if not (inner is None or callable(inner) or hasattr(inner, "update")):
            raise TypeError(f"inner must be an optax optimiser or a function, got {inner!r}")
        if metric is not None and callable(inner):
            raise ValueError(
                "inner as a function is a prox without a metric, so metric must be None"
            )
        if inner_steps is not None:
            inner_steps = whole_number(inner_steps, "inner_steps")
            if inner is None or callable(inner):
                raise ValueError(f"inner_steps needs an optax optimiser as inner, got {inner!r}")
        self.weak_convexity, self.inner, self.inner_steps = weak_convexity, inner, inner_steps

    def _settings(self) -> Settings:
        return (
            super()
            ._settings()
            ._replace(
                weak_convexity=self.weak_convexity, inner=self.inner, inner_steps=self.inner_steps
            )
        )

    def _read(self, read: Reader, problem: Problem, space: Space) -> "Exact":
        if not (callable(self.inner) and isinstance(problem, Consensus)):
            return self
        return self._replace(inner=problem._read_block_prox(read, space, self.inner))


class Linearized(_Paper):
    """The paper's Algorithm 3, and the proximal form of Algorithms 0 and 4.

    For consensus, x₀ moves in every iteration as in `Exact`, and each active block takes

        xₖ = x₀ − (∇fₖ(x₀) + yₖ)/(ρₖ + Lₖ)
        yₖ = yₖ + ρₖ(xₖ − x₀)

    The arguments are those of `Exact`.
    """

    _exact = False

    def __init__(
        self,
        rho: ArrayLike | None = None,
        lipschitz: ArrayLike | None = None,
        schedule: Schedule | None = None,
        sequential: bool = False,
        metric: str | None = None,
    ) -> None:
        super().__init__(rho, lipschitz, schedule, sequential, metric)
