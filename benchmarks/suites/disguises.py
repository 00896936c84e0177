"""Invariance: `python -m benchmarks.disguises` solves programmes in disguise, against Clarabel."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.problems.disguised import FAMILIES, Disguised

CELLS = [(family, dtype) for dtype in (np.float64, np.float32) for family in FAMILIES]
_CLAIMS = ("CONVERGED", "DIVERGED", "INFEASIBLE")
_LIMIT = 2000  # iterations
_BASELINE = 40  # problems of each cell


class Tally(NamedTuple):
    problems: int
    right: int
    wrong: int
    slopes: int  # that could be checked
    absent_slopes: int
    wrong_slopes: int


def run(number: int, seed: int) -> tuple[Disguised, Outcome]:
    family, dtype = CELLS[number]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        instance = Disguised.draw(family, seed * len(CELLS) + number, dtype)
        found = jadmm.solve(*instance.problem(), max_iters=_LIMIT)
    status = found.status.name
    right = status == instance.status and (status != "CONVERGED" or instance.error(found) <= 1)
    figures = right, status in _CLAIMS and not right, int(found.iterations), float(found.objective)
    return instance, Outcome(f"{number}/{seed}", status, *figures)


def outcomes(part: Part) -> Iterator[Outcome]:
    for number in map(int, part.of([str(number) for number in range(len(CELLS))])):
        yield from (run(number, seed)[1] for seed in range(_BASELINE))


def _tallied(number: int, seed: int, with_slopes: bool) -> Tally:
    """Run one problem, and print what is amiss."""
    instance, outcome = run(number, seed)
    if not outcome.solved:
        word, about = "WRONG" if outcome.wrong else "missed", instance.disguises
        print(word, *outcome[:2], outcome.iterations, instance.status, about, flush=True)
    has_answer = outcome.solved and outcome.status == "CONVERGED"
    error = instance.slope_error() if with_slopes and has_answer else None
    if error is None:
        return Tally(1, outcome.solved, outcome.wrong, 0, 0, 0)
    if not error <= 1:
        print(f"slope {outcome.name}: {error:.3g} times what is allowed", instance.disguises)
    return Tally(1, 1, 0, 1, np.isnan(error), error > 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", type=int, help="by their place; all by default")
    parser.add_argument("--seeds", type=int, default=560, help="problems per family and dtype")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-derivatives", action="store_true", help="which take most of the time")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    seeds, totals = range(options.first_seed, options.first_seed + options.seeds), {}
    for number in options.cells or range(len(CELLS)):
        tallies = [_tallied(number, seed, not options.no_derivatives) for seed in seeds]
        totals[CELLS[number]] = Tally(*np.sum(tallies, 0))
    print("\n| dtype | Family | Problems | Right status | Wrong claims ", end="")
    print("| Derivatives | NaN | Wrong |\n" + "|---" * 8 + "|")
    for (family, dtype), total in totals.items():
        print("|", " | ".join([dtype.__name__, family, *map(str, total)]), "|")
    sys.exit(any(total.wrong + total.wrong_slopes for total in totals.values()))
