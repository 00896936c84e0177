"""The xₖ steps of Algorithms 0 and 4: in sequence as printed, or all in parallel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core.lipschitz import Estimate
from jadmm._core.settings import Exact, Linearized
from jadmm._numerics.descent import Subproblem, minimise
from jadmm._numerics.vectors import choose, dot, norm
from jadmm._sharing.piece import Piece
from jadmm._sharing.split_form import SplitForm

Smooth = Callable[[Array], Array]


class Row(NamedTuple):
    """One block's variables, or a group's when stacked."""

    x: Array
    estimate: Estimate | None  # of its cost; None if there is none, or the user gave L
    solved: Array


class Load(NamedTuple):
    """What bounds the curvature of a block's subproblem, one value per block."""

    known: Array  # Lipschitz constants other than the block's own estimate
    squared_norm: Array  # ‖Aₖ‖²


class BlockSteps:
    """Each block minimises gₖ(x) − ⟨pull, Aₖx⟩ + (weight/2)‖Aₖ(x − xₖ)‖², or steps on that."""

    def __init__(self, form: SplitForm, solver: Exact | Linearized, joint: Smooth | None) -> None:
        self.form, self.solver = form, solver
        self.joint = joint  # a coupling of the whole flat x

    def in_sequence(
        self, rows: list[Row], loads: list[Load], active: Array | None, pull: Array, rho: Array
    ) -> list[Row]:
        """(3.4) and (1.3). The pull y + ρ(x₀ − S) is carried along, so a sweep costs O(K)."""
        masks = self.form.share(active)

        def visit(piece: Piece, rows: list[Row], group: int, k: Array, pull: Array) -> tuple:
            def joint(x: Array) -> Array:
                parts = [row.x for row in rows]
                parts[group] = parts[group].at[k].set(x)
                return self.joint(self.form.space.join(parts)) if self.joint else 0 * x[0]

            row, load = jax.tree.map(lambda a: a[k], (rows[group], loads[group]))
            moved = self._step(piece, row, load, pull, rho, joint if self.joint else None)
            moved = moved if active is None else choose(masks[group][k], moved, row)
            return moved, pull - rho * piece.apply(moved.x - row.x)

        return self.form.sweep(visit, rows, pull)[0]

    def in_parallel(
        self, rows: list[Row], loads: list[Load], active: Array | None, pull: Array, weight: Array
    ) -> list[Row]:
        """All from the same S. With weight mρ, ‖Σdₖ‖² ≤ mΣ‖dₖ‖² keeps the Lagrangian falling."""
        space = self.form.space
        slopes: list = [None] * len(rows)
        if self.joint is not None:
            slopes = space.split(jax.grad(self.joint)(space.join([row.x for row in rows])))

        def visit(piece: Piece, row: Row, load: Load, slope: Array | None) -> Row:
            joint = None if slope is None else lambda x: dot(slope, x)
            return self._step(piece, row, load, pull, weight, joint)

        return self.form.update(visit, rows, active, loads, slopes)

    def _step(
        self, piece: Piece, row: Row, load: Load, pull: Array, weight: Array, joint: Any
    ) -> Row:
        def smooth(x: Array) -> Array:
            change = piece.apply(x - row.x)
            return (
                piece.cost(x) + (joint(x) if joint else 0) + dot(weight / 2 * change - pull, change)
            )

        own = 0 if row.estimate is None else row.estimate.lipschitz
        tau = own + load.known + weight * load.squared_norm
        tau = jnp.where(tau > 0, tau, 1)
        if isinstance(self.solver, Exact):
            subproblem = Subproblem(smooth, tau, load.squared_norm**0.5 * norm(pull), piece.penalty)
            x, solved = minimise(subproblem, row.x, self.solver.inner, self.form.execution.unrolled)
        else:
            x, solved = (
                piece.penalty.prox(row.x - jax.grad(smooth)(row.x) / tau, 1 / tau),
                row.solved,
            )
        if row.estimate is None:
            return Row(x, None, solved)
        estimate, refused = row.estimate.watch_step(piece.cost, row.x, x)
        refused &= self.solver.rho is None or isinstance(self.solver, Linearized)
        return Row(jnp.where(refused, row.x, x), estimate, solved | refused)
