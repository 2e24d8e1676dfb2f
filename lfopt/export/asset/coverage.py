"""Ranks views, so that the first few of any number cover the scene best."""

import heapq
from collections.abc import Sequence

import numpy as np

from lfopt.export.stills import fitted_size
from lfopt.lumigraph import Backend, median_depth, rasterize_all
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit
from lfopt.scene.camera import project_inside

DEPTH_SIDE = 96  # pixels of the depth maps that give the rays and tell what is hidden; enough for large occluders
RAYS = 12_000  # of all views together; time and memory grow with this times the number of views
HIDDEN_BY = 0.05  # share of its depth by which a point may lie behind a depth map, since that is so coarse
USELESS_ANGLE = 1.5  # radians; a view that sees a point from this far off is worth as little as one that does not
BLUR_ANGLE = 0.1  # radians that weigh as much as seeing a point at half the resolution


def ranked_views(
    cameras: Sequence[Camera], mesh: Mesh, fill: bool, first: Sequence[int] = (), backend: Backend | None = None
) -> list[int]:
    """All indices: those that come `first`, and then each time the view that adds most.

    The capture's own rays stand for those that will be asked for. Each is served by the chosen view that sees its
    point from the nearest direction. With `fill`, rays that miss the mesh count too.
    """
    merits = _merits(cameras, mesh, fill, backend)
    order, served = list(first), merits[list(first)].max(0, initial=0)
    # What a view adds only falls as others are chosen, so a stale figure is a bound (Minoux 1978).
    waiting = [(-np.inf, index) for index in range(len(cameras)) if index not in order]
    while waiting:
        _, index = heapq.heappop(waiting)
        entry = -float((merits[index] - served).clip(0).sum()), index
        if waiting and waiting[0] < entry:
            heapq.heappush(waiting, entry)
        else:
            order.append(index)
            served = np.maximum(served, merits[index])
    return order


def _merits(cameras: Sequence[Camera], mesh: Mesh, fill: bool, backend: Backend | None) -> np.ndarray:
    """How well each view serves each ray, from 0 up, [views, rays]."""
    small = [camera.resized(*fitted_size(camera.width, camera.height, DEPTH_SIDE)) for camera in cameras]
    depths = [fragments.inverse_depth for fragments in rasterize_all(mesh, small, backend)]
    random, count = np.random.default_rng(0), -(-RAYS // len(cameras))
    samples = [_points(camera, depth, fill, count, random) for camera, depth in zip(small, depths, strict=True)]
    owners = np.repeat(np.arange(len(cameras)), [len(sample) for sample in samples])
    points = np.concatenate(samples)
    rays = points - np.array([camera.centre for camera in cameras])[owners]
    footprints = np.linalg.norm(rays, axis=1) / np.array([camera.focal for camera in cameras])[owners]
    rays = unit(rays)

    merits = np.zeros((len(cameras), len(points)), np.float32)
    for merit, camera, shrunk, depth in zip(merits, cameras, small, depths, strict=True):
        inside, pixels, z = project_inside(shrunk, points)
        seen = inside[z * depth[pixels[:, 1], pixels[:, 0]] < 1 + HIDDEN_BY]
        theirs = points[seen] - camera.centre
        blur = np.log2(np.linalg.norm(theirs, axis=1) / camera.focal / footprints[seen]).clip(0)
        merit[seen] = (USELESS_ANGLE - np.linalg.norm(unit(theirs) - rays[seen], axis=1) - BLUR_ANGLE * blur).clip(0)
    return merits


def _points(
    camera: Camera, inverse_depth: np.ndarray, fill: bool, count: int, random: np.random.Generator
) -> np.ndarray:
    """Up to `count` of the points that a view shows, [N, 3]."""
    if fill and (stand_in := median_depth(inverse_depth)):
        inverse_depth = np.where(inverse_depth > 0, inverse_depth, 1 / stand_in)
    rows, columns = random.permutation(np.argwhere(inverse_depth > 0))[:count].T
    return camera.unproject(np.column_stack([columns, rows]) + 0.5, 1 / inverse_depth[rows, columns])
