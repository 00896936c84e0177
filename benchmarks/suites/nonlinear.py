"""Constrained CUTEst against Ipopt: `python -m benchmarks.nonlinear`.

It runs the problems that Ipopt solves, from their standard starts, in float64 and in float32. One
judge, which is neither solver, reads every answer in float64.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jadmm
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.problems.nonlinear import Case, Reference, cases, names

DTYPES = ("float64", "float32")
_MOST_ITERATIONS = 3000  # Ipopt's default


def run(case: Case, dtype: str) -> Outcome:
    jax.config.update("jax_enable_x64", dtype == "float64")
    problem = Case(case.name).problem()  # its data is made anew, in this precision
    found = jadmm.solve(problem, case.start.astype(dtype), max_iters=_MOST_ITERATIONS)
    x, figures = np.asarray(found.x, float), (int(found.iterations), float(found.objective))
    jax.config.update("jax_enable_x64", True)
    solved = found.converged and case.is_solved(np.clip(x, case.lower, case.upper))
    claims = found.converged or found.status == jadmm.Status.INFEASIBLE
    name = f"{case.name}/{dtype}"
    return Outcome(name, found.status.name, solved, claims and not solved, *figures)


def _runs(part: Part) -> Iterator[tuple[Outcome, Reference]]:
    for case in cases(part.of(names())):
        if (reference := case.reference()).solved:
            yield from ((run(case, dtype), reference) for dtype in DTYPES)
        jax.clear_caches()


def outcomes(part: Part) -> Iterator[Outcome]:
    return (outcome for outcome, _ in _runs(part))


def summary(runs: list[tuple[Outcome, Reference]]) -> str:
    lines = ["| dtype | Solved by Ipopt | By jadmm | Wrong | Median of iterations ÷ Ipopt's |"]
    lines.append("|---" * 5 + "|")
    for dtype in DTYPES:
        own = [(outcome, ipopt) for outcome, ipopt in runs if outcome.name.endswith(dtype)]
        ratios = [outcome.iterations / ipopt.iterations for outcome, ipopt in own if outcome.solved]
        counts = len(own), len(ratios), sum(outcome.wrong for outcome, _ in own)
        lines.append(f"| {dtype} | {' | '.join(map(str, counts))} | {np.median(ratios):.2f} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonlinear", description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run; all by default")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs = []
    with threadpool_limits(1):  # BLAS threads would spin on the cores that XLA needs
        for outcome, reference in _runs(Part(options.names)):
            runs.append((outcome, reference))
            print(*outcome, "Ipopt:", reference.iterations, reference.objective, flush=True)
    print(summary(runs))
    sys.exit(any(outcome.wrong for outcome, _ in runs))
