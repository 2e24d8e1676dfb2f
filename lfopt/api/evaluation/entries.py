"""From the arguments of `evaluate` to the rows that are to be scored."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.evaluation import methods
from lfopt.api.evaluation.setups import Setup
from lfopt.api.evaluation.submission import is_submission, read_run_time, submitted_files, submitted_name
from lfopt.api.result import Result, scene_title
from lfopt.api.saved_run import SavedRun, open_run
from lfopt.api.settings import SOURCE_KEYS, Settings
from lfopt.api.staging import Run
from lfopt.errors import InputError
from lfopt.formats import read_mesh
from lfopt.formats.folders import check_exists, subfolders
from lfopt.formats.meshes import MESH_SUFFIXES
from lfopt.formats.text import located, read_text
from lfopt.report.tables import text_of_cell
from lfopt.report.wording import path_labels, setting
from lfopt.runs import files
from lfopt.runs.folder import is_output_folder
from lfopt.scene import LightField, Mesh

_KINDS = {Result: "run", Mesh: "mesh", np.ndarray: "disparity", Mapping: "views"}
# These say which scene a run is of, and the other settings how it was fitted.
_OF_THE_SCENE = {*SOURCE_KEYS, "target", "mesh"} - {"downscale"}


@dataclass(frozen=True, eq=False)
class Entry:
    """`method_name` is shared by the rows that one method has on several scenes."""

    name: str
    scene: str
    method_name: str
    method: methods.Method


def find_entries(
    given: Sequence[Any], names: Sequence[str] | None, data: Path | LightField | None, flags: dict[str, Any]
) -> tuple[list[Entry], list[str]]:
    """The entries in the order given, and the names of the scenes that failed in the batches among them."""
    items, failed = _opened(given, names, data)
    runs = {name: item for name, item in items.items() if isinstance(item, Run)}
    for name, run in runs.items():
        _check_flags(name, run, flags)
    setups = {name: Setup.of_run(run, flags.get("background")) for name, run in runs.items()}
    scenes = _scene_names(setups)
    # Other methods are scored as the first run on each scene is.
    shared: dict[str, Setup] = {}
    for name, run in runs.items() if len(runs) < len(items) else ():
        if scenes[name] not in shared:
            shared[scenes[name]] = Setup.of_run(run, flags.get("background"), refined=False)
    if not runs:
        if data is None:
            raise InputError(f"{next(iter(items))} is not a run. Name its data set with `data=...`, or give a run too.")
        setup = Setup.of_data(data, flags)
        shared[scene_title(setup.field, setup.settings)] = setup

    entries, variants = [], _method_names(runs)
    for name, item in items.items():
        if name in runs:
            entries.append(Entry(name, scenes[name], variants[name], _of_run(item, setups[name])))
        else:
            entries += _rival_entries(name, item, shared)
    return entries, failed


def _opened(
    given: Sequence[Any], names: Sequence[str] | None, data: Path | LightField | None
) -> tuple[dict[str, Any], list[str]]:
    """By name, each run opened and all else as it is. A folder of runs stands for them all."""
    if not given:
        raise InputError("There is nothing to score. Give a run's folder, or another method's results.")
    if names is not None and (isinstance(names, str) or len(names) != len(given)):
        raise InputError(f"Give a list with one name for each thing to score: {len(given)} in all.")
    found: list[tuple[str, Any]] = []
    failed: list[str] = []
    for item, name in zip(given, names or [""] * len(given), strict=True):
        if isinstance(item, str | PathLike):
            item = Path(item)
            check_exists(item)
        elif not isinstance(item, (SavedRun, *_KINDS)):
            raise InputError(
                f"evaluate takes paths, runs, meshes, arrays and dicts of them, not {type(item).__name__}."
            )
        inner = list(_runs_within(item)) if isinstance(item, Path) and not _is_run(item) else []
        if not inner:
            found.append((name, item))
            continue
        finished = [folder for folder in inner if (folder / files.METRICS).is_file()]
        found += [(name and f"{name}/{folder.relative_to(item).as_posix()}", folder) for folder in finished]
        failed += [folder.relative_to(item).as_posix() for folder in inner if folder not in finished] + _failed_in(item)
    if not found:
        raise InputError(f"{given[0]} holds no finished run. Finish them first.")
    labels = _labels(found)
    return {label: _open(item, data) for label, (_, item) in zip(labels, found, strict=True)}, sorted(set(failed))


def _open(item: Any, data: Path | LightField | None) -> Any:
    if isinstance(item, SavedRun) and data is not None:
        return replace(item, data=data)
    return open_run(item, data) if isinstance(item, Path) and _is_run(item) else item


def _is_run(folder: Path) -> bool:
    """Other methods write a metrics.json beside their pictures too."""
    return (folder / files.SETTINGS).is_file() and (
        is_output_folder(folder) or (folder / files.METRICS).is_file() or (folder / files.MESH).is_file()
    )


def _runs_within(folder: Path) -> Iterator[Path]:
    for inner in subfolders(folder):
        if _is_run(inner):
            yield inner
        elif not inner.is_symlink():
            yield from _runs_within(inner)


def _failed_in(batch: Path) -> list[str]:
    """A scene that failed early left no folder, only its row in the summary."""
    if not (is_output_folder(batch) and (batch / files.SUMMARY).is_file()):
        return []
    try:
        rows = list(csv.DictReader(io.StringIO(read_text(batch / files.SUMMARY, strict=False))))
    except csv.Error as error:
        raise InputError(f"{batch / files.SUMMARY} is damaged ({error}). Run the batch again to rewrite it.") from None
    failed = [row for row in rows if row.get("scene") and row.get("status") in ("failed", "unfinished")]
    return [text_of_cell(row["scene"]) for row in failed]


def _labels(found: Sequence[tuple[str, Any]]) -> list[str]:
    """The given names, else the paths' ends, else the kind of thing and its place in the list."""
    items = [item.folder if isinstance(item, SavedRun) else item for _, item in found]
    paths = [item for item, (name, _) in zip(items, found, strict=True) if isinstance(item, Path) and not name]
    of_paths = iter(path_labels(paths))
    labels = []
    for number, (item, (name, _)) in enumerate(zip(items, found, strict=True), 1):
        kind = next((word for kind, word in _KINDS.items() if isinstance(item, kind)), None)
        labels.append(str(name) if name else f"{kind} {number}" if kind else next(of_paths))
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"{label} is given twice. Name each once.")
    return labels


def _check_flags(name: str, run: Run, flags: Mapping[str, Any]) -> None:
    """Another split would score a run on views that it was fitted to."""
    asked, own = Settings.from_table(flags).table(), run.settings.table() | run.settings.read_options()
    for key, value in flags.items():
        if value is not None and key != "background" and asked[key] != own.get(key):
            had = "none" if own.get(key) is None else setting(own[key])
            raise InputError(
                f"A run is scored on its own views and split, and {name} was fitted with {key} = {had}. "
                f"Leave out `{key}=...`: other methods are then scored as that run is."
            )


def _scene_names(setups: Mapping[str, Setup]) -> dict[str, str]:
    """For each run, its scene's title; numbered, where different scenes have the same."""
    sources: dict[str, list[Any]] = {}
    scenes = {}
    for name, setup in setups.items():
        field, title = setup.field, scene_title(setup.field, setup.settings)
        source = field.path.resolve() if field.path else setup.settings.synthetic or field.views[0].read
        if field.format == "array" and setup.settings.images:  # one of several in its file
            title = f"{title}-{setup.settings.images.replace('/', '-')}"
        known = sources.setdefault(title, [])
        if source not in known:
            known.append(source)
        scenes[name] = f"{title} ({known.index(source) + 1})" if known.index(source) else title
    return scenes


def _method_names(runs: Mapping[str, Run]) -> dict[str, str]:
    """`lfopt`, with the settings in which the runs differ."""
    tables = {name: run.settings.table() for name, run in runs.items()}
    keys = [key for key in dict.fromkeys(key for table in tables.values() for key in table) if key not in _OF_THE_SCENE]
    differing = [key for key in keys if len({setting(table.get(key)) for table in tables.values()}) > 1]
    return {
        name: ", ".join(["lfopt", *(f"{key} {setting(table[key])}" for key in differing if key in table)])
        for name, table in tables.items()
    }


def _of_run(run: Run, setup: Setup) -> methods.Method:
    kept = ("seconds", "timing", "vertices", "faces", "stop", "cost", "history", "health")
    facts = {key: run.metrics[key] for key in kept if key in run.metrics}
    return replace(methods.of_mesh(setup, run.mesh, setup.blend), facts=facts)


def _rival_entries(name: str, item: Any, setups: Mapping[str, Setup]) -> list[Entry]:
    if isinstance(item, Path) and is_submission(item):
        return [
            Entry(f"{name}/{scene}" if len(setups) > 1 else name, scene, name, _submitted(item, scene, setup))
            for scene, setup in setups.items()
        ]
    if len(setups) > 1:
        raise InputError(
            f"The runs are of {len(setups)} scenes, and nothing says which of them {name} shows. "
            "Evaluate one scene at a time."
        )
    ((scene, setup),) = setups.items()
    return [Entry(name, scene, name, _rival(name, item, setup))]


def _submitted(folder: Path, scene: str, setup: Setup) -> methods.Method:
    disparity, run_time = submitted_files(folder, submitted_name(setup))
    if not disparity.is_file():
        raise InputError(f"{folder} has no map of the scene {scene}. Add {disparity}, or leave out that scene.")
    method = _rival(str(disparity), disparity, setup)
    return replace(method, facts={**method.facts, "seconds": read_run_time(run_time)})


def _rival(name: str, item: Any, setup: Setup) -> methods.Method:
    if isinstance(item, Path) and item.is_file():
        if item.suffix.lower() in MESH_SUFFIXES:
            return methods.of_mesh(setup, read_mesh(item))
        if item.suffix.lower() not in methods.MAP_SUFFIXES:
            raise InputError(
                f"{item} is neither a mesh ({', '.join(MESH_SUFFIXES)}) nor a disparity map "
                f"({', '.join(methods.MAP_SUFFIXES)}). For a run, pictures or depth maps, give their folder."
            )
        source = methods.read_map(item)
        with located(item):
            return methods.of_disparity(setup, source)
    with located(item if isinstance(item, Path) else name):
        if isinstance(item, Path):
            return methods.of_folder(setup, item)
        if isinstance(item, Mesh):
            return methods.of_mesh(setup, item)
        if isinstance(item, Mapping):
            return methods.of_arrays(setup, item)
        return methods.of_disparity(setup, methods.read_map(item))
