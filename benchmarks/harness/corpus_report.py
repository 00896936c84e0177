"""A corpus in a few figures, and as a performance profile.

References:
    Dolan and Moré, "Benchmarking optimization software with performance profiles", Math. Program.
    91, 2002.
"""

from pathlib import Path

import numpy as np
from scipy.stats import gmean


def _times(rows: list[dict]) -> dict[str, np.ndarray]:
    """Each solver's seconds on each problem, jadmm's first; inf where it failed."""
    solvers = dict.fromkeys(row["solver"] for row in rows)
    return {
        solver: np.array([row.get("seconds", np.inf) for row in rows if row["solver"] == solver])
        for solver in solvers
    }


def summary(rows: list[dict]) -> str:
    lines = [
        "| Problems | Peer | Solved by jadmm | By the peer | Peer ÷ jadmm | jadmm is behind on |",
        "|---" * 6 + "|",
    ]
    for label, part in {"all": rows, "large": [row for row in rows if row.get("large")]}.items():
        times = _times(part)
        ours = times.pop("jadmm", None)
        for peer, theirs in times.items():
            both = np.isfinite(ours + theirs)
            ratio = gmean(theirs[both] / ours[both]) if both.any() else np.nan
            solved = " | ".join(str(np.isfinite(t).sum()) for t in (ours, theirs))
            behind = np.mean(theirs < ours)
            lines.append(
                f"| {len(ours)}, {label} | {peer} | {solved} | {ratio:.2f} | {behind:.0%} |"
            )
    return "\n".join(lines)


def profile(rows: list[dict], file: Path) -> None:
    import matplotlib.pyplot as plt

    times = _times(rows)
    best = np.min(list(times.values()), axis=0)
    ratios = {s: np.sort(t[np.isfinite(t)] / best[np.isfinite(t)]) for s, t in times.items()}
    most = 1.2 * max(ratio.max(initial=2) for ratio in ratios.values())
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for solver, ratio in ratios.items():
        shares = 100 * np.r_[0 : len(ratio) + 1, len(ratio)] / len(best)
        ax.step(np.r_[1, ratio, most], shares, where="post", label=solver, linewidth=2)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set(xlim=(1, most), ylim=(0, 102), xlabel="time, over that of the fastest solver")
    ax.set_ylabel(f"% of {len(best)} problems solved")
    ax.legend(loc="lower right")
    ax.grid(alpha=0.3)
    figure.savefig(file, dpi=120)
    plt.close(figure)
