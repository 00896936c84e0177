"""Estimated costs, by which a method and its linear solver are chosen.

They come from shapes, and are not timed, so that a run is reproducible. Their unit is the time in
which one array entry is read from memory, about a nanosecond on a CPU.
"""

from typing import NamedTuple

import jax


class Device(NamedTuple):
    overhead: int  # of one iteration, in its small kernels and its waits
    product_speedup: int  # multiply-adds of a product of matrices, per unit
    cholesky_speedup: int  # n³ over the cost of a factorisation
    inverse_speedup: int  # and over that of an inverse
    link: int  # the small kernels of one step in a sequence of factorisations
    trip: int  # of a loop whose length depends on data


# Measured on two cores in float64, at sizes from 150 to 4,000.
CPU = Device(100_000, 20, 70, 16, 50_000, 2**13)
# Measured on an H100 in float32, at sizes from 32 to 4,096. It reads 640 billion entries a second,
# and an iteration costs it 0.6 ms, a link 60 µs and a trip 15 µs.
ACCELERATOR = Device(400_000_000, 42, 59, 21, 40_000_000, 10_000_000)


def device() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


# These were measured on the CPU alone.
_SCATTER, _LONGEST_ROW = 4, 4  # of one entry; and a guess, beside the mean row
_SMALL_CALL, _BLOCK_SPEEDUP = 50, 2  # for each row of a small factorisation; and n³ over the rest

LONGEST_RUN = 10_000  # iterations: the default limit of a solve


def product(rows: int, inner: int, columns: int) -> int:
    return rows * inner * columns // device().product_speedup


def cholesky(size: int) -> int:
    return size**3 // device().cholesky_speedup


def inverse(size: int) -> int:
    return size**3 // device().inverse_speedup


def blocks(count: int, size: int, border: int) -> int:
    """Of eliminating them from an arrow."""
    own = _SMALL_CALL * size + min(size**3 // _BLOCK_SPEEDUP, _SMALL_CALL * size**2 + inverse(size))
    return count * own + product(count * size, size + border, border)


def chain(count: int, width: int) -> int:
    """Of a block tridiagonal factor, and of the few solves that it serves."""
    return count * (device().link + 3 * product(width, width, width) + inverse(width))


def hessian(size: int, read: int, written: int) -> int:
    """By autodiff: a tangent for each variable, which goes through the data there and back."""
    return 2 * (size * written + product(1, read, size))


def scatter(entries: int) -> int:
    return _SCATTER * entries


def sparse_gram(entries: int, rows: int, width: int) -> int:
    """As `sparse_gram.py` forms it."""
    return _SCATTER * entries * _LONGEST_ROW * -(-entries // rows) + width**2


def patience(expensive: int, cheap: int) -> int:
    """How many cheap iterations spend what the expensive step costs."""
    return expensive // (cheap + device().overhead)
