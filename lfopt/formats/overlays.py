"""Finds what is fixed to the picture while the scene moves behind it: margins, timestamps and logos.

A backdrop stands still too. A margin differs in that every view's scene runs up to its edge, and a mark in that the
scene changes, or is blank, all round it. Marks are found by the gradients that the views share, as in Dekel et al., "On
the Effectiveness of Visible Watermarks" (2017), so they may be translucent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from lfopt.formats.images import read_header, read_image, reduce_plane
from lfopt.threads import thread_map

JUDGED_VIEWS = 16  # spread over the set; chance edges do not coincide in so many, and they are quick to read
JUDGED_SIDE = 400  # pixels, at least, along the longer side; a timestamp's strokes still show
FEWEST_FOR_MARGINS, FEWEST_FOR_MARKS = 3, 6  # views; in fewer, a scene's own edges coincide by chance
_SMALLEST_SIDE = 24  # pixels; less has no room for a margin and a scene
_BAND = 16  # rows of all views that are compared at a time, few enough to stay in the cache

# Differences of level, of 255.
_NOISE = 4.0  # what compression and a sensor leave in a still picture
_RINGING = 12.0  # what compression leaves beside a sharp edge
_EDGE = 14  # between neighbouring pixels, on a stroke
_BLACK = 20.0  # video's black is 16 where its range is misread

_SEAM = 2  # pixels over which a margin's edge is blurred
_FILLED_SEAM = 0.6  # of the seam, along which the scene must show and change
_THIN_BAR = 0.12  # of the side; a wider bar with none opposite is a plain sky or floor
_SHADOW_AREA = 0.01  # of the picture; so small a black patch at the rim may be a shadow
_CURVED_AREA = 0.3  # of the picture; a larger margin that is not straight is a backdrop round a turning vase
_MASKED_ALREADY = 0.5  # of a margin; a mask that hides so much was drawn for it

_STILL_AREA = 0.35  # of the picture; where more stands still, so does the camera, and marks cannot be told
# A scene whose gradients, between blocks of so many pixels, correlate more hardly moves, and has still parts of its
# own. Walks reach 0.18, and camera grids 0.38 and more.
_COHERENT_SCENE, _BLOCK = 0.25, 4
_MARKED_AREA = 0.2  # of the picture; more is the scene itself, seen with little parallax
_LETTER_GAP = 0.015  # of the longer side; strokes this near belong to one mark
_FEWEST_STROKE_PIXELS = 12  # of either direction, since a scene's lines stay put when the camera moves along them
_STROKE_DENSITY, _SOLID = 0.12, 0.5  # of a mark's box, which its strokes or else its still inside must fill
_CHANGING_RING = 0.7  # of what surrounds a mark
_SHARED_EDGES = 0.4  # of the edges that a view has on and beside the strokes; in dense texture a few coincide by chance
_LINE_OF_TEXT = 2.5  # heights; a box so wide is text, and as much beyond its ends may be digits that change
_INK, _INKED_VIEWS = 0.4, 0.8  # of the text's contrast, which an edge must have in the views at this quantile
_WIDER_DIGITS = 0.2  # heights that are masked beyond the ends of a line

Box = tuple[slice, slice]  # rows and columns
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Overlay:
    """Where the pictures of a set do not show the scene, at the size at which they were judged.

    Attributes:
        margin: bool [height, width], true on bars and margins.
        marks: The boxes round timestamps and logos.
    """

    margin: np.ndarray
    marks: tuple[Box, ...] = ()

    def mask(self, width: int, height: int) -> np.ndarray:
        """bool [height, width] for a picture of any size: true where it shows the scene, as in a mask file."""
        covered = self.margin.astype(np.float32)
        for box in self.marks:
            covered[box] = 1
        return np.asarray(Image.fromarray(covered).resize((width, height), Image.Resampling.BILINEAR)) == 0

    def describe(self) -> str:
        parts = ["a plain margin"] * bool(self.margin.any()) + ["a timestamp or logo"] * bool(self.marks)
        return " and ".join(parts)


def spread(items: Sequence[T]) -> list[T]:
    """The items of a set that are judged."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(len(items), JUDGED_VIEWS))]


def find_overlays_in_files(paths: Sequence[Path]) -> dict[Path, Overlay]:
    """By file, what is fixed to all pictures of its size, for the pixels as they are decoded. Others are left out."""
    by_size: dict[tuple[int, int], list[Path]] = {}
    for path, header in zip(paths, thread_map(read_header, paths), strict=True):
        by_size.setdefault((header.width, header.height), []).append(path)
    found: dict[Path, Overlay] = {}
    for size, group in by_size.items():
        factor = max(1, max(size) // JUDGED_SIDE)
        if overlay := find_overlay(thread_map(partial(read_image, factor=factor), spread(group))):
            found |= dict.fromkeys(group, overlay)
    return found


def find_overlay(images: Sequence[np.ndarray]) -> Overlay | None:
    """What is fixed to `images` of one size, uint8 or uint16 [height, width, 3 or 4], or None if nothing is.

    What their alpha hides already is not reported.
    """
    if len(images) < FEWEST_FOR_MARGINS or min(images[0].shape[:2]) < _SMALLEST_SIDE:
        return None
    colours = np.array(thread_map(_colours, spread(images)))
    greys = np.empty(colours[:, 0].shape, np.float32)
    thread_map(lambda view: np.mean(colours[view], 0, np.float32, greys[view]), range(len(greys)))
    changing = _changing(greys)
    hidden = np.logical_and.reduce([_hidden(image) for image in spread(images)])
    margin = _margin(greys, changing)
    marks = _marks(colours, changing, margin | hidden) if len(greys) >= FEWEST_FOR_MARKS else ()
    if hidden[margin].sum() > _MASKED_ALREADY * margin.sum():
        margin[:] = False
    return Overlay(margin, marks) if marks or margin.any() else None


def _colours(image: np.ndarray) -> np.ndarray:
    """uint8 [3, height, width]."""
    planes = image[..., :3].transpose(2, 0, 1)
    return (planes if image.dtype == np.uint8 else planes >> 8).astype(np.uint8, order="C")


def _hidden(image: np.ndarray) -> np.ndarray:
    return image[..., 3] < np.iinfo(image.dtype).max / 2 if image.shape[2] == 4 else np.zeros(image.shape[:2], bool)


def _changing(greys: np.ndarray) -> np.ndarray:
    """The pixels that differ between the views by more than noise and exposure explain."""
    mean = greys.mean(axis=0) + 1
    gains = np.median((greys[:, ::4, ::4] + 1) / mean[::4, ::4], axis=(1, 2))

    def varies(band: np.ndarray) -> np.ndarray:
        return np.minimum(band.std(axis=0), (band / gains[:, None, None]).std(axis=0)) > _NOISE

    return np.concatenate(thread_map(varies, np.split(greys, range(_BAND, len(mean), _BAND), axis=1)))


def _margin(greys: np.ndarray, changing: np.ndarray) -> np.ndarray:
    """Straight bars of any one shade, or else a black surround such as undistortion leaves."""
    from scipy.ndimage import binary_dilation

    low, high = greys.min(axis=0), greys.max(axis=0)
    margin = _black_surround(greys, high, changing)
    for turned in (lambda array: array, lambda array: array.swapaxes(-1, -2)):
        margin |= turned(_bars(*map(turned, (greys, low, high, changing))))
    return binary_dilation(margin, np.ones((3, 3), bool))


def _bars(greys: np.ndarray, low: np.ndarray, high: np.ndarray, changing: np.ndarray) -> np.ndarray:
    """Those at the top and the bottom."""
    top, bottom = (_bar_height(greys[:, ::step], low[::step], high[::step], changing[::step]) for step in (1, -1))
    bars, height = np.zeros(low.shape, bool), len(low)
    if (top and bottom) or top + bottom <= _THIN_BAR * height:
        bars[:top] = bars[height - bottom :] = True
    return bars


def _bar_height(greys: np.ndarray, low: np.ndarray, high: np.ndarray, changing: np.ndarray) -> int:
    """The rows of a bar at the top, which may have writing on it."""
    shade = np.median(high[0])
    plain = np.maximum(high - shade, shade - low) <= _RINGING
    is_bar = (plain.mean(axis=1) > 0.5) & (changing.mean(axis=1) < 0.25)
    rows = int(is_bar.argmin())
    # Bars at the sides may leave the scene less than half of a row.
    beside = plain[rows:].all(axis=0)
    if not rows or rows + _SEAM >= len(plain) / 2 or beside.mean() > 0.9 or plain[0].mean() < 0.9:
        return 0
    seam = rows + _SEAM - 1
    shows = (np.abs(greys[:, seam] - shade) > _RINGING).mean(axis=0) > 0.5
    return rows if (shows & changing[seam])[~beside].mean() > _FILLED_SEAM else 0


def _black_surround(greys: np.ndarray, high: np.ndarray, changing: np.ndarray) -> np.ndarray:
    from scipy.ndimage import binary_dilation, label

    parts, _ = label(high <= _BLACK)
    at_rim = np.unique(np.concatenate([parts[0], parts[-1], parts[:, 0], parts[:, -1]]))
    surround = np.isin(parts, at_rim[at_rim > 0])
    if not _SHADOW_AREA < surround.mean() < _CURVED_AREA:
        return np.zeros_like(surround)
    inner = binary_dilation(surround, iterations=_SEAM - 1)
    seam = binary_dilation(inner) & ~inner
    shows = (greys[:, seam] > _BLACK + _RINGING).mean(axis=0) > 0.5
    return surround & ((shows & changing[seam]).mean() > _FILLED_SEAM)


def _marks(colours: np.ndarray, changing: np.ndarray, margin: np.ndarray) -> tuple[Box, ...]:
    from scipy.ndimage import find_objects, label, maximum_filter

    # A black or white backdrop shows nothing that could move, so it is no sign of a camera that stands still.
    blank = (colours.max(axis=(0, 1)) <= _BLACK + _RINGING) | (colours.min(axis=(0, 1)) >= 255 - _RINGING)
    free = changing | blank
    if margin.all() or 1 - free[~margin].mean() > _STILL_AREA:
        return ()
    inside = ~maximum_filter(margin, 2 * _SEAM + 1)
    (across, first), (along, second) = thread_map(lambda axis: _edges(colours, axis, inside), (2, 3))
    strokes, edges = across | along, (first | second).sum(axis=0, dtype=np.uint8) / len(colours)
    gap = max(2, round(_LETTER_GAP * max(margin.shape)))
    groups, _ = label(maximum_filter(strokes, 2 * gap + 1))
    marks, covered = [], np.zeros_like(margin)
    for box in find_objects(groups * strokes):
        if min(np.sum(across[box] & ~along[box]), np.sum(along[box] & ~across[box])) < _FEWEST_STROKE_PIXELS:
            continue
        ring = np.zeros_like(margin)
        ring[_grown(box, _SEAM + gap, _SEAM + gap)], ring[_grown(box, _SEAM, _SEAM)] = True, False
        ring &= inside
        is_dense = strokes[box].mean() > _STROKE_DENSITY or 1 - free[box].mean() > _SOLID
        is_shared = strokes[box].sum() > _SHARED_EDGES * edges[box][maximum_filter(strokes[box], 3)].sum()
        if is_dense and is_shared and free[ring].sum() > _CHANGING_RING * ring.sum():
            marks.append(_covering(box, colours))
            covered[marks[-1]] = True
    if not marks or covered.mean() > _MARKED_AREA or _coherence(colours[:, 1], inside & ~covered) > _COHERENT_SCENE:
        return ()
    return tuple(marks)


def _coherence(greys: np.ndarray, counted: np.ndarray) -> float:
    """The correlation between two views' gradients, on average: 0 if the scene moves, and 1 if it does not."""
    greys = np.array([reduce_plane(grey.astype(np.float32), _BLOCK) for grey in greys])
    counted = reduce_plane(counted, _BLOCK) == 1
    down, right = counted[1:] & counted[:-1], counted[:, 1:] & counted[:, :-1]
    gradients = np.concatenate([np.diff(greys, axis=1)[:, down], np.diff(greys, axis=2)[:, right]], axis=1)
    own, summed = np.square(gradients).sum(dtype=float), np.square(gradients.sum(axis=0)).sum(dtype=float)
    return float((summed - own) / ((len(greys) - 1) * own + 1e-9))


def _edges(colours: np.ndarray, axis: int, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where nearly all views have an edge of one sign in a channel, [H, W]; and where each has any, [views, H, W]."""
    rising, falling = np.zeros((2, *colours.shape[1:]), np.uint8)
    anywhere = np.empty(colours[:, 0].shape, bool)
    for view, planes in enumerate(colours):
        gradients = _gradients(planes, axis - 1)
        rising += gradients > _EDGE
        falling += gradients < -_EDGE
        anywhere[view] = np.abs(gradients).max(axis=0) > _EDGE
    needed = len(colours) - (len(colours) - 4) // 4  # in a few views, the scene behind may have the mark's shade
    return (np.maximum(rising, falling) >= needed).any(axis=0) & inside, anywhere


def _gradients(colours: np.ndarray, axis: int) -> np.ndarray:
    """The step from each pixel to the next along an axis; 0 from the last."""
    return np.diff(colours.astype(np.int16), axis=axis, append=colours.take([-1], axis))


def _covering(box: Box, colours: np.ndarray) -> Box:
    """What is masked for the strokes in `box`."""
    height, width = (side.stop - side.start for side in box)
    if width > _LINE_OF_TEXT * height:
        return _line_of_text(box, colours)
    if height > _LINE_OF_TEXT * width:
        return _line_of_text(box[::-1], colours.swapaxes(2, 3))[::-1]
    return _grown(box, _SEAM, _SEAM)


def _line_of_text(box: Box, colours: np.ndarray) -> Box:
    """A level line with its changing digits, and no more: no view may show what lies behind it.

    It reaches as far as some views have edges nearly as strong as its own.
    """
    height = box[0].stop - box[0].start
    rows, columns = _grown(box, _SEAM, round(_LINE_OF_TEXT * height) + _SEAM)
    part = colours[..., rows, columns]
    edges = np.maximum(*(np.abs(_gradients(part, axis)) for axis in (2, 3))).max(axis=1)
    down, across = (np.quantile(edges.max(axis=axis), _INKED_VIEWS, axis=0) for axis in (2, 1))
    own = across[box[1].start - columns.start : box[1].stop - columns.start]
    inked_rows, inked_columns = (np.flatnonzero(each >= _INK * np.median(own)) for each in (down, across))
    top, bottom = (rows.start + inked_rows[[0, -1]]).tolist()
    left, right = (columns.start + inked_columns[[0, -1]]).tolist()
    # An edge lies between its pixel and the next. Digits in the views that were not judged may be wider.
    line = slice(top, bottom + 2), slice(min(left, box[1].start), max(right + 2, box[1].stop))
    return _grown(line, 0, round(_WIDER_DIGITS * height))


def _grown(box: Box, down: int, right: int) -> Box:
    rows, columns = box
    return slice(max(0, rows.start - down), rows.stop + down), slice(
        max(0, columns.start - right), columns.stop + right
    )
