"""Two counts that stand in for a GPU: `python -m benchmarks.counts`.

The equations of a solve's jaxpr set the time of its first call, and its waits for the host set the
time of a small solve on a GPU. Both are taken under `jit`, in float32, for a whole solve. The
command fails if a solve does not converge or a count is above its ceiling.
"""

import argparse
import collections
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr

import jadmm
from benchmarks.harness.equations import count_equations, equations_by_source
from benchmarks.harness.waits import count_waits
from benchmarks.problems.counted import PROBLEMS


class Counts(NamedTuple):
    equations: int
    waits: int


# As measured with jax 0.10.2, plus a tenth of the waits, since rounding may add an iteration on
# another processor. A change that lowers a count lowers its ceiling too.
CEILINGS = {
    "logistic": Counts(2_236, 31),
    "curve": Counts(1_748, 28),
    "qp": Counts(2_452, 26),
    "scenarios": Counts(3_456, 28),
    "denoising": Counts(3_953, 164),
}
_NAMED_FUNCTIONS = 4  # of each file, which is what fits on a line


def faults(counts: Counts, ceilings: Counts, status: jadmm.Status) -> list[str]:
    found = [] if status == jadmm.Status.CONVERGED else [f"the status is {status.name}"]
    for kind, count, ceiling in zip(Counts._fields, counts, ceilings, strict=True):
        if count > ceiling:
            found.append(f"{count:,} {kind} are above the ceiling of {ceiling:,}")
    return found


def _solve(problem: Any, start: Any) -> jadmm.Solution:
    return jadmm.solve(problem, start)


def _sources(jaxpr: Jaxpr) -> str:
    files: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for source, count in equations_by_source(jaxpr, Path(jadmm.__file__).parent).items():
        files[source.file][source.function.replace(".<locals>", "")] = count
    lines = ["| Equations | File | Its largest functions |", "|---" * 3 + "|"]
    for file, functions in sorted(files.items(), key=lambda item: -item[1].total()):
        largest = ", ".join(f"{name} {n:,}" for name, n in functions.most_common(_NAMED_FUNCTIONS))
        lines.append(f"| {functions.total():,} | {file} | {largest} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.counts", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(PROBLEMS)}; all by default")
    parser.add_argument(
        "--by-source",
        action="store_true",
        help="solve nothing, and show the files and functions that the equations come from",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(PROBLEMS):
        parser.error(f"unknown problems {sorted(unknown)}")
    jax.config.update("jax_enable_x64", False)
    if not options.by_source:
        print("| Problem | Equations | Ceiling | Waits | Ceiling | Iterations | Status |")
        print("|---" * 7 + "|")
    failures = []
    for name in options.names or PROBLEMS:
        given = PROBLEMS[name]()
        jaxpr = jax.make_jaxpr(_solve)(*given).jaxpr
        if options.by_source:
            print(f"## {name}: {count_equations(jaxpr):,} equations\n\n{_sources(jaxpr)}\n")
            continue
        found, waits = count_waits(_solve, *given)
        counts, most = Counts(count_equations(jaxpr), waits), CEILINGS[name]
        figures = counts.equations, most.equations, waits, most.waits, int(found.iterations)
        cells = name, *(f"{figure:,}" for figure in figures), found.status.name
        print("|", " | ".join(cells), "|", flush=True)
        failures += [f"{name}: {fault}" for fault in faults(counts, most, found.status)]
    sys.exit("\n".join(failures) or None)
