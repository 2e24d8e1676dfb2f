"""Scores finished runs again, and other methods' results beside them, without fitting."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.evaluation.entries import Entry, find_entries
from lfopt.api.evaluation.submission import (
    BENCHMARK_SCENES,
    check_submittable,
    submission,
    submitted_files,
    submitted_name,
)
from lfopt.api.result import Result
from lfopt.api.saved_run import SavedRun
from lfopt.api.scene_files import check_flags
from lfopt.api.settings import READ_KEYS, refuse_unknown
from lfopt.errors import InputError
from lfopt.formats import pfm_bytes
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.text import located, some_of
from lfopt.lumigraph import open_backend
from lfopt.metrics.depth import Depths
from lfopt.metrics.scorecard import unscored_warnings
from lfopt.metrics.views import ScoredView
from lfopt.report.evaluation_table import full_table, printed_table
from lfopt.report.score_rows import score_row
from lfopt.report.tables import Table
from lfopt.runs import files
from lfopt.runs.contents import Contents, picture_files
from lfopt.runs.folder import OutputFolder, claim
from lfopt.runs.metrics_file import RUN_FORMAT, metrics_bytes
from lfopt.scene import LightField, Mesh
from lfopt.threads import thread_map

log = logging.getLogger(__name__)

Scorable = str | PathLike[str] | Result | SavedRun | Mesh | np.ndarray | Mapping[str, np.ndarray]

SETTINGS = ("holdout", "inputs", "background", *(key for key in READ_KEYS if key != "reading"))
IDENTITY = {"evaluation": True}
TABLES = tuple(f"scores{suffix}" for suffix in (".csv", ".md", ".tex"))
TABLE_SUFFIXES = tuple(Path(name).suffix for name in TABLES)
OTHER_FILES = (".html", ".json", ".pdf", ".tsv", ".txt", ".xls", ".xlsx")  # nobody means a folder by these


def evaluate(
    runs: Scorable | Iterable[Scorable],
    *,
    data: LightField | str | PathLike[str] | None = None,
    names: Sequence[str] | None = None,
    out: str | PathLike[str] | None = None,
    submission: str | PathLike[str] | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    device: str | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Scores finished runs, and other methods' results on the same data. Nothing is fitted, and no run is changed.

    Args:
        runs: One or several of: a run or its folder; a folder of runs, such as a batch; a mesh or its file; the centre
            view's disparity, as an array or a `.pfm` or `.npy` file; a submission to the HCI benchmark; a folder of
            pictures or depth maps that are named after their views, or a dict of such arrays by view name.
        data: The data set. Runs need it only if it has moved. Other methods take the data set, split and size of
            the first run, and need it only without one.
        names: What to call each of `runs`, in place of its file's name.
        out: A `.csv`, `.md` or `.tex` file for the table. Or a folder for all three, and in it a folder for each row,
            which `lfopt compare` takes.
        submission: A folder to write for the HCI benchmark, with each scene's disparity and run time.
        overwrite: Replace what an earlier call wrote to `out` and `submission`.
        backend: With `device`, what renders, as for `optimize`.
        settings: `background="white"` scores cut-outs as the NeRF papers do. Without a run, `holdout` or `inputs`
            gives the split, and the keywords of `load` say how to read `data`.

    Returns:
        A dict for each row, under the names of the CSV's columns; `None` where a score does not apply. `views` has
        each view's scores, and `warnings` what to know about them.
    """
    rows, _ = evaluation(runs, data, names, out, submission, overwrite, backend, device, settings)
    return rows


def evaluation(
    runs: Any,
    data: LightField | str | PathLike[str] | None,
    names: Sequence[str] | None,
    out: str | PathLike[str] | None,
    submit_to: str | PathLike[str] | None,
    overwrite: bool,
    backend: str,
    device: str | None,
    settings: dict[str, Any],
) -> tuple[list[dict[str, Any]], Table]:
    """The rows, and the table to print."""
    refuse_unknown(settings, SETTINGS, "setting of evaluate")
    check_flags(settings)
    if not isinstance(data, LightField | str | PathLike | None):
        raise InputError(f"data must be a light field or a path, not {type(data).__name__}. Pass it to lfopt.load.")
    is_one = isinstance(runs, str | np.ndarray | Mapping) or not isinstance(runs, Iterable)
    given = [runs] if is_one else list(runs)
    opened = open_backend(backend, device)
    path = None if out is None else Path(out)
    with ExitStack() as stack:
        folder = None
        if path is not None and path.suffix.lower() in TABLE_SUFFIXES:
            check_writable([path], overwrite)
        elif path is not None and path.suffix.lower() in OTHER_FILES and not path.is_dir():
            raise InputError(f"{path}: a table ends in {', '.join(TABLE_SUFFIXES)}. Give one of those, or a folder.")
        elif path is not None:
            _check_folder(folder := stack.enter_context(claim(path)), given, overwrite)
        place = data if data is None or isinstance(data, LightField) else Path(data)
        entries, failed = find_entries(given, names, place, settings)
        places = {} if submit_to is None else _submission_places(entries, Path(submit_to), overwrite)

        rows: list[dict[str, Any]] = []
        loose: dict[Path, bytes] = {}
        for entry in entries:
            log.info("Scoring %s.", entry.name)
            views, depths = entry.method.measure(opened)
            metrics = _metrics(entry, views, depths)
            if folder is not None:
                if not rows:
                    folder.restart(IDENTITY)
                _write(folder, _entry_files(entry, metrics, views, depths))
            if entry in places:
                loose.update(
                    zip(places[entry], submission(entry.method.setup, depths, metrics["seconds"]), strict=True)
                )
            rows.append(_row(entry, metrics))

        table = printed_table(rows, failed)
        texts = full_table(rows, failed).csv(), table.markdown(), table.latex()
        encoded = [text.encode(errors="replace") for text in texts]
        if folder is not None:
            for name, content in zip(TABLES, encoded, strict=True):
                folder.write(name, content)
        elif path is not None:
            loose[path] = encoded[TABLE_SUFFIXES.index(path.suffix.lower())]
        write_files(loose)
    if any(entry.method.setup.field.cutouts and entry.method.setup.background is None for entry in entries):
        log.info("Alpha weighs the scores of these cut-outs. For those of the NeRF papers, give `background='white'`.")
    return rows, table


def _check_folder(folder: OutputFolder, given: Sequence[Any], overwrite: bool) -> None:
    if folder.identity not in (None, IDENTITY):
        raise InputError(f"{folder.path} holds a run or a batch. Choose a folder inside it, or another.")
    if folder.identity is not None and not overwrite:
        raise InputError(f"{folder.path} holds scores. Replace them with `overwrite=True`, or choose another folder.")
    folder.refuse_foreign(TABLES)
    for item in given if folder.identity is not None else ():
        if isinstance(item, str | PathLike) and any(map(folder.has, _names_within(Path(item), folder.path))):
            raise InputError(f"{item} is among the results that would be replaced. Choose another folder.")


def _names_within(path: Path, folder: Path) -> list[str]:
    """The files of `path`, by their names in `folder`."""
    path, folder = path.resolve(), folder.resolve()
    found = [path, *path.glob("*")] if path.is_relative_to(folder) else []
    return [each.relative_to(folder).as_posix() for each in found]


def _submission_places(entries: Sequence[Entry], folder: Path, overwrite: bool) -> dict[Entry, tuple[Path, Path]]:
    places: dict[Entry, tuple[Path, Path]] = {}
    for entry in entries:
        with located(entry.name):
            check_submittable(entry.method.setup, entry.method.facts.get("seconds"))
        wanted = submitted_files(folder, submitted_name(entry.method.setup))
        for other in (other for other, taken in places.items() if taken == wanted):
            raise InputError(
                f"{other.name} and {entry.name} are both of {wanted[0].stem}. Submit one run of each scene."
            )
        if "history" in entry.method.facts and "timing" not in entry.method.facts:
            log.warning("%s: an earlier lfopt timed this run, and may have counted compiling.", entry.name)
        places[entry] = wanted
    check_writable([path for pair in places.values() for path in pair], overwrite)
    if len({entry.method_name for entry in entries}) > 1:
        log.warning("These runs differ in their settings, and the benchmark asks for the same on all scenes.")
    maps = {name: submitted_files(folder, name) for name in BENCHMARK_SCENES}
    if missing := [name for name, pair in maps.items() if pair not in places.values() and not pair[0].is_file()]:
        log.info("A whole submission also needs the scenes %s.", some_of(missing, len(missing)))
    return places


def _metrics(entry: Entry, views: Sequence[ScoredView], depths: Depths) -> dict[str, Any]:
    """As a run's metrics.json, with only the last stage, and with the settings."""
    method, setup = entry.method, entry.method.setup
    scores = setup.scoring.scorecard(views, depths)
    warnings = [*method.warnings, *(setup.scoring.warnings() if views else ()), *unscored_warnings(views)]
    if not (views or scores["ground_truth"] or scores["true_depth"]):
        warnings.append("It has no score, since the data set has no true depth or disparity for it.")
    for warning in warnings:
        log.warning("%s: %s", entry.name, warning)
    settings = setup.settings.table()
    if "history" not in method.facts:  # how a run was fitted says nothing of another method
        settings = {key: value for key, value in settings.items() if key in ("data", "synthetic", *SETTINGS)}
    return {
        "format": RUN_FORMAT,
        "scene": entry.scene,
        "reference": _drawn_view(entry),
        "settings": settings,
        **scores,
        **method.facts,
        "warnings": warnings,
    }


def _drawn_view(entry: Entry) -> str:
    """The view whose depth is saved."""
    setup = entry.method.setup
    return setup.field.central_view().name if setup.field.grid else setup.sample[0]


def _row(entry: Entry, metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "name": entry.name,
        "scene": entry.scene,
        "method": entry.method_name,
        **score_row(metrics),
        **{key: metrics.get(key) for key in ("seconds", "vertices", "warnings")},
        "views": [{key.removesuffix("_after"): value for key, value in view.items()} for view in metrics["views"]],
    }


def _entry_files(entry: Entry, metrics: dict[str, Any], views: Sequence[ScoredView], depths: Depths) -> Contents:
    """What `compare` needs, laid out as in a run folder."""
    contents: Contents = {files.SCORES: partial(metrics_bytes, metrics)}
    for view in views:
        contents |= picture_files(view)
    drawn = entry.method.setup.field.view(metrics["reference"])
    if depth := depths(drawn, drawn.camera):
        contents[files.DEPTH] = partial(pfm_bytes, depth["after"])
    return {f"{files.view_path(entry.name)}/{name}": content for name, content in contents.items()}


def _write(folder: OutputFolder, contents: Contents) -> None:
    folder.announce(contents)
    thread_map(lambda name: folder.write(name, contents[name]()), contents)
