"""The time of `lfopt --help`, and of the first run after installing, which compiles the kernels, against later ones.

The runs are those of `lfopt demo`, and with `--data` also of a grid and of photographs. Use a quiet machine.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from scripts.bench.timing import best_seconds, timed_run

CHECKOUT = Path(__file__).resolve().parents[2]
LATER_RUNS = 3  # of which the shortest counts
DATA_RUNS = {"hci-cotton": [], "fox": ["--downscale", "4"]}


def install(checkout: Path, folder: Path) -> dict[str, str]:
    """Copies the package as pip would leave it, with bytecode and no kernels. Returns the variables that select it."""
    shutil.copytree(checkout / "lfopt", folder / "lfopt", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)
    path = os.pathsep.join(map(str, [folder, checkout]))  # a checkout may hold packages that only it needs
    return {"PYTHONPATH": path, "PYTHONSAFEPATH": "1", "NUMBA_CACHE_DIR": "", "LFOPT_CACHE": str(folder / "cache")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"the folder that holds {' and '.join(DATA_RUNS)}")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="another version, to time beside this one")
    arguments = parser.parse_args()
    checkouts = {"this": CHECKOUT} | ({"earlier": arguments.earlier.resolve()} if arguments.earlier else {})
    ask = partial(subprocess.run, [sys.executable, "-m", "lfopt", "--help"], stdout=subprocess.DEVNULL, check=True)
    print(f"lfopt --help: {best_seconds({'help': ask}, 5)['help']:.2f} s\n")
    print("| Run | Version | First | Its CPU time | Later | Its CPU time |\n|---|---|---|---|---|---|")
    for name, flags in ({"demo": []} | (DATA_RUNS if arguments.data else {})).items():
        with tempfile.TemporaryDirectory() as scratch:
            jobs = {}
            for version, checkout in checkouts.items():
                data = checkout / "lfopt/cli/demo.toml" if name == "demo" else arguments.data / name
                folder = Path(scratch, version)
                jobs[version] = partial(timed_run, data, folder / "run", flags, install(checkout, folder))
            # The versions take turns, so that a busy spell slows them both.
            first, *later = ({version: job() for version, job in jobs.items()} for _ in range(1 + LATER_RUNS))
        for version in jobs:
            runs = first[version], min((each[version] for each in later), key=lambda run: run.seconds)
            times = " | ".join(f"{run.seconds:.1f} s | {run.cpu_seconds:.1f} s" for run in runs)
            print(f"| {' '.join([name, *flags])} | {version} | {times} |", flush=True)
