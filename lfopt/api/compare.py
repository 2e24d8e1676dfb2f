"""The page that compares finished runs, and other methods that `evaluate` has scored."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lfopt.api.saved_run import open_run
from lfopt.errors import InputError
from lfopt.formats import read_pfm
from lfopt.formats.images import read_image
from lfopt.formats.output import check_writable, write_files
from lfopt.report.comparison_page import ComparedRun, comparison_page
from lfopt.report.wording import path_labels
from lfopt.runs import files
from lfopt.runs.metrics_file import read_scores

MOST_RUNS = 12  # the charts have this many kinds of line


def compare_runs(folders: Sequence[Path], out: Path, *, overwrite: bool = False) -> None:
    """Writes the page to `out`. It reads only the run folders, so their data sets may have moved."""
    places = [folder.resolve() for folder in folders]
    if not 2 <= len(folders) <= MOST_RUNS:
        raise InputError(f"Give from 2 to {MOST_RUNS} run folders to compare, not {len(folders)}.")
    if repeated := [folder for folder, place in zip(folders, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"{repeated[0]} is given twice. Name each run once.")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the comparison is a web page. Give --out a name that ends in .html.")
    check_writable([out], overwrite)
    runs = [_compared(folder, label) for folder, label in zip(folders, path_labels(folders), strict=True)]
    write_files({out: comparison_page(runs).encode()})


def _compared(folder: Path, label: str) -> ComparedRun:
    if folder.is_file():
        raise InputError(
            f"{folder} is a file. Give the folder of a run, or the one that `lfopt.evaluate(out=...)` writes for "
            "another method's results."
        )
    if not (folder / files.SCORES).is_file() or (folder / files.METRICS).is_file():
        run = open_run(folder)
        metrics, settings, has_depth = run.metrics, run.settings.table(), True
    else:
        metrics = read_scores(folder)
        settings, has_depth = metrics["settings"], (folder / files.DEPTH).is_file()
    depth = read_pfm(folder / files.DEPTH) if has_depth else None
    return ComparedRun(label, metrics, settings, partial(_picture, folder), depth)


def _picture(folder: Path, view: str, kind: str) -> np.ndarray:
    path = folder / files.picture_file(view, kind)
    if not path.is_file():
        raise InputError(f"{path} is missing. Restore it, or repeat the run.")
    return read_image(path)
