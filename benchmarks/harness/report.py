"""Results as a Markdown table, and as plots of the residual against time."""

from pathlib import Path

_COLUMNS = {
    "workload": ("Workload", str),
    "solver": ("Solver", str),
    "dtype": ("dtype", str),
    "outcome": ("Outcome", str),
    "seconds": ("Time", lambda s: _duration(s)),
    "spread": ("Range", lambda s: _duration(s) if s else ""),
    "ratio": ("÷ jadmm", str),
    "first": ("First call", lambda s: _duration(s)),
    "kernels": ("Kernels", "{:,}".format),
    "copies": ("Copies to the host", "{:,}".format),
    "rough": ("To 1e-2", str),
    "steps": ("Iterations", str),
    "passes": ("Passes", "{:.0f}".format),
    "objective": ("Objective", "{:.7g}".format),
    "residual": ("Residual", "{:.0e}".format),
    "megabytes": ("MB", "{:.0f}".format),
    "note": ("Note", str),
}


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def _with_ratio(row: dict, rows: list[dict]) -> dict:
    ours = next(r for r in rows if r["workload"] == row["workload"])
    if ours is row or "seconds" not in ours:
        return row
    if "at_least" in row:
        return row | {"ratio": f"over {row['at_least'] / ours['seconds']:.3g}"}
    return row | {"ratio": f"{row['seconds'] / ours['seconds']:.3g}"} if "seconds" in row else row


def table(rows: list[dict]) -> str:
    """The first row of each workload is jadmm's, against which the others are measured."""
    rows = [_with_ratio(row, rows) for row in rows]
    used = {key: how for key, how in _COLUMNS.items() if any(r.get(key) for r in rows)}
    lines = [[title for title, _ in used.values()], ["---"] * len(used)]
    for row in rows:
        lines.append(["" if row.get(k) is None else show(row[k]) for k, (_, show) in used.items()])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def plot(rows: list[dict], file: Path) -> None:
    import matplotlib.pyplot as plt

    rows = [row for row in rows if row.get("curve")]
    names, solvers = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("workload", "solver")
    )
    if not names:
        return
    figure, axes = plt.subplots(
        1,
        len(names),
        figsize=(3 * len(names) + 1, 3),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for row in rows:
        ax, color = axes[0, names.index(row["workload"])], f"C{solvers.index(row['solver'])}"
        ax.loglog(*zip(*row["curve"], strict=True), color=color, label=row["solver"])
        ax.set(title=row["workload"], xlabel="seconds")
    axes[0, 0].set_ylabel("relative residual")
    axes[0, 0].legend()
    figure.savefig(file, dpi=100)
    plt.close(figure)
