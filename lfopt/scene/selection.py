"""Which views `inputs` names: by their names, or by their places in a grid."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

import numpy as np

from lfopt.errors import InputError
from lfopt.scene.camera import Camera

Selection = str | tuple[str, ...]
"""Names and patterns, as text with commas between them, or each on its own."""

Places = Mapping[str, tuple[int, int]]
"""By view name, its row and column, from 0."""

_LATTICES = {"corners": "2x2", "centre": "1x1", "center": "1x1"}
# Whether a place belongs to the figure. `down` and `right` run from −1 to 1 across the grid.
_FIGURES = {
    "row": lambda down, right: down == 0,
    "column": lambda down, right: right == 0,
    "cross": lambda down, right: down == 0 or right == 0,
    "diagonals": lambda down, right: abs(down) == abs(right),
    "star": lambda down, right: down == 0 or right == 0 or abs(down) == abs(right),
    "border": lambda down, right: 1 in (abs(down), abs(right)),
}
_SAME_HEADING = 0.8  # the least cosine between the axes of an array's cameras, which may be turned inwards
_SIZE = r"([1-9]\d{0,3})\s*[x×]\s*([1-9]\d{0,3})"
_PATTERN = re.compile(rf"({'|'.join([*_LATTICES, *_FIGURES])}|{_SIZE})", re.IGNORECASE)
_WINDOW = re.compile(rf"(.+?)\s*:\s*{_SIZE}", re.IGNORECASE)
_PATTERNS = f"corners, centre, 3x3 and the like, {', '.join(_FIGURES)}"


def checked_selection(value: object) -> Selection:
    """`value` in the form that settings keep."""
    words = [value] if isinstance(value, str) else list(value) if isinstance(value, list | tuple) else []
    if not words or not all(isinstance(word, str) and word.strip(", ") for word in words):
        raise InputError(f"inputs must be the names of views, or for a grid one of {_PATTERNS}; not {value!r}.")
    return value if isinstance(value, str) else tuple(words)


def select(
    selection: Selection, names: Sequence[str], places: Places, shape: tuple[int, int]
) -> tuple[set[str], set[str]]:
    """The views that are named, and those that take part at all: with an ending such as `:7x7`, the middle ones.

    `places` is empty unless the views form a grid, whose rows and columns `shape` counts.
    """
    words = list(selection) if isinstance(selection, tuple) else [selection]
    if isinstance(selection, str) and selection not in names:
        words = [word.strip() for word in selection.split(",") if word.strip()]
    part = set(names)
    if words[-1] not in part and (window := _WINDOW.fullmatch(words[-1])):
        words[-1], size = window[1], (int(window[2]), int(window[3]))
        size = _along_line(size, shape)
        places, shape = _middle(_on_grid(places, window[0]), shape, size), size
        part = set(places)
    chosen = {name for word in words for name in _named(word, names, places, shape)}
    return chosen, part | chosen


def places_of_rig(cameras: Mapping[str, Camera]) -> tuple[Places, tuple[int, int]]:
    """The places and the shape of a full array of cameras that only its poses describe. Any other rig has none."""
    from scipy.spatial import KDTree

    first, *others = cameras.values()
    centres = np.array([camera.centre for camera in cameras.values()]) @ first.R.T
    if not others or min(camera.R[2] @ first.R[2] for camera in others) < _SAME_HEADING:
        return {}, (0, 0)
    least_gap = np.median(KDTree(centres).query(centres, 2)[0][:, 1]) / 2
    lines = []
    for along in centres[:, 1], centres[:, 0]:
        ordered = np.sort(along)
        lines.append(np.searchsorted(ordered[1:][np.diff(ordered) > least_gap], along, "right").tolist())
    places, shape = dict(zip(cameras, zip(*lines, strict=True), strict=True)), (max(lines[0]) + 1, max(lines[1]) + 1)
    return (places, shape) if len(set(places.values())) == len(places) == shape[0] * shape[1] else ({}, (0, 0))


def _on_grid(places: Places, pattern: str) -> Places:
    if not places:
        raise InputError(f"`inputs={pattern!r}` is a pattern for grids, and these views form none. Give their names.")
    return places


def _along_line(size: tuple[int, int], shape: tuple[int, int]) -> tuple[int, int]:
    """Numbered files do not tell a row from a column, so on a single line 3x1 is 1x3."""
    return size[::-1] if 1 in size and 1 in shape and size.index(1) != shape.index(1) else size


def _middle(places: Places, shape: tuple[int, int], size: tuple[int, int]) -> Places:
    """Where the middle falls between two views, the part nearer the first, as the light-field papers crop it."""
    if size[0] > shape[0] or size[1] > shape[1]:
        raise InputError(f"inputs asks for the middle {size[0]} × {size[1]} of only {shape[0]} × {shape[1]} views.")
    top, left = (shape[0] - size[0]) // 2, (shape[1] - size[1]) // 2
    moved = {name: (row - top, column - left) for name, (row, column) in places.items()}
    return {name: place for name, place in moved.items() if 0 <= place[0] < size[0] and 0 <= place[1] < size[1]}


def _named(word: str, names: Sequence[str], places: Places, shape: tuple[int, int]) -> list[str]:
    """A view's own name comes first, whatever else it could mean."""
    if word in names:
        return [word]
    if _PATTERN.fullmatch(word):
        found = _in_pattern(word.lower(), _on_grid(places, word), shape)
    else:
        path = PurePosixPath(word.replace("\\", "/"))
        stems = (word, str(path).removesuffix(path.suffix), path.stem)  # it may be the name of the view's file
        found = next(filter(None, ([name for name in names if fnmatchcase(name, stem)] for stem in stems)), [])
    if not found:
        hints = get_close_matches(word, [*names, *((*_LATTICES, *_FIGURES) if places else ())], 3) or names[:3]
        patterns = f" A grid also takes {_PATTERNS}." if places else ""
        raise InputError(
            f"inputs names {word!r}, which is none of the {len(names)} views. Try {', '.join(hints)}.{patterns}"
        )
    return found


def _in_pattern(pattern: str, places: Places, shape: tuple[int, int]) -> list[str]:
    if pattern in _FIGURES:
        down, right = map(_from_middle, shape)
        return [name for name, (row, column) in places.items() if _FIGURES[pattern](down[row], right[column])]
    rows, columns = map(int, re.findall(r"\d+", _LATTICES.get(pattern, pattern)))
    counts = _along_line((rows, columns), shape)
    if pattern != "corners" and (counts[0] > shape[0] or counts[1] > shape[1]):  # a row has two corners
        raise InputError(f"`inputs={pattern!r}` asks for more than the grid's {shape[0]} × {shape[1]} views.")
    wanted = {(row, column) for row in _spread(counts[0], shape[0]) for column in _spread(counts[1], shape[1])}
    if absent := sorted(wanted - set(places.values())):
        raise InputError(
            f"`inputs={pattern!r}` needs the view in row {absent[0][0]} and column {absent[0][1]}, counted from 0, "
            f"which the grid of {shape[0]} × {shape[1]} lacks. Take its middle, as `inputs='{pattern}:"
            f"{max(shape[0] - 2, 1)}x{max(shape[1] - 2, 1)}'` does, or name the views."
        )
    return [name for name, place in places.items() if place in wanted]


def _from_middle(length: int) -> list[float]:
    """From −1 to 1. An even side has no middle line, so the one before it stands in."""
    offsets = [(2 * index - length + 1) / max(length - 1, 1) for index in range(length)]
    offsets[(length - 1) // 2] = 0.0
    return offsets


def _spread(count: int, length: int) -> list[int]:
    """So many lines from the first to the last, as evenly as can be; or the middle one."""
    return [(length - 1) // 2] if count == 1 else np.rint(np.linspace(0, length - 1, count)).astype(int).tolist()
