"""The Newton and interior-point loops that a user would write in JAX, with no test.

If `steps` is static, a GPU never waits for the host.

References:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2,
    1992.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from benchmarks.problems.batches import CURVE_START, misfit
from benchmarks.problems.blocks import Farmer

_TO_BOUNDARY = 0.99  # of the longest step that keeps slacks and multipliers positive, as is usual
_DAMPING, _DAMPING_FACTOR = 0.3, 5.0  # Marquardt's first, and its change after each trial
_ROUNDING = 8  # units in the last place, by which a step that is accepted may raise the loss
_FARM_SCALE = 1000.0  # the order of the farm's tons and prices, for the first slacks


def logistic(X: Array, labels: Array, ridge: float, steps: int) -> Array:
    """Full steps. The Hessian only steers, so its product is taken in bfloat16."""
    rows, size = X.shape

    def iterate(_: int, w: Array) -> Array:
        wrong = jax.nn.sigmoid(-labels * (X @ w))
        root = (jnp.sqrt(wrong * (1 - wrong))[:, None] * X).astype(jnp.bfloat16)
        hessian = jnp.dot(root.T, root, precision="default", preferred_element_type=jnp.float32)
        factor = cho_factor(hessian / rows + ridge * jnp.eye(size))
        return w - cho_solve(factor, ridge * w - (labels * wrong) @ X / rows)

    return lax.fori_loop(0, steps, iterate, jnp.zeros(size))


def effects(X: Array, labels: Array, groups: Array, start: tuple, steps: int) -> tuple:
    """Full steps, with the intercepts eliminated."""

    def by_group(values: Array) -> Array:
        return jax.ops.segment_sum(values, groups, len(start[1]))

    def iterate(_: int, v: tuple[Array, Array]) -> tuple[Array, Array]:
        wrong = jax.nn.sigmoid(-labels * (X @ v[0] + v[1][groups]))
        slopes, weights = -labels * wrong, wrong * (1 - wrong)
        weighted, own_slopes = weights[:, None] * X, by_group(slopes) + v[1]
        border, diagonal = by_group(weighted), by_group(weights) + 1
        lift = border / diagonal[:, None]
        move = cho_solve(
            cho_factor(X.T @ weighted - lift.T @ border), slopes @ X - own_slopes @ lift
        )
        return v[0] - move, v[1] - own_slopes / diagonal + lift @ move

    return lax.fori_loop(0, steps, iterate, start)


def curves(members: Array, steps: int) -> Array:
    """Levenberg and Marquardt's method, on each member of the batch."""

    def fit(samples: Array) -> Array:
        def iterate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            p, damping = carry
            errors, J = misfit(p, samples), jax.jacfwd(misfit)(p, samples)
            normal = J.T @ J * (1 + damping * jnp.eye(len(p)))
            trial = p - cho_solve(cho_factor(normal), errors @ J)
            allowed = errors @ errors * (1 + _ROUNDING * jnp.finfo(p.dtype).eps)
            falls = jnp.sum(misfit(trial, samples) ** 2) <= allowed
            change = jnp.where(falls, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
            return jnp.where(falls, trial, p), damping * change

        return lax.fori_loop(0, steps, iterate, (jnp.asarray(CURVE_START), _DAMPING))[0]

    return jax.vmap(fit)(members)


def _mehrotra(
    gradient: Callable,
    rows: Callable,
    sides: Array,
    factorise: Callable,
    x: Array,
    scale: float,
    steps: int,
) -> Array:
    """Subject to rows(x) ≤ sides. `factorise(w)` returns a solver for ∇²f + rowsᵀ diag(w) rows."""
    transposed = jax.linear_transpose(rows, x)

    def iterate(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, s, z = carry
        solve, excess = factorise(z / s), rows(x) + s - sides

        def direction(products: Array | float) -> tuple[Array, Array, Array, Array]:
            dx = solve(-gradient(x) - transposed((products + z * excess) / s)[0])
            ds = -excess - rows(dx)
            dz = (products - z * (s + ds)) / s
            steepest = jnp.maximum(-ds / s, -dz / z).max()
            return dx, ds, dz, _TO_BOUNDARY / jnp.maximum(steepest, _TO_BOUNDARY)

        _, ds, dz, length = direction(0.0)
        gap, predicted = jnp.mean(s * z), jnp.mean((s + length * ds) * (z + length * dz))
        dx, ds, dz, length = direction(gap * (predicted / gap) ** 3 - length * ds * dz)
        moved = x + length * dx, s + length * ds, z + length * dz
        # A member of a batch that is solved early would go on until its factorisation failed.
        return tuple(
            jnp.where(jnp.isfinite(length), *pair) for pair in zip(moved, carry, strict=True)
        )

    slacks = jnp.maximum(sides - rows(x), scale)
    return lax.fori_loop(0, steps, iterate, (x, slacks, scale**2 / slacks))[0]


def control(P: Array, M: Array, costs: Array, sides: Array, steps: int) -> Array:
    """A batch of min ½uᵀPu + cost·u with Mu ≤ sides."""

    def factorise(weights: Array) -> Callable:
        factor = cho_factor(P + (M.T * weights) @ M)
        return lambda right: cho_solve(factor, right)

    def solve(cost: Array, side: Array) -> Array:
        return _mehrotra(
            lambda u: P @ u + cost, lambda u: M @ u, side, factorise, 0 * cost, 1, steps
        )

    return jax.vmap(solve)(costs, sides)


def farmer(yields: Array, steps: int) -> Array:
    """No trade is in two rows, so a scenario is eliminated entry by entry. The answer is flat.

    In float32, rounding stops it at a gap of some 5e-4.
    """
    count, trades, beets = len(yields), Farmer.TRADES, np.argmin(Farmer.QUOTA)
    cost = jnp.r_[count * Farmer.PLANTING, jnp.tile(Farmer.TRADING, count)]

    def parts(v: Array) -> tuple[Array, Array]:
        return v[:3], v[3:].reshape(count, -1)

    def rows(v: Array) -> Array:
        x, u = parts(v)
        return jnp.concatenate(
            [-v, -(yields * x + u @ trades.T).ravel(), u[:, beets], x.sum()[None]]
        )

    def factorise(weights: Array) -> Callable:
        signs, needs, quota, land = jnp.split(weights, np.cumsum([len(cost), 3 * count, count]))
        on_acres, on_trades = parts(signs)
        on_trades = on_trades.at[:, beets].add(quota)
        stiffness = 1 / (1 / needs.reshape(count, 3) + (1 / on_trades) @ (trades**2).T)
        inverse = 1 / (on_acres + jnp.sum(stiffness * yields**2, axis=0))

        def solve(right: Array) -> Array:
            shared, own = parts(right)
            traded = (own / on_trades) @ trades.T
            dx = inverse * (shared - jnp.sum(stiffness * yields * traded, axis=0))
            dx -= inverse * dx.sum() / (1 / land + inverse.sum())  # Sherman and Morrison's formula
            du = (own - (stiffness * (yields * dx + traded)) @ trades) / on_trades
            return jnp.r_[dx, du.ravel()]

        return solve

    limits = jnp.tile(-Farmer.NEEDS, count), jnp.full(count, Farmer.QUOTA[beets]), Farmer.LAND
    sides = jnp.hstack([0 * cost, *limits])
    return _mehrotra(lambda _: cost, rows, sides, factorise, 0 * cost, _FARM_SCALE, steps)
