"""The time of `lfopt --help`, and of a first run, which compiles the kernels, against a second."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from scripts.bench.timing import best_seconds, timed_run

RUNS = {
    "hci-cotton": ["--preset", "paper", "--target", "input_Cam040", "--sources", "10"],
    "hci-pens": [],
    "colmap-video7": ["--downscale", "4"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"the folder that holds {', '.join(RUNS)}")
    data = parser.parse_args().data
    ask = partial(subprocess.run, [sys.executable, "-m", "lfopt", "--help"], stdout=subprocess.DEVNULL, check=True)
    print(f"lfopt --help: {best_seconds({'help': ask}, 5)['help']:.2f} s\n")
    print("| Run | First | Second | Compiling | Memory of the second |\n|---|---|---|---|---|")
    for name, flags in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch:
            cache = {"NUMBA_CACHE_DIR": str(Path(scratch, "kernels"))}
            first, second = (timed_run(data / name, Path(scratch, "run"), flags, cache) for _ in range(2))
        times = " | ".join(f"{each:.1f} s" for each in (first.seconds, second.seconds, first.seconds - second.seconds))
        print(f"| {' '.join([name, *flags])} | {times} | {second.megabytes:.0f} MB |", flush=True)
