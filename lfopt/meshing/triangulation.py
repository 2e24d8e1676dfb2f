"""Turns one depth map into a mesh, with vertices where the depth needs them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import rasterize
from lfopt.meshing.pixel_delaunay import triangles_of
from lfopt.scene import Camera, Mesh
from lfopt.stereo.grid.contours import JUMP
from lfopt.stereo.grid.depth_map import GridDepthMap

LATTICE_SHARE = 0.5  # of the budget, which is spread evenly so that LM has freedom everywhere
CONTOUR_SHARE = 0.8  # of the budget; contours that would fill more are left to the rounds
ROUNDS = 4  # of adding the worst pixels; each triangulates and rasterises anew


@dataclass(frozen=True)
class TriangulationOptions:
    """Where the vertices of a depth map's mesh go.

    Attributes:
        finest_lattice: The least spacing of the evenly spread vertices, in pixels.
        tolerance: The pixels of parallax that a face may be off.
    """

    finest_lattice: int = 4
    tolerance: float = 0.15


def triangulate(depth_map: GridDepthMap, budget: int, options: TriangulationOptions) -> Mesh:
    """A mesh of at most `budget` vertices, all on pixel centres, that covers the map and its margin.

    It starts from a lattice and both sides of every occluding contour. Each round then adds the worst pixel of the
    worst faces (Garland and Heckbert 1995). A contour becomes a wall one pixel wide that covers no pixel centre.
    """
    parallax = depth_map.parallax
    depths = np.pad(depth_map.inverse_depth, depth_map.margin, "edge")
    height, width = depths.shape
    padded = depth_map.camera.widened(depth_map.margin)

    chosen = _lattice(height, width, LATTICE_SHARE * budget, options.finest_lattice)
    jumps = _jumps(depths) * parallax > JUMP
    if (chosen | jumps).sum() <= CONTOUR_SHARE * budget:
        chosen |= jumps
    mesh = _mesh_through(padded, depths, chosen)
    for done in range(ROUNDS):
        fragments = rasterize(mesh, padded)
        errors = np.abs(fragments.inverse_depth - depths).ravel() * parallax
        wrong = np.flatnonzero((errors > options.tolerance) & ~chosen.ravel())
        wrong = wrong[np.argsort(-errors[wrong], kind="stable")]
        worst_of_each = np.sort(np.unique(fragments.triangle.ravel()[wrong], return_index=True)[1])
        room = budget - len(mesh.vertices)
        added = wrong[worst_of_each[: max(room // 2, room // (ROUNDS - done))]]
        if not len(added):
            break
        chosen.flat[added] = True
        mesh = _mesh_through(padded, depths, chosen)
    return mesh


def _lattice(height: int, width: int, count: float, finest: int) -> np.ndarray:
    spacing = max(np.sqrt(height * width / count), finest)
    rows, columns = (
        np.linspace(0, size - 1, max(2, int(size / spacing))).round().astype(int) for size in (height, width)
    )
    chosen = np.zeros((height, width), bool)
    chosen[np.ix_(rows, columns)] = True
    return chosen


def _jumps(depths: np.ndarray) -> np.ndarray:
    """Each pixel's largest difference to its four neighbours."""
    cross = ndimage.generate_binary_structure(2, 1)
    nearest, farthest = ndimage.maximum_filter(depths, footprint=cross), ndimage.minimum_filter(depths, footprint=cross)
    return np.maximum(nearest - depths, depths - farthest)


def _mesh_through(camera: Camera, inverse_depth: np.ndarray, chosen: np.ndarray) -> Mesh:
    pixels = np.argwhere(chosen)[:, ::-1]
    return Mesh(camera.unproject(pixels + 0.5, 1 / inverse_depth[chosen].astype(float)), triangles_of(pixels))
