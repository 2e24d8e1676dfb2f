"""Fits and scores the public data sets, prints the table beside an earlier one, and draws the meshes on one sheet.

Flags that are not listed here, such as --max-vertices 20000 or --no-report, go to `lfopt optimize`.
"""

import argparse
import json
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from scripts.bench.scoreboard import table
from scripts.bench.scoreboard.rows import ROWS, Row
from scripts.bench.scoreboard.scores import score_run
from scripts.bench.scoreboard.sheet import write_sheet
from scripts.bench.scoreboard.table import Board, Entry
from scripts.bench.timing import RunFailed, timed_run

RESULT, SHEET, PANELS = "scoreboard.json", "sheet.png", "panels"


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", default=[""], metavar="NAME", help="names or parts of names; else all")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/scoreboard"), help="for the runs, the JSON and the sheet"
    )
    parser.add_argument("--against", type=Path, metavar="JSON", help="an earlier result; else the last one in --out")
    parser.add_argument("--depth-cache", type=Path, metavar="DIR", help="keeps depth maps there between runs")
    parser.add_argument("--rescore", action="store_true", help="scores the runs in --out again, and fits nothing")
    return parser


def chosen_rows(parts: Sequence[str], data: Path) -> list[Row]:
    for part in parts:
        if not any(part in row.name for row in ROWS):
            raise ValueError(f"No data set is named like {part!r}. They are {', '.join(row.name for row in ROWS)}.")
    rows = [row for row in ROWS if any(part in row.name for part in parts)]
    if missing := [row.name for row in rows if not (data / row.name).is_dir()]:
        raise ValueError(f"{data} lacks {', '.join(missing)}. Choose among the others with --sets.")
    return rows


def read_board(path: Path) -> Board:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8"))["sets"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a result of the scoreboard ({error}).") from None


def fit(row: Row, arguments: argparse.Namespace, passed_on: Sequence[str]) -> Entry:
    """Runs `lfopt optimize` in a process of its own, and says what that took."""
    cache = arguments.depth_cache
    program = ["scripts.bench.scoreboard.depth_cache", str(cache)] if cache else ["lfopt"]
    flags = [*row.flags, *passed_on]
    run = timed_run(arguments.data / row.name, arguments.out / row.name, flags, program=program)
    costs = {"seconds": run.seconds, "cpu_seconds": run.cpu_seconds, "megabytes": run.megabytes}
    return {"flags": flags, "depth_cache": bool(cache), **costs}


def score(row: Row, arguments: argparse.Namespace, scorer: Executor) -> Entry:
    out = arguments.out
    return scorer.submit(score_run, row, arguments.data / row.name, out / row.name, panel_file(out, row)).result()


def panel_file(out: Path, row: Row) -> Path:
    return out / PANELS / f"{row.name}.png"


def main() -> None:
    parser = argument_parser()
    arguments, passed_on = parser.parse_known_args()
    out = arguments.out
    try:
        rows = chosen_rows(arguments.sets, arguments.data)
        board = read_board(out / RESULT) if arguments.rescore or (out / RESULT).exists() else {}
        earlier = read_board(arguments.against) if arguments.against else dict(board)
    except ValueError as error:
        parser.error(str(error))
    if arguments.rescore:
        rows = [row for row in rows if row.name in board]
    (out / PANELS).mkdir(parents=True, exist_ok=True)

    # Scoring has a process of its own, or its memory would count towards the next fit's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:
        for row in rows:
            try:
                costs = board[row.name] if arguments.rescore else fit(row, arguments, passed_on)
            except RunFailed as failure:
                print(failure, file=sys.stderr)
                board.pop(row.name, None)
            else:
                board[row.name] = costs | score(row, arguments, scorer)
                print(table.caption(row.name, board[row.name]), file=sys.stderr, flush=True)
            (out / RESULT).write_text(json.dumps({"sets": board}, indent=1), encoding="utf-8")

    if done := {row.name: board[row.name] for row in rows if row.name in board}:
        print(table.markdown(done, earlier))
        drawn = [row for row in ROWS if row.name in board and panel_file(out, row).exists()]
        write_sheet({table.caption(row.name, board[row.name]): panel_file(out, row) for row in drawn}, out / SHEET)
        print(f"Wrote {out / RESULT} and {out / SHEET}", file=sys.stderr)
    if failed := [row.name for row in rows if row.name not in board]:
        sys.exit(f"Failed: {', '.join(failed)}")
