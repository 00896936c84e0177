"""The solvers. They hold settings only; their numbers are traced."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm._core.method import Timetable
from jadmm._numerics.inputs import nonnegative, positive
from jadmm._numerics.node import Node, describe

_METRICS = ("auto", "dense", "low-rank", "scalar")


class Accelerated(Node):
    """The default solver, with nothing to tune.

    It keeps the multipliers at minus the gradients and measures the penalty in a metric B
    learnt from the curvature. One iteration proposes

        x⁺ = argmin ⟨∇g(x), z − x⟩ + ½⟨z − x, B(z − x)⟩ + h(z),

    evaluates every block there, and accepts x⁺ only if the objective falls; otherwise B grows.
    The paper's theorems do not cover it.

    Args:
        schedule: which blocks work in each iteration; None for all.
        metric: "dense" (a Hessian with BFGS updates, n² numbers), "low-rank" (limited-memory
            BFGS, 20n), "scalar" (one number), or "auto" to choose by size and cost.
    """

    _static = ("metric",)

    def __init__(self, schedule: Timetable | None = None, metric: str = "auto") -> None:
        if metric not in _METRICS:
            raise ValueError(f"metric must be one of {_METRICS}, got {metric!r}")
        self.schedule, self.metric = _schedule(schedule), metric


class _Paper(Node):
    _static = ("sequential", "inner")

    def __init__(self, rho: Any, lipschitz: Any, schedule: Any, sequential: bool) -> None:
        self.rho = None if rho is None else positive(rho, "rho")
        self.lipschitz = None if lipschitz is None else nonnegative(lipschitz, "lipschitz")
        self.schedule = _schedule(schedule)
        if not isinstance(sequential, bool):
            raise TypeError(f"sequential must be True or False, got {sequential!r}")
        self.sequential = sequential


class Exact(_Paper):
    """The paper's Algorithms 0, 1, 2 and 4, with subproblems solved to working precision.

    For consensus, with the active blocks in parallel:

        x₀ = prox of h, with step 1/Σρₖ, at Σ(ρₖxₖ + yₖ)/Σρₖ
        xₖ = argmin gₖ(x) + ⟨yₖ, x − x₀⟩ + (ρₖ/2)‖x − x₀‖²
        yₖ = yₖ + ρₖ(xₖ − x₀)

    Args:
        rho: the penalty: a scalar, or for consensus one per block. None takes the smallest that
            the theory certifies, plus 5%.
        lipschitz: the gradient's Lipschitz constant L, shaped like `rho`; for sharing, that of
            the coupling. None estimates it by autodiff and watches it along the run.
        weak_convexity: μ ≥ 0 such that g + (μ/2)‖·‖² is convex; None assumes μ = L.
        schedule: which blocks work in each iteration; None for all.
        sequential: for sharing, sweep the blocks in order as Algorithm 4 prints it.
        inner: None for the built-in solver; an optax optimiser, for smooth subproblems; or a
            function `(v, rho, data[k], *args)` that returns argmin gₖ(x) + (rho/2)‖x − v‖².
    """

    def __init__(
        self,
        rho: ArrayLike | None = None,
        lipschitz: ArrayLike | None = None,
        weak_convexity: ArrayLike | None = None,
        schedule: Timetable | None = None,
        sequential: bool = False,
        inner: Any = None,
    ) -> None:
        super().__init__(rho, lipschitz, schedule, sequential)
        if weak_convexity is not None:
            weak_convexity = nonnegative(weak_convexity, "weak_convexity")
        if not (inner is None or callable(inner) or hasattr(inner, "update")):
            raise TypeError(f"inner must be an optax optimiser or a function, got {inner!r}")
        self.weak_convexity, self.inner = weak_convexity, inner


class Linearized(_Paper):
    """The paper's Algorithm 3, and the proximal form of Algorithms 0 and 4.

    For consensus, x₀ moves in every iteration as in `Exact`, and each active block takes

        xₖ = x₀ − (∇gₖ(x₀) + yₖ)/(ρₖ + Lₖ)
        yₖ = yₖ + ρₖ(xₖ − x₀)

    The arguments are those of `Exact`.
    """

    def __init__(
        self,
        rho: ArrayLike | None = None,
        lipschitz: ArrayLike | None = None,
        schedule: Timetable | None = None,
        sequential: bool = False,
    ) -> None:
        super().__init__(rho, lipschitz, schedule, sequential)


Solver = Accelerated | Exact | Linearized


def _schedule(schedule: Any) -> Any:
    if schedule is not None and not isinstance(schedule, Timetable):
        raise TypeError(f"schedule must be a jadmm.schedules.Schedule, got {describe(schedule)}")
    return schedule


def shaped(setting: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    """A setting with one entry per block, or as a scalar if `shape` is empty."""
    value = jnp.asarray(setting, dtype)
    if value.shape not in ((), shape):
        allowed = f"a scalar or one value per block, shape {shape}" if shape else "a scalar here"
        raise ValueError(f"{name} must be {allowed}; got shape {value.shape}")
    return jnp.broadcast_to(value, shape)
