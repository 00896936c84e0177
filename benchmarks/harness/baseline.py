"""What each problem of a corpus came to, and how a new run differs from that."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parents[1] / "baselines"
_SLOWER = 2  # times the iterations
_FEW = 5  # iterations: a run of fewer counts as this many, since 2 against 1 tells nothing


class Outcome(NamedTuple):
    name: str
    status: str
    solved: bool  # by the corpus's own judge
    wrong: bool  # the status claims what that judge denies
    iterations: int
    objective: float


class Part(NamedTuple):
    """Which problems of a corpus to run."""

    only: Sequence[str] = ()
    every: int = 1
    folder: Path | None = None  # of a corpus that is read from files

    def of(self, names: Sequence[str]) -> list[str]:
        if unknown := set(self.only) - set(names):
            raise ValueError(f"--only names {sorted(unknown)}, which the corpus does not have")
        return list(self.only or names)[:: self.every]


def read(file: Path) -> dict[str, Outcome]:
    if not file.exists():
        return {}
    with file.open(newline="", encoding="utf-8") as lines:
        _, *rows = csv.reader(lines)
    return {
        name: Outcome(name, status, solved == "1", wrong == "1", int(count), float(objective))
        for name, status, solved, wrong, count, objective in rows
    }


def write(file: Path, outcomes: Iterable[Outcome]) -> None:
    with file.open("w", newline="", encoding="utf-8") as lines:
        writer = csv.writer(lines, lineterminator="\n")
        writer.writerow(Outcome._fields)
        for name, status, solved, wrong, count, objective in outcomes:
            writer.writerow([name, status, int(solved), int(wrong), count, f"{objective:.8g}"])


def change(before: Outcome | None, now: Outcome) -> str | None:
    """The word for a difference that matters. Those in capitals fail a comparison."""
    if now.wrong and not (before and before.wrong):
        return "WRONG"
    if before is None:
        return "new"
    if before.solved != now.solved:
        return "gained" if now.solved else "LOST"
    slower = now.solved and now.iterations >= _SLOWER * max(before.iterations, _FEW)
    return "slower" if slower else None
