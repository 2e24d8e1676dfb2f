"""Stopwatches: for jobs in this process, and for whole runs of `lfopt optimize` from start to exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class RunFailed(SystemExit):
    """Ends a benchmark with the run's output, unless it is caught."""


@dataclass(frozen=True)
class TimedRun:
    folder: Path
    seconds: float
    cpu_seconds: float
    megabytes: float

    @property
    def metrics(self) -> dict[str, Any]:
        return json.loads((self.folder / "metrics.json").read_text())


def timed_run(
    data: Path,
    out: Path,
    flags: Sequence[str] = (),
    variables: Mapping[str, str] | None = None,
    program: Sequence[str] = ("lfopt",),
) -> TimedRun:
    """`program` is the module that acts as the `lfopt` command, with any arguments of its own.

    Linux counts a child's peak memory from its parent's, so the caller should stay small.
    """
    command = [sys.executable, "-m", *program, "optimize", str(data), "--out", str(out), "--overwrite", *flags]
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, env={**os.environ, **(variables or {})})
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RunFailed(f"{' '.join(command)} failed:\n{output.read()}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return TimedRun(out, seconds, usage.ru_utime + usage.ru_stime, megabytes)


def best_seconds(jobs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each job's shortest warm time. They take turns, so that a busy spell slows them all."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + repeats):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: min(seconds[1:]) for name, seconds in times.items()}
