"""Finds from the pictures in what order a sequence of views was taken: row after row, as a snake, or along one line."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
from PIL import Image

from lfopt.formats import tracks
from lfopt.formats.plane_parallax import ArrayFit, fit_array, regular_places, without_parallax
from lfopt.formats.tracks import FEWEST_CORNERS, Track, Tracker

Key = TypeVar("Key", bound=Hashable)
Cell = tuple[int, int]  # a row and a column
Look = Callable[[Key, int], np.ndarray]  # a view's picture, which may be reduced to about so many pixels a side

GLANCE = 64  # pixels; so small that neighbours in a grid look alike despite their parallax
CLEARLY_NEARER = 0.8  # a ratio of differences, below which one order of the views is preferred to another
MOST_LOST, LOST_IN_A_ROW = 0.3, 6  # the share of the views that may not match, and how many in a row end the search
LEAST_INLIERS = 0.6  # of the matches; an array's all fit, but for those at occluding contours
LEAST_PARALLAX = 1.5  # times less the matches must miss with parallax than with warps alone; a pan has none
# How far a warp may move a view's corners, as a share of the longer side. One line of views must be nearly rectified,
# since a walk or an orbit would pass for it too, and COLMAP gives those their true shape.
LARGEST_WARP_IN_A_GRID, LARGEST_WARP_IN_A_LINE = 0.12, 0.012
WARP_A_VIEW = 0.0015  # for each view of a line after the second; a steady hand keeps a few nearly rectified
OFF_PLACE, OFF_LINE = 0.2, 0.01  # how far cameras may typically miss their places: in steps, or of a long line's length
TRACKING_BIAS = 0.05  # pixels of parallax that a place may seem off, which in a dense line is much of a step
ASKEW = 0.15  # radians between the grid's axes and the picture's
WHEN_TOLD = 3.0  # times those bounds hold for views that the user says are a grid


def grey(image: np.ndarray, side: int) -> np.ndarray:
    """`image` as float32 levels of 255, at most `side` pixels long."""
    plane = image[..., :3].sum(axis=2, dtype=np.float32) * np.float32(85 / np.iinfo(image.dtype).max)
    if image.shape[2] == 4:
        plane *= image[..., 3] / np.float32(np.iinfo(image.dtype).max)
    scale = min(1, side / max(plane.shape))
    size = max(2, round(plane.shape[1] * scale)), max(2, round(plane.shape[0] * scale))
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BILINEAR))


def differences(look: Look[Key]) -> Callable[[Sequence[tuple[Key, Key]]], float]:
    """A function that tells how much some pairs of views typically differ, in units of their contrast."""

    @cache
    def glance(key: Key) -> np.ndarray:
        small = grey(look(key, GLANCE), GLANCE)
        return (small - small.mean()) / (small.std() or 1)

    def difference(pairs: Sequence[tuple[Key, Key]]) -> float:
        each = [np.std(glance(a) - glance(b)) for a, b in pairs if glance(a).shape == glance(b).shape]
        return float(np.median(each)) if each else np.nan

    return difference


def snaked(cells: Mapping[Key, Cell]) -> dict[Key, Cell]:
    """With every second row reversed."""
    last = max(column for _, column in cells.values())
    return {key: (row, last - column if row % 2 else column) for key, (row, column) in cells.items()}


def unsnaked(cells: Mapping[Key, Cell], look: Look[Key]) -> dict[Key, Cell]:
    """`cells`, with every second row reversed if the ends of the rows are then more like those below them."""
    difference, last = differences(look), max(column for _, column in cells.values())

    def down(order: Mapping[Key, Cell]) -> float:
        at = {cell: key for key, cell in order.items()}
        ends = [(key, (row + 1, column)) for key, (row, column) in order.items() if column in (0, last)]
        return difference([(key, at[below]) for key, below in ends if below in at])

    return snaked(cells) if down(snaked(cells)) < CLEARLY_NEARER * down(cells) else dict(cells)


def order_by_parallax(
    numbers: Mapping[Key, int], look: Look[Key], named: Mapping[Key, Cell] | None = None, is_told: bool = False
) -> dict[Key, Cell] | None:
    """The cells of views with these `numbers` from 0, or None if their cameras form no grid and no line.

    The views need not be rectified. Where their cameras stand is measured, and then compared with every order in
    which they may have been taken, and with the one that their names suggest.
    """
    keys = sorted(numbers, key=numbers.__getitem__)
    measured = _measure(keys, look)
    if measured is None:
        return None
    seen, fit = measured
    slack = WHEN_TOLD if is_told else 1.0
    warp = fit.typical(fit.warp_moves()).max() / fit.size.max()
    in_a_line = min(LARGEST_WARP_IN_A_LINE, WARP_A_VIEW * max(1, len(keys) - 2))
    places = np.vstack([np.zeros(2), fit.places])
    relief = np.ptp(np.percentile(fit.disparities, [16, 84])) / 2 + 1e-12

    def error(cells: Mapping[Key, Cell]) -> float:
        """As a share of what is allowed."""
        steps = np.array([cells[key] for key in seen], float)
        steps = (steps - steps.mean(axis=0))[:, np.ptp(steps, axis=0) > 0]
        regular = regular_places(places - places.mean(axis=0), steps)
        lengths, is_line = np.linalg.norm(regular, axis=1), len(regular) == 1
        askew = np.abs(regular).min(axis=1) / (lengths + 1e-12)
        if len(set(np.abs(regular).argmax(axis=1))) < len(regular) or askew.max() > ASKEW:
            return np.inf
        if warp > slack * (in_a_line if is_line else LARGEST_WARP_IN_A_GRID):
            return np.inf
        missed = np.sqrt(np.square(places - places.mean(axis=0) - steps @ regular).sum(axis=1).mean())
        allowed = lengths.min() * max(OFF_PLACE, is_line * OFF_LINE * np.ptp(steps)) + is_line * TRACKING_BIAS / relief
        return float(missed / (slack * allowed + 1e-12))

    best = min([*([named, snaked(named)] if named else []), *_orders(numbers)], key=error)
    return dict(best) if error(best) < 1 else None


def _orders(numbers: Mapping[Key, int]) -> Iterator[dict[Key, Cell]]:
    """Gaps in the numbers may be missing views, or mean nothing."""
    ranks = {key: rank for rank, key in enumerate(sorted(numbers, key=numbers.__getitem__))}
    for indices in (ranks, numbers):
        count = max(indices.values()) + 1
        for width in range(2, count + 1) if count <= 3 * len(indices) else ():
            if count % width == 0:
                cells = {key: divmod(index, width) for key, index in indices.items()}
                yield from (cells, snaked(cells))


def _measure(keys: Sequence[Key], look: Look[Key]) -> tuple[list[Key], ArrayFit] | None:
    """The middle view and those that match it, and the fit of the latter. None if they are no planar array."""
    from scipy.ndimage import gaussian_filter

    def thumbnail(key: Key) -> np.ndarray:
        return gaussian_filter(grey(look(key, tracks.SIDE), tracks.SIDE), tracks.BLUR, mode="nearest")

    middle = len(keys) // 2
    reference = thumbnail(keys[middle])
    tracker = Tracker(reference)
    if len(tracker.corners) < FEWEST_CORNERS:
        return None
    tracked: dict[Key, Track] = {}
    glances, lost, in_a_row = [reference[::4, ::4]], 0, 0
    for index in sorted(range(len(keys)), key=lambda index: abs(index - middle))[1:]:
        image, track = thumbnail(keys[index]), None
        if image.shape == reference.shape:
            likest = np.argmin([np.std(image[::4, ::4] - glance) for glance in glances])
            track = tracker.track(image, [None, *tracked.values()][likest])
        if track is not None and track.found.sum() >= max(FEWEST_CORNERS, len(tracker.corners) / 8):
            tracked[keys[index]], in_a_row = track, 0
            glances.append(image[::4, ::4].copy())
            continue
        lost, in_a_row = lost + 1, in_a_row + 1
        if lost > MOST_LOST * len(keys) or in_a_row == LOST_IN_A_ROW:
            return None
    if not tracked:
        return None
    fit = fit_array(tracker.corners, tracker.size, list(tracked.values()), None)
    found = np.isfinite(fit.errors)
    flat = without_parallax(tracker.corners, tracker.size, list(tracked.values()))
    has_parallax = np.percentile(flat.errors[found], 90) > LEAST_PARALLAX * np.percentile(fit.errors[found], 90)
    return ([keys[middle], *tracked], fit) if has_parallax and fit.inliers[found].mean() > LEAST_INLIERS else None
