"""The starting mesh of a capture in general position."""

from collections.abc import Sequence

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.meshing.fusion import fuse, widened
from lfopt.meshing.remesh import decimate, without_degenerate_faces
from lfopt.meshing.topology import grown, pieces
from lfopt.scene import Mesh
from lfopt.stereo.depth_maps import DepthMap
from lfopt.threads import thread_stream

SMALLEST_PIECE = 300  # faces of about half a square voxel
HIDDEN_RINGS = 3  # of unseen faces, kept round the seen ones for views in between
KEPT_SHARE = 0.2  # of the voxels' vertices at most: more would only describe noise


def fused_mesh(maps: Sequence[DepthMap], budget: int) -> Mesh | None:
    """One surface of at most `budget` vertices through all depth maps, or None if they agree on nothing."""
    fused = fuse(maps)
    if fused is None:
        return None
    surface, space = fused
    seen = _seen(Mesh(space.to_world(surface.vertices)[0], surface.faces), maps)
    if not seen.any():
        return None
    surface = surface.with_faces(seen)
    piece = pieces(surface.faces)
    sizes = np.bincount(piece)
    surface = surface.with_faces(sizes[piece] >= min(SMALLEST_PIECE, sizes.max()))
    # Decimating in voxel coordinates spends the budget evenly over the pictures, not over the world.
    budget = min(budget, max(int(KEPT_SHARE * len(surface.vertices)), SMALLEST_PIECE))
    surface = decimate(surface, budget)
    return without_degenerate_faces(Mesh(space.to_world(surface.vertices)[0], surface.faces))


def _seen(mesh: Mesh, maps: Sequence[DepthMap]) -> np.ndarray:
    """The faces that some view sees, and a rim round them."""
    seen = np.zeros(len(mesh.faces) + 1, bool)
    for triangle in thread_stream(lambda each: rasterize(mesh, widened(each.camera)).triangle, maps):
        seen[triangle] = True
    return grown(mesh.faces, seen[:-1], HIDDEN_RINGS)
