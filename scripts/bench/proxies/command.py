"""Fits small proxies and improves given ones, and scores each before and after LM as the scoreboard does.

Jobs that are in the result in --out are not run again.
"""

import argparse
import json
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scripts.bench.proxies.figures import markdown, write_plot
from scripts.bench.proxies.jobs import GROUPS, JOBS, Job, chosen_jobs
from scripts.bench.scoreboard.command import PANELS, SHEET
from scripts.bench.scoreboard.depth_cache import COSTS_VARIABLE
from scripts.bench.scoreboard.results import Board, Entry, read_board
from scripts.bench.scoreboard.scores import score_run
from scripts.bench.scoreboard.sheet import write_sheet
from scripts.bench.scoreboard.table import caption
from scripts.bench.timing import RunFailed, timed_run

RESULT, PLOT = "proxies.json", "vertices.png"


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets, and starts/")
    parser.add_argument(
        "--jobs", nargs="+", default=list(GROUPS), metavar="NAME", help=f"{', '.join(GROUPS)}, or parts of jobs' names"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/proxies"), help="for the runs, the JSON and pictures")
    parser.add_argument("--depth-cache", type=Path, metavar="DIR", help="keeps depth maps there; else in --out")
    parser.add_argument("--scoreboard", type=Path, metavar="JSON", help="adds its runs to the plot")
    return parser


def fit(job: Job, data: Path, out: Path, cache: Path) -> Entry:
    """What a run took. Jobs share their depth maps, so only times without that stage compare."""
    with tempfile.TemporaryDirectory() as folder:
        costs = Path(folder) / "costs.json"
        program = ["scripts.bench.scoreboard.depth_cache", str(cache)]
        run = timed_run(data / job.data_set, out / job.name, job.flags(data), {COSTS_VARIABLE: str(costs)}, program)
        seconds, cpu_seconds = json.loads(costs.read_text(encoding="utf-8")) if costs.exists() else (0, 0)
    last = run.metrics["history"][-1]
    return {
        "method": job.method,
        "steps": last["iteration"],
        "rounds": last["level"] + 1,
        "seconds": run.seconds,
        "cpu_seconds": run.cpu_seconds,
        "seconds_without_stereo": run.seconds - seconds,
        "cpu_seconds_without_stereo": run.cpu_seconds - cpu_seconds,
        "megabytes": run.megabytes,
    }


def panel_file(out: Path, job: Job) -> Path:
    return out / PANELS / f"{job.name}.png"


def main() -> None:
    parser = argument_parser()
    arguments = parser.parse_args()
    data, out = arguments.data, arguments.out
    try:
        jobs = chosen_jobs(arguments.jobs, data)
        results: Board = read_board(out / RESULT) if (out / RESULT).exists() else {}
        scoreboard = read_board(arguments.scoreboard) if arguments.scoreboard else {}
    except ValueError as error:
        parser.error(str(error))
    (out / PANELS).mkdir(parents=True, exist_ok=True)

    # Scoring has a process of its own, or its memory would count towards the next fit's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:
        for job in (job for job in jobs if job.name not in results):
            try:
                costs = fit(job, data, out, arguments.depth_cache or out / "depths")
            except RunFailed as failure:
                print(failure, file=sys.stderr)
                continue
            scores = scorer.submit(score_run, job.row, data / job.data_set, out / job.name, panel_file(out, job))
            results[job.name] = costs | scores.result()
            print(caption(job.name, results[job.name]), file=sys.stderr, flush=True)
            (out / RESULT).write_text(json.dumps({"sets": results}, indent=1), encoding="utf-8")

    print(markdown(results))
    if drawn := [job for job in JOBS if job.name in results and panel_file(out, job).exists()]:
        write_sheet({caption(job.name, results[job.name]): panel_file(out, job) for job in drawn}, out / SHEET)
    write_plot(results, scoreboard, out / PLOT)
    if failed := [job.name for job in jobs if job.name not in results]:
        sys.exit(f"Failed: {', '.join(failed)}")
