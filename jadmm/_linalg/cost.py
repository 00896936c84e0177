"""Estimated costs, by which a method and its linear solver are chosen.

They come from shapes, and are not timed, so that a run is reproducible. Their unit is the time in
which one array entry is read from memory, about a nanosecond on a CPU.
"""

# These were measured on two CPU cores in float64, at sizes from 150 to 4,000.
OVERHEAD = 100_000  # of one iteration, in its small kernels
_PRODUCT_SPEEDUP = 20  # multiply-adds of a product of matrices, per unit
_INVERSE_SPEEDUP = 16  # n³ over the cost of an inverse by Cholesky's method
_CHOLESKY_SPEEDUP = 70  # and over that of the factor alone
_SCATTER, _LONGEST_ROW = 4, 4  # of one entry; and a guess, beside the mean row
_SMALL_CALL, _BLOCK_SPEEDUP = 50, 2  # for each row of a small factorisation; and n³ over the rest
_LINK = 50_000  # the small kernels of one block of a chain

LONGEST_RUN = 10_000  # iterations: the default limit of a solve


def product(rows: int, inner: int, columns: int) -> int:
    return rows * inner * columns // _PRODUCT_SPEEDUP


def cholesky(size: int) -> int:
    return size**3 // _CHOLESKY_SPEEDUP


def inverse(size: int) -> int:
    return size**3 // _INVERSE_SPEEDUP


def blocks(count: int, size: int, border: int) -> int:
    """Of eliminating them from an arrow."""
    own = _SMALL_CALL * size + min(size**3 // _BLOCK_SPEEDUP, _SMALL_CALL * size**2 + inverse(size))
    return count * own + product(count * size, size + border, border)


def chain(count: int, width: int) -> int:
    """Of a block tridiagonal factor, and of the few solves that it serves."""
    return count * (_LINK + 3 * product(width, width, width) + inverse(width))


def hessian(size: int, read: int, written: int) -> int:
    """By autodiff: a tangent for each variable, which goes through the data there and back."""
    return 2 * (size * written + product(1, read, size))


def sparse_gram(entries: int, rows: int, width: int) -> int:
    """As `sparse_gram.py` forms it."""
    return _SCATTER * entries * _LONGEST_ROW * -(-entries // rows) + width**2


def patience(expensive: int, cheap: int) -> int:
    """How many cheap iterations spend what the expensive step costs."""
    return expensive // (cheap + OVERHEAD)
