"""The default preset on the public data sets: scores with and without LM, vertices, time and memory."""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from scripts.bench.timing import TimedRun, timed_run


@dataclass(frozen=True)
class Protocol:
    """The flags of the run, and the judge's command and flags."""

    flags: tuple[str, ...] = ()
    judge: tuple[str, ...] = ("disparity",)


HOLDOUT = ("--holdout", "8")
DATA_SETS = {
    "hci-cotton": Protocol(),
    "hci-pens": Protocol(),
    "hci-antinous": Protocol(),
    "llff-fern": Protocol(HOLDOUT, ("views", "--images", "images_4")),
    "colmap-lund-door": Protocol((*HOLDOUT, "--downscale", "2"), ("views", "--downscale", "2")),
    "fox": Protocol((*HOLDOUT, "--downscale", "3"), ("views", "--downscale", "3")),
    "middlebury-templeRing": Protocol(HOLDOUT, ("views", "--black")),
}


def own_score(run: TimedRun) -> str:
    truth, held_out = run.metrics["ground_truth"], run.metrics["held_out"]
    if held_out:
        return f"{held_out['psnr_after']:.2f} dB, SSIM {held_out['ssim_after']:.3f}"
    return f"{truth['mse100_after']:.3f} / {truth['bad_percent_after']:.2f}"


def judged_score(judge: Path, data: Path, run: TimedRun) -> str:
    kind, *flags = DATA_SETS[data.name].judge
    command = [sys.executable, judge, kind, data, run.folder / "mesh.ply", *flags]
    scores = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    score = f"{scores['psnr']:.2f} dB" if kind == "views" else f"{scores['mse100']:.3f} / {scores['badpix007']:.2f}"
    return f"{score} ({scores['coverage']:.1%} covered)"


def row(data: Path, out: Path, judge: Path | None) -> list[str]:
    flags = DATA_SETS[data.name].flags
    # The run without LM comes first, and so warms the caches for the one that is timed.
    start = timed_run(data, out / f"{data.name}-start", [*flags, "--iterations", "0"])
    run = timed_run(data, out / data.name, flags)
    judged = [judged_score(judge, data, each) for each in (start, run)] if judge else []
    sizes = [f"{run.metrics['vertices']:,}", f"{run.seconds:.1f} s", f"{run.megabytes / 1000:.1f} GB"]
    return [" ".join([data.name, *flags]), *judged, own_score(start), own_score(run), *sizes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--judge", type=Path, metavar="SCRIPT", help="an independent scorer of mesh.ply")
    parser.add_argument("--out", type=Path, help="keeps the runs in this folder")
    flags = parser.parse_args()
    judged = ["Judge, no LM", "Judge"] if flags.judge else []
    columns = ["Data set", *judged, "Own score, no LM", "Own score", "Vertices", "Time", "Memory"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in flags.sets:
            cells = row(flags.data / name, flags.out or Path(scratch), flags.judge)
            print("| " + " | ".join(cells) + " |", flush=True)
