"""Run corpora against their baselines: `python -m benchmarks.compare tables cutest sweep`.

It names each problem that was lost, gained or wrongly judged, or takes twice the iterations, and
fails if one was lost or is newly wrong.
"""

import argparse
import collections
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import baseline
from benchmarks.harness.baseline import Outcome, Part
from benchmarks.suites import cutest, disguises, nonlinear, qps, statuses, sweep, tables

CORPORA = {
    "tables": tables.outcomes,
    "cutest": cutest.outcomes,
    "nonlinear": nonlinear.outcomes,
    "sweep": sweep.outcomes,
    "statuses": statuses.outcomes,
    "disguises": disguises.outcomes,
    "qps": qps.outcomes,
}


def _brief(outcome: Outcome | None) -> str:
    if outcome is None:
        return "absent"
    return f"{outcome.status} at {outcome.objective:.8g} in {outcome.iterations}"


def compare(corpus: str, part: Part, record: Path | None) -> bool:
    """Whether nothing was lost."""
    before, now = baseline.read(baseline.FOLDER / f"{corpus}.csv"), {}
    changes: collections.Counter = collections.Counter()
    for outcome in CORPORA[corpus](part):
        now[outcome.name], old = outcome, before.get(outcome.name)
        if word := baseline.change(old, outcome):
            changes[word] += 1
            print(f"{word} {outcome.name}: {_brief(outcome)}, was {_brief(old)}", flush=True)
    counts = [outcome.iterations for outcome in now.values() if outcome.solved]
    were = sum(before[name].solved for name in now if name in before)
    print(
        f"{corpus}: {len(counts)} of {len(now)} solved (baseline {were}), in a median of "
        f"{np.median(counts or [0]):g} iterations; changes: {dict(changes) or 'none'}",
        flush=True,
    )
    if record is not None:
        baseline.write(record / f"{corpus}.csv", (before | now).values())
    return not any(word.isupper() for word in changes)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("corpora", nargs="*", help=f"some of {', '.join(CORPORA)}; all by default")
    parser.add_argument("--folder", type=Path, help="of Maros and Meszaros's files, for qps")
    parser.add_argument("--only", nargs="+", default=(), help="problems to run, by name")
    parser.add_argument("--every", type=int, default=1, help="run only every n-th problem")
    parser.add_argument(
        "--record",
        nargs="?",
        type=Path,
        const=baseline.FOLDER,
        help="rewrite the baselines with this run, or write it to another folder",
    )
    options = parser.parse_args()
    corpora = options.corpora or [name for name in CORPORA if name != "qps" or options.folder]
    if unknown := set(corpora) - set(CORPORA):
        parser.error(f"unknown corpora {sorted(unknown)}")
    if "qps" in corpora and options.folder is None:
        parser.error("qps needs --folder")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    part = Part(options.only, options.every, options.folder)
    with threadpool_limits(1):  # BLAS threads would spin on the cores that XLA needs
        kept = [compare(corpus, part, options.record) for corpus in corpora]
    sys.exit(not all(kept))


if __name__ == "__main__":
    main()
