"""Vertices that stay where they are. A fit knows them by their places, which outlive remeshing."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.folders import typed_path
from lfopt.formats.text import read_text
from lfopt.meshing.half_edges import Edges
from lfopt.scene import Mesh

BORDER = "border"
_RANGE = re.compile(r"(\d{1,18})(?:-(\d{1,18}))?")
_LIST = re.compile(r"(?P<ranges>[-\d\s,;]*)(?:of (?P<count>\d{1,18}))?")
_WANTED = f"a boolean mask, the indices of vertices, text such as 0-7,12, `{BORDER}`, or a text file of indices"


def names_a_file(fixed: Any) -> bool:
    if isinstance(fixed, str):
        return fixed.strip().lower() != BORDER and not _LIST.fullmatch(fixed.strip())
    return isinstance(fixed, PathLike)


def spelled(fixed: Any) -> str:
    """Any form of the argument `fixed` as the text that settings keep. That of a mask ends in `of` and its length."""
    if names_a_file(fixed):
        fixed = _read_indices(typed_path(fixed))
    if isinstance(fixed, str):
        text = fixed.strip().lower()
        if text != BORDER:
            _ranges(text)
        return text
    try:
        values = np.atleast_1d(np.array(sorted(fixed) if isinstance(fixed, set | frozenset) else fixed))
    except (TypeError, ValueError):
        values = np.array([None])
    if values.ndim == 2 and len(values) == 1 and isinstance(fixed, tuple):  # as `numpy.nonzero` returns them
        values = values[0]
    if values.ndim != 1 or (values.size and values.dtype.kind not in "biu"):
        raise InputError(f"fixed must be {_WANTED}, not an array of {values.dtype} shaped {values.shape}.")
    if values.dtype != bool and len(values) > 2 and np.isin(values, (0, 1)).all():
        raise InputError(
            f"fixed holds {len(values)} zeros and ones, which as indices would name only the first two vertices. "
            "Give a mask as booleans, or list the indices of its ones."
        )
    indices = np.flatnonzero(values) if values.dtype == bool else np.unique(values).astype(np.int64)
    if len(indices) and indices[0] < 0:
        raise InputError(f"fixed holds the index {indices[0]}, and vertices count from 0.")
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    text = ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))
    return f"{text} of {len(values)}".strip() if values.dtype == bool else text


def _read_indices(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"fixed must be {_WANTED}, and there is no file {path}.")
    words = re.sub(r"#.*", "", read_text(path)).replace(",", " ").replace(";", " ").split()
    try:
        numbers = np.array(words, float)  # NumPy and spreadsheets write whole numbers with decimals
    except ValueError as error:
        raise InputError(f"{path}: fixed needs the indices of vertices, but {error}.") from None
    if not ((numbers == numbers.round()) & (numbers >= 0) & (numbers < 2**31)).all():
        raise InputError(f"{path}: fixed needs the indices of vertices, which are whole numbers from 0.")
    return numbers.astype(np.int64)


def _ranges(text: str) -> tuple[list[tuple[int, int]], int | None]:
    """The first and last index of each range, and the length of the mask if it was one."""
    whole = _LIST.fullmatch(text)
    assert whole is not None
    ranges = []
    for word in re.findall(r"[^\s,;]+", re.sub(r"(?<=\d)\s*-\s*", "-", whole["ranges"])):
        found = _RANGE.fullmatch(word)
        if not found or int(found[1]) > int(found[2] or found[1]):
            raise InputError(f"fixed holds {word!r}, which is neither an index from 0 nor a range such as 0-7.")
        ranges.append((int(found[1]), int(found[2] or found[1])))
    return ranges, int(whole["count"]) if whole["count"] else None


def border_mask(mesh: Mesh) -> np.ndarray:
    """The vertices [V] of the edges that have only one face."""
    mask, edges = np.zeros(len(mesh.vertices), bool), Edges(mesh.faces)
    mask[edges.ends[:, edges.order[edges.starts[edges.valence == 1]]]] = True
    return mask


def fixed_mask(text: str | None, mesh: Mesh) -> np.ndarray:
    """The vertices [V] that the `spelled` argument names."""
    if text == BORDER:
        mask = border_mask(mesh)
        if not mask.any():
            raise InputError("fixed names the mesh's border, but the mesh is closed. Give the indices of vertices.")
        return mask
    mask, (ranges, count) = np.zeros(len(mesh.vertices), bool), _ranges(text or "")
    if count not in (None, len(mask)):
        raise InputError(f"fixed is a mask of {count} vertices, but the mesh has {len(mask)}.")
    for first, last in ranges:
        if last >= len(mask):
            raise InputError(f"fixed holds the index {last}, but the mesh's vertices run from 0 to {len(mask) - 1}.")
        mask[first : last + 1] = True
    if mask.all():
        raise InputError("fixed names every vertex, so nothing is left to fit. Free some.")
    return mask


def at_places(mesh: Mesh, places: np.ndarray) -> np.ndarray:
    """The mask [V] of the vertices that lie exactly at one of the `places` [P, 3]."""
    if not len(places):
        return np.zeros(len(mesh.vertices), bool)
    ours, theirs = (np.ascontiguousarray(each + 0.0).view("V24").ravel() for each in (mesh.vertices, places))
    return np.isin(ours, theirs)  # by their bytes, which agree since −0 + 0 is 0
