"""Invariance: `python -m benchmarks.disguises` solves programmes in disguise, against Clarabel."""

import argparse
import collections
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.problems.disguised import FAMILIES, Disguised

CELLS = [(family, dtype) for dtype in (np.float64, np.float32) for family in FAMILIES]
_CLAIMS = ("CONVERGED", "DIVERGED", "INFEASIBLE")
_LIMIT = 2000  # iterations
_BASELINE = 40  # problems of each cell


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", type=int, help="by their place; all by default")
    parser.add_argument("--seeds", type=int, default=625, help="problems per family and dtype")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    groups = collections.defaultdict(list)
    for number in options.cells or range(len(CELLS)):
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            instance, outcome = run(number, seed)
            groups[CELLS[number][1].__name__, instance.family].append(outcome)
            if not outcome.solved:
                word, about = "WRONG" if outcome.wrong else "missed", instance.disguises
                print(word, *outcome[:2], outcome.iterations, instance.status, about, flush=True)
    print("\n| dtype | Family | Problems | Right status | Wrong claims |\n" + "|---" * 5 + "|")
    for labels, group in groups.items():
        counts = np.sum([(1, outcome.solved, outcome.wrong) for outcome in group], 0)
        print("|", " | ".join([*labels, *map(str, counts)]), "|")
    sys.exit(any(outcome.wrong for group in groups.values() for outcome in group))
