"""Measures each view for the check-up: its blur, its overlap and parallax with the others, and whether it fits them."""

from dataclasses import dataclass, replace
from dataclasses import field as attribute

import numpy as np

from lfopt.errors import InputError
from lfopt.scene import Camera, LightField, View
from lfopt.scene.light_field import middle_depth
from lfopt.stereo.survey.matching import PatchMatches, match_patches
from lfopt.stereo.survey.surveying import THUMBNAIL_BLUR, THUMBNAIL_SIDE
from lfopt.stereo.survey.thumbnails import Thumbnail, make_thumbnail
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

MOST_VIEWS = 400  # a larger set is sampled evenly
PATCHES, SOURCES = 40, 4  # for each view; few, so that a check-up takes seconds
FEWEST_PATCHES = 10  # a share of fewer means nothing
WIDEST_ANGLE = np.radians(45)  # between two rays to a point; beyond it, the views no longer look alike
_FEWEST_DEPTHS = 5  # sure matches, from which their median depth stands in for the unsure ones
_FARTHEST = 1e4  # times the middle depth, for what lies at infinity
_EDGE_SPAN = 12  # pixels; the n of `edge_width`, well above the width of a sharp edge
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # motion blurs along one only
_SAMPLED_POINTS = 2000  # of the sparse points; bounds the time to project them into every view


@dataclass(frozen=True, eq=False)
class ViewHealth:
    """A measure is NaN where the view has too little texture, or too little in common with others, to tell.

    Attributes:
        blur: The width of its edges in pixels, in the direction in which they are widest. Sharp ones have 1 to 3.
        hidden: The share of its pixels that are masked or transparent.
        overlap: The share of its textured parts that two other views see from a like direction.
        parallax: The widest angle, in degrees, between its ray to a typical point and that of such a view.
        fit: Of the patches that its neighbours see, the share that some depth makes alike in them.
        neighbours: The names of those.
        points: Where the patches that matched surely lie in the world, [N, 3].
        error: Why its picture cannot be read, if it cannot.
    """

    name: str
    blur: float = np.nan
    hidden: float = 0.0
    overlap: float = np.nan
    parallax: float = np.nan
    fit: float = np.nan
    neighbours: tuple[str, ...] = ()
    points: np.ndarray = attribute(default_factory=lambda: np.empty((0, 3)))
    error: str = ""


def measure_views(field: LightField) -> list[ViewHealth]:
    """The health of the views of a surveyed field. Each picture is read once."""
    views, cameras = field.views, [view.camera for view in field.views]
    examined = np.unique(np.linspace(0, len(views) - 1, MOST_VIEWS).round().astype(int)).tolist()
    chooser = SourceChooser(cameras)
    guesses = {index: _guessed_points(field, cameras[index]) for index in examined}
    sources = {index: chooser.by_shared_points(index, guesses[index], SOURCES, nearest=1) for index in examined}
    needed = sorted({*examined, *(source for chosen in sources.values() for source in chosen)})
    looks = dict(zip(needed, thread_map(lambda index: _look_at(views[index], field.cutouts), needed), strict=True))

    def measure(index: int) -> ViewHealth:
        health, thumbnail = looks[index]
        others = {views[other].name: seen for other in sources[index] if (seen := looks[other][1])}
        if thumbnail is None or not others:
            return health
        health = replace(health, neighbours=tuple(others))
        matches = match_patches(thumbnail, list(others.values()), PATCHES)
        if len(matches.pixels) < FEWEST_PATCHES:
            return health
        depths = 1 / np.maximum(matches.inverse_depth, 1 / (_FARTHEST * middle_depth(field)))
        enough = matches.sure.sum() >= _FEWEST_DEPTHS
        known = depths[matches.sure] if enough else cameras[index].project(guesses[index])[1]
        points = thumbnail.camera.unproject(matches.pixels, np.where(matches.sure, depths, np.median(known)))
        overlap, parallax = _overlap_and_parallax(chooser, index, np.delete(np.arange(len(views)), index), points)
        return replace(health, overlap=overlap, parallax=parallax, fit=_fit(matches), points=points[matches.sure])

    return thread_map(measure, examined)


def edge_width(image: np.ndarray) -> float:
    """How many pixels the edges of `image` [height, width, 3 or 4] take to rise. Those of its alpha do not count.

    Across an edge that rises evenly over w pixels, the fourth powers of the differences between neighbours sum to
    1/w³, and those of pixels n ≫ w apart to about n. So high a power leaves noise and faint texture no say.
    """
    grey = image[..., 1].astype(np.float32) / np.iinfo(image.dtype).max
    if image.shape[2] == 4:
        grey[image[..., 3] < np.iinfo(image.dtype).max // 2] = np.nan
    (height, width), span = grey.shape, _EDGE_SPAN
    if min(height, width) <= 3 * span:
        return np.nan

    def rise(down: int, right: int) -> float:
        here = grey[: height - span : 3, span : width - span]
        there = grey[down : height - span + down : 3, span + right : width - span + right]
        return float(np.nansum(np.square(np.square(there - here))))

    rises = [(rise(down, right), rise(span * down, span * right)) for down, right in _DIRECTIONS]
    return max(((far / (span * near)) ** (1 / 3) for near, far in rises if near > 0), default=np.nan)


def _look_at(view: View, cutouts: bool) -> tuple[ViewHealth, Thumbnail | None]:
    """What the picture alone tells, and its thumbnail."""
    try:
        image = view.read()
    except InputError as error:
        return ViewHealth(view.name, error=str(error)), None
    thumbnail = make_thumbnail(replace(view, read=lambda: image), THUMBNAIL_SIDE, THUMBNAIL_BLUR, cutouts)
    hidden = float(np.mean(image[::4, ::4, 3] == 0)) if image.shape[2] == 4 else 0.0
    return ViewHealth(view.name, edge_width(image), hidden), thumbnail


def _guessed_points(field: LightField, camera: Camera) -> np.ndarray:
    """What a camera sees, as far as is known before any matching: sparse points, or else a plane."""
    if field.points is not None:
        points = field.points[:: len(field.points) // _SAMPLED_POINTS + 1]
        if len(seen := points[camera.sees(points)]) >= FEWEST_PATCHES:
            return seen[:: len(seen) // PATCHES + 1]
    steps = np.linspace(0.1, 0.9, 5)
    pixels = np.stack(np.meshgrid(steps * camera.width, steps * camera.height), -1).reshape(-1, 2)
    return camera.unproject(pixels, middle_depth(field))


def _overlap_and_parallax(
    chooser: SourceChooser, view: int, others: np.ndarray, points: np.ndarray
) -> tuple[float, float]:
    inside, angles, _ = chooser.sights(view, others, points)
    shared = inside & (angles < WIDEST_ANGLE)
    widest = (angles * shared).max(axis=0)[shared.any(axis=0)]
    overlap = float(np.mean(shared.sum(axis=0) >= min(2, len(others))))
    return overlap, float(np.degrees(np.median(widest))) if len(widest) else np.nan


def _fit(matches: PatchMatches) -> float:
    seen = matches.in_enough_sources(~np.isnan(matches.correlation))
    return float(matches.matched.sum() / seen.sum()) if seen.sum() >= FEWEST_PATCHES else np.nan
