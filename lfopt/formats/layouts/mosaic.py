"""One picture that holds whole views side by side: a grid as its cameras stand, or a Looking Glass quilt.

A quilt is one row of views. It begins at the bottom left with the leftmost, and its name ends as `_qs8x6a0.75` does,
with its columns, its rows and the aspect of a view.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.layouts.dark_views import without_dark_views
from lfopt.formats.layouts.grid_order import CLEARLY_NEARER, Cell, differences, unsnaked
from lfopt.formats.layouts.packed_grid import cell_name, held_views, packed_grid, with_alpha_judged
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions, tile_counts
from lfopt.formats.photo import SMALLEST_SIDE
from lfopt.scene import LightField

QUILT_NAME = re.compile(r"(?<![a-z])qs(\d{1,9})x(\d{1,9})(?:a(\d*\.?\d+))?", re.IGNORECASE)
SMALLEST_TILE = 24  # pixels; finer repeats are a texture, or lenslets
MOST_TILES = 128  # along a side
REPEATS = 0.5  # a shift by one tile leaves less than this of the squared difference that shifts by a part of one do
NEXT_VIEW = 1.5  # the next view differs by less than this, in differences between two other neighbours
SLACK = 0.06  # of a tile, by which the best shift may differ from it, for disparity and gaps
WIDEST_GAP = 0.15  # of a tile; a wider plain band is the scene's background
_SAMPLED_LINES = 300  # of the picture, along each axis; bounds the time


def find_tiles(picture: np.ndarray) -> tuple[int, int] | None:
    """The columns and rows of tiles that repeat in `picture`, if any do."""
    columns, rows = _tiles_across(picture), _tiles_across(picture.swapaxes(0, 1))
    if min(columns, rows) == 1:  # a colonnade repeats one way too, but not from edge to edge
        columns, rows = (_repeats(each, each.shape[1]) for each in (picture, picture.swapaxes(0, 1)))
    if rows == 1 and columns > 2:
        rows = _rows_of_quilt(picture, columns)
    return (columns, rows) if columns * rows > 1 else None


def _rows_of_quilt(picture: np.ndarray, columns: int) -> int:
    """A quilt's rows may lie too far apart to repeat. But each still begins with the view after another's last."""
    height = len(picture)
    spans = _spans(picture, columns)
    first, second, last = (picture[:, spans[at], :3].mean(axis=2, dtype=np.float32) for at in (0, 1, -1))

    def step(rows: int) -> float:
        tile = height // rows
        return min(np.abs(upper[:-tile] - lower[tile:]).mean() for upper, lower in ((first, last), (last, first)))

    steps = {rows: step(rows) for rows in range(2, min(MOST_TILES, height // SMALLEST_TILE) + 1)}
    best = min(steps, key=steps.__getitem__, default=1)
    # In a true row the last view is nearest to the first as it stands, with no shift by a tile.
    bound = min(NEXT_VIEW * np.abs(first - second).mean(), REPEATS * np.abs(first - last).mean())
    return best if best > 1 and steps[best] < bound else 1


def _tiles_across(picture: np.ndarray) -> int:
    """Dark outer views hide the repeats, so the middle of the picture is tried by itself too."""
    height, width = picture.shape[:2]
    band = picture[height // 3 : height - height // 3]
    counts = (_repeats(part, width) for part in (picture, band, band[:, width // 5 : width - width // 5]))
    return next((count for count in counts if count > 1), 1)


def _repeats(part: np.ndarray, whole: int) -> int:
    """How many tiles lie across a picture `whole` pixels wide, judged from a `part` of it."""
    lines = part[:: len(part) // _SAMPLED_LINES | 1, :, :3].sum(axis=2, dtype=np.float64)
    lines -= lines.mean(axis=1, keepdims=True)
    width = lines.shape[1]
    # The mean squared difference of the picture from itself, at every shift.
    products = np.fft.irfft(np.square(np.abs(np.fft.rfft(lines, 2 * width))).sum(axis=0))[:width]
    squares = np.square(lines).sum(axis=0)
    change = (squares.cumsum()[::-1] + squares[::-1].cumsum()[::-1] - 2 * products) / np.arange(width, 0, -1)
    found = []
    for count in range(-(-2 * whole // width), min(MOST_TILES, whole // SMALLEST_TILE) + 1):
        tile = whole / count
        first = int(tile * (1 - SLACK))
        near = change[first : int(tile * (1 + SLACK)) + 2]
        if near.min() < REPEATS * change[int(tile / 4) : int(3 * tile / 4)].min() - 1e-6 * squares.mean():
            off = abs(first + near.argmin() - tile)
            found.append((off * (1 if whole % count == 0 else 3) + (whole % count > 0), count))
    return min(found, default=(0, 1))[1]


def named_tiles(path: Path, options: ReadOptions) -> tuple[int, int] | None:
    """The columns and rows that the user gave, or else a quilt's name."""
    if options.mosaic:
        return tile_counts(options.mosaic)
    found = QUILT_NAME.search(path.stem)
    return (int(found[1]), int(found[2])) if found else None


def read_mosaic(path: Path, picture: np.ndarray, counts: tuple[int, int], options: ReadOptions) -> LightField:
    """The views of `picture`, from the file at `path`, in so many columns and rows of tiles."""
    columns, rows = counts
    check_limit(path, columns * rows, MAX_VIEWS, "views")
    height, width = picture.shape[:2]
    if columns * rows < 2 or min(width // columns, height // rows) < SMALLEST_SIDE:
        raise InputError(
            f"{path}: a picture of {width} × {height} pixels cannot hold {columns} × {rows} views. "
            "Give their columns and rows with `mosaic=...`."
        )
    is_quilt = bool(QUILT_NAME.search(path.stem))
    across, down = _spans(picture, columns), _spans(picture.swapaxes(0, 1), rows)
    if is_quilt:  # its spare pixels lie at the top
        down = [slice(height - span.stop, height - span.start) for span in _even_spans(height, rows)][::-1]
        across = _even_spans(width, columns)
    tiles = {(row, column): picture[down[row], across[column]] for row, column in np.ndindex(rows, columns)}
    cells = _from_the_bottom(rows, columns) if is_quilt else _order(tiles, rows, columns)
    is_line = not any(row for row, _ in cells.values())
    field = packed_grid(
        "quilt" if is_quilt else "mosaic",
        path,
        {cell_name(cell, is_line): cell for cell in cells.values()},
        tiles[0, 0].shape[1::-1],
        held_views({cell_name(cells[at], is_line): tile for at, tile in tiles.items()}),
        options,
    )
    if not named_tiles(path, options):
        order = ", which are one row of views" if is_line and rows > 1 else ""
        note = f"Took {path.name} for {columns} × {rows} tiles{order}. Give other columns and rows with `mosaic=...`."
        field = replace(field, warnings=(note, *field.warnings))
    return replace(without_dark_views(with_alpha_judged(field, options)), camera_moves="right" if is_quilt else None)


def _even_spans(length: int, count: int) -> list[slice]:
    return [slice(index * (length // count), (index + 1) * (length // count)) for index in range(count)]


def _spans(picture: np.ndarray, count: int) -> list[slice]:
    """The columns of pixels of each tile, without the plain gaps that a montage leaves between and round them."""
    width = picture.shape[1]
    is_gap = (picture == picture[:1]).all(axis=(0, 2))
    starts, stops = np.flatnonzero(np.diff(is_gap, prepend=True, append=True)).reshape(-1, 2).T
    lengths, pitches = set(stops - starts), set(np.diff(starts))
    if len(starts) == count and len(lengths) == 1 >= len(pitches) and min(lengths) > (1 - WIDEST_GAP) * width / count:
        return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]
    return [slice(start, start + width // count) for start in np.rint(np.arange(count) * width / count).astype(int)]


def _from_the_bottom(rows: int, columns: int) -> dict[Cell, Cell]:
    return {(row, column): (0, (rows - 1 - row) * columns + column) for row, column in np.ndindex(rows, columns)}


def _order(tiles: dict[Cell, np.ndarray], rows: int, columns: int) -> dict[Cell, Cell]:
    """Each tile's cell. The tiles are one row of views if each row of them goes on where another ends."""

    def look(at: Cell, side: int) -> np.ndarray:
        return tiles[at]

    if rows == 1 or columns == 1:
        return {at: (0, sum(at)) for at in tiles}
    difference, last, cells = differences(look), columns - 1, unsnaked({at: at for at in tiles}, look)
    at = {cell: tile for tile, cell in cells.items()}
    down = difference([(at[row, column], at[row + 1, column]) for row, column in at if row + 1 < rows])
    if difference([((row + 1, last), (row, 0)) for row in range(rows - 1)]) < CLEARLY_NEARER * down:
        return _from_the_bottom(rows, columns)
    if difference([((row, last), (row + 1, 0)) for row in range(rows - 1)]) < CLEARLY_NEARER * down:
        return {(row, column): (0, row * columns + column) for row, column in tiles}
    return cells
