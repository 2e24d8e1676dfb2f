"""Runs `lfopt optimize` as a user does, in a process of its own, and measures it from start to exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class TimedRun:
    folder: Path
    seconds: float
    megabytes: float

    @property
    def metrics(self) -> dict[str, Any]:
        return json.loads((self.folder / "metrics.json").read_text())


def timed_run(data: Path, out: Path, flags: Sequence[str] = (), variables: Mapping[str, str] | None = None) -> TimedRun:
    command = [sys.executable, "-m", "lfopt", "optimize", str(data), "--out", str(out), "--overwrite", *flags]
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, env={**os.environ, **(variables or {})})
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{output.read()}")
    return TimedRun(out, seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
