"""A grid of rectified images with no calibration, as in the Stanford archive and Lytro exports.

The files say only which view has which row and column. The cameras made here are stand-ins, until `survey` finds
from the images which way the axes run and how deep the scene is.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import TypeVar

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble
from lfopt.formats.cameras import grid_camera, intrinsics
from lfopt.formats.folders import as_text, last_number
from lfopt.formats.images import read_header, read_image
from lfopt.formats.layouts.grid_check import moves_like_a_grid
from lfopt.formats.layouts.grid_order import order_by_parallax, unsnaked
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.text import some_of
from lfopt.scene import Camera, CameraGrid, LightField

Cells = dict[Path, tuple[int, int]]  # each image's row and column
Key = TypeVar("Key")

FEWEST_VIEWS = 4  # the smallest grid is 2 × 2
SHORTEST_LINE = 3  # views; any two stand evenly on a line
_NUMBER = re.compile(r"-?\d+\.\d+|\d+")
_STAND_IN_BASELINE = 0.01  # of the distance in focus; any value renders the same pictures
_THUMBNAIL_SIDE = 64  # pixels; so small that neighbours in a grid look alike despite their parallax
_PAIRS_COMPARED = 4  # for each kind of step; more are surer, and read more files
# Neighbours in a grid differ by less than this share of a thumbnail's contrast; photographs taken by hand, by more.
_ALIKE = 0.5
# In a grid, the step from the end of a row to the start of the next is longer than a step down; in a video it is
# shorter. These are the least ratios of the two. A square count needs less evidence than any other.
_JUMP_IF_SQUARE = 1.0
_JUMP_OTHERWISE = 1.3


def _numbered(paths: Sequence[Path], fewest: int) -> tuple[list[Path], list[list[int]]]:
    """The images that are named alike, and each whole number that varies among their names."""
    shapes = [_NUMBER.sub("#", path.stem) + path.suffix.lower() for path in paths]
    commonest, count = Counter(shapes).most_common(1)[0]
    if count < fewest or 2 * count < len(paths):
        return [], []
    views = [path for path, shape in zip(paths, shapes, strict=True) if shape == commonest]
    numbers = [_NUMBER.findall(path.stem) for path in views]
    whole = [list(map(int, words)) for words in zip(*numbers, strict=True) if all(map(str.isdecimal, words))]
    return views, [values for values in whole if len(set(values)) > 1]


def checked_cells(paths: Sequence[Path], cells: Cells | None, is_told: bool) -> Cells | None:
    """The places that the pictures bear out, or None. `cells` are from `find_cells`; `is_told` that they are a grid."""
    cells = cells and unsnaked(cells, _look)
    if cells and moves_like_a_grid(cells):
        return cells
    if len(paths) < (2 if is_told else SHORTEST_LINE):
        return None
    views, varying = _numbered(paths, 2)
    numbers = next((_steps(values) for values in varying if len(set(values)) == len(values)), None)
    if numbers is None:
        views = sorted(cells, key=cells.__getitem__) if cells else list(paths)
    return order_by_parallax(dict(zip(views, numbers or range(len(views)), strict=True)), _look, cells, is_told)


def _look(path: Path, side: int) -> np.ndarray:
    header = read_header(path)
    return read_image(path, max(1, max(header.width, header.height) // side), rough=True)


def find_cells(paths: Sequence[Path]) -> Cells | None:
    """The place of each view in a grid, as its name or number suggests, or None. Strays are left out."""
    views, varying = _numbered(paths, FEWEST_VIEWS)
    for rows, columns in combinations(varying, 2):
        if cells := _cells_from_names(views, rows, columns):
            return cells
    return _cells_from_count(views, varying[0]) if varying else None


def _steps(values: Sequence[int]) -> list[int]:
    """`values` counted from 0 in steps of 1; an export may keep only every second row."""
    least = min(values)
    step = math.gcd(*(value - least for value in values))
    return [(value - least) // step for value in values]


def _cells_from_names(views: Sequence[Path], rows: Sequence[int], columns: Sequence[int]) -> Cells | None:
    cells = list(zip(_steps(rows), _steps(columns), strict=True))
    for axis in zip(*cells, strict=True):
        # Dates and times also make pairs of numbers, but leave gaps and seldom repeat.
        if max(axis) + 1 > 1.5 * len(set(axis)) or len(cells) < 1.5 * len(set(axis)):
            return None
    return dict(zip(views, cells, strict=True)) if len(set(cells)) == len(cells) else None


def _cells_from_count(views: Sequence[Path], numbers: Sequence[int]) -> Cells | None:
    """Views numbered row after row. So are the frames of a video, and only the pictures tell the two apart."""
    if len(set(numbers)) < len(numbers):
        return None
    steps = _steps(numbers)
    span = max(steps) + 1
    keeps_gaps = math.isqrt(span) ** 2 == span and span <= 3 * len(views)
    by_index = dict(zip(steps if keeps_gaps else np.argsort(np.argsort(steps)).tolist(), views, strict=True))
    count = max(by_index) + 1

    @cache
    def thumbnail(index: int) -> np.ndarray:
        header = read_header(by_index[index])
        grey = read_image(by_index[index], max(1, header.width // _THUMBNAIL_SIDE))[..., :3].mean(axis=2)
        return (grey - grey.mean()) / (grey.std() or 1)

    def difference(pairs: list[tuple[int, int]]) -> float:
        pairs = [pair for pair in pairs if pair[0] in by_index and pair[1] in by_index]
        pairs = sorted(pairs, key=lambda pair: abs(sum(pair) - count))[:_PAIRS_COMPARED]
        if not pairs or any(thumbnail(a).shape != thumbnail(b).shape for a, b in pairs):
            return math.nan
        return float(np.mean([np.std(thumbnail(a) - thumbnail(b)) for a, b in pairs]))

    widths = [width for width in range(2, count // 2 + 1) if count % width == 0]
    for width in sorted(widths, key=lambda width: abs(width * width - count)):
        across = difference([(index, index + 1) for index in range(count) if (index + 1) % width])
        if not across < _ALIKE:
            continue
        down = difference([(index, index + width) for index in range(count)])
        jump = difference([(index - 1, index) for index in range(width, count, width)])
        if width * width == count:
            fits = not jump < _JUMP_IF_SQUARE * down
        else:
            fits = jump > _JUMP_OTHERWISE * max(down, across)
        if fits and down < _ALIKE:
            return {path: divmod(index, width) for index, path in by_index.items()}
    return None


def cells_by_order(paths: Sequence[Path]) -> Cells:
    """For views that the user says are a grid, though nothing shows it: a square, filled row after row."""
    side = math.isqrt(len(paths))
    if side * side != len(paths) or len(paths) < FEWEST_VIEWS:
        raise InputError(
            f"{paths[0].parent}: the names of these {len(paths)} images give no rows and columns, and they do not "
            "fill a square. Name them by row and column, as in view_02_14.png."
        )
    ordered = sorted(paths, key=lambda path: last_number(path) or 0)
    return {path: divmod(index, side) for index, path in enumerate(ordered)}


def stand_in_cameras(
    cells: Mapping[Key, tuple[int, int]], width: int, height: int
) -> tuple[CameraGrid, dict[Key, tuple[float, float]], dict[Key, Camera]]:
    """The grid of views in these rows and columns, each one's (columns, rows) from its middle, and their cameras."""
    rows, columns = (max(axis) + 1 for axis in zip(*cells.values(), strict=True))
    focal = max(width, height)  # any value renders the same pictures
    centre = Camera(intrinsics(focal, focal, width / 2, height / 2), np.eye(3), np.zeros(3), width, height)
    grid = CameraGrid(rows, columns, _STAND_IN_BASELINE, 1.0)
    steps = {key: (column - (columns - 1) / 2, row - (rows - 1) / 2) for key, (row, column) in cells.items()}
    return grid, steps, {key: grid_camera(centre, grid, *step) for key, step in steps.items()}


def read_plain_grid(paths: Sequence[Path], cells: Cells, options: ReadOptions) -> LightField:
    """The light field of those `paths` that have `cells`."""
    headers = [read_header(path) for path in list(cells)[:3]]
    is_wide = 2 * sum(header.width > header.height for header in headers) > len(headers)  # one may lie turned
    first = next(header for header in headers if (header.width > header.height) == is_wide)
    swap = first.turned and options.orientation == "upright"
    grid, steps, cameras = stand_in_cameras(cells, *(first.width, first.height)[:: -1 if swap else 1])
    field = assemble("grid", paths[0].parent, [PhotoFile(*each) for each in cameras.items()], options.downscale)

    rows, columns = grid.rows, grid.columns
    warnings = field.warnings
    if strays := [path.name for path in paths if path not in cells]:
        warnings += (f"Skipped {len(strays)} images that are not named like the grid's views: {some_of(strays)}.",)
    if len(cells) < rows * columns:
        warnings += (f"Only {len(cells)} of the {rows * columns} views of the {columns} × {rows} grid are present.",)
    named_steps = {as_text(path.stem): step for path, step in steps.items()}
    return replace(field, grid=grid, grid_steps=named_steps, warnings=warnings)
