"""The `lfopt` command, with the stereo stage's output kept between runs. Its first argument is the cache's folder.

An entry's key covers the stage's arguments and the source of `lfopt.stereo`. Entries are pickles: use only your own.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lfopt.stereo
from lfopt.cli import main
from lfopt.proxy.presets import default
from lfopt.scene import View

STAGE = "measure_depths"  # its name in the preset that calls it


def cached(stage: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    source = [file.read_bytes() for file in sorted(Path(lfopt.stereo.__file__).parent.rglob("*.py"))]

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


def _contents(value: Any) -> Iterator[bytes]:
    """All that a value holds, but for functions, which only report progress."""
    if isinstance(value, View):
        yield from _contents((value.camera, value.rgba()))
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
    setattr(default, STAGE, cached(getattr(default, STAGE), Path(sys.argv.pop(1))))
    main()
