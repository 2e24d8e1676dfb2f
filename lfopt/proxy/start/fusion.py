"""Fuses depth maps into one surface: truncated signed distances (Curless and Levoy 1996), kept only near the surface."""

import os
from collections.abc import Sequence

import numpy as np

from lfopt.jit import kernel
from lfopt.proxy.start.depth_maps import DepthMap
from lfopt.proxy.start.space import Space, choose_space
from lfopt.proxy.start.surface_nets import extract_surface, pack, unpack
from lfopt.scene import Mesh
from lfopt.threads import thread_map
def P(n, v): return type(v)(os.environ.get(n, v))

f32 = np.float32

BLOCK = 8  # voxels a side; a block also stores its far faces, so that it stands alone
MOST_BLOCKS = P("MB", 50_000)
BATCH = 64
TRUNCATION = P("TR", 3.0)  # voxels
BEHIND = P("BH", 2.0)  # truncations behind a surface over which a view's vote fades out
GUESS_WEIGHT = P("GW", 0.05)  # of an interpolated depth, against 1 for a confirmed one
EMPTY_WEIGHT = P("EW", 0.5)
MARGIN, MARGIN_WEIGHT = 0.06, 0.001  # each map is extended by this share, for views that stand outside the others
VOXEL_PIXELS = P("VP", 1.0)
SOLID = P("SO", 0.0)


@kernel
def _vote(
    points: np.ndarray, thickness: np.ndarray, matrix: np.ndarray, votes: np.ndarray, sums: np.ndarray, weights: np.ndarray
) -> None:
    """Adds one view's signed distances to `points` [3, N]. `votes` [H, W, 2] holds inverse depths and their weights."""
    height, width, _ = votes.shape
    for i in range(len(sums)):
        x, y, z = points[0, i], points[1, i], points[2, i]
        depth = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3]
        if depth <= 0:
            continue
        column = (matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]) / depth
        row = (matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]) / depth
        if not (0 <= column < width and 0 <= row < height):
            continue
        surface, weight = votes[np.uint32(row), np.uint32(column), 0], votes[np.uint32(row), np.uint32(column), 1]
        distance = (1 - surface * depth) * depth / (thickness[i] * TRUNCATION)
        weight *= min(max(1 + (distance + 1) / BEHIND, SOLID), 1.0)
        sums[i] += weight * min(max(distance, -1.0), 1.0)
        weights[i] += weight


def _ballot(depth_map: DepthMap) -> tuple[np.ndarray, np.ndarray]:
    """A view's projection matrix and votes, with the margin added."""
    camera, empty = depth_map.camera, depth_map.inverse_depth == 0
    margin = round(MARGIN * max(camera.width, camera.height))
    weights = np.where(depth_map.confirmed, 1, np.where(empty, EMPTY_WEIGHT, GUESS_WEIGHT))
    layers = [np.pad(depth_map.inverse_depth, margin, "edge"), np.pad(weights, margin, constant_values=MARGIN_WEIGHT)]
    return np.array([[1, 0, margin], [0, 1, margin], [0, 0, 1]]) @ camera.matrix, np.dstack(layers).astype(f32)


def _surface_points(matrix: np.ndarray, votes: np.ndarray, stride: int = 2) -> np.ndarray:
    rows, columns = np.nonzero(votes[::stride, ::stride, 0])
    pixels = np.stack([stride * columns + 0.5, stride * rows + 0.5, np.ones(len(rows))], 1)
    return (pixels / votes[stride * rows, stride * columns, :1] - matrix[:, 3]) @ np.linalg.inv(matrix[:, :3]).T


def _blocks_near(space: Space, clouds: Sequence[np.ndarray]) -> np.ndarray:
    """The first voxel of every block within about a quarter of a block of a point."""
    halves = thread_map(lambda cloud: np.unique(pack(np.round(space.to_voxels(cloud) * (2 / BLOCK)))), clouds)
    nearest = unpack(np.unique(np.concatenate(halves)))
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    return BLOCK * unpack(np.unique(pack((nearest[:, None] - corners) // 2)))


def fuse(maps: Sequence[DepthMap]) -> tuple[Mesh, Space] | None:
    """The surface in the voxel coordinates of a space, with a vertex for each voxel. None if there is no surface."""
    measured = [depth_map for depth_map in maps if depth_map.confirmed.any()]
    if not measured:
        return None
    ballots = thread_map(_ballot, maps)
    clouds = thread_map(lambda ballot: _surface_points(*ballot), ballots)
    sample = np.concatenate([cloud[::50] for cloud in clouds])
    depth = 1 / np.median([np.median(each.inverse_depth[each.confirmed]) for each in measured])
    parallax, size = np.median([each.parallax for each in measured]), VOXEL_PIXELS
    while True:
        space = choose_space([each.camera for each in maps], sample, float(depth), float(parallax), size)
        origins = _blocks_near(space, clouds)
        if len(origins) <= MOST_BLOCKS:
            break
        size *= 1.05 * (len(origins) / MOST_BLOCKS) ** 0.4
    if os.environ.get("V"): print(type(space).__name__, size, len(origins))

    lattice = np.indices((BLOCK + 1,) * 3).reshape(3, -1).T

    def distances(first: int) -> np.ndarray:
        points, thickness = space.to_world((origins[first : first + BATCH, None] + lattice).reshape(-1, 3).astype(float))
        points, (sums, weights) = np.ascontiguousarray(points.T), np.zeros((2, len(thickness)))
        for matrix, votes in ballots:
            _vote(points, thickness, matrix, votes, sums, weights)
        with np.errstate(invalid="ignore"):
            return (sums / weights).astype(f32).reshape(-1, *(BLOCK + 1,) * 3)

    surface = extract_surface(origins, np.concatenate(thread_map(distances, range(0, len(origins), BATCH))))
    return None if surface is None else (surface, space)
