"""Times whole runs, with their reports: at each effort, on one thread, and in another checkout of lfopt.

Further tables show what someone who waits sees, what a GPU would take over, what an LM step asks of it, and whether
torch fits as well as the CPU.
"""

import argparse
import compileall
import json
import multiprocessing
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import geometric_mean

import lfopt
from lfopt.threads import THREADS_VARIABLE, thread_count
from scripts.bench.scoreboard.command import chosen_rows
from scripts.bench.scoreboard.results import Entry
from scripts.bench.scoreboard.rows import Row
from scripts.bench.scoreboard.scores import score_run
from scripts.bench.timing import TimedRun, timed_run

SETS = ("cotton", "fern", "fox", "temple", "fountain")
WARM_UP = ("--downscale", "4", "--max-vertices", "500")
EARLIER, ONE_THREAD, SEPARATE = "earlier", "one thread", "one thread, on every core at once"
TABLES = ("times", "waiting", "shares", "steps", "torch")
ON_CPU, IN_TORCH = ("--backend", "cpu"), ("--backend", "torch", "--device", "cpu")


@dataclass(frozen=True)
class Way:
    """One way to run a data set. Of several `copies`, which run at once, the slowest counts."""

    flags: Sequence[str] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    program: Sequence[str] = ("lfopt",)
    copies: int = 1

    def run(self, data: Path, out: Path, flags: Sequence[str]) -> TimedRun:
        def run_copy(copy: int) -> TimedRun:
            return timed_run(data, out / str(copy), [*flags, *self.flags], self.variables, self.program)

        with ThreadPoolExecutor(self.copies) as waiters:
            return max(waiters.map(run_copy, range(self.copies)), key=lambda run: run.seconds)


def ways(efforts: Sequence[str], earlier: Path | None) -> dict[str, Way]:
    """The first is the one that the others' times are compared with."""
    # Without a safe path, the working directory's lfopt would come first.
    others = {EARLIER: Way(variables={"PYTHONPATH": str(earlier), "PYTHONSAFEPATH": "1"})} if earlier else {}
    single = Way(variables={THREADS_VARIABLE: "1"})
    singles = {ONE_THREAD: single, SEPARATE: replace(single, copies=thread_count())}
    return others | {effort: Way(("--effort", effort)) for effort in ("normal", *efforts)} | singles


def cell(run: TimedRun, entry: Entry) -> str:
    score = f"{entry['psnr']:.2f} dB" if "psnr" in entry else f"{entry['mse100']:.3f} / {entry['bad_percent']:.2f}"
    return f"{run.seconds:.1f} s, {score}, {run.megabytes / 1000:.1f} GB"


def measure(
    row: Row, data: Path, scratch: Path, chosen: Mapping[str, Way], scorer: Executor, repeats: int
) -> dict[str, float]:
    """Prints a line of the table, and returns each way's shortest seconds. They take turns, as the machine varies."""
    passes = [{name: way.run(data, scratch / name, row.flags) for name, way in chosen.items()} for _ in range(repeats)]
    seconds, cells = {}, []
    for name in chosen:
        run = min((each[name] for each in passes), key=lambda run: run.seconds)
        seconds[name] = run.seconds
        if name in (ONE_THREAD, SEPARATE):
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


def print_times(
    rows: Sequence[Row], data: Path, scratch: Path, chosen: Mapping[str, Way], scorer: Executor, repeats: int
) -> None:
    print_head(["Data set", *chosen])
    seconds = [measure(row, data / row.name, scratch, chosen, scorer, repeats) for row in rows]
    means = {way: geometric_mean(each[way] for each in seconds) for way in chosen}
    first = next(iter(chosen))
    print_line([f"Time over {first}, geometric mean", *(f"{mean / means[first]:.2f}" for mean in means.values())])
    print(f"\nAll threads over one: {means[ONE_THREAD] / means['normal']:.2f}")
    ceiling = thread_count() * means[ONE_THREAD] / means[SEPARATE]
    print(f"Separate runs over one, which is the most that this machine gives: {ceiling:.2f}")


def print_waiting(rows: Sequence[Row], data: Path, scratch: Path) -> None:
    file = scratch / "waiting.json"
    watched = Way(program=("scripts.bench.speed.waiting", str(file)))
    for row in rows:
        watched.run(data / row.name, scratch / "watched", row.flags)
        figures = json.loads(file.read_text(encoding="utf-8"))
        if row is rows[0]:
            print_head(["Data set", *figures])
        print_line([row.name, *figures.values()])


def print_shares(rows: Sequence[Row], data: Path, scratch: Path) -> None:
    file = scratch / "shares.json"
    single = dict.fromkeys([THREADS_VARIABLE, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    sampled = Way(ON_CPU, single, ("scripts.bench.speed.shares", str(file)))
    for row in rows:
        run = sampled.run(data / row.name, scratch / "sampled", row.flags)
        shares = json.loads(file.read_text(encoding="utf-8"))
        if row is rows[0]:
            print_head(["Share of one thread's run, %", *shares, "CPU s"])
        print_line([row.name, *(f"{100 * share:.0f}" for share in shares.values()), f"{run.cpu_seconds:.0f}"])


def print_steps() -> None:
    from scripts.bench import backends  # which imports torch

    backends.print_steps()


def print_torch(rows: Sequence[Row], data: Path, scratch: Path) -> None:
    """By lfopt's own scores, so that the backend's rendering counts too. A grid has no held-out views."""
    print_head(["PSNR, dB", "`cpu`", "`torch` on the CPU", "Difference", "CPU time, torch over `cpu`"])
    for row in rows:
        runs = [Way(flags).run(data / row.name, scratch / flags[1], row.flags) for flags in (ON_CPU, IN_TORCH)]
        ours, theirs = ((run.metrics["held_out"] or run.metrics["fitted"])["psnr_after"] for run in runs)
        slowdown = runs[1].cpu_seconds / runs[0].cpu_seconds
        print_line([row.name, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs - ours:+.2f}", f"{slowdown:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", default=SETS, metavar="NAME", help="names or parts of names")
    parser.add_argument("--efforts", nargs="*", default=["quick", "best"], choices=["quick", "best"])
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="such as a git worktree of a release")
    parser.add_argument("--tables", nargs="+", default=TABLES, choices=TABLES, help="torch's takes much the longest")
    parser.add_argument("--shrink", type=int, default=1, metavar="N", help="divides the images' size further")
    parser.add_argument("--repeats", type=int, default=1, metavar="N", help="the times are the shortest of N runs")
    arguments = parser.parse_args()
    try:
        rows = chosen_rows(arguments.sets, arguments.data)
    except ValueError as error:
        parser.error(str(error))
    rows = [replace(row, downscale=row.downscale * arguments.shrink) for row in rows]
    chosen = ways(arguments.efforts, arguments.earlier and arguments.earlier.resolve())
    # Installing writes bytecode, but Python may be told to keep none in a checkout.
    for checkout in filter(None, (Path(lfopt.__file__).parents[1], arguments.earlier)):
        compileall.compile_dir(checkout / "lfopt", quiet=1)
    # Scoring has a process of its own, which leaves nothing running beside the next fit.
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:
        scratch, data = Path(name), arguments.data
        if {"times", "waiting", "shares"} & set(arguments.tables):
            for row in {bool(row.holdout): row for row in rows}.values():  # a grid and a capture compile all kernels
                for way in chosen.keys() & {EARLIER, "normal"}:
                    chosen[way].run(data / row.name, scratch / way, WARM_UP)
        tables = {
            "times": lambda: print_times(rows, data, scratch, chosen, scorer, arguments.repeats),
            "waiting": lambda: print_waiting(rows, data, scratch),
            "shares": lambda: print_shares(rows, data, scratch),
            "steps": print_steps,
            "torch": lambda: print_torch(rows, data, scratch),
        }
        for table in arguments.tables:
            tables[table]()
            print()
