"""The constants of the blend and of the comparison, and the geometry of a source as seen from a target.

A source's weight at a pixel is

    feather · visibility / (tan²(angle/2) · max(1, footprint²) + COINCIDENT) + FLOOR

after Buehler et al. (2001). `angle` lies between the two rays to the surface point, `footprint` is the size of a source
pixel there over that of a target pixel, and `feather` fades to 0 at the source's border. Every source takes part, with
no cut-off at the k best, so the weights are continuous in depth.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera

COINCIDENT = 1e-16  # keeps the weight finite for a source at the target's own place, which then takes all of it
FLOOR = 1e-6  # a point that no source sees takes the colour of their borders
FEATHER = 0.02  # share of a source's shorter side over which it fades out
LEAST_ALPHA = 1e-3  # on 0..255; keeps the division by alpha finite

# A source is hidden when the proxy lies in front of the point by a parallax between these two, in pixels.
OCCLUSION_BEGINS = 1.0
OCCLUSION_ENDS = 2.0
HIDDEN_WEIGHT = 1e-3  # hidden sources still serve where all are hidden

# The comparison leaves out pixels whose parallax changes by this much from one pixel to the next.
STEEPEST_PARALLAX = 1.0
GAIN_LIMIT = 2.0

# Columns of the source table. A target ray r = (x, y, 1) at inverse depth ρ lands at MATRIX·r + EPIPOLE·ρ.
MATRIX, EPIPOLE, CENTRE = 0, 9, 12
WIDTH, HEIGHT, FOCAL_RATIO, PARALLAX = 15, 16, 17, 18


def parallax_scale(target: Camera, source: Camera) -> float:
    """About how many source pixels a point moves for a unit change of its inverse depth."""
    return source.focal * float(np.linalg.norm(source.centre - target.centre))


def source_table(target: Camera, sources: Sequence[Camera]) -> np.ndarray:
    """One float64 row for each source, relative to the target so that float32 holds it wherever the scene lies."""
    rows = []
    for source in sources:
        offset = source.centre - target.centre
        to_pixels = source.K @ source.R
        sizes = [source.width, source.height, target.focal / source.focal, parallax_scale(target, source)]
        rows.append(np.concatenate([(to_pixels @ target.R.T).ravel(), -to_pixels @ offset, target.R @ offset, sizes]))
    return np.array(rows)
