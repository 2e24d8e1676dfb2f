"""Continues a depth map smoothly into its holes, along the picture's even colours."""

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.diffusion import diffuse
from lfopt.stereo.packed_maps import INTERPOLATED, DepthMap

f32 = np.float32

REACH = 0.3  # of a map's side; a value fades to 1/e over this distance of even colour
# Grey levels between neighbours: a step that is ignored, one that fades a value to 1/e, and the most that counts.
NOISE, EDGE, FULL_EDGE = 2, 12.0, 40
BEYOND = 1.5  # no filled pixel is more than this many times as near or as far as all that is known
# What no other view confirms was mostly hidden from them, so it belongs to the farther side of an edge.
FOREGROUND_SHARE, FOREGROUND_TOLERANCES = 0.03, 3.0  # a share of inverse depth plus tolerances: the least step
FOREGROUND_WEIGHT = f32(0.02)  # of the nearer side in the interpolation
PRIOR_WEIGHT = f32(1e-6)  # of the map's typical depth, which holds where nothing else reaches


def _spread(values: np.ndarray, rgba: np.ndarray) -> np.ndarray:
    """Diffuses float32 [H, W, C] over a picture, far through even colour and hardly across edges."""
    channels, fading = rgba[..., :3].transpose(2, 0, 1).astype(f32), 1 / (REACH * rgba[..., 0].size ** 0.5)
    steps = (np.abs(np.diff(channels, axis=axis)).max(0) for axis in (2, 1))
    links = [np.exp(-fading - (step - NOISE).clip(0, FULL_EDGE) / EDGE).copy() for step in steps]
    flat = values.reshape(-1, values.shape[2]).copy()
    for power in (1, 2):  # the second pass, at half the reach, evens out the streaks of the first
        diffuse(flat, *(link**power for link in links))
    return flat.reshape(values.shape)


def interpolate(depth_map: DepthMap) -> None:
    """Continues the known pixels along the map's typical slant. Fronto-parallel fills would differ between views."""
    known, unknown = depth_map.kind > INTERPOLATED, depth_map.kind == INTERPOLATED
    inverse_depth, (u, v) = depth_map.inverse_depth(), depth_map.rays()
    slant = np.median(depth_map.planes[known][::7, :2], axis=0)
    ramp = slant[0] * u + slant[1] * v
    level = (inverse_depth - ramp) * known
    lead = level - ndimage.minimum_filter(np.where(known, level, np.inf), max(known.shape) // 12 | 1)
    in_front = lead > FOREGROUND_SHARE * inverse_depth + FOREGROUND_TOLERANCES * depth_map.tolerance
    weights = np.where(in_front, FOREGROUND_WEIGHT, f32(1)) * known
    sums = _spread(np.dstack([level * weights, weights]), depth_map.rgba)
    filled = (sums[..., 0] + PRIOR_WEIGHT * np.median(level[known][::7])) / (sums[..., 1] + PRIOR_WEIGHT) + ramp
    filled = filled.clip(inverse_depth[known].min() / BEYOND, np.percentile(inverse_depth[known][::7], 99.5) * BEYOND)
    depth_map.planes[unknown, :2], depth_map.planes[unknown, 2] = slant, (filled - ramp)[unknown]
