"""Turns one depth map into a mesh, with vertices where the depth needs them."""

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay

from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh

LATTICE_SHARE = 0.5  # of the budget, spread evenly so that LM has freedom everywhere
FINEST_LATTICE = 4  # pixels
TOLERANCE = 0.2  # pixels of parallax that a face may be off
JUMP = 1.5  # pixels of parallax between neighbours that make an occlusion boundary
ROUNDS = 4


def triangulate(camera: Camera, inverse_depth: np.ndarray, parallax: float, margin: int, budget: int) -> Mesh:
    """A mesh of at most `budget` vertices, all on pixel centres, that reaches `margin` pixels beyond the image.

    It starts from a lattice and both sides of every occlusion boundary. Each round then adds the worst pixel of the
    worst faces (Garland and Heckbert 1995). A boundary becomes a wall one pixel wide that covers no pixel centre.
    """
    depths = np.pad(inverse_depth, margin, "edge")
    height, width = depths.shape
    padded = camera.widened(margin)

    chosen = _lattice(height, width, LATTICE_SHARE * budget)
    jumps = _jumps(depths) * parallax > JUMP
    if (chosen | jumps).sum() <= 0.8 * budget:
        chosen |= jumps
    mesh = _mesh_through(padded, depths, chosen)
    for done in range(ROUNDS):
        fragments = rasterize(mesh, padded)
        errors = np.abs(fragments.inverse_depth - depths).ravel() * parallax
        wrong = np.flatnonzero((errors > TOLERANCE) & ~chosen.ravel())
        wrong = wrong[np.argsort(-errors[wrong], kind="stable")]
        worst_of_each = np.sort(np.unique(fragments.triangle.ravel()[wrong], return_index=True)[1])
        room = budget - len(mesh.vertices)
        added = wrong[worst_of_each[: max(room // 2, room // (ROUNDS - done))]]
        if not len(added):
            break
        chosen.flat[added] = True
        mesh = _mesh_through(padded, depths, chosen)
    return mesh


def _lattice(height: int, width: int, count: float) -> np.ndarray:
    spacing = max(np.sqrt(height * width / count), FINEST_LATTICE)
    rows, columns = (
        np.linspace(0, size - 1, max(2, int(size / spacing))).round().astype(int) for size in (height, width)
    )
    chosen = np.zeros((height, width), bool)
    chosen[np.ix_(rows, columns)] = True
    return chosen


def _jumps(depths: np.ndarray) -> np.ndarray:
    """Each pixel's largest difference to its four neighbours."""
    cross = ndimage.generate_binary_structure(2, 1)
    return np.maximum(
        ndimage.maximum_filter(depths, footprint=cross) - depths,
        depths - ndimage.minimum_filter(depths, footprint=cross),
    )


def _mesh_through(camera: Camera, inverse_depth: np.ndarray, chosen: np.ndarray) -> Mesh:
    pixels = np.argwhere(chosen)[:, ::-1] + 0.5
    # A slight shear breaks the ties among points on a lattice, which are slow to triangulate.
    faces = Delaunay(pixels @ np.array([[1, 0], [1e-3, 1.0007]])).simplices[:, ::-1]
    (ux, uy), (vx, vy) = (pixels[faces[:, 1]] - pixels[faces[:, 0]]).T, (pixels[faces[:, 2]] - pixels[faces[:, 0]]).T
    return Mesh(camera.unproject(pixels, 1 / inverse_depth[chosen].astype(float)), faces[ux * vy != uy * vx])
