"""Continues a depth map smoothly into its holes, along the picture's even colours."""

import numpy as np

from lfopt.lumigraph.diffusion import diffuse
from lfopt.stereo.filters import colour_steps, window_minima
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
    """Diffuses float32 [H, W, C] over a picture, far through even colour and hardly across edges, in place."""
    fading, steps = 1 / (REACH * rgba[..., 0].size ** 0.5), colour_steps(rgba)
    shares = np.exp(-fading - (np.arange(256) - NOISE).clip(0, FULL_EDGE) / EDGE).astype(f32)
    flat = values.reshape(-1, values.shape[2])
    for power in (1, 2):  # the second pass, at half the reach, evens out the streaks of the first
        diffuse(flat, *((shares**power).take(step) for step in steps))
    return flat.reshape(values.shape)


def interpolate(depth_map: DepthMap) -> None:
    """Continues the known pixels along the map's typical slant. Fronto-parallel fills would differ between views."""
    known, unknown = depth_map.kind > INTERPOLATED, depth_map.kind == INTERPOLATED
    inverse_depth, (u, v) = depth_map.inverse_depth(), depth_map.rays()
    sample = np.unravel_index(np.flatnonzero(known)[::7], known.shape)
    slant = np.median(depth_map.planes[sample][:, :2], axis=0)
    ramp = slant[0] * u + slant[1] * v
    level = (inverse_depth - ramp) * known
    lead = level - window_minima(np.where(known, level, np.inf), max(known.shape) // 12 | 1)
    in_front = lead > FOREGROUND_SHARE * inverse_depth + FOREGROUND_TOLERANCES * depth_map.tolerance
    weights = np.where(in_front, FOREGROUND_WEIGHT, f32(1)) * known
    sums = _spread(np.dstack([level * weights, weights]), depth_map.rgba)
    filled = (sums[..., 0] + PRIOR_WEIGHT * np.median(level[sample])) / (sums[..., 1] + PRIOR_WEIGHT) + ramp
    farthest, nearest = np.where(known, inverse_depth, np.inf).min(), np.percentile(inverse_depth[sample], 99.5)
    for part, values in enumerate([*slant, filled.clip(farthest / BEYOND, nearest * BEYOND) - ramp]):
        np.copyto(depth_map.planes[..., part], values, where=unknown)
