"""Masks the margins, timestamps and logos of a posed capture, which no depth explains."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.formats.images import oriented, reduce_image, undoing, weighted
from lfopt.formats.lens import Lens
from lfopt.formats.overlays import JUDGED_SIDE, Box, Overlay, find_overlay, spread
from lfopt.formats.photo import PhotoReader
from lfopt.scene import LightField, View
from lfopt.threads import thread_map

FIXED = "Fixed to the picture"
STILL = 0.015  # of the longer side; a point of the scene that moves less from view to view may pass for a mark
_DEPTHS = 2000  # tried along a mark's ray; seen from the side, a step must be less than `STILL`


@dataclass(frozen=True)
class _Covered:
    """Reads an array's picture with its overlay made transparent."""

    read: Callable[[], np.ndarray]
    overlay: Overlay

    def __call__(self) -> np.ndarray:
        image = self.read()
        return weighted(image, self.overlay.mask(image.shape[1], image.shape[0]))


def without_overlays(field: LightField, ignore: Collection[str] = ()) -> LightField:
    """`field` with what is fixed to its pictures ignored. The views in `ignore` are masked too, but have no say."""
    if field.cutouts or field.format == "synthetic":  # transparency would be empty space
        return field
    views = {view.name: _with_overlay(view, None) for view in field.views}
    warnings = [text for text in field.warnings if not text.startswith(FIXED)]
    by_size: dict[tuple[int, int], list[View]] = {}
    for view in views.values():
        if not isinstance(view.read, PhotoReader):
            by_size.setdefault((view.camera.width, view.camera.height), []).append(view)
        elif view.read.finds_overlay and not view.read.as_released:
            by_size.setdefault((view.read.header.width, view.read.header.height), []).append(view)
    for group in by_size.values():
        judged = spread([view for view in group if view.name not in ignore])
        if overlay := _overlay_of(judged, is_grid=field.grid is not None):
            views |= {view.name: _with_overlay(view, overlay) for view in group}
            way_out = "pass `masks='none'`" if isinstance(group[0].read, PhotoReader) else "add an alpha channel"
            warnings.append(
                f"{FIXED} in {len(group)} views, and ignored in the fit and the scores: {overlay.describe()}, on "
                f"{1 - overlay.mask(*overlay.margin.shape[::-1]).mean():.0%} of the pixels. If that is part of the "
                f"scene, {way_out}."
            )
    return replace(field, views=list(views.values()), warnings=tuple(warnings))


def _with_overlay(view: View, overlay: Overlay | None) -> View:
    if isinstance(view.read, PhotoReader):
        return view if view.read.overlay is overlay else replace(view, read=replace(view.read, overlay=overlay))
    read = view.read.read if isinstance(view.read, _Covered) else view.read
    read = _Covered(read, overlay) if overlay else read
    return view if read is view.read else replace(view, read=read)


def _overlay_of(views: Sequence[View], is_grid: bool) -> Overlay | None:
    images = thread_map(_as_decoded, views)
    if any(image.shape[2] == 4 and not isinstance(v.read, PhotoReader) for v, image in zip(views, images, strict=True)):
        return None
    overlay = find_overlay(images)
    if overlay is None:
        return None
    size = overlay.margin.shape
    marks = tuple(box for box in overlay.marks if not is_grid and not _could_be_scene(box, size, views))
    return replace(overlay, marks=marks) if marks or overlay.margin.any() else None


def _as_decoded(view: View) -> np.ndarray:
    """A small copy, before the lens or a turn moves what is fixed to the file's pixels."""
    if not isinstance(view.read, PhotoReader):
        return reduce_image(view.read(), max(1, max(view.camera.width, view.camera.height) // JUDGED_SIDE))
    small = view.read.small(JUDGED_SIDE)
    return oriented(replace(small, photo=replace(small.photo, lens=Lens()))(), undoing(small.orientation))


def _could_be_scene(box: Box, size: tuple[int, ...], views: Sequence[View]) -> bool:
    """Whether some point stays at the middle of `box` in the views, as does the one that they circle or focus on."""
    cameras = [view.read.camera if isinstance(view.read, PhotoReader) else view.camera for view in views]
    middle = np.array([(box[1].start + box[1].stop) / size[1], (box[0].start + box[0].stop) / size[0]]) / 2
    first, extent = cameras[0], np.ptp([camera.centre for camera in cameras], axis=0).max()
    points = first.unproject(middle * (first.width, first.height), extent * np.geomspace(0.1, 1e4, _DEPTHS))
    gaps = [np.abs(camera.project(points)[0] / (camera.width, camera.height) - middle).max(1) for camera in cameras]
    return bool((np.median(gaps, axis=0) < STILL).any())
