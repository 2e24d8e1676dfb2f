"""Every run's figures, their means and spreads, and the file that keeps them."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from lfopt.formats.output import write_files

Entry = dict[str, Any]  # the figures of one run, or their means
Board = dict[str, Entry]  # by data set
Runs = dict[str, list[Entry]]  # by data set, in the order of their seeds


class Figure(NamedTuple):
    """`spread` is the sample standard deviation, which one run does not have."""

    mean: float
    spread: float | None


def figure(runs: Sequence[Entry], key: str) -> Figure | None:
    values = [run[key] for run in runs if key in run]
    return Figure(fmean(values), stdev(values) if len(values) > 1 else None) if values else None


def means(runs: Sequence[Entry]) -> Entry:
    """Of each figure that is a single number."""
    keys = [key for key, value in runs[0].items() if isinstance(value, int | float) and not isinstance(value, bool)]
    return {key: fmean(run[key] for run in runs if key in run) for key in keys}


def write_runs(runs: Runs, path: Path) -> None:
    """The file is replaced whole, so the command can be stopped at any time."""
    contents = {"sets": {name: means(entries) for name, entries in runs.items()}, "runs": runs}
    write_files({path: json.dumps(contents, indent=1).encode()})


def read_board(path: Path) -> Board:
    """One entry for each data set: the means, where there were several runs."""
    return _read(path)[0]


def read_runs(path: Path) -> Runs:
    """A result that lists no runs had one of each data set."""
    board, runs = _read(path)
    return runs or {name: [entry] for name, entry in board.items()}


def _read(path: Path) -> tuple[Board, Runs]:
    try:
        contents = json.loads(path.read_text(encoding="utf-8"))
        return dict(contents["sets"]), dict(contents.get("runs", {}))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a result of the scoreboard ({error}).") from None
