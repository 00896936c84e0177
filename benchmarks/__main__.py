"""Run the benchmarks on whatever device JAX has, and write JSON, tables and plots."""

import argparse
import json
import os
from pathlib import Path

import jax

from benchmarks.harness import corpus_report, report
from benchmarks.harness.timing import Budget
from benchmarks.suites import (
    batches,
    blocks,
    decisions,
    network,
    networks,
    overheads,
    qps,
    regression,
    rounds,
    scaling,
    schedules,
    sharing,
    splits,
    tables,
    wide,
)

SUITES = {
    "tables": tables.tables,
    "qps": qps.qps,
    "blocks": blocks.blocks,
    "growth": blocks.growth,
    "networks": networks.networks,
    "swing-up": networks.swing_up,
    "batches": batches.batches,
    "loops": batches.loops,
    "first-calls": batches.first_calls,
    "regression": regression.regression,
    "float32": regression.float32,
    "logistic": regression.logistic,
    "sparse-pca": regression.sparse_pca,
    "path": regression.path,
    "charging": sharing.charging,
    "features": sharing.features,
    "overheads": overheads.overheads,
    "scaling": scaling.scaling,
    "network": network.network,
    "schedules": schedules.schedules,
    "rounds": rounds.rounds,
    "splits": splits.splits,
    "raw-units": wide.raw_units,
    "text": wide.text,
    "decisions": decisions.decisions,
}
_CORPORA = ("tables", "qps")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes, for Colab and CI")
    parser.add_argument("--cap", type=float, default=15, help="seconds that one solve may take")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    parser.add_argument("--folder", type=Path, help="of Maros and Meszaros's files, for qps")
    options = parser.parse_args(arguments)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}")
    if "qps" in options.suites and options.folder is None:
        parser.error("qps needs --folder")
    options.out.mkdir(parents=True, exist_ok=True)
    budget = Budget(options.cap, 3 if options.quick else 7, options.quick, options.folder)
    machine = {
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "cpus": os.cpu_count(),
    }
    for name in options.suites or [name for name in SUITES if name != "qps" or options.folder]:
        jax.config.update("jax_enable_x64", name not in ("float32", "network", "decisions"))
        rows = list(SUITES[name](budget))
        (options.out / f"{name}.json").write_text(json.dumps({"machine": machine, "rows": rows}))
        text, plot = report.table(rows), report.plot
        if name in _CORPORA:
            text, plot = f"{text}\n\n{corpus_report.summary(rows)}", corpus_report.profile
        (options.out / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        plot(rows, options.out / f"{name}.png")
        print(f"\n## {name} {machine}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
