"""Fuses depth maps into one surface: a TSDF (Curless and Levoy 1996), kept near the surface."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.jit import kernel
from lfopt.meshing.space import Ball, Frustum, Space, choose_space
from lfopt.meshing.surface_nets import extract_surface, pack, unpack
from lfopt.scene import Camera, Mesh
from lfopt.stereo.depth_maps import DepthMap
from lfopt.stereo.filling import extended
from lfopt.threads import thread_map

f32 = np.float32

BLOCK = 8  # voxels a side; a block also stores its far faces, so that it stands alone
MOST_BLOCKS = 24_000
BATCH = 24  # blocks that vote together, within the cache
VOXEL_PIXELS = 1.5
TRUNCATION = 2.5  # voxels
# Further truncations behind a surface over which a view's vote fades out. In a walk-around a long fade keeps thin
# parts, and views from the side carve its excess away. A forward-facing capture has no such views.
FADE = {Frustum: 1.0, Ball: 3.0}
GUESS_WEIGHT, EMPTY_WEIGHT = 0.015, 0.5  # of an interpolated and of an empty pixel, against 1 for a confirmed one
MARGIN, MARGIN_WEIGHT = 0.06, 0.001  # each map is extended by this share, for views that stand outside the others
EDGE_WEIGHT, EDGE_PARALLAX = 0.3, 3.0  # the far side of a depth edge would otherwise wear the near side's outline down
SEED_STRIDE = 3  # pixels between the points that say where blocks are needed


def widened(camera: Camera) -> Camera:
    """The camera that sees a depth map with its margin."""
    return camera.widened(round(MARGIN * max(camera.width, camera.height)))


@dataclass(frozen=True)
class _WeightedMap:
    """A view's `samples` [H, W, 2]: each pixel's inverse depth and weight. The outermost pixels weigh nothing."""

    camera: Camera
    samples: np.ndarray

    @classmethod
    def of(cls, depth_map: DepthMap) -> "_WeightedMap":
        camera = widened(depth_map.camera)
        margin = (camera.width - depth_map.camera.width) // 2
        weights = np.where(depth_map.confirmed, 1, np.where(depth_map.inverse_depth == 0, EMPTY_WEIGHT, GUESS_WEIGHT))
        beside_edge = (
            ndimage.maximum_filter(depth_map.inverse_depth, 5) - depth_map.inverse_depth
        ) * depth_map.parallax > EDGE_PARALLAX
        weights[beside_edge] *= EDGE_WEIGHT
        depths = extended(depth_map.inverse_depth, margin, depth_map.slant)
        samples = np.dstack([depths, np.pad(weights.astype(f32), margin, constant_values=MARGIN_WEIGHT)]).astype(f32)
        return cls(camera.widened(1), np.pad(samples, ((1, 1), (1, 1), (0, 0))))

    def points(self) -> np.ndarray:
        depths = self.samples[::SEED_STRIDE, ::SEED_STRIDE, 0]
        pixels = SEED_STRIDE * np.argwhere(depths > 0)[:, ::-1] + 0.5
        return self.camera.unproject(pixels, 1 / depths[depths > 0].astype(float))


@kernel
def _integrate(
    points: np.ndarray, matrix: np.ndarray, samples: np.ndarray, unit: f32, fade: f32, index: np.ndarray,
    depths: np.ndarray, tally: np.ndarray,
) -> None:  # fmt: skip
    """Adds one view's weighted distances and weights to `tally` [2, N]. `points` [4, N] ends with 1 / truncation."""
    right, bottom, stride = f32(samples.shape[1] - 1), f32(samples.shape[0] - 1), np.int32(samples.shape[1])
    ax, ay, az, a1 = matrix[0, 0], matrix[0, 1], matrix[0, 2], matrix[0, 3]
    bx, by, bz, b1 = matrix[1, 0], matrix[1, 1], matrix[1, 2], matrix[1, 3]
    cx, cy, cz, c1 = matrix[2, 0], matrix[2, 1], matrix[2, 2], matrix[2, 3]
    xs, ys, zs, sharpness = points[0], points[1], points[2], points[3]
    for i in range(len(index)):
        depths[i] = cx * xs[i] + cy * ys[i] + cz * zs[i] + c1
    for i in range(len(index)):
        scale = f32(1) / depths[i] if depths[i] > f32(1e-6) else f32(0)
        column, row = (
            (ax * xs[i] + ay * ys[i] + az * zs[i] + a1) * scale,
            (bx * xs[i] + by * ys[i] + bz * zs[i] + b1) * scale,
        )
        index[i] = np.int32(min(max(row, f32(0)), bottom)) * stride + np.int32(min(max(column, f32(0)), right))
    pairs = samples.reshape(-1, 2)
    for i in range(len(index)):
        distance = (f32(1) - pairs[index[i], 0] * unit * depths[i]) * depths[i] * sharpness[i]
        weight = pairs[index[i], 1] * min(max(f32(1) + (distance + f32(1)) * fade, f32(0)), f32(1))
        tally[0, i] += weight * min(max(distance, f32(-1)), f32(1))
        tally[1, i] += weight


class _Tsdf:
    """The views' mean signed distance to the surface, in truncations: positive in front, NaN where unobserved."""

    def __init__(self, weighted_maps: Sequence[_WeightedMap], unit: float) -> None:
        # Centred and scaled, so that float32 holds the scene wherever it lies.
        self.weighted_maps, self.origin, self.unit = weighted_maps, weighted_maps[0].camera.centre, unit
        cameras = [weighted.camera for weighted in weighted_maps]
        offsets = [camera.K @ camera.R @ (self.origin - camera.centre) / unit for camera in cameras]
        self.matrices = [np.column_stack([c.K @ c.R, t]).astype(f32) for c, t in zip(cameras, offsets, strict=True)]

    def distances(self, space: Space, voxels: np.ndarray) -> np.ndarray:
        world, thickness = space.to_world(voxels)
        points = np.empty((4, len(voxels)), f32)
        points[:3], points[3] = (world - self.origin).T / self.unit, self.unit / (TRUNCATION * thickness)
        index, depths, tally = (
            np.empty(len(voxels), np.uint32),
            np.empty(len(voxels), f32),
            np.zeros((2, len(voxels)), f32),
        )
        for matrix, weighted in zip(self.matrices, self.weighted_maps, strict=True):
            _integrate(
                points, matrix, weighted.samples, f32(self.unit), f32(1 / FADE[type(space)]), index, depths, tally
            )
        with np.errstate(invalid="ignore"):
            return tally[0] / tally[1]


def _blocks_needed(space: Space, tsdf: _Tsdf, clouds: Sequence[np.ndarray]) -> np.ndarray:
    """The first voxel of every block within a quarter of a block of a point that the other views do not outvote."""

    def half_blocks(cloud: np.ndarray) -> np.ndarray:
        voxels = space.to_voxels(cloud)
        return np.unique(pack(np.round(voxels[tsdf.distances(space, voxels) < 0.95] * (2 / BLOCK))))

    nearest = unpack(np.unique(np.concatenate(thread_map(half_blocks, clouds))))
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    return BLOCK * unpack(np.unique(pack((nearest[:, None] - corners) // 2)))


def fuse(maps: Sequence[DepthMap]) -> tuple[Mesh, Space] | None:
    """The surface in the voxel coordinates of a space, with a vertex for each voxel. None if there is no surface."""
    measured = [depth_map for depth_map in maps if depth_map.confirmed.any()]
    if not measured:
        return None
    depth = 1 / float(np.median([np.median(each.inverse_depth[each.confirmed]) for each in measured]))
    parallax = float(np.median([each.parallax for each in measured]))
    weighted_maps = thread_map(_WeightedMap.of, maps)
    tsdf, clouds = _Tsdf(weighted_maps, depth), thread_map(_WeightedMap.points, weighted_maps)
    sample, size = np.concatenate([cloud[::20] for cloud in clouds]), VOXEL_PIXELS
    while True:
        space = choose_space([each.camera for each in maps], sample, depth, parallax, size)
        origins = _blocks_needed(space, tsdf, clouds)
        if len(origins) <= MOST_BLOCKS:
            break
        size *= 1.05 * np.sqrt(len(origins) / MOST_BLOCKS)

    shape = (BLOCK + 1,) * 3
    lattice, values = np.indices(shape, float).reshape(3, -1).T, np.empty((len(origins), *shape), f32)

    def fill(first: int) -> None:
        voxels = (origins[first : first + BATCH, None] + lattice).reshape(-1, 3)
        values[first : first + BATCH] = tsdf.distances(space, voxels).reshape(-1, *shape)

    thread_map(fill, range(0, len(origins), BATCH))
    surface = extract_surface(origins, values)
    return None if surface is None else (surface, space)
