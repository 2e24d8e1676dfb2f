"""The starting mesh of a capture in general position."""

import os,time
from collections.abc import Sequence

import numpy as np

from lfopt.proxy.remesh import decimate, without_degenerate_faces
from lfopt.proxy.sight import look_at
from lfopt.proxy.start.depth_maps import DepthMap
from lfopt.proxy.start.fusion import fuse
from lfopt.proxy.topology import grown, pieces
from lfopt.scene import Mesh
def P(n, v): return type(v)(os.environ.get(n, v))

SMALLEST_PIECE = P("SPC", 300)  # faces of about half a square voxel
HIDDEN_RINGS = P("HR", 3)  # of unseen faces, kept round the seen ones for views in between


def fused_mesh(maps: Sequence[DepthMap], budget: int) -> Mesh | None:
    """One surface of at most `budget` vertices through all depth maps, or None if they agree on nothing."""
    t=time.time()
    fused = fuse(maps)
    if fused is None:
        return None
    t1=time.time()
    surface, space = fused
    piece = pieces(surface.faces)
    sizes = np.bincount(piece)
    surface = surface.with_faces(sizes[piece] >= min(SMALLEST_PIECE, sizes.max()))
    n=len(surface.vertices)
    # Decimating in voxel coordinates spends the budget evenly over the pictures, not over the world.
    surface = without_degenerate_faces(decimate(surface, budget))
    if os.environ.get("V"): print('fuse',t1-t,'decimate',time.time()-t1,n,len(surface.vertices))
    return Mesh(space.to_world(surface.vertices)[0], surface.faces)
