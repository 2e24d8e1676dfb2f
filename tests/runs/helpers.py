"""Tiny scenes on disk, and the real command in a real process."""

import csv
import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import tomli_w

from lfopt.formats import png_bytes, transforms_json
from lfopt.synthetic import synthetic_field

COMMAND = [sys.executable, "-m", "lfopt"]
QUICK = {"preset": "paper", "grid": 4, "iterations": 3}
QUICK_FLAGS = ["--preset", "paper", "--grid", "4", "--iterations", "3"]
# Long enough to be caught in the middle, a few checkpoints in.
SLOW = {"preset": "paper", "grid": 10, "iterations": 60}
SLOW_SCENE = {"scene": "spheres", "size": 144, "views": 5}
PATIENCE = 240  # seconds; a first run compiles


def write_scene(path, synthetic=None, **settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    synthetic = {"scene": "relief", "size": 32, "views": 5} | (synthetic or {})
    table = {key: value for key, value in (QUICK | settings).items() if value is not None}
    path.write_text(tomli_w.dumps(table | {"synthetic": synthetic}), encoding="utf-8")
    return path


def write_data_set(folder, scene="relief"):
    field = synthetic_field(scene, "forward", 48, 5)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for view in field.views:
        (folder / "images" / f"{view.name}.png").write_bytes(png_bytes(view.read()))
    poses = transforms_json({f"images/{view.name}.png": view.camera for view in field.views})
    (folder / "transforms.json").write_text(poses, encoding="utf-8")
    return folder


def run(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE, **options)


@contextmanager
def started(*arguments, command=COMMAND, **options):
    """A running command, which is killed if the test leaves it running."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*command, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def heed_interrupts():
    """For a child process: a test runner in the background has them ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (outcome := condition()):
        assert process is None or process.poll() is None, (
            f"it ended too soon: {process.stderr and process.stderr.read()}"
        )
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return outcome


def checkpointed_steps(folder):
    """How many iterates the checkpoint has behind it, over all levels; 0 without one."""
    try:
        with np.load(folder / "checkpoint.npz") as file:
            return len(file["fit_history"]) + len(file["fit_solver_history"])
    except FileNotFoundError:
        return 0


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text(encoding="utf-8"))


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        return {row["scene"]: row for row in csv.DictReader(file)}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
