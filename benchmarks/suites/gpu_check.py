"""Check and time jadmm on a GPU, within nine minutes: `python -m benchmarks.gpu_check`.

It runs the quick tests and a sample of each corpus, times the workloads beside their peers and bare
loops, and writes one table. It fails if a test or a sample does, if anything crashes, or if jadmm
misses the accuracy target or runs out of time.
"""

import argparse
import functools
import os
import sys
import time
from collections.abc import Collection, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.harness import report, workers
from benchmarks.suites import gpu_samples
from benchmarks.suites.gpu_samples import NEEDS, PASSED, SAMPLES
from benchmarks.suites.gpu_workloads import MET, OURS, TARGET, WORKLOADS, race

NAMES = (*WORKLOADS, *SAMPLES, "tests")
SKIPPED = "skipped"
_SECONDS = 520  # nine minutes, less the time to start and to end the processes
_SHARED = 0.85  # of the time left, for the work side by side; the rest covers the timings
# The other workloads fill 80 GB while they wait to be timed, so this one runs after them.
_LARGEST = "tall"
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the first process would take most of the card
    "JAX_ENABLE_COMPILATION_CACHE": "false",  # a first call must compile
    "OPENBLAS_NUM_THREADS": "1",  # idle threads would spin on the cores that the compilers need
}


class Item(NamedTuple):
    labels: dict
    job: workers.Job
    lacks: str  # what keeps it from running here, if anything
    is_late: bool = True  # it is in the second of two rounds


def _missing(modules: Collection[str]) -> str:
    return ", ".join(module for module in modules if find_spec(module) is None)


def plan(names: Collection[str], dtype: str, size: str, folder: Path | None) -> Iterator[Item]:
    for name in (name for name in WORKLOADS if name in names):
        workload = WORKLOADS[name]
        sizes = " × ".join(f"{count:,}" for count in workload._asdict()[size])
        for solver, entrant in workload.entrants.items():
            labels = {"workload": f"{name} {sizes}".strip(), "solver": solver, "dtype": dtype}
            job = functools.partial(race, name, solver, dtype, size)
            yield Item(labels, job, _missing(entrant.needs), is_late=name == _LARGEST)
    for corpus in (corpus for corpus in SAMPLES if corpus in names):
        lacks = _missing(NEEDS.get(corpus, ()))
        if corpus == "qps" and folder is None:
            lacks = "--folder"
        for precision in SAMPLES[corpus]:
            labels = {"workload": f"corpus {corpus}", "solver": OURS, "dtype": precision}
            job = functools.partial(gpu_samples.run_sample, corpus, precision, folder)
            yield Item(labels, job, lacks)
    for file in gpu_samples.quick_test_files() if "tests" in names else ():
        labels = {"workload": file.relative_to(gpu_samples.TESTS.parent).as_posix(), "solver": OURS}
        job = functools.partial(gpu_samples.run_tests, file)
        yield Item(labels, job, _missing(NEEDS["tests"]))


def is_failure(row: dict) -> bool:
    if row["solver"] == OURS:
        return row["outcome"] not in (MET, PASSED, SKIPPED)
    return row["outcome"] == workers.CRASHED


def _rows(items: list[Item], at_once: int, seconds: float) -> list[dict]:
    deadline, results = time.monotonic() + seconds, {}
    for is_late in (False, True):
        jobs = [item.job for item in items if item.is_late == is_late and not item.lacks]
        left = deadline - time.monotonic()
        results |= zip(jobs, workers.run(jobs, at_once, _SHARED * left, left), strict=True)
    return [
        item.labels | results.get(item.job, {"outcome": SKIPPED, "note": f"needs {item.lacks}"})
        for item in items
    ]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; all by default")
    for size, use in {"small": "a check on a CPU, or Colab", "medium": "timing on a CPU"}.items():
        parser.add_argument(
            f"--{size}", dest="size", action="store_const", const=size, help=f"sizes for {use}"
        )
    parser.set_defaults(size="full")
    parser.add_argument(
        "--dtype", choices=("float32", "float64"), default="float32", help="of the workloads"
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes at once")
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="the limit on the whole")
    parser.add_argument("--folder", type=Path, help="of Maros and Meszaros's files, for qps")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/gpu-check.md"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown names {sorted(unknown)}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    if jax.default_backend() == "cpu" and options.size == "full":
        parser.error("JAX has found no GPU: install its CUDA plug-in, or pass --small")
    return options


def main() -> None:
    began = time.monotonic()
    os.environ.update(_ENVIRONMENT)
    options = _options()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    items = list(plan(options.names or NAMES, options.dtype, options.size, options.folder))
    print(f"{len(items)} jobs, {options.jobs} at a time", file=sys.stderr)
    rows = _rows(items, options.jobs, options.seconds)
    heading = (
        f"{jax.devices()[0].device_kind}, jax {jax.__version__}, {os.cpu_count()} cores, "
        f"{time.monotonic() - began:.0f} s in all. The target is a residual of {TARGET:.0e}."
    )
    text = f"{heading}\n\n{report.table(rows)}\n"
    options.out.write_text(text, encoding="utf-8")
    print(text)
    failures = [f"{r['workload']}, {r['solver']}: {r['outcome']}" for r in rows if is_failure(r)]
    sys.exit("\n".join(failures) or None)
