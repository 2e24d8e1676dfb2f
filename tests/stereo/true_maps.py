"""Depth maps that are known, for the steps that follow matching."""

import numpy as np

from lfopt.stereo.packed_maps import EMPTY, MEASURED, DepthMaps
from lfopt.stereo.posed_image import PosedImage


def true_maps(field, tolerance=0.003):
    """Every pixel of a ray-cast field, measured. `tolerance` is a share of the inverse depth."""
    maps = DepthMaps.blank([PosedImage.of(view) for view in field.views])
    for index, view in enumerate(field.views):
        depth_map, inverse_depth = maps[index], 1 / field.true_depth[view.name]()
        u, v = depth_map.rays()
        a, b = (_gentler_slope(inverse_depth, axis) * view.camera.focal for axis in (1, 0))
        depth_map.planes[:] = np.dstack([a, b, inverse_depth - a * u - b * v])
        depth_map.tolerance[:] = tolerance * inverse_depth
        depth_map.kind[:] = np.where(inverse_depth > 0, MEASURED, EMPTY)
    return maps


def _gentler_slope(values, axis):
    """Of the two one-sided differences, so that none is taken across an occluding contour."""
    before, after = np.diff(values, axis=axis, prepend=np.inf), np.diff(values, axis=axis, append=np.inf)
    return np.where(np.abs(before) < np.abs(after), before, after)
