"""The best fixed setting of an ADMM, found by walking downhill on a grid."""

import math
from collections.abc import Callable, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from benchmarks.harness import cache

_PER_DECADE = 8  # penalties on the grid, which has no ends
_DECADES = 6  # scanned on either side of a first guess that does not reach the target
# Steps in (penalty, option), coarse to fine. The last is a window, since counts have ripples.
_MOVES = (
    [(8, 0), (-8, 0)],
    [(4, 0), (-4, 0)],
    [(2, 0), (-2, 0), (0, 2), (0, -2)],
    sorted(product(range(-3, 4), range(-2, 3)), key=lambda move: math.hypot(*move)),
)
USUAL_RELAXATION = 1.6  # OSQP's default
# Past the theory's limit of 2, so that the best lies inside.
_RELAXATIONS = (
    0.5,
    0.8,
    1.0,
    1.2,
    1.4,
    1.5,
    1.6,
    1.7,
    1.8,
    1.9,
    1.95,
    2.0,
    2.1,
    2.2,
    2.4,
    2.6,
    3.0,
)
_DIVERGED = 1e100  # short of overflow, on which an SVD raises
_MOST_STEPS = 30_000  # three times jadmm's default limit


class Setting(NamedTuple):
    cost: float  # inf if the target was not reached
    residual: float
    steps: int
    rho: float
    option: float  # the second parameter, such as the over-relaxation


def walk(
    trial: Callable[..., Setting], rho: float, options: Sequence, option: float, fine: bool = True
) -> Setting:
    """A setting that none of its neighbours beats.

    `trial(rho, option, most)` may give up once its cost exceeds `most`. Unless `fine`, the
    neighbours are a factor of 1.8 apart in ρ.
    """
    here = round(_PER_DECADE * math.log10(rho)), options.index(option)
    best, seen = trial(10 ** (here[0] / _PER_DECADE), option, math.inf), {here}
    scan = [(k * _PER_DECADE, 0) for k in range(-_DECADES, _DECADES + 1)]
    for moves in ([scan] if math.isinf(best.cost) else []) + list(_MOVES):
        if moves is _MOVES[-1] and (math.isinf(best.cost) or not fine):
            break  # nothing cuts these trials short, and ripples will not close the gap
        while untried := [
            (k, j)
            for k, j in ((here[0] + dk, here[1] + dj) for dk, dj in moves)
            if (k, j) not in seen and 0 <= j < len(options)
        ]:
            k, j = untried[0]
            seen.add((k, j))
            found = trial(10 ** (k / _PER_DECADE), options[j], best.cost)
            if found[:2] < best[:2]:
                best, here = found, (k, j)
    return best


def best_textbook(workload) -> Setting:
    def trial(rho: float, alpha: float, most: float) -> Setting:
        run = islice(workload.admm(rho, alpha), int(min(most, _MOST_STEPS)))
        for steps, (x, _) in enumerate(run, 1):
            if (residual := workload.residual(x)) <= workload.target:
                return Setting(steps, residual, steps, rho, alpha)
            if not np.abs(x).max() < _DIVERGED:
                break
        return Setting(np.inf, residual, steps, rho, alpha)

    def search() -> Setting:
        return walk(trial, workload.rho_guess, _RELAXATIONS, USUAL_RELAXATION)

    key = (*workload.data, workload.start, workload.target, _PER_DECADE, _RELAXATIONS, _MOST_STEPS)
    label = f"{type(workload).__name__}-textbook"
    return Setting(*cache.remembered(label, key, search))
