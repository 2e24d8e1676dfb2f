"""Puts round things into the depth maps, in place of what stereo made of their sheen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.cpu.raster import rasterize
from lfopt.scene import Mesh
from lfopt.stereo.contours.body import Body
from lfopt.stereo.packed_maps import INTERPOLATED, MEASURED, DepthMap, DepthMaps
from lfopt.threads import thread_map

# Lengths in radii.
IN_FRONT = 0.25  # a match so far outside a body and before it is of something that hides it, such as a handle
MATCHED = 0.1  # a match so near to the surface is of true texture, which may have relief of its own
WELL_MATCHED = 0.85  # of a body's pixels; where stereo has so many right, it knows more than the contours do
APART = 0.6  # a match so far outside a body is of something else
HALO = 0.8  # how far from a contour, across the ray and along it, a false match may have its depth
SEEN_THROUGH = 0.12  # of a body's pixels; with so many matched far behind it, it is glass or a gap between things
PLAIN, OTHER_COLOUR = 12, 25  # grey levels: the range of 3 × 3 plain pixels, and the least from the body's colour
GRAZING = 0.15  # the least cosine between a ray and the normal, for a depth to be of use


@dataclass(frozen=True, eq=False)
class _Footprint:
    """A body in one map: the pixels [H, W] at which it `shows` its outside, and their `planes` [N, 3].

    `offsets` [H, W] are those of the map's matches from the body, in radii, and NaN where there is none. See `_halo`.
    """

    shows: np.ndarray
    planes: np.ndarray
    offsets: np.ndarray
    halo: np.ndarray


def imprint(bodies: Sequence[Body], maps: DepthMaps, contested: np.ndarray) -> tuple[Body, ...]:
    """Marks as measured the pixels that show those `bodies` which stereo failed on, and returns these."""
    return tuple(body for body in bodies if _imprinted(body, maps, contested))


def _imprinted(body: Body, maps: DepthMaps, contested: np.ndarray) -> bool:
    mesh = body.mesh()
    footprints = thread_map(lambda view: _footprint(body, mesh, maps[view]), range(len(maps)))
    offsets = np.concatenate([each.offsets[each.shows] for each in footprints])
    if np.count_nonzero(np.abs(offsets) < MATCHED) >= WELL_MATCHED * len(offsets):
        return False
    if np.count_nonzero(offsets > APART) > SEEN_THROUGH * len(offsets):
        return False
    for view, footprint in enumerate(footprints):
        depth_map, shows = maps[view], footprint.shows
        depth_map.kind[footprint.halo] = INTERPOLATED
        depth_map.planes[shows], depth_map.kind[shows] = footprint.planes, MEASURED
        maps.part(contested, view)[shows] = False
    return True


def _footprint(body: Body, mesh: Mesh, depth_map: DepthMap) -> _Footprint:
    camera, inverse_depth = depth_map.camera, depth_map.inverse_depth()
    drawn = rasterize(mesh.vertices, mesh.faces, camera).inverse_depth
    covers, offsets = drawn > 0, np.full(drawn.shape, np.nan, np.float32)
    measured = covers & (depth_map.kind == MEASURED) & (inverse_depth > 0)
    offsets[measured] = body.offsets(depth_map.points(measured, measured.size))[0] / body.radius
    if not (offsets < APART).any():  # nothing that this view measures is of the body
        nothing = np.zeros_like(covers)
        return _Footprint(nothing, np.zeros((0, 3)), offsets, nothing)

    # A pixel with no match is hidden if the nearest match hides the body.
    before = measured & (inverse_depth * (1 - IN_FRONT * body.radius * drawn) > drawn) & (offsets > IN_FRONT)
    shows = covers & (depth_map.kind >= INTERPOLATED) & ~before[*_nearest(measured)[1]]
    halo = _halo(depth_map, drawn, body.radius)

    points = camera.unproject(np.argwhere(shows)[:, ::-1] + 0.5, 1 / drawn[shows].astype(float))
    normals, sights = body.offsets(points)[1], points - camera.centre
    heights = np.einsum("nx,nx->n", normals, sights)
    facing = heights < -GRAZING * np.linalg.norm(sights, axis=1)
    shows[shows.copy()] = facing
    offsets[~ndimage.binary_erosion(covers)] = np.nan  # the background may have won a contour's pixels
    return _Footprint(shows, normals[facing] @ camera.R.T / heights[facing, None], offsets, halo)


def _nearest(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's distance [H, W] from the nearest chosen one, and that one's row and column [2, H, W]."""
    return ndimage.distance_transform_edt(~chosen, return_indices=True)


def _halo(depth_map: DepthMap, drawn: np.ndarray, radius: float) -> np.ndarray:
    """The plain background to which stereo's windows carried a contour's depth. A handle has the body's colour."""
    distances, nearest = _nearest(drawn > 0)
    contour = drawn[*nearest]
    near = (distances > 0) & (distances < HALO * radius * contour * depth_map.camera.focal)
    near &= (depth_map.kind == MEASURED) & (np.abs(depth_map.inverse_depth() - contour) < HALO * radius * contour**2)
    colours = depth_map.rgba[..., :3]
    is_plain = ndimage.morphological_gradient(colours.sum(-1), 3)[near] < 3 * PLAIN
    differs = np.abs(colours[near] - np.median(colours[drawn > 0], axis=0)).max(1) > OTHER_COLOUR
    near[near.copy()] = differs & (is_plain | (distances[near] < 3))
    return near
