"""The starting mesh of a camera grid."""

from collections.abc import Sequence

import numpy as np

from lfopt.proxy.shots import Shot
from lfopt.proxy.start.grid_sweep import shifts, sweep_grid
from lfopt.proxy.start.outlines import trim_outlines
from lfopt.proxy.start.triangulate import triangulate
from lfopt.scene import Mesh


def grid_mesh(shots: Sequence[Shot], details: Sequence[Shot], near: float, far: float, budget: int) -> Mesh:
    """The depth map of the first shot as a mesh, wide enough to fill the others. `details` are from `with_detail`."""
    reference, *others = shots
    at_infinity, rates = shifts(reference.camera, [shot.camera for shot in others])
    swept = sweep_grid(shots, details, 1 / far, 1 / near)
    depths = trim_outlines(swept, reference.rgba, [shot.rgba for shot in others], at_infinity, rates)
    margin = max(np.abs(at_infinity + rates * extreme).max() for extreme in (depths.min(), depths.max()))
    return triangulate(reference.camera, depths, np.abs(rates).max(), int(margin) + 2, budget)
