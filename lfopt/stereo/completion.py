"""Gives a depth to the pixels that matching could not measure, and to a margin round each picture.

They take one of the scene's planes, or else are interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.stereo.consistency import contradicted
from lfopt.stereo.interpolation import interpolate
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, PLANAR, DepthMaps
from lfopt.stereo.planes.layout import take_planes
from lfopt.stereo.posed_image import PosedImage, resampled
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

f32 = np.float32

LEAST_KNOWN = 0.01  # of a view's unknown pixels; with fewer known its pose is in doubt, and it is not filled in
HULL_VIEWS, HULL_STEPS = 48, 40  # views and depths tried for the visual hull; time grows with their product


@dataclass(frozen=True)
class CompletionOptions:
    """How holes are filled.

    Attributes:
        planes: Whether the scene's planes are looked for.
        detail: How finely they are, as a share of the usual.
        margin: The share of its longer side by which each map is widened, for views that stand outside the others.
    """

    planes: bool = True
    detail: float = 1.0
    margin: float = 0.06


def _push_to_visual_hull(maps: DepthMaps, view: int, others: Sequence[int]) -> None:
    """Brings interpolated pixels forward until other views see through them, at most to the object's nearest part.

    Interpolation alone would dent a round, textureless object.
    """
    depth_map = maps[view]
    inverse_depth, moving = depth_map.inverse_depth(), np.flatnonzero(depth_map.kind == INTERPOLATED)
    farthest, nearest = np.percentile(inverse_depth[depth_map.kind > INTERPOLATED][::7], [1, 99])
    step, steps = f32((nearest - farthest) / HULL_STEPS), np.zeros(inverse_depth.shape, f32)
    for count in range(1, HULL_STEPS + 1):
        tried = inverse_depth.take(moving) + count * step
        moving, tried = moving[tried < nearest], tried[tried < nearest]
        moving = moving[~contradicted(maps, view, others, moving, tried)]
        if not len(moving):
            break
        steps.put(moving, count)
    depth_map.planes[..., 2] += step * steps


def _widened(maps: DepthMaps, contested: np.ndarray, share: float) -> DepthMaps:
    """With a margin beside what shows a surface, into which planes go on, and with the `contested` cells ignored."""
    views, margins = range(len(maps)), [round(share * max(image.rgba.shape[:2])) for image in maps.images]
    cameras = [image.camera.widened(margin) for image, margin in zip(maps.images, margins, strict=True)]

    def padded(values: np.ndarray, view: int) -> np.ndarray:
        return resampled(values, maps.images[view].camera, cameras[view])

    def widen(view: int) -> None:
        given, wide, margin = maps[view], wider[view], margins[view]
        wider.part(wider.cells, view)[:], kind = padded(maps.part(maps.cells, view), view), padded(given.kind, view)
        wide.kind[:] = np.where(kind >= INTERPOLATED, np.uint8(INTERPOLATED), np.uint8(IGNORED))
        wide.kind[(kind == PLANAR) & (wide.inverse_depth() > 0)] = PLANAR
        inner = np.s_[margin : -margin or None, margin : -margin or None]
        wide.kind[inner] = np.where(maps.part(contested, view), IGNORED, given.kind)

    wider = DepthMaps.blank(thread_map(lambda view: PosedImage(cameras[view], padded(maps[view].rgba, view)), views))
    thread_map(widen, views)
    return wider


def completed(
    maps: DepthMaps, contested: np.ndarray, neighbours: Sequence[Sequence[int]], options: CompletionOptions
) -> DepthMaps:
    """The maps with their `INTERPOLATED` pixels filled in. The `contested` cells are ignored instead."""
    planes = take_planes(maps, neighbours, options.detail) if options.planes else maps.planes
    maps = _widened(maps, contested & (maps.kinds == INTERPOLATED), options.margin)
    is_object = bool((maps.kinds == EMPTY).any())
    hull_views = farthest_views([image.camera for image in maps.images], [0], HULL_VIEWS)

    def fill(view: int) -> None:
        depth_map = maps[view]
        unknown = depth_map.kind == INTERPOLATED
        if np.count_nonzero(depth_map.kind > INTERPOLATED) <= LEAST_KNOWN * np.count_nonzero(unknown):
            depth_map.kind[unknown] = IGNORED
            return
        interpolate(depth_map)
        if is_object:
            _push_to_visual_hull(maps, view, hull_views)

    thread_map(fill, range(len(maps)))  # each view reads only the measured and the empty pixels of the others
    return replace(maps, planes=planes)
