"""CUTEst against L-BFGS-B: `python -m benchmarks.cutest`, with the problems of `sif2jax`.

It runs the unconstrained and bound-constrained problems named A to G, up to 20,000 variables, in
float64 from their standard starts. One judge, which is neither solver, reads both answers.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.problems.cutest import (
    EVALUATIONS,
    LEAST_SECONDS,
    MANY_VARIABLES,
    MEMORIES,
    MOST_VARIABLES,
    Case,
    catalogue,
)


class Row(NamedTuple):
    name: str
    size: int
    status: str
    iterations: int
    objective: float
    residual: float
    solved: bool
    wrong: bool  # converged, but a restart lowers the objective
    peer_solved: bool | None


def run(case: Case, with_peer: bool = True) -> Row:
    began = time.process_time()
    found = jadmm.solve(case.problem(case.objective), case.start, max_iters=EVALUATIONS)
    seconds = max(LEAST_SECONDS, time.process_time() - began)
    x = np.asarray(found.x)
    solved = case.is_solved(x)
    wrong = bool(found.converged and not solved and case.is_improvable(x))
    answers = (case.lbfgsb(case.start, memory, EVALUATIONS, seconds=seconds) for memory in MEMORIES)
    figures = int(found.iterations), float(found.objective), float(found.residual)
    peer = any(map(case.is_solved, answers)) if with_peer else None
    return Row(case.name, x.size, found.status.name, *figures, solved, wrong, peer)


def _rows(names: list[str], with_peer: bool) -> Iterator[Row]:
    modules = catalogue()
    for name in names or [name for name in modules if name[0] <= "G"]:
        case = Case(name, modules[name])
        if case.start.size <= MOST_VARIABLES:
            yield run(case, with_peer)
        jax.clear_caches()


def outcomes(part: Part) -> Iterator[Outcome]:
    for row in _rows(part.of([name for name in catalogue() if name[0] <= "G"]), with_peer=False):
        yield Outcome(row.name, row.status, row.solved, row.wrong, row.iterations, row.objective)


def compare_evaluations(names: list[str]) -> None:
    modules, ratios = catalogue(), []
    for name in names or [name for name in modules if name[0] <= "G"]:
        case = Case(name, modules[name])
        if MANY_VARIABLES < case.start.size <= MOST_VARIABLES:
            ours = case.evaluations()
            theirs = case.peer_evaluations() if np.isfinite(ours) else np.nan
            print(name, case.start.size, ours, theirs, flush=True)
            ratios += [ours / theirs] if np.isfinite(ours + theirs) else []
        jax.clear_caches()
    print(f"Over {len(ratios)} that both solve, the geometric mean is {gmean(ratios):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run, in place of A to G")
    parser.add_argument("--no-peer", action="store_true", help="leave out L-BFGS-B")
    parser.add_argument("--evaluations", action="store_true", help="count them, on large problems")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = []
    with threadpool_limits(1):  # BLAS threads would spin on the cores that XLA needs
        if options.evaluations:
            compare_evaluations(options.names)
            return
        for row in _rows(options.names, not options.no_peer):
            rows.append(row)
            print(*(f"{v:.6g}" if isinstance(v, float) else v for v in row), flush=True)
    counts = {
        "Problems": len(rows),
        "Solved by jadmm": sum(row.solved for row in rows),
        "Solved by L-BFGS-B": sum(bool(row.peer_solved) for row in rows),
        "Wrongly converged": sum(row.wrong for row in rows),
        "Solved, reported as a failure": sum(r.solved and r.status != "CONVERGED" for r in rows),
    }
    for line in (counts, ["---"] * len(counts), map(str, counts.values())):
        print("|", " | ".join(line), "|")
    sys.exit(any(row.wrong for row in rows))
