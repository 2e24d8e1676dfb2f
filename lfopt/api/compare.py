"""The page that compares finished runs."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lfopt.api.saved_run import SavedRun, open_run
from lfopt.errors import InputError
from lfopt.formats import read_pfm
from lfopt.formats.images import read_image
from lfopt.formats.output import check_writable, write_files
from lfopt.report.comparison_page import ComparedRun, comparison_page
from lfopt.runs import files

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
    runs = [_compared(open_run(folder), label) for folder, label in zip(folders, _labels(folders), strict=True)]
    write_files({out: comparison_page(runs).encode()})


def _labels(folders: Sequence[Path]) -> list[str]:
    """The folders' names, with as many of their parents' as it takes to tell them apart."""
    parts = [Path(os.path.normpath(folder.absolute())).parts for folder in folders]
    longest = max(map(len, parts))
    depth = next((n for n in range(1, longest) if len({each[-n:] for each in parts}) == len(parts)), longest)
    return ["/".join(each[-depth:]) for each in parts]


def _compared(run: SavedRun, label: str) -> ComparedRun:
    depth = read_pfm(run.folder / files.DEPTH)
    return ComparedRun(label, run.metrics, run.settings.table(), partial(_picture, run), depth)


def _picture(run: SavedRun, view: str, kind: str) -> np.ndarray:
    path = run.picture(view, kind)
    if not path.is_file():
        raise InputError(f"{path} is missing. Restore it, or repeat the run.")
    return read_image(path)
