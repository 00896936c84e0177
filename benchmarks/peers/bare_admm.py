"""The ADMM loops that a user would write in JAX, with a given penalty and no test.

Those with an exact x step carry v = z + u, from which the prox gives the copy z, and so are the
Douglas-Rachford form of over-relaxed ADMM. If `steps` is static, a GPU never waits for the host.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_RELAXATION = 1.8  # the larger of the two that the benchmarks try on a CPU


def _shrink(v: Array, threshold: Array | float) -> Array:
    return v - jnp.clip(v, -threshold, threshold)


def _split(x_step: Callable, prox: Callable, x: Array, images: tuple, steps: int) -> Array:
    """`x_step(z − u)` returns x and its images, and `prox` maps a tuple of them to their copies."""

    def iterate(_: int, carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
        vs = carry[1]
        zs = prox(*vs)
        x, images = x_step(*(2 * z - v for z, v in zip(zs, vs, strict=True)))
        moves = zip(vs, images, zs, strict=True)
        return x, tuple(v + _RELAXATION * (image - z) for v, image, z in moves)

    return lax.fori_loop(0, steps, iterate, (x, images))[0]


def support_vectors(A: Array, rho: float, steps: int) -> Array:
    rows, size = A.shape
    inverse = jnp.linalg.inv(A.T @ A + jnp.eye(size) / rho)

    def x_step(margins: Array) -> tuple[Array, tuple]:
        w = inverse @ (margins @ A)
        return w, (A @ w,)

    def hinge(v: Array) -> tuple[Array]:
        return (jnp.clip(1, v, v + 1 / rho),)

    return _split(x_step, hinge, jnp.zeros(size), (jnp.zeros(rows),), steps)


def deblurring(blur: Callable, weight: float, seen: Array, rho: float, steps: int) -> Array:
    """The blur is symmetric and periodic, so the x step is diagonal under an FFT."""

    def differences(x: Array) -> tuple[Array, Array]:
        return jnp.roll(x, -1, 0) - x, jnp.roll(x, -1, 1) - x

    def adjoint(down: Array, across: Array) -> Array:
        return jnp.roll(down, 1, 0) - down + jnp.roll(across, 1, 1) - across

    impulse, pull = jnp.zeros_like(seen).at[0, 0].set(1), blur(seen)
    spectrum = jnp.fft.rfft2(blur(blur(impulse)) + rho * adjoint(*differences(impulse))).real

    def x_step(down: Array, across: Array) -> tuple[Array, tuple]:
        x = jnp.fft.irfft2(jnp.fft.rfft2(pull + rho * adjoint(down, across)) / spectrum, seen.shape)
        return x, differences(x)

    def prox(*vs: Array) -> list[Array]:
        return [_shrink(v, weight / rho) for v in vs]

    return _split(x_step, prox, seen, differences(seen), steps)


def batteries(
    tariff: Array,
    wear: Array,
    power: Array,
    stored: Array,
    room: Array,
    mean_limit: Array,
    rho: float,
    steps: int,
) -> Array:
    """Power, energy and the mean power each have a copy. The x step is diagonal in one basis."""
    hours = len(tariff)
    sums = jnp.tri(hours) / hours**0.5
    values, basis = jnp.linalg.eigh(sums.T @ sums)
    inverse, to_energy = 1 / (wear[:, None] + rho * (1 + values)), sums @ basis
    woodbury = rho / (1 + rho * inverse.mean(0))

    def x_step(powers: Array, energies: Array, mean: Array) -> tuple[Array, tuple]:
        pull = rho * (powers @ basis + energies @ to_energy) + (rho * mean - tariff) @ basis
        x = inverse * (pull - woodbury * (inverse * pull).mean(0))
        p = x @ basis.T
        return p, (p, x @ to_energy.T, p.mean(0))

    def project(powers: Array, energies: Array, mean: Array) -> tuple:
        return (
            jnp.clip(powers, -power[:, None], power[:, None]),
            jnp.clip(energies, -stored[:, None] / hours**0.5, room[:, None] / hours**0.5),
            jnp.clip(mean, -mean_limit, mean_limit),
        )

    idle = jnp.zeros((len(wear), hours))
    return _split(x_step, project, idle, (idle, idle, idle[0]), steps)


def control(
    P: Array, C: Array, costs: Array, low: Array, high: Array, rho: float, steps: int
) -> Array:
    """A batch of min ½uᵀPu + cost·u with low ≤ Cu ≤ high, which all share one factorisation."""
    inverse = jnp.linalg.inv(P + rho * C.T @ C)
    free, gain = -costs @ inverse, rho * C @ inverse

    def x_step(targets: Array) -> tuple[Array, tuple]:
        us = free + targets @ gain
        return us, (us @ C.T,)

    return _split(x_step, lambda v: (jnp.clip(v, low, high),), free, (free @ C.T,), steps)


def linearized(
    loss: Callable,
    weight: float,
    lipschitz: float,
    share: float,
    A: Array,
    b: Array,
    rho: float,
    steps: int,
) -> Array:
    """The paper's Algorithm 3 with an L1 penalty. Each block works with probability `share`."""
    count, _, size = A.shape
    gradients = jax.vmap(jax.grad(loss), (None, 0))

    def iterate(step: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, xs, ys = carry
        x0 = _shrink(jnp.mean(xs + ys / rho, axis=0), weight / (count * rho))
        moves = -(gradients(x0, (A, b)) + ys) / (rho + lipschitz)
        active = jax.random.bernoulli(jax.random.key(step), share, (count, 1))
        return x0, jnp.where(active, x0 + moves, xs), ys + rho * active * moves

    zeros = jnp.zeros((count, size))
    return lax.fori_loop(0, steps, iterate, (zeros[0], zeros, zeros))[0]
