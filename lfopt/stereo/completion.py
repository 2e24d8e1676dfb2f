"""Gives a depth to the pixels that matching could not measure, and to a margin round each picture.

They take one of the scene's planes, or else are interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.stereo.consistency import contradictions
from lfopt.stereo.interpolation import interpolate
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, PLANAR, DepthMaps
from lfopt.stereo.planes.layout import take_planes
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

f32 = np.float32

LEAST_KNOWN = 0.01  # of a view's unknown pixels; with fewer known its pose is in doubt, and it is not filled in
CONTRADICTED = 2  # views that must see through a filled pixel, since one may be wrong
HULL_VIEWS, HULL_STEPS = 48, 40  # views and depths tried for the visual hull; time grows with their product


@dataclass(frozen=True)
class CompletionOptions:
    """How holes are filled.

    Attributes:
        planes: Whether the scene's planes are looked for.
        margin: The share of its longer side by which each map is widened, for views that stand outside the others.
    """

    planes: bool = True
    margin: float = 0.06


def _push_to_visual_hull(maps: DepthMaps, view: int, others: Sequence[int]) -> None:
    """Brings interpolated pixels forward until other views see through them, at most to the object's nearest part.

    Interpolation alone would dent a round, textureless object.
    """
    depth_map = maps[view]
    inverse_depth, moving = depth_map.inverse_depth(), depth_map.kind == INTERPOLATED
    farthest, nearest = np.percentile(inverse_depth[depth_map.kind > INTERPOLATED][::7], [1, 99])
    step = f32((nearest - farthest) / HULL_STEPS)
    for _ in range(HULL_STEPS):
        inverse_depth += step
        moving &= inverse_depth < nearest
        moving &= contradictions(maps, view, others, inverse_depth * moving, 1) < CONTRADICTED
        depth_map.planes[moving, 2] += step


def _widened(maps: DepthMaps, contested: np.ndarray, share: float) -> DepthMaps:
    """With a margin beside what shows a surface, into which planes go on, and with the `contested` cells ignored."""
    margins = [round(share * max(image.rgba.shape[:2])) for image in maps.images]
    wider = DepthMaps.blank([
        PosedImage(image.camera.widened(margin), np.pad(image.rgba, [(margin,), (margin,), (0,)], "edge"))
        for image, margin in zip(maps.images, margins, strict=True)
    ])  # fmt: skip
    for view, margin in enumerate(margins):
        given, wide, inner = maps[view], wider[view], np.s_[margin : -margin or None, margin : -margin or None]
        wide.kind[:] = np.pad(np.where(given.kind >= INTERPOLATED, INTERPOLATED, IGNORED), margin, "edge")
        wide.planes[:] = np.pad(given.planes, [(margin,), (margin,), (0,)], "edge")
        wide.kind[np.pad(given.kind == PLANAR, margin, "edge") & (wide.inverse_depth() > 0)] = PLANAR
        wide.kind[inner] = np.where(maps.part(contested, view), IGNORED, given.kind)
        wide.tolerance[:] = np.pad(given.tolerance, margin, "edge")
    return wider


def completed(
    maps: DepthMaps, contested: np.ndarray, neighbours: Sequence[Sequence[int]], options: CompletionOptions
) -> DepthMaps:
    """The maps with their `INTERPOLATED` pixels filled in. The `contested` cells are ignored instead."""
    planes = take_planes(maps, neighbours) if options.planes else maps.planes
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
