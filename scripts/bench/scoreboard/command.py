"""Fits and scores the public data sets, prints the tables beside earlier ones, and draws the meshes on one sheet.

Runs that --out already has are kept, so a stopped command goes on where it was. Flags that are not listed here, such
as --max-vertices 20000 or --no-report, go to `lfopt optimize`.
"""

import argparse
import hashlib
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

from scripts.bench.__main__ import CHECKOUT
from scripts.bench.scoreboard import table
from scripts.bench.scoreboard.results import Entry, Runs, read_runs, write_runs
from scripts.bench.scoreboard.rows import ROWS, Row
from scripts.bench.scoreboard.scores import score_run
from scripts.bench.scoreboard.sheet import write_sheet
from scripts.bench.timing import RunFailed, timed_run

RESULT, SHEET, PANELS = "scoreboard.json", "sheet.png", "panels"


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", default=[""], metavar="NAME", help="names or parts of names; else all")
    parser.add_argument(
        "--runs", type=int, default=1, metavar="N", help="of each set, with poses that differ in their last digits"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("runs/scoreboard"), help="for the runs, the JSON and the sheet"
    )
    parser.add_argument("--against", type=Path, metavar="JSON", help="an earlier result; else the runs replaced")
    program = parser.add_mutually_exclusive_group()
    program.add_argument("--checkout", type=Path, default=CHECKOUT, metavar="DIR", help="fits with another lfopt")
    program.add_argument("--depth-cache", type=Path, metavar="DIR", help="keeps depth maps there between commands")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--overwrite", action="store_true", help="replaces the chosen sets' runs in --out")
    action.add_argument("--rescore", action="store_true", help="scores the runs in --out again, and fits nothing")
    action.add_argument("--show", action="store_true", help="only prints what --out has so far")
    return parser


def chosen_rows(parts: Sequence[str], data: Path) -> list[Row]:
    for part in parts:
        if not any(part in row.name for row in ROWS):
            raise ValueError(f"No data set is named like {part!r}. They are {', '.join(row.name for row in ROWS)}.")
    rows = [row for row in ROWS if any(part in row.name for part in parts)]
    if missing := [row.name for row in rows if not (data / row.name).is_dir()]:
        raise ValueError(f"{data} lacks {', '.join(missing)}. Choose among the others with --sets.")
    return rows


def source_digest(checkout: Path) -> str:
    files = sorted((checkout / "lfopt").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


@dataclass(frozen=True)
class Scoreboard:
    """Makes and scores runs, and keeps `runs` and the JSON in `out` up to date. A run's number is its seed."""

    data: Path
    out: Path
    runs: Runs
    checkout: Path
    depth_cache: Path | None
    flags: Sequence[str]

    def complete(self, rows: Sequence[Row], count: int, scorer: Executor) -> list[Row]:
        """Brings each row up to `count` runs, all first runs first, and returns those that failed."""
        self._check_alike(rows)
        failed: list[Row] = []
        for seed in range(count):
            for row in rows:
                if row in failed or seed < len(self.runs.get(row.name, ())):
                    continue
                self._check_alike(rows)  # the code may have been edited meanwhile
                try:
                    entry = self._fit(row, seed)
                except RunFailed as failure:
                    print(failure, file=sys.stderr)
                    failed.append(row)
                else:
                    self.runs.setdefault(row.name, []).append(entry)
                    self._score(row, seed, scorer)
        return failed

    def rescore(self, rows: Sequence[Row], scorer: Executor) -> None:
        for row in rows:
            for seed in range(len(self.runs.get(row.name, ()))):
                self._score(row, seed, scorer)

    def draw(self) -> None:
        """The sheet shows the first run of each data set."""
        drawn = [row for row in ROWS if row.name in self.runs and self._panel(row).exists()]
        if drawn:
            panels = {table.caption(row.name, self.runs[row.name][0]): self._panel(row) for row in drawn}
            write_sheet(panels, self.out / SHEET)

    def _check_alike(self, rows: Sequence[Row]) -> None:
        """Runs of other code or flags would pass for a new result, or for a spread."""
        source = source_digest(self.checkout)
        for row in rows:
            for run in self.runs.get(row.name, ()):
                if (run.get("source"), run.get("flags")) != (source, self._flags(row)):
                    sys.exit(
                        f"{self.out} has runs of {row.name} by other code or with other flags. "
                        "Replace them with --overwrite, or choose another --out."
                    )

    def _fit(self, row: Row, seed: int) -> Entry:
        """Runs `lfopt optimize` in a process of its own, and says what that was and what it took."""
        cache, flags, source = self.depth_cache, self._flags(row), source_digest(self.checkout)
        command = ["scripts.bench.scoreboard.depth_cache", str(cache)] if cache else ["lfopt"]
        program = ["scripts.bench.scoreboard.launcher", str(self.checkout), str(seed), *command]
        # Without a safe path, the working directory's scripts would come first.
        run = timed_run(self.data / row.name, self._folder(row, seed), flags, {"PYTHONSAFEPATH": "1"}, program)
        costs = {"seconds": run.seconds, "cpu_seconds": run.cpu_seconds, "megabytes": run.megabytes}
        return {"source": source, "flags": flags, "depth_cache": bool(cache), **costs}

    def _score(self, row: Row, seed: int, scorer: Executor) -> None:
        entry, panel = self.runs[row.name][seed], None if seed else self._panel(row)
        entry |= scorer.submit(score_run, row, self.data / row.name, self._folder(row, seed), panel).result()
        write_runs(self.runs, self.out / RESULT)
        print(f"Run {seed} of {table.caption(row.name, entry)}", file=sys.stderr, flush=True)

    def _flags(self, row: Row) -> list[str]:
        return [*row.flags, *self.flags]

    def _folder(self, row: Row, seed: int) -> Path:
        return self.out / f"seed-{seed}" / row.name if seed else self.out / row.name

    def _panel(self, row: Row) -> Path:
        return self.out / PANELS / f"{row.name}.png"


def main() -> None:
    parser = argument_parser()
    arguments, passed_on = parser.parse_known_args()
    out = arguments.out
    fits, replaces = not (arguments.rescore or arguments.show), arguments.rescore or arguments.overwrite
    if arguments.runs < 1:
        parser.error("--runs must be at least 1.")
    if not (arguments.checkout / "lfopt" / "__main__.py").exists():
        parser.error(f"{arguments.checkout} is not a checkout of lfopt.")
    try:
        rows = chosen_rows(arguments.sets, arguments.data)
        runs = read_runs(out / RESULT) if (out / RESULT).exists() or not fits else {}
        earlier = read_runs(arguments.against) if arguments.against else deepcopy(runs) if replaces else {}
    except ValueError as error:
        parser.error(str(error))
    if arguments.overwrite:
        for row in rows:
            runs.pop(row.name, None)

    board = Scoreboard(arguments.data, out, runs, arguments.checkout, arguments.depth_cache, passed_on)
    failed: list[Row] = []
    if not arguments.show:
        (out / PANELS).mkdir(parents=True, exist_ok=True)
        # Scoring has a process of its own, or its memory would count towards the next fit's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:
            if fits:
                failed = board.complete(rows, arguments.runs, scorer)
            else:
                board.rescore(rows, scorer)
    print(table.markdown({row.name: runs[row.name] for row in rows if row.name in runs}, earlier))
    board.draw()
    print(f"The results are in {out / RESULT}, and the meshes on {out / SHEET}", file=sys.stderr)
    if failed:
        sys.exit(f"Failed: {', '.join(row.name for row in failed)}")
