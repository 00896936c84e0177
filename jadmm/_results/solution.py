"""What `solve` returns."""

import textwrap
from typing import NamedTuple

import numpy as np
from jax import Array

from jadmm._inputs.node import Node, PyTree, is_array, is_traced, thaw
from jadmm._results.certificate import VERIFIED, Certificate
from jadmm._results.state import State
from jadmm._results.status import Status, explanation

_VERIFIED = "x was verified to be stationary, to the tolerance."


class Record(NamedTuple):
    """One row of the history."""

    objective: Array
    lagrangian: Array
    primal_residual: Array
    stationarity: Array


class Solution(Node):
    """The result of `solve`. Print it for a summary.

    Attributes:
        objective: the objective at `x`.
        residual: the relative stationarity residual at `x`, which is what `tol` bounds.
        iterations: how many this call ran; `state.iteration` counts earlier calls too.
        rho: the penalty at the end. A Newton or quasi-Newton method has none, and gives the
            largest curvature of its metric.
        lipschitz: the Lipschitz constant in use at the end.
        certificate: which theorem applies, or why none does.
        history: `objective`, `lagrangian`, `primal_residual`, `stationarity` and `iteration`,
            or None if it was not asked for.
        state: pass it as the start to resume.
    """

    _static = ("_names",)
    objective: Array
    residual: Array
    iterations: Array
    rho: Array
    lipschitz: Array
    certificate: Certificate
    history: "History | None"
    state: State
    _x: PyTree
    _status: Array
    _names: tuple[str, ...]  # of the methods that a run may reach
    _ran: Array  # which of them took the last step

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    @property
    def x(self) -> PyTree:
        """The answer: shaped like the start, and inside the regulariser's set."""
        return thaw(self._x)

    @property
    def status(self) -> Status | Array:
        """A `Status`; an integer array under `jax.jit` and for a batch."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def algorithm(self) -> str:
        """The method that took the last step; for a batch, each of those. In a trace, the first."""
        ran = np.unique(self._ran) if is_array(self._ran) and not is_traced(self._ran) else [0]
        return "; ".join(dict.fromkeys(self._names[k] for k in ran))

    @property
    def converged(self) -> bool | Array:
        """Whether the residual at `x` meets the tolerance."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        if is_traced(self):
            return "Solution(traced)"
        status = self.status
        if not isinstance(status, Status):
            codes, counts = np.unique(np.asarray(status), return_counts=True)
            tally = (f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"Solutions, a batch of shape {status.shape}: {', '.join(tally)}"
        meaning = _VERIFIED if self.converged else explanation(status, self.objective.dtype)
        guarantee = repr(self.certificate)
        if not self.converged:  # that remark would read as a success
            guarantee = guarantee.removeprefix(VERIFIED).lstrip()
        rows = {
            "status": f"{status.name}. {meaning}",
            "objective": f"{float(self.objective):.8g}",
            "residual": f"{float(self.residual):.2e} (relative)",
            "iterations": str(int(self.iterations)),
            "algorithm": self.algorithm,
            "guarantee": guarantee,
        }
        lines = (f"  {name:<11} {text}" for name, text in rows.items())
        wrapped = (textwrap.fill(line, 88, subsequent_indent=" " * 14) for line in lines)
        return "\n".join(["Solution", *wrapped])


class History(Node):
    """One entry per recorded iteration of a call; the four measures are NaN after the last."""

    def __init__(self, records: Record, iteration: Array) -> None:
        self.objective, self.lagrangian, self.primal_residual, self.stationarity = records
        self.iteration = iteration
