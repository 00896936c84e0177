"""When Newton steps take over from ADMM."""

from jadmm._problems.two_block import TwoBlock

# All were chosen on the splits benchmark and the random splits.
_MOST_VARIABLES = 2048
_PRODUCT_SPEEDUP = 10  # of a product of matrices over one with a vector, per entry
_OVERHEAD = 30_000  # entries that an iteration costs at the least
# ADMM goes first, for about what the Newton steps would cost, and long enough to find its penalty.
_STEPS_EXPECTED, _VARIABLES_PER_STEP, LEAST_ADMM = 5, 20, 10


def takeover(problem: TwoBlock) -> int | None:
    """After how many of ADMM's products with its matrix Newton steps take over, if they apply."""
    cheap = all(term.g.differentiable for term in problem.terms)
    if (
        not (cheap and problem.h.absent and problem.x_step is None)
        or problem.size > _MOST_VARIABLES
    ):
        return None
    product, size = 2 * sum(problem.cost), problem.size
    step = size * (product + size**2 // 3) // _PRODUCT_SPEEDUP
    return (_STEPS_EXPECTED + size // _VARIABLES_PER_STEP) * step // (product + _OVERHEAD)
