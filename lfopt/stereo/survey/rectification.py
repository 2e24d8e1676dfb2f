"""Rectifies a camera array whose cameras are each a little shifted, turned, zoomed or out of place."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute

import numpy as np

from lfopt.formats import tracks
from lfopt.formats.images import premultiplied, straight, weighted
from lfopt.formats.picture_cache import PictureCache
from lfopt.formats.plane_parallax import fit_array, fit_rectified, fit_views, regular_places, warp_basis
from lfopt.formats.text import some_of
from lfopt.formats.tracks import FEWEST_CORNERS, Track, Tracker
from lfopt.scene import LightField, View
from lfopt.stereo.survey.thumbnails import make_thumbnail
from lfopt.threads import thread_map

NOT_RECTIFIED = "The views were not rectified"
# Pixels of a thumbnail by which any view, or a quarter of them, must be off. Less gains no more than resampling loses.
ONE_IS_OFF, MANY_ARE_OFF = 0.5, 0.15
CLEAR_OF_NOISE = 3.0  # times the distance by which a view's corners typically miss the fit
BATCH = 16  # thumbnails that are made at once; enough for the threads, and bounds the memory

Places = dict[str, np.ndarray]  # by view, where its camera stands, up to a common scale and sign


@dataclass(frozen=True, eq=False)
class RectifiedReader:
    """Reads a picture, and takes back its `warp`, which was measured on a thumbnail of (width, height) `size`."""

    read: Callable[[], np.ndarray]
    warp: np.ndarray
    size: np.ndarray
    cutout: bool
    cache: PictureCache = attribute(repr=False)

    def __call__(self) -> np.ndarray:
        return self.cache.get(self, self._resampled)

    def _resampled(self) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        image = self.read()
        height, width, channels = image.shape
        scale, sources = self.size / (width, height), np.empty((2, height, width))
        for row in range(height):  # the basis of a whole picture would be large
            pixels = np.column_stack([np.arange(width), np.full(width, row)])
            moves = warp_basis((pixels + 0.5) * scale - 0.5, self.size) @ self.warp
            sources[::-1, row] = (pixels + moves / scale).T
        planes = premultiplied(image)
        # Cubic splines, since bilinear sampling would blur each view by another amount.
        planes = np.dstack([map_coordinates(planes[..., each], sources, mode="nearest") for each in range(channels)])
        white = np.iinfo(image.dtype).max
        if channels == 4:
            planes[..., 3] = planes[..., 3].clip(1e-3, white)
        planes[..., :3] = planes[..., :3].clip(0, white * planes[..., 3:] if channels == 4 else white)
        result = straight(planes, image.dtype)
        inside = ((sources >= -0.5) & (sources <= np.reshape([height, width], (2, 1, 1)) - 0.5)).all(axis=0)
        # What the camera did not see is masked; but round a cut-out, no alpha would mean empty space.
        return result if self.cutout or inside.all() else weighted(result, inside)


def as_taken(view: View) -> View:
    """`view` without an earlier survey's rectification."""
    return replace(view, read=view.read.read) if isinstance(view.read, RectifiedReader) else view


def rectify(field: LightField, used: Sequence[View], reference: View) -> tuple[LightField, Places]:
    """`field` with its views aligned to the `reference`, and their places; or as it is, if it needs none of that.

    Only the `used` views decide. The others are read only if they must be aligned too, and then each by itself.
    """
    first = make_thumbnail(reference, tracks.SIDE, tracks.BLUR, field.cutouts)
    tracker, origin = Tracker(first.grey), np.array(field.grid_steps[reference.name])
    if len(tracker.corners) < FEWEST_CORNERS:
        return field, {}
    steps = {view.name: field.grid_steps[view.name] - origin for view in field.views}
    others = [view for view in used if view is not reference]
    tracked = _track(tracker, others, steps, field.cutouts, {})
    if len(tracked) < max(2, len(others) / 2):
        return field, {}
    known = np.array([steps[name] for name in tracked])
    misalignment = _misalignment(tracker, list(tracked.values()), known)
    if misalignment.max() < ONE_IS_OFF and np.percentile(misalignment, 75) < MANY_ARE_OFF:
        return field, {}

    fit = fit_array(tracker.corners, tracker.size, list(tracked.values()), known)
    regular = regular_places(fit.places, known)
    warps, places = dict(zip(tracked, fit.warps, strict=True)), dict(zip(tracked, fit.unwarped_places(), strict=True))
    unseen = [view for view in field.views if view not in used]
    for name, track in _track(tracker, unseen, steps, field.cutouts, tracked).items():
        alone = fit_views(fit.corners, fit.size, fit.disparities, [track], steps[name][None] @ regular)
        warps[name], places[name] = alone.warps[0], alone.unwarped_places()[0]
    cache = PictureCache()
    views = [
        replace(view, read=RectifiedReader(view.read, warps[view.name], tracker.size, field.cutouts, cache))
        if view.name in warps
        else view
        for view in field.views
    ]
    most = misalignment.max() * reference.camera.width / first.camera.width
    note = f"{NOT_RECTIFIED}: they were up to {most:.2f} pixels off. Each was aligned with {reference.name}."
    if lost := [view.name for view in field.views if view.name not in warps and view is not reference]:
        note += f" Too little matched in {some_of(lost)}, which stay as they are."
    places = {name: places.get(name, step @ regular) for name, step in steps.items()}
    return replace(field, views=views, warnings=(*field.warnings, note)), places


def _track(
    tracker: Tracker, views: Sequence[View], steps: Mapping[str, np.ndarray], cutouts: bool, known: Mapping[str, Track]
) -> dict[str, Track]:
    """The tracks of those `views` that match, outwards from the reference, each begun from the nearest before it."""
    width, height = tracker.size.tolist()
    views = sorted(views, key=lambda view: float(np.linalg.norm(steps[view.name])))
    tracked: dict[str, Track] = {}
    for first in range(0, len(views), BATCH):
        batch = views[first : first + BATCH]
        small = thread_map(lambda view: make_thumbnail(view, tracks.SIDE, tracks.BLUR, cutouts, (width, height)), batch)
        for view, thumbnail in zip(batch, small, strict=True):
            starts, step = known or tracked, steps[view.name]
            distances = np.linalg.norm([step, *(steps[name] - step for name in starts)], axis=1)
            track = tracker.track(thumbnail.grey, [None, *starts.values()][distances.argmin()])
            if track.found.sum() >= FEWEST_CORNERS:
                tracked[view.name] = track
    return tracked


def _misalignment(tracker: Tracker, tracked: Sequence[Track], steps: np.ndarray) -> np.ndarray:
    """By how many pixels each view typically misses the best rectified grid; 0 where that may be noise."""
    even = fit_rectified(tracker.corners, tracker.size, tracked, steps)
    fit = fit_views(tracker.corners, tracker.size, even.disparities, tracked, even.places)
    moves = fit.warp_moves() + fit.parallax()
    misses = np.linalg.norm([each.moves for each in tracked] - moves, axis=2)
    noise = np.array([np.median(row[each.found]) for row, each in zip(misses, tracked, strict=True)])
    off = fit.typical(moves - even.parallax())
    return off * (off > CLEAR_OF_NOISE * noise)
