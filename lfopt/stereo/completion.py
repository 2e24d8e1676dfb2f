"""Gives a depth to the pixels that matching could not measure, and to a margin round each picture.

The scene's planes are the same for all views, so that each puts a textureless wall in the same place. A pixel takes the
plane that the measured pixels near it vote for; votes do not cross edges in the picture. The rest is interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.stereo.consistency import contradictions
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, MEASURED, PLANAR, DepthMap, DepthMaps
from lfopt.stereo.planes import find_planes
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

f32 = np.float32

LEAST_MEASURED = 0.01  # of a view's unknown pixels; with fewer measured its pose is in doubt, and it is not filled in
INLIER = 1.5  # tolerances within which a measured pixel lies on a plane
PLANES_A_VIEW = 15  # the most that a view's pixels vote on; each is a channel to diffuse
BALLOTS = 3  # rounds of voting; a pixel whose plane other views see through votes against it in the next
LEAST_VOTE = 0.2  # the share of the votes that a plane needs; trades false planes against gaps in true ones
AGAINST = 2.0  # the weight of a vote against a plane, since a pixel measured behind it is strong evidence
FINE_PIXELS = 15_000  # a larger map votes on every second pixel, to save time
REACH = 0.3  # of a map's side; a value fades to 1/e over this distance of even colour
# Grey levels between neighbours: a step that is ignored, one that fades a value to 1/e, and the most that counts.
NOISE, EDGE, FULL_EDGE = 2, 12.0, 40
BEYOND = 1.5  # no filled pixel is more than this many times as near or as far as all that is known
# What no other view confirms was mostly hidden from them, so it belongs to the farther side of an edge.
FOREGROUND_SHARE, FOREGROUND_TOLERANCES = 0.03, 3.0  # a share of inverse depth plus tolerances: the least step
FOREGROUND_WEIGHT = f32(0.02)  # of the nearer side in the interpolation
CONTRADICTED = 2  # views that must see through a filled pixel, since one may be wrong
HULL_VIEWS, HULL_STEPS = 48, 40  # views and depths tried for the visual hull; time grows with their product
PRIOR_WEIGHT = f32(1e-6)  # of the map's typical depth, which holds where nothing else reaches


@dataclass(frozen=True)
class CompletionOptions:
    """How holes are filled.

    Attributes:
        planes: Whether the scene's planes are looked for.
        margin: The share of its longer side by which each map is widened, for views that stand outside the others.
    """

    planes: bool = True
    margin: float = 0.06


@inlined
def _pull(values: np.ndarray, ours: int, theirs: int, weight: f32) -> None:
    for channel in range(values.shape[1]):
        values[ours, channel] += weight * (values[theirs, channel] - values[ours, channel])


@kernel
def _diffuse(values: np.ndarray, across: np.ndarray, down: np.ndarray) -> None:
    """Gastal and Oliveira's (2011) recursive filter on `values` [H·W, C], with the weights between pixels."""
    height, width = across.shape[0], down.shape[1]
    for row in range(height):
        for column in range(1, width):
            _pull(values, row * width + column, row * width + column - 1, across[row, column - 1])
        for column in range(width - 2, -1, -1):
            _pull(values, row * width + column, row * width + column + 1, across[row, column])
    for row in range(1, height):
        for column in range(width):
            _pull(values, row * width + column, (row - 1) * width + column, down[row - 1, column])
    for row in range(height - 2, -1, -1):
        for column in range(width):
            _pull(values, row * width + column, (row + 1) * width + column, down[row, column])


class _Diffusion:
    """Spreads values over a picture, far through even colour and hardly across edges."""

    def __init__(self, rgba: np.ndarray) -> None:
        channels, fading = rgba[..., :3].transpose(2, 0, 1).astype(f32), 1 / (REACH * rgba[..., 0].size ** 0.5)
        steps = (np.abs(np.diff(channels, axis=axis)).max(0) for axis in (2, 1))
        self._links = [np.exp(-fading - (step - NOISE).clip(0, FULL_EDGE) / EDGE).copy() for step in steps]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Diffuses float32 [H, W, C]. The second pass, at half the reach, evens out the streaks of the first."""
        flat = values.reshape(-1, values.shape[2]).copy()
        for power in (1, 2):
            _diffuse(flat, *(link**power for link in self._links))
        return flat.reshape(values.shape)


def _vote_for_planes(maps: DepthMaps, view: int, others: Sequence[int], planes: np.ndarray) -> np.ndarray:
    """The index of the plane [P, 3] that each pixel is voted onto, or -1."""
    depth_map = maps[view]
    step = 1 + (depth_map.kind.size > FINE_PIXELS)
    coarse = np.s_[::step, ::step]
    u, v = (rays[coarse] for rays in np.broadcast_arrays(*depth_map.rays()))
    measured, inverse_depth = depth_map.kind[coarse] == MEASURED, depth_map.inverse_depth()[coarse]
    on_planes = np.stack([u, v, np.ones_like(u)], -1) @ planes.T
    allowed = INLIER * depth_map.tolerance[coarse][measured, None]
    gaps = (inverse_depth[measured, None] - on_planes[measured]) / allowed
    ranked = np.argsort(-(np.abs(gaps) < 1).sum(0), kind="stable")[:PLANES_A_VIEW]
    on_planes, gaps = on_planes[..., ranked], gaps[:, ranked]
    # A pixel in front of a plane may just hide it, but one behind it votes against it. The last channel counts voters.
    votes = np.zeros((*measured.shape, len(ranked) + 1), f32)
    votes[measured] = np.column_stack([(1 - gaps**2 / 2).clip(0) - AGAINST * (gaps < -2), np.ones(len(gaps))])
    diffusion = _Diffusion(depth_map.rgba[coarse])
    least, most = np.percentile(depth_map.inverse_depth()[depth_map.kind == MEASURED], [0, 99.5])
    possible = (on_planes > least / 2) & (on_planes < most * BEYOND)
    for _ in range(BALLOTS):
        shares = diffusion.spread(votes)
        scores = np.where(possible, shares[..., :-1], -1)
        best = scores.argmax(-1)[..., None]
        chosen = np.take_along_axis(scores, best, -1)[..., 0] > LEAST_VOTE * (shares[..., -1] + 1e-4)
        depths = np.take_along_axis(on_planes, best, -1)[..., 0] * (chosen & ~measured)
        refuted = contradictions(maps, view, others, depths, step) >= CONTRADICTED
        votes[(*np.nonzero(refuted), best[refuted, 0])] = -AGAINST
    labels = np.where(chosen & ~refuted, ranked[best[..., 0]], -1)
    return labels.repeat(step, 0).repeat(step, 1)[: depth_map.camera.height, : depth_map.camera.width]


def _interpolate(depth_map: DepthMap) -> None:
    """Continues the known pixels along the map's typical slant. Fronto-parallel fills would differ between views."""
    known, unknown = depth_map.kind > INTERPOLATED, depth_map.kind == INTERPOLATED
    inverse_depth, (u, v) = depth_map.inverse_depth(), depth_map.rays()
    slant = np.median(depth_map.planes[known][::7, :2], axis=0)
    ramp = slant[0] * u + slant[1] * v
    level = (inverse_depth - ramp) * known
    lead = level - ndimage.minimum_filter(np.where(known, level, np.inf), max(known.shape) // 12 | 1)
    in_front = lead > FOREGROUND_SHARE * inverse_depth + FOREGROUND_TOLERANCES * depth_map.tolerance
    weights = np.where(in_front, FOREGROUND_WEIGHT, f32(1)) * known
    sums = _Diffusion(depth_map.rgba).spread(np.dstack([level * weights, weights]))
    filled = (sums[..., 0] + PRIOR_WEIGHT * np.median(level[known][::7])) / (sums[..., 1] + PRIOR_WEIGHT) + ramp
    filled = filled.clip(inverse_depth[known].min() / BEYOND, np.percentile(inverse_depth[known][::7], 99.5) * BEYOND)
    depth_map.planes[unknown, :2], depth_map.planes[unknown, 2] = slant, (filled - ramp)[unknown]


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
    """With a margin to be interpolated beside what shows a surface, and with the `contested` cells ignored."""
    margins = [round(share * max(image.rgba.shape[:2])) for image in maps.images]
    wider = DepthMaps.blank([
        PosedImage(image.camera.widened(margin), np.pad(image.rgba, [(margin,), (margin,), (0,)], "edge"))
        for image, margin in zip(maps.images, margins, strict=True)
    ])  # fmt: skip
    for view, margin in enumerate(margins):
        given, wide, inner = maps[view], wider[view], np.s_[margin : -margin or None, margin : -margin or None]
        wide.kind[:] = np.pad(np.where(given.kind >= INTERPOLATED, INTERPOLATED, IGNORED), margin, "edge")
        wide.kind[inner], wide.planes[inner] = np.where(maps.part(contested, view), IGNORED, given.kind), given.planes
        wide.tolerance[:] = np.pad(given.tolerance, margin, "edge")
    return wider


def completed(
    maps: DepthMaps, contested: np.ndarray, neighbours: Sequence[Sequence[int]], options: CompletionOptions
) -> DepthMaps:
    """The maps with their `INTERPOLATED` pixels filled in. The `contested` cells are ignored instead."""
    maps = _widened(maps, contested, options.margin)
    planes = find_planes(maps, INLIER) if options.planes else maps.planes

    is_object = bool((maps.kinds == EMPTY).any())
    hull_views = farthest_views([image.camera for image in maps.images], [0], HULL_VIEWS)

    def fill(view: int) -> None:
        depth_map = maps[view]
        camera, unknown = depth_map.camera, depth_map.kind == INTERPOLATED
        if np.count_nonzero(depth_map.kind == MEASURED) <= LEAST_MEASURED * np.count_nonzero(unknown):
            depth_map.kind[unknown] = IGNORED
            return
        if len(planes):
            heights = planes[:, 3] - planes[:, :3] @ camera.centre
            local = (planes[:, :3] @ camera.R.T / np.where(heights == 0, np.inf, heights)[:, None]).astype(f32)
            labels = _vote_for_planes(maps, view, neighbours[view], local)
            planar = unknown & (labels >= 0)
            depth_map.planes[planar] = local[labels[planar]]
            depth_map.kind[planar & (depth_map.inverse_depth() > 0)] = PLANAR
        _interpolate(depth_map)
        if is_object:
            _push_to_visual_hull(maps, view, hull_views)

    thread_map(fill, range(len(maps)))  # each view reads only the measured and the empty pixels of the others
    return replace(maps, planes=planes)
