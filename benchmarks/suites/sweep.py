"""Reliability: `python -m benchmarks.sweep` solves random problems and judges them in NumPy."""

import argparse
import collections
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.problems import hard_functions, random_blocks, random_splits
from benchmarks.problems.planted import Planted
from benchmarks.problems.random_blocks import RandomBlocks
from benchmarks.problems.random_problems import Instance, Shape
from benchmarks.problems.random_splits import RandomSplit
from jadmm.schedules import Cyclic, Random, Sample, Table


class Cell(NamedTuple):
    shape: Shape | random_splits.Shape | random_blocks.Shape
    dtype: type = np.float64
    solver: object = None
    source: type = Instance

    @property
    def is_default(self) -> bool:
        return self.solver is None or isinstance(self.solver, jadmm.Accelerated)

    @property
    def limit(self) -> int:
        """The default, except where each iteration is a long inner solve."""
        if self.shape in _LARGE_SPLITS:
            return 3000
        return 1000 if isinstance(self.solver, jadmm.Exact) else 10_000


class Result(NamedTuple):
    seed: int
    status: str
    iterations: int
    solved: bool  # converged, or rightly called infeasible
    wrong: bool  # the status claims what the judge denies
    silent_nan: bool
    objective: float


SMALL = Shape("consensus", 6, 12, 8, True)
SHARING = Shape("sharing", 5, 40, 3, True)
CONSTRAINED = Shape("constrained", 3, 30, 4, True)
# Too many variables for a dense metric.
_WIDE = [Shape("consensus", 16, 4, 1300, True), Shape("sharing", 130, 40, 10, True)]
_LARGE_SPLITS = [*random_splits.LARGE, *random_splits.CHAINS]
_SHAPES = [
    Shape("consensus", 1, 60, 10, False),
    SMALL,
    Shape("consensus", 40, 5, 30, True),
    Shape("consensus", 500, 2, 5, False),
    SHARING,
    Shape("sharing", 60, 12, 1, True),  # far more variables than rows
    Shape("sharing", 50, 200, 2, False),
    Shape("sharing", 1, 30, 6, False),
    CONSTRAINED,
    Shape("constrained", 8, 40, 2, False),
]
ALONE = Shape("consensus", 1, 30, 10, True)
_PLANTED = [ALONE, _SHAPES[0], SMALL, SHARING, CONSTRAINED, _WIDE[0]]
# Those of the baseline. A new kind goes at the end of `CELLS`, so that the seeds stay.
_FIRST_SEED, _SEEDS, _LARGE_SPLIT_SEEDS = 1000, 12, 2
_TABLE = Table(np.eye(7, dtype=bool) | np.eye(7, k=3, dtype=bool))
CELLS = [
    *(Cell(shape) for shape in _SHAPES),
    *(Cell(SMALL, solver=jadmm.Accelerated(s)) for s in (Random(0.4, 0.8), Sample(2), _TABLE)),
    *(Cell(shape, solver=jadmm.Accelerated(Cyclic(3))) for shape in (SHARING, CONSTRAINED)),
    *(Cell(shape, np.float32) for shape in (*_SHAPES[:4], SHARING, CONSTRAINED)),
    Cell(SMALL, solver=jadmm.Exact(schedule=Random(0.5))),
    Cell(SMALL, np.float32, jadmm.Linearized(schedule=Cyclic(2))),
    Cell(SHARING, solver=jadmm.Exact(sequential=True)),
    Cell(CONSTRAINED, solver=jadmm.Linearized()),
    *(Cell(shape) for shape in _WIDE),
    Cell(_WIDE[0], np.float32),
    *(
        Cell(shape, dtype, source=Planted)
        for shape in _PLANTED
        for dtype in (np.float64, np.float32)
    ),
    Cell(SMALL, solver=jadmm.Exact(), source=Planted),
    Cell(SMALL, np.float32, jadmm.Linearized(), Planted),
    Cell(SHARING, solver=jadmm.Linearized(), source=Planted),
    Cell(CONSTRAINED, solver=jadmm.Linearized(), source=Planted),
    *(Cell(shape, dtype, source=RandomSplit) for shape, dtype in random_splits.CELLS),
    *(Cell(*cell, source=RandomBlocks) for cell in random_blocks.CELLS),
    *(Cell(shape, source=RandomSplit) for shape in random_splits.CHAINS),
    *(Cell(shape, np.float32, source=RandomSplit) for shape in random_splits.CHAINS[2:]),
]


def run(cell: Cell, seed: int) -> Result:
    instance = cell.source.draw(cell.shape, seed, cell.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = jadmm.solve(
            *instance.problem(), cell.solver, key=jax.random.key(seed), max_iters=cell.limit
        )
        status, feasible = found.status.name, getattr(instance, "feasible", True)
        wrong = status == "CONVERGED" and not instance.error(found) <= 1
    wrong |= status == "DIVERGED" or (feasible and status == "INFEASIBLE")  # all are bounded below
    silent_nan = (
        status not in ("NON_FINITE", "DIVERGED") and not np.isfinite(ravel_pytree(found.x)[0]).all()
    )
    solved = status == ("CONVERGED" if feasible else "INFEASIBLE")
    iterations, objective = int(found.iterations), float(found.objective)
    return Result(seed, status, iterations, solved, wrong, silent_nan, objective)


def outcomes(part: Part) -> Iterator[Outcome]:
    """The problems of the baseline, each named by its place in `CELLS` and its seed."""
    for number in map(int, part.of([str(number) for number in range(len(CELLS))])):
        cell = CELLS[number]
        large = _LARGE_SPLIT_SEEDS if cell.shape in _LARGE_SPLITS else _SEEDS
        first = _FIRST_SEED + number * _SEEDS
        for seed in range(first, first + large):
            found = run(cell, seed)
            wrong = found.wrong or found.silent_nan
            figures = found.solved, wrong, found.iterations, found.objective
            yield Outcome(f"{number}/{seed}", found.status, *figures)


def _group(cell: Cell) -> tuple[str, str, str]:
    if cell.source is RandomSplit:
        nonconvex, large = (
            cell.shape.kind in random_splits.NONCONVEX,
            cell.shape in _LARGE_SPLITS,
        )
        kind = "splits" + ", nonconvex" * nonconvex + ", 500 to 3,000 variables" * large
    elif cell.source is RandomBlocks:
        kind = "blocks"
    else:
        kind = "planted" if cell.source is Planted else "regressions"
        kind += ", 1,300 variables" * (cell.shape in _WIDE) + ", constrained" * (
            cell.shape.family == "constrained" and cell.is_default
        )
    return kind, "default" if cell.is_default else "paper's", cell.dtype.__name__


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=100, help="problems per kind; a tenth if large"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="run only every n-th kind")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    groups = collections.defaultdict(list)
    for number, cell in list(enumerate(CELLS))[:: options.every]:
        first, large = (
            options.first_seed + number * options.seeds,
            cell.shape in (*_WIDE, *_LARGE_SPLITS),
        )
        count = -(-options.seeds // 10) if large else options.seeds
        results = [run(cell, seed) for seed in range(first, first + count)]
        groups[_group(cell)] += results
        misses = [
            (o.seed, "WRONG " * o.wrong + o.status) for o in results if o.wrong or not o.solved
        ]
        misses.sort(key=lambda miss: "WRONG" not in miss[1])
        print(
            number,
            *_group(cell),
            tuple(cell.shape),
            f"{count - len(misses)} of {count}",
            misses[:5],
            flush=True,
        )
    print(
        "\n| Kind | Solver | dtype | Problems | Solved | Wrong status | Silent NaN |\n"
        + "|---" * 7
        + "|"
    )
    for labels, results in sorted(groups.items()):
        counts = np.sum([(1, o.solved, o.wrong, o.silent_nan) for o in results], 0)
        print("|", " | ".join([*labels, *map(str, counts)]), "|")
    print("\n| Function | Status | Iterations | Value |\n" + "|---" * 4 + "|")
    for name in list(hard_functions.FUNCTIONS)[:: options.every]:
        found = hard_functions.solve(name)
        print(f"| {name} | {found.status.name} | {found.iterations} | {found.objective:.0e} |")
    sys.exit(any(o.wrong or o.silent_nan for results in groups.values() for o in results))
