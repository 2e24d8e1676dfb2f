"""Time and memory of `lfopt batch` on 10 and on 100 small synthetic scenes. Needs psutil, which Dask brings.

python scripts/bench batch [--jobs 2] [--counts 10 100]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

SCENE = """preset = "paper"
iterations = 10

[synthetic]
scene = "{scene}"
size = 64
views = 6
spread = {spread}
"""
KINDS = ("relief", "spheres", "still-life", "plane", "patch")
SAMPLE_SECONDS = 0.1


def write_scenes(folder: Path, count: int) -> None:
    folder.mkdir()
    for index in range(count):
        text = SCENE.format(scene=KINDS[index % len(KINDS)], spread=0.4 + 0.2 * index / count)
        (folder / f"scene{index:03}.toml").write_text(text, encoding="utf-8")


def measure(scenes: Path, out: Path, jobs: int) -> tuple[float, float, float]:
    """Seconds on the clock, CPU seconds, and the peak resident megabytes of the batch and its workers together."""
    command = [sys.executable, "-m", "lfopt", "batch", str(scenes), "--out", str(out), "--jobs", str(jobs)]
    began, cpu_before, peak = time.perf_counter(), cpu_of_children(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children()]))
        time.sleep(SAMPLE_SECONDS)
    if process.returncode:
        sys.exit(f"The batch ended with exit code {process.returncode}.")
    return time.perf_counter() - began, cpu_of_children() - cpu_before, peak / 1e6


def cpu_of_children() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--counts", type=int, nargs="+", default=[10, 100])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        write_scenes(root / "warm", 1)
        measure(root / "warm", root / "warm-out", 1)  # compiles, if that is still to do
        print("| Scenes | Time | CPU time | Peak memory | The same command again |\n|---|---|---|---|---|")
        for count in arguments.counts:
            scenes, out = root / f"scenes{count}", root / f"out{count}"
            write_scenes(scenes, count)
            seconds, cpu, megabytes = measure(scenes, out, arguments.jobs)
            again = measure(scenes, out, arguments.jobs)[0]
            print(f"| {count} | {seconds:.1f} s | {cpu:.1f} s | {megabytes:.0f} MB | {again:.1f} s |", flush=True)
