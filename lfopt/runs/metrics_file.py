"""metrics.json and scores.json, written and read."""

import json
import math
from pathlib import Path
from typing import Any

from lfopt.errors import InputError
from lfopt.formats.folders import check_exists
from lfopt.formats.json_files import read_json
from lfopt.formats.text import located
from lfopt.runs import files
from lfopt.runs.metrics_check import check_metrics
from lfopt.scalars import plain

RUN_FORMAT = 1
_WHICH_FOLDER = "Give a folder that `lfopt.optimize(out=...)` wrote, or one scene's folder in a batch."
_ESSENTIAL_METRICS = {
    "backend", "blend", "cost", "fitted", "held_out", "history", "reference", "seconds", "vertices", "views", "warnings"
}  # fmt: skip
_ESSENTIAL_SCORES = {"fitted", "held_out", "protocol", "reference", "settings", "views", "warnings"}


def metrics_bytes(metrics: dict[str, Any]) -> bytes:
    return (json.dumps(_finite(metrics), indent=1) + "\n").encode()


def _finite(value: Any) -> Any:
    """Plain JSON, which has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = plain(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_metrics(folder: Path) -> dict[str, Any]:
    """The contents of a finished run's metrics.json."""
    path = folder / files.METRICS
    if not path.is_file():
        check_exists(folder)
        if (folder / files.SETTINGS).is_file():
            raise InputError(
                f"The run in {folder} is unfinished. Finish it with "
                f"`lfopt.optimize({str(folder / files.SETTINGS)!r}, out={str(folder)!r}, resume=True)`."
            )
        raise InputError(f"{folder} is not a run: it has no {path.name}. {_WHICH_FOLDER}")
    return _read(path, _ESSENTIAL_METRICS)


def read_scores(folder: Path) -> dict[str, Any]:
    """The contents of the scores.json that `evaluate` wrote for one row."""
    return _read(folder / files.SCORES, _ESSENTIAL_SCORES)


def _read(path: Path, essential: set[str]) -> dict[str, Any]:
    metrics = read_json(path, "Repeat the run.")
    version = metrics.get("format") if isinstance(metrics, dict) else None
    if isinstance(version, int) and version > RUN_FORMAT:
        raise InputError(f"{path} has format {version}, and this lfopt reads up to {RUN_FORMAT}. Upgrade lfopt.")
    if version != RUN_FORMAT or not metrics.keys() >= essential:
        raise InputError(f"{path} is not the metrics of an lfopt run. {_WHICH_FOLDER}")
    with located(path):
        check_metrics(metrics)
    return metrics
