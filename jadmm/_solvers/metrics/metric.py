"""What a metric is, and the subproblem that it defines.

A metric B is a model of the Hessian of the smooth part f. With it, a proximal Newton-type method
takes the step s that minimises the model

    ⟨∇f(x), s⟩ + ½ sᵀBs + h(x + s),

which is the prox of h in that metric. It touches no data.

References:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM J. Optim. 24(3), 2014.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.hessian import Map
from jadmm._linalg.matrices import Matrix
from jadmm._linalg.vectors import dot, weighted_square

# Powell's damping (Math. Program. 14, 1978): where f curves less than this share of the model along
# a step, the model falls only to that share, and so stays positive definite.
POWELL_DAMPING = 0.2


class Trial(NamedTuple):
    """The minimiser of a model, which is also the warm start for the next one."""

    point: Array  # x + s
    subgradient: Array  # of h at that point
    sBs: Array
    ok: Array  # false if B could not be factorised; the point is then x
    penalty: Array | None  # of the inner ADMM, relative to the diagonal of B; None if none runs
    well_conditioned: Array | None = None  # as in `Curvature`; None if no Newton step can run


class Model(NamedTuple):
    """The subproblem at x, apart from B."""

    x: Array
    gradient: Array
    h: Regularizer
    last: Trial
    unrolled: bool  # as in `Execution`

    def prox(self, v: Array, weights: Array) -> tuple[Array, Array]:
        """The prox of h at v in a diagonal metric, and the subgradient that it certifies."""
        point = self.h.prox(v, 1 / weights)
        return point, weights * (v - point)

    def gradient_step(self, weights: Array) -> Trial:
        """The minimiser for a diagonal B: a proximal gradient step."""
        point, subgradient = self.prox(self.x - self.gradient / weights, weights)
        sBs = weighted_square(weights, point - self.x)
        return self.last._replace(point=point, subgradient=subgradient, sBs=sBs)

    def newton_step(self, solve: Map) -> Trial:
        """The minimiser if there is no h, given the product with B⁻¹."""
        step = solve(self.gradient)
        return self.last._replace(point=self.x - step, sBs=dot(self.gradient, step))


def safe_metric(h: Regularizer, bound: Array) -> Array:
    """A diagonal metric near a metric's `bound`, in which the prox of h can be taken."""
    return h.evened(bound) if h.has_steps and bound.ndim else bound.max()


class Outcome(NamedTuple):
    """What the evaluation of a trial point showed."""

    step: Array  # s
    change: Array  # of the gradient; with s, the secant pair
    factorised: Array  # the trial's `ok`
    accepted: Array
    sBs: Array
    excess: Array  # f's curvature along s over the model's; infinite if f was not finite
    streak: Array  # the trials accepted in a row, this one included; or minus those rejected
    growth: Array  # the factor by which the model's curvature along a rejected step should grow


class Hessian(NamedTuple):
    """That of f, at one point."""

    times: Map
    # If asked for a convex model, and f is a linear model, it makes each row's curvature positive.
    matrix: Callable[[Array], Matrix]


class Metric(Protocol):
    """A pytree of arrays. Every method returns a new one."""

    @property
    def diagonal(self) -> Array:
        """That of the Hessian, roughly; a scalar if all entries are alike."""

    @property
    def bound(self) -> Array:
        """A diagonal metric in which a proximal gradient step is safe."""

    def matvec(self, v: Array, /) -> Array:
        """Bv."""

    def minimise(self, model: Model) -> Trial:
        """The prox of h in this metric."""

    def updated(self, outcome: Outcome, unrolled: bool) -> Self:
        """The metric for the next trial."""

    def scaled(self, factor: Array) -> Self:
        """factor·B."""

    def rebuilt(self, model: Model, hessian: Hessian, guess: Array, afresh: Array) -> Self:
        """A metric for the Hessian at the model's x.

        `guess` is the curvature to assume where the Hessian shows none. If `afresh`, this metric
        has stopped making progress, and nothing in it is worth keeping.
        """
