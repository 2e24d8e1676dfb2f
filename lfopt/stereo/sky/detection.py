"""Decides whether a capture has a sky, and marks it in the depth maps.

A plain sky has no parallax to measure, and neither has a plain wall. So the decision is made for the whole capture,
by `is_outdoors`. Clouds and distant hills need no such argument, since they match at infinity.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.resizing import resized
from lfopt.lumigraph.weights import parallax_scale
from lfopt.stereo.packed_maps import IGNORED, INTERPOLATED, MEASURED, DepthMap, DepthMaps
from lfopt.stereo.patch_cost import PackedImages
from lfopt.stereo.patch_match import PatchMatch, PatchMatchOptions
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.sky.masks import Sky
from lfopt.stereo.sky.outdoors import LEAST_SKY, is_outdoors
from lfopt.stereo.sky.regions import PLAIN, Regions
from lfopt.stereo.vertical import find_up
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

JUDGES = 24  # views that decide whether there is a sky; the others are looked at only if there is
POINTS, FEWEST_POINTS = 3000, 50  # measured points that are sampled for the ground, and the least that can tell it
FAR_SOURCES, WIDEST_TURN = 4, np.radians(35)  # the views that are matched at infinity, and how far they may face away
FAR_PARALLAX = 30.0  # pixels by which they must move the view's median point, so that a match is that much farther
FAR_SHARPNESS = 0.016  # the least rise of a match's cost over a pixel; a gradient of shading matches at any depth
# The share of a picture's side by which the sky ends short of the skyline. A proxy that is a little too large renders
# well, but one that is too small leaves a ghost of its outline in the sky, and loses its poles and wings.
MARGIN, THIN_MARGIN = 0.004, 0.016  # the second is beside what is no wider than twice that
THIN = 9  # pixels; nothing is interpolated on a narrower strip across the sky, such as a wire


def find_sky(maps: DepthMaps, photos: Sequence[PosedImage], farthest: float) -> Sky | None:
    """The sky at the size of the `photos` that the maps were measured in, or None if they show none.

    `farthest` is the depth at which their search ended.
    """
    cameras = [photo.camera for photo in photos]
    judges = farthest_views(cameras, [0], JUDGES)
    sampled = thread_map(lambda view: _oriented_points(maps[view], POINTS // len(judges)), judges)
    points, normals = np.concatenate(sampled, 1)
    if len(points) < FEWEST_POINTS:
        return None
    up = find_up(cameras, points, normals)
    packed = PackedImages.of(thread_map(lambda view: _reduced(photos[view], maps.images[view]), range(len(maps))))

    def look(view: int) -> tuple[Regions, np.ndarray]:
        regions = Regions(packed.images[view], maps[view], up, farthest)
        return regions, regions.far(_matches_at_infinity(packed, view, regions))

    looks = dict(zip(judges, thread_map(look, judges), strict=True))
    has_far = np.mean([far.mean() for _, far in looks.values()]) > LEAST_SKY
    if not (has_far or is_outdoors([regions for regions, _ in looks.values()], points, up)):
        return None

    def mask(view: int) -> np.ndarray:
        regions, far = looks.get(view) or look(view)
        return _short_of_skyline(regions.sky(far, photos[view]))

    return Sky.of(up, thread_map(mask, range(len(maps))))


def mark_sky(maps: DepthMaps, photos: Sequence[PosedImage], sky: Sky | None, kind: int) -> None:
    """Gives that `kind` to the maps' pixels that show the sky, in their margins too."""
    if sky is None:
        return
    for view, photo in enumerate(photos):
        kinds, mask = maps[view].kind, sky.mask(view, photo.camera, maps[view].camera)
        kinds[ndimage.minimum_filter(ndimage.maximum_filter(mask, THIN), THIN) & (kinds == INTERPOLATED)] = IGNORED
        kinds[mask] = kind


def _short_of_skyline(sky: np.ndarray) -> np.ndarray:
    window, wide = (2 * round(share * sky.size**0.5) + 1 for share in (MARGIN, THIN_MARGIN))
    thin = ndimage.minimum_filter(ndimage.maximum_filter(sky, wide), wide) & ~sky
    return ndimage.minimum_filter(sky, window) & ~ndimage.maximum_filter(thin, wide)


def _oriented_points(depth_map: DepthMap, most: int) -> np.ndarray:
    """Some measured points, and their unit normals, which face the camera: [2, N, 3]."""
    measured, chosen = np.flatnonzero(depth_map.kind == MEASURED), np.zeros(depth_map.kind.shape, bool)
    some = np.unravel_index(measured[:: len(measured) // most + 1], chosen.shape)
    chosen[some], normals = True, -depth_map.planes[some] @ depth_map.camera.R
    return np.array([depth_map.points(chosen, most), normals / np.linalg.norm(normals, axis=1, keepdims=True)])


def _reduced(photo: PosedImage, lattice: PosedImage) -> PosedImage:
    """The photo at the size of its lattice, but averaged, so that it is less noisy."""
    size = lattice.camera.width, lattice.camera.height
    return PosedImage(photo.camera.resized(*size), resized(photo.rgba, size, enlarge=False))


def _matches_at_infinity(packed: PackedImages, view: int, regions: Regions) -> np.ndarray:
    """The unmeasured pixels over the horizon that show no parallax in views which stand far away."""
    cameras, wanted = [image.camera for image in packed.images], regions.above & ~regions.finite
    wanted &= regions.steps > PLAIN
    inverse_depths = regions.depth_map.inverse_depth()[regions.finite][::7]
    if not len(inverse_depths) or not wanted.any():
        return np.zeros_like(wanted)
    ours, usual = cameras[view], np.median(inverse_depths)
    parallaxes = usual * np.array([
        parallax_scale(ours, other) * (other.forward @ ours.forward > np.cos(WIDEST_TURN)) for other in cameras
    ])  # fmt: skip
    sources = [int(at) for at in np.argsort(-parallaxes, kind="stable")[:FAR_SOURCES] if parallaxes[at] > FAR_PARALLAX]
    if len(sources) < 2:
        return np.zeros_like(wanted)
    at_infinity = np.zeros((*wanted.shape, 3), np.float32)
    match = PatchMatch(packed, view, sources, at_infinity, wanted, 1, (0, 0), PatchMatchOptions()).run([])
    return (match.support >= 2) & (match.sharpness > FAR_SHARPNESS)
