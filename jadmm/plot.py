"""Figures. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jadmm._driver.stepping import masks
from jadmm._inputs.arguments import whole_number
from jadmm._inputs.extras import require
from jadmm._results.solution import Record, Solution
from jadmm.schedules import Schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["activity", "convergence"]


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    measure: str = "stationarity",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one measure of the history against the iteration, and return the axes.

    Args:
        solutions: one solution, a list, or a dict from labels to solutions; all with a history.
        measure: "stationarity", "primal_residual", "objective" or "lagrangian".
        ax: the axes to draw on; new ones if None.
    """
    if measure not in Record._fields:
        raise ValueError(f"measure must be one of {Record._fields}, got {measure!r}")
    if not isinstance(solutions, Mapping):
        listed = [solutions] if isinstance(solutions, Solution) else solutions
        solutions = {f"run {number}": solution for number, solution in enumerate(listed, 1)}
    ax = _axes(ax)
    for label, solution in solutions.items():
        if solution.history is None:
            raise ValueError(f"solutions: {label} has no history; solve with history=True")
        values = np.asarray(getattr(solution.history, measure))
        ax.plot(np.asarray(solution.history.iteration).T, values.T, label=label)
    if measure in ("stationarity", "primal_residual"):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=measure.replace("_", " "))
    if len(solutions) > 1:
        ax.legend()
    return ax


def activity(
    schedule: Schedule,
    num_blocks: int,
    iterations: int = 50,
    key: Array | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw which blocks work in each iteration of a solve with this key, and return the axes."""
    if schedule.random and key is None:
        raise ValueError(f"key is None, but the schedule {schedule} is random")
    counts = whole_number(num_blocks, "num_blocks"), whole_number(iterations, "iterations")
    table = np.asarray(jax.jit(lambda: masks(schedule, key, *counts))())
    ax = _axes(ax)
    extent = (0.5, iterations + 0.5, num_blocks - 0.5, -1.5)
    ax.imshow(
        table.T,
        cmap="Blues",
        vmin=0,
        vmax=1.2,
        aspect="auto",
        interpolation="nearest",
        extent=extent,
    )
    blocks = range(0, num_blocks, -(-num_blocks // 10))[num_blocks > 20 :]
    ax.set_yticks([-1, *blocks], ["x₀", *map(str, blocks)])
    ax.set(xlabel="iteration", ylabel="block")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax
