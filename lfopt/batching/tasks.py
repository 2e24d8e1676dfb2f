"""Finds the scenes under some paths, and gives each run a name of its own."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lfopt.api.scene_files import is_other_toml, is_scene_file, variants
from lfopt.errors import InputError
from lfopt.formats import is_data_set
from lfopt.formats.archives import holds_a_capture
from lfopt.formats.folders import check_exists, entries, folded, photo_files
from lfopt.formats.layouts.detection import scenes_packed_in
from lfopt.formats.video.data_set import is_video
from lfopt.runs.folder import is_output_folder

INDEX = "index.html"
PLOT = "sweep.svg"
_TABLES = [f"{stem}.{suffix}" for stem in ("summary", "means") for suffix in ("csv", "md", "tex")]
STAND_INS = {name: name.replace(".", ".new.") for name in (*_TABLES, INDEX, PLOT)}  # for a file that cannot be replaced
LONGEST_NAME = 200  # bytes; file systems allow 255
_COLMAP_STEMS = ("cameras", "images", "points3D")
_UNFIT_FOR_A_NAME = re.compile(r'[\\/:*?"<>|\x00-\x1f]')


@dataclass(frozen=True)
class Task:
    """One run of a batch, as plain data that can travel as JSON. `error` is set if its scene file is unusable."""

    name: str
    source: str
    settings: dict[str, Any] = field(default_factory=dict)
    swept: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    data_set: str = ""


def find_tasks(paths: Sequence[Path], flags: Mapping[str, Any], out: Path) -> list[Task]:
    """The runs that `paths` stand for, each once."""
    visited = {out.resolve()} - {path.resolve() for path in paths}
    scenes: dict[Path, Path] = {}
    for path in paths:
        check_exists(path)
        for scene in _scenes_under(path, visited, bool(flags.get("mosaic"))) if path.is_dir() else [path]:
            # Named as the user sees it, which may be by a link.
            scenes.setdefault(scene.resolve(), Path(os.path.abspath(scene)))  # noqa: PTH100
    if not scenes:
        raise InputError(
            f"There is no data set or scene file, and no video, under {', '.join(map(str, paths))}. Check the paths."
        )
    taken = {*STAND_INS, *STAND_INS.values()}
    tasks = []
    data_sets: dict[tuple[Path, str | None], str] = {}
    data_set_names: set[str] = set()

    def data_set(scene: Path, name: str, swept: Mapping[str, Any]) -> str:
        """One name for the runs on the same data."""
        data = swept.get("data")
        if (scene, data) not in data_sets:
            data_sets[scene, data] = _unique(name if data is None else _label("data", data), data_set_names)
        return data_sets[scene, data]

    for scene, name in zip(scenes.values(), _telling_names(scenes.values()), strict=True):
        try:
            found = variants(scene, flags)
        except InputError as error:
            tasks.append(Task(_unique(name, taken), str(scene), error=str(error), data_set=data_set(scene, name, {})))
            continue
        for variant in found:
            label = "".join(f"_{_label(key, value)}" for key, value in variant.swept.items())
            task = Task(_unique(name + label, taken), str(scene), variant.settings.table(), variant.swept)
            tasks.append(replace(task, data_set=data_set(scene, name, variant.swept)))
    return tasks


def _scenes_under(folder: Path, visited: set[Path], has_mosaics: bool) -> Iterator[Path]:
    if folder.resolve() in visited or not os.access(folder, os.R_OK | os.X_OK) or is_output_folder(folder):
        return
    visited.add(folder.resolve())
    yield from (path for path in entries(folder) if is_scene_file(path) and not is_other_toml(path))
    subfolders = [path for path in entries(folder) if path.is_dir()]
    packed = scenes_packed_in(folder, has_mosaics=has_mosaics)
    if len(packed) > 1 or (packed and any(map(is_data_set, subfolders))):
        yield from packed
    elif is_data_set(folder) and not _is_collection(folder, subfolders):
        yield folder
        return
    yield from (path for path in entries(folder) if is_video(path) or holds_a_capture(path))
    for subfolder in subfolders:
        yield from _scenes_under(subfolder, visited, has_mosaics)


def _is_collection(folder: Path, subfolders: list[Path]) -> bool:
    """Whether a folder holds data sets, and only looks like one because of a few loose pictures."""
    return len(photo_files(folder)) > 1 and not _has_pose_file(folder) and any(map(_has_pose_file, subfolders))


def _has_pose_file(folder: Path) -> bool:
    """COLMAP's files do not count, since they lie in a subfolder of their own data set."""
    return any(is_data_set(path) for path in entries(folder) if path.is_file() and path.stem not in _COLMAP_STEMS)


def _telling_names(scenes: Iterable[Path]) -> list[str]:
    """Each scene's own name, after as many of its parents' as it takes to tell it from the others."""
    parts = [[*path.parent.parts[1:], path.name if path.is_dir() else path.stem] for path in scenes]
    names = [own.pop() for own in parts]
    for _ in range(max(map(len, parts))):
        counts = Counter(map(folded, names))
        twins = Counter((tuple(above), folded(name)) for above, name in zip(parts, names, strict=True))
        for index, (above, name) in enumerate(zip(parts, names, strict=True)):
            if above and counts[folded(name)] > twins[tuple(above), folded(name)]:
                names[index] = f"{above.pop()}-{name}"
    return names


def _label(key: str, value: Any) -> str:
    if key == "inputs" and isinstance(value, list):
        value = "+".join(value)
    return Path(value.replace("\\", "/")).stem if key in ("data", "mesh") else f"{key}-{value}"


def _unique(name: str, taken: set[str]) -> str:
    """A name that any file system accepts, and keeps apart from those `taken`, which it joins."""
    name = _UNFIT_FOR_A_NAME.sub("_", name).strip(". ") or "scene"
    name = name.encode(errors="ignore")[:LONGEST_NAME].decode(errors="ignore")
    free, number = name, 1
    while folded(free) in taken:
        number += 1
        free = f"{name}-{number}"
    taken.add(folded(free))
    return free
