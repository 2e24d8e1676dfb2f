"""Checks by block matching whether views that are numbered like a grid really form one.

In a rectified grid, a step along a row moves everything along one axis of the picture, and a step along a column
along the other. The frames of a stereo rig, or photographs numbered by ring and place, do not move like that.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

from lfopt.formats.images import read_header, read_image

SIDE = 128  # pixels of a thumbnail; small, since every shift of every block is tried
BLOCK = 12  # pixels; a larger block matches more surely, but spans more depths
REACH = 16  # pixels of a thumbnail; the survey of a grid looks as far
FARTHEST_STEPS = 4  # between compared views; farther ones show a crooked move better, but look less alike
PAIRS = 3  # compared at each distance; the fewest with which a majority outvotes one bad view
# The next two are mean differences within a block, in units of the whole thumbnail's contrast.
LEAST_TEXTURE = 0.15  # a plainer block matches anywhere
NOISE = 0.03  # allowed on top of the best match's difference, which may be near 0
GOOD_MATCH = 0.6  # of the block's own texture; a larger difference is no match
NEARLY_AS_GOOD = 1.4  # times the best match's difference; a move along an axis within this counts as straight
FEWEST_BLOCKS = 8  # with texture; fewer are no evidence against a grid
LEAST_MATCHED_SHARE = 0.25  # of the textured blocks; with fewer, the views do not show the same thing within reach
LEAST_STRAIGHT_SHARE = 0.88  # rectified grids reach 0.94; a room of straight edges, photographed by hand, 0.8


class _Moves(NamedTuple):
    """Whether moves along x alone, and along y alone, explain a pair of pictures, and how many pixels long they are."""

    straight: np.ndarray
    length: float


_ANY_MOVES = _Moves(np.ones(2, bool), 0.0)


def moves_like_a_grid(cells: Mapping[Path, tuple[int, int]]) -> bool:
    """Whether the views, by (row, column), can be a rectified grid. Pictures without texture count as one."""
    by_cell = {cell: path for path, cell in cells.items()}
    middle = np.mean(list(by_cell), axis=0)
    central = sorted(by_cell, key=lambda cell: float(np.abs(cell - middle).sum()))
    first = read_header(by_cell[central[0]])
    scale = SIDE / max(first.width, first.height)
    size = max(1, round(first.width * scale)), max(1, round(first.height * scale))
    if min(size) < BLOCK:
        return True

    @cache
    def thumbnail(cell: tuple[int, int]) -> np.ndarray:
        image = read_image(by_cell[cell], max(1, int(1 / scale)), rough=True)[..., :3].mean(axis=2, dtype=np.float32)
        grey = np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BILINEAR))
        return (grey - grey.mean()) / (grey.std() or 1)

    def moves(rows: int, columns: int) -> _Moves | None:
        """The majority's verdict among a few pairs that far apart, so one spoilt or rotated view does not decide."""
        pairs = [(cell, other) for cell in central if (other := (cell[0] + rows, cell[1] + columns)) in by_cell]
        tried = [_moves(thumbnail(a), thumbnail(b)) for a, b in pairs[:: max(1, len(pairs) // PAIRS)][:PAIRS]]
        found = list(filter(None, tried))
        if not found:
            return None if tried else _ANY_MOVES
        return _Moves(np.mean([each.straight for each in found], axis=0) > 0.5, max(each.length for each in found))

    allowed = []
    for rows, columns in ((1, 0), (0, 1)):
        near = moves(rows, columns)
        if near is None:
            return False
        # The longest step that stays within reach shows best whether the moves are straight.
        steps = min(FARTHEST_STEPS, max(cell[columns] for cell in by_cell), int(REACH / (near.length + 1)))
        far = moves(rows * steps, columns * steps) if steps > 1 else near
        if far is None:
            return False
        allowed.append(near.straight & far.straight)
    return bool((allowed[0] & allowed[1][::-1]).any())


def _moves(image: np.ndarray, other: np.ndarray) -> _Moves | None:
    """How the textured blocks of `image` move in `other`. None if few of them match."""
    rows, columns = image.shape[0] // BLOCK, image.shape[1] // BLOCK
    image = image[: rows * BLOCK, : columns * BLOCK]
    blocks = image.reshape(rows, BLOCK, columns, BLOCK)
    texture = np.abs(blocks - blocks.mean(axis=(1, 3), keepdims=True)).mean(axis=(1, 3))
    textured = texture > LEAST_TEXTURE
    if textured.sum() < FEWEST_BLOCKS:
        return _ANY_MOVES
    shifts = 2 * REACH + 1
    moved = sliding_window_view(np.pad(other, REACH, mode="edge"), image.shape)[:shifts, :shifts]
    costs = np.array([np.abs(line - image).reshape(shifts, rows, BLOCK, -1).sum(axis=2) for line in moved])
    costs = costs.reshape(shifts, shifts, rows, columns, BLOCK).sum(axis=-1) / BLOCK**2
    best = costs.min(axis=(0, 1))
    matched = textured & (best < GOOD_MATCH * texture)
    if matched.sum() < LEAST_MATCHED_SHARE * textured.sum():
        return None
    straight = np.array([costs[REACH].min(axis=0), costs[:, REACH].min(axis=0)]) < NEARLY_AS_GOOD * best + NOISE
    down, right = np.divmod(costs.reshape(-1, rows, columns).argmin(axis=0)[matched], shifts)
    length = float(np.percentile(np.hypot(down - REACH, right - REACH), 75))
    return _Moves(straight[:, matched].mean(axis=1) > LEAST_STRAIGHT_SHARE, length)
