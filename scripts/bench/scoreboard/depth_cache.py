"""The `lfopt` command, with the stereo stage's output kept between runs. Its first argument is the cache's folder.

An entry's key covers the stage's arguments and the source of `lfopt.stereo` and `lfopt.proxy.poses`.
Entries are pickles: use only your own.
"""

import hashlib
import json
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lfopt.stereo
from lfopt.cli import main
from lfopt.proxy import poses, start
from lfopt.scene import LightField, View

STAGE = "measure_depths"  # its name in the module that calls it
COSTS_VARIABLE = "BENCH_STEREO_COSTS"  # may name a file for the seconds and CPU seconds that the stage took


def cached(stage: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    packages = (Path(package.__path__[0]) for package in (lfopt.stereo, poses))
    source = [file.read_bytes() for package in packages for file in sorted(package.rglob("*.py"))]

    def cached_stage(*arguments: Any, **keywords: Any) -> Any:
        key = hashlib.sha256()
        for part in _contents((source, arguments, keywords)):
            key.update(part)
        file = folder / f"{key.hexdigest()}.pickle"
        if file.exists():
            return pickle.loads(file.read_bytes())
        output = stage(*arguments, **keywords)
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".part")
        unfinished.write_bytes(pickle.dumps(output))
        unfinished.replace(file)
        return output

    return cached_stage


def timed(stage: Callable[..., Any], file: Path) -> Callable[..., Any]:
    def timed_stage(*arguments: Any, **keywords: Any) -> Any:
        clock, cpu_clock = time.perf_counter(), time.process_time()
        output = stage(*arguments, **keywords)
        file.write_text(json.dumps([time.perf_counter() - clock, time.process_time() - cpu_clock]), encoding="utf-8")
        return output

    return timed_stage


def _contents(value: Any) -> Iterator[bytes]:
    """All that a value holds, but for functions, which report progress or correct poses."""
    if isinstance(value, View):
        yield from _contents((value.camera, value.rgba()))
    elif isinstance(value, LightField):
        yield from _contents((value.views, value.depth_range, value.points))
    elif is_dataclass(value):
        yield from _contents({field.name: getattr(value, field.name) for field in fields(value)})
    elif isinstance(value, Mapping):
        yield from _contents(list(value.items()))
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _contents(item)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif not callable(value):
        yield pickle.dumps(value)


if __name__ == "__main__":
    setattr(start, STAGE, cached(getattr(start, STAGE), Path(sys.argv.pop(1))))
    if costs := os.environ.get(COSTS_VARIABLE):
        setattr(start, STAGE, timed(getattr(start, STAGE), Path(costs)))
    main()
