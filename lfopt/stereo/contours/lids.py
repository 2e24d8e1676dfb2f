"""Closes the ends of a body that have a plain, flat lid.

A lid has no contour but its rim. The rim proves that the body ends there, and stereo tells a lid from a mouth: through
a mouth it matches things deep inside, while what a flat lid mirrors seems to lie far beyond the body.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body
from lfopt.stereo.contours.edges import Edgels
from lfopt.stereo.contours.fitting import ROW
from lfopt.stereo.packed_maps import MEASURED, DepthMap

FROM_ABOVE = 0.25  # the least sine of the angle at which a view must look down on an end
FEWEST_VIEWS = 3  # that look down on it
SHOULDER = 0.3  # radii by which the rim may lie beyond the last ring, and inside it
ARCS = 24  # into which the rim is cut; each has one vote in each view
ALONG_RIM = 0.15  # the largest sine between an edge and the rim
LEAST_RIM = 0.4  # of the arcs of the far half, which a band that is painted round the body never shows
FLAT = 0.25  # radii from the rim's plane, within which a match is of the lid
MOST_ELSEWHERE = 0.12  # of the end's pixels; with more matched deeper or higher, it is a mouth or bears a neck
WELL_MATCHED = 0.7  # of them; with so many matched on the lid, stereo knows its relief


def with_lids(body: Body, edgels: Edgels, maps: Sequence[DepthMap], width: float) -> Body:
    """The edgels' views are indices of the `maps`, and `width` is that of a bin."""
    for _ in range(2):
        top = body.origin + body.heights[-1] * body.axis
        above = [view for view, each in enumerate(maps) if _looks_down(each.camera, top, body.axis)]
        if len(above) >= FEWEST_VIEWS:
            rimmed = _up_to_rim(body, edgels.take(np.isin(edgels.views, above)), len(above), width)
            if rimmed:
                body = replace(rimmed, lids=(body.lids[0], _is_plain_lid(rimmed, [maps[view] for view in above])))
        body = Body(body.origin, -body.axis, -body.heights[::-1], body.radii[::-1].copy(), body.lids[::-1])
    return body


def _looks_down(camera: Camera, top: np.ndarray, axis: np.ndarray) -> bool:
    return bool(camera.sees(top[None])[0] and unit(camera.centre - top) @ axis > FROM_ABOVE)


def _at_height(body: Body, origins: np.ndarray, rays: np.ndarray, height: float) -> tuple[np.ndarray, np.ndarray]:
    """Where rays meet the plane at that height: the distances [N] from the axis, and the directions [N, 3] from it."""
    lengths = ((origins - body.origin) @ body.axis - height) / (-rays @ body.axis).clip(1e-9)
    return body.cylindrical(origins + lengths[:, None] * rays)[1:]


def _up_to_rim(body: Body, edgels: Edgels, views: int, width: float) -> Body | None:
    """With one more ring, at the circle beyond its upper end that most edges follow; or None if they follow none."""
    last, across = body.radii[-1], body.across
    edgels = edgels.take(_at_height(body, edgels.origins, edgels.rays, body.heights[-1])[0] < 3 * last)
    radii = np.arange(last + 2 * width, (1 - SHOULDER) * last, -width)
    best = (0, 0, 0.0, 0.0)
    for height in body.heights[-1] + np.arange(width / 2, SHOULDER * body.radius + ROW * width, width):
        distances, outward = _at_height(body, edgels.origins, edgels.rays, height)
        tangents, columns = np.cross(body.axis, outward), np.rint((radii[0] - distances) / width)
        seen_length = np.linalg.norm(np.cross(tangents, edgels.rays), axis=1)
        kept = np.abs(np.einsum("nx,nx->n", tangents, edgels.normals)) < ALONG_RIM * seen_length
        kept &= (columns >= 0) & (columns < len(radii))
        away, outward = edgels.rays[kept] @ across.T @ [1, 1j], outward[kept] @ across.T @ [1, 1j]
        arcs = (np.angle(1j * outward / away) / (2 * np.pi) * ARCS // 1).astype(int) % ARCS  # the far half comes first
        votes = np.zeros((edgels.views.max(initial=0) + 1, ARCS, len(radii)), bool)
        votes[edgels.views[kept], arcs, columns[kept].astype(int)] = True
        counts = ndimage.maximum_filter1d(votes, 3).sum(0)
        column = counts.sum(0).argmax()
        best = max(best, (counts[:, column].sum(), counts[: ARCS // 2, column].sum(), height, radii[column]))
    if best[1] < LEAST_RIM * views * ARCS / 2:
        return None
    return replace(body, heights=np.append(body.heights, best[2]), radii=np.append(body.radii, best[3]))


def _is_plain_lid(body: Body, maps: Sequence[DepthMap]) -> bool:
    pixels = on_lid = elsewhere = 0
    for depth_map in maps:
        camera, top = depth_map.camera, body.heights[-1]
        rays = camera.unproject(camera.pixel_centres(), 1.0).reshape(-1, 3) - camera.centre
        within = (_at_height(body, camera.centre, rays, top)[0] < body.radii[-1]).reshape(depth_map.kind.shape)
        matched = within & (depth_map.kind == MEASURED) & (depth_map.inverse_depth() > 0)
        heights, distances, _ = body.cylindrical(depth_map.points(matched, matched.size))
        flat = np.abs(heights - top) < FLAT * body.radius
        pixels, on_lid = pixels + int(within.sum()), on_lid + int(flat.sum())
        elsewhere += int(np.sum(~flat & (distances < body.radii.max() + FLAT * body.radius)))
    return elsewhere < MOST_ELSEWHERE * pixels and on_lid < WELL_MATCHED * pixels
