"""Times whole runs, with their reports: at each effort, on one thread, and in another checkout of lfopt."""

import argparse
import json
import multiprocessing
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean

from lfopt.threads import THREADS_VARIABLE
from scripts.bench.scoreboard.command import chosen_rows
from scripts.bench.scoreboard.results import Entry
from scripts.bench.scoreboard.rows import Row
from scripts.bench.scoreboard.scores import score_run
from scripts.bench.timing import TimedRun, timed_run

SETS = ("cotton", "fern", "fox", "temple", "fountain")
WARM_UP = ("--downscale", "4", "--max-vertices", "500")
EARLIER, ONE_THREAD = "earlier", "one thread"


@dataclass(frozen=True)
class Way:
    """One way to run a data set."""

    flags: Sequence[str] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    program: Sequence[str] = ("lfopt",)

    def run(self, data: Path, out: Path, flags: Sequence[str]) -> TimedRun:
        return timed_run(data, out, [*flags, *self.flags], self.variables, self.program)


def ways(efforts: Sequence[str], earlier: Path | None, shares: Path) -> dict[str, Way]:
    """The first is the one that the others' times are compared with."""
    # Without a safe path, the working directory's lfopt would come first.
    others = {EARLIER: Way(variables={"PYTHONPATH": str(earlier), "PYTHONSAFEPATH": "1"})} if earlier else {}
    sampled = Way(variables={THREADS_VARIABLE: "1"}, program=("scripts.bench.speed.shares", str(shares)))
    return others | {effort: Way(("--effort", effort)) for effort in ("normal", *efforts)} | {ONE_THREAD: sampled}


def cell(run: TimedRun, entry: Entry) -> str:
    score = f"{entry['psnr']:.2f} dB" if "psnr" in entry else f"{entry['mse100']:.3f} / {entry['bad_percent']:.2f}"
    return f"{run.seconds:.1f} s, {score}"


def measure(row: Row, data: Path, scratch: Path, chosen: Mapping[str, Way], scorer: Executor) -> dict[str, float]:
    """Prints a line of the table, and returns each way's seconds."""
    seconds, cells = {}, []
    for name, way in chosen.items():
        run = way.run(data, scratch / name, row.flags)
        seconds[name] = run.seconds
        if name == ONE_THREAD:
            cells.append(f"{run.seconds:.1f} s")
        else:
            cells.append(cell(run, scorer.submit(score_run, row, data, run.folder).result()))
    print_line([row.name, *cells])
    return seconds


def print_line(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_head(columns: Sequence[str]) -> None:
    print_line(columns)
    print("|---" * len(columns) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", default=SETS, metavar="NAME", help="names or parts of names")
    parser.add_argument("--efforts", nargs="*", default=["quick", "best"], choices=["quick", "best"])
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="such as a git worktree of a release")
    arguments = parser.parse_args()
    try:
        rows = chosen_rows(arguments.sets, arguments.data)
    except ValueError as error:
        parser.error(str(error))
    # Scoring has a process of its own, which leaves nothing running beside the next fit.
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:
        scratch, seconds, shares = Path(name), [], {}
        chosen = ways(arguments.efforts, arguments.earlier and arguments.earlier.resolve(), scratch / "shares.json")
        for row in {bool(row.holdout): row for row in rows}.values():  # a grid and a capture compile all kernels
            for way in chosen.keys() & {EARLIER, "normal"}:
                chosen[way].run(arguments.data / row.name, scratch / way, WARM_UP)
        print_head(["Data set", *chosen])
        for row in rows:
            seconds.append(measure(row, arguments.data / row.name, scratch, chosen, scorer))
            shares[row.name] = json.loads((scratch / "shares.json").read_text(encoding="utf-8"))
    means = {way: geometric_mean(each[way] for each in seconds) for way in chosen}
    first = next(iter(chosen))
    print_line([f"Time over {first}, geometric mean", *(f"{mean / means[first]:.2f}" for mean in means.values())])
    print(f"\nAll threads over one: {means[ONE_THREAD] / means['normal']:.2f}\n")
    print_head(["Share of one thread's run, %", *shares[rows[0].name]])
    for data_set, parts in shares.items():
        print_line([data_set, *(f"{100 * share:.0f}" for share in parts.values())])
