"""The xₖ steps of Algorithms 0 and 4: in sequence as printed, or all in parallel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.loops import choose
from jadmm._linalg.vectors import dot, norm
from jadmm._problems.piece import Piece
from jadmm._problems.split_form import SplitForm
from jadmm._solvers.paper.base import Settings
from jadmm._solvers.paper.inner_terms import minimise_with_terms
from jadmm._solvers.paper.lipschitz import Estimate
from jadmm._solvers.subproblem import Subproblem, minimise

Smooth = Callable[[Array], Array]


class Row(NamedTuple):
    """One block's variables, or a group's when stacked."""

    x: Array
    estimate: Estimate | None  # of its cost; None if there is none, or the user gave L
    solved: Array
    prices: dict[int, Array]  # of its terms


class Load(NamedTuple):
    """What bounds the curvature of a block's subproblem, one value per block."""

    known: Array  # Lipschitz constants other than the block's own estimate
    squared_norm: Array  # ‖Aₖ‖²


class BlockSteps:
    """A block minimises gₖ(x) − ⟨multiplier, Aₖx⟩ + (weight/2)‖Aₖ(x − xₖ)‖², or steps on it."""

    def __init__(self, form: SplitForm, solver: Settings, joint: Smooth | None) -> None:
        self.form, self.solver = form, solver
        self.joint = joint  # a coupling of the whole flat x

    def in_sequence(
        self, rows: list[Row], loads: list[Load], mask: Array | None, multiplier: Array, rho: Array
    ) -> list[Row]:
        """(3.4) and (1.3). The multiplier y + ρ(x₀ − S) is carried along, so a sweep costs O(K)."""
        masks = self.form.share(mask)

        def visit(piece: Piece, rows: list[Row], group: int, k: Array, multiplier: Array) -> tuple:
            def joint(x: Array) -> Array:
                parts = [row.x for row in rows]
                parts[group] = parts[group].at[k].set(x)
                return self.joint(self.form.space.join(parts)) if self.joint else 0 * x[0]

            row, load = jax.tree.map(lambda a: a[k], (rows[group], loads[group]))
            moved = self._step(piece, row, load, multiplier, rho, joint if self.joint else None)
            moved = moved if mask is None else choose(masks[group][k], moved, row)
            return moved, multiplier - rho * piece.apply(moved.x - row.x)

        return self.form.sweep(visit, rows, multiplier)[0]

    def in_parallel(
        self,
        rows: list[Row],
        loads: list[Load],
        mask: Array | None,
        multiplier: Array,
        weight: Array,
    ) -> list[Row]:
        """All from the same S. With weight mρ, ‖Σdₖ‖² ≤ mΣ‖dₖ‖² keeps the Lagrangian falling."""
        space = self.form.space
        slopes: list = [None] * len(rows)
        if self.joint is not None:
            slopes = space.split(jax.grad(self.joint)(space.join([row.x for row in rows])))

        def visit(piece: Piece, row: Row, load: Load, slope: Array | None) -> Row:
            joint = None if slope is None else lambda x: dot(slope, x)
            return self._step(piece, row, load, multiplier, weight, joint)

        return self.form.update(visit, rows, mask, loads, slopes)

    def _step(
        self,
        piece: Piece,
        row: Row,
        load: Load,
        multiplier: Array,
        weight: Array,
        joint: Smooth | None,
    ) -> Row:
        def smooth(x: Array) -> Array:
            change = piece.apply(x - row.x)
            return (
                piece.cost(x)
                + (joint(x) if joint else 0)
                + dot(weight / 2 * change - multiplier, change)
            )

        own = 0 if row.estimate is None else row.estimate.lipschitz
        tau = own + load.known + weight * load.squared_norm
        tau = jnp.where(tau > 0, tau, 1)
        exact, slope, prices = self.solver.exact, jax.grad(smooth)(row.x), row.prices
        cancelling, unrolled = (
            load.squared_norm**0.5 * norm(multiplier),
            self.form.execution.unrolled,
        )
        subproblem = Subproblem(smooth, tau, cancelling, piece.regularizer)
        if piece.rows:

            def tangent(x: Array) -> Array:
                return dot(slope + tau / 2 * (x - row.x), x - row.x)

            subproblem = Subproblem(
                smooth if exact else tangent, tau, cancelling + norm(slope), piece.regularizer
            )
            x, prices, solved = minimise_with_terms(subproblem, piece.rows, row.x, prices, unrolled)
        elif exact:
            inner, steps = self.solver.inner, self.solver.inner_steps
            x, solved = minimise(subproblem, row.x, inner, unrolled, steps)
        else:
            x, solved = piece.regularizer.prox(row.x - slope / tau, 1 / tau), row.solved
        if row.estimate is None:
            return Row(x, None, solved, prices)
        estimate, rejected = row.estimate.watch_step(piece.cost, row.x, x)
        rejected &= self.solver.rho is None or not exact
        x, prices = choose(rejected, (row.x, row.prices), (x, prices))
        return Row(x, estimate, solved | rejected, prices)
