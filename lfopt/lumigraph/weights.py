"""The constants of the blend and of the comparison, and the geometry of a source as seen from a target.

A source's weight at a pixel is

    feather · visibility / (tan²(angle/2) · max(1, footprint²) + COINCIDENT) + FLOOR

after Buehler et al. (2001). `angle` lies between the two rays to the surface point, `footprint` is the size of a source
pixel there over that of a target pixel, and `feather` fades to 0 at the source's border. Every source takes part, with
no cut-off at the k best, so the weights are continuous in depth.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.lumigraph.backend import Mixture, Source
from lfopt.scene import Camera

COINCIDENT = 1e-16  # keeps the weight finite for a source at the target's own place, which then takes all of it
FLOOR = 1e-6  # a point that no source sees takes the colour of their borders
FEATHER = 0.02  # share of a source's shorter side over which it fades out
LEAST_ALPHA = 1e-3  # on 0..255; keeps the division by alpha finite
LEAST_DEPTH = 1e-9  # as a share of its depth in the target; stands in for the depth of a point behind a source

# A source is hidden when the proxy lies in front of the point by a parallax between these two, in pixels.
OCCLUSION_BEGINS = 1.0
OCCLUSION_ENDS = 2.0
HIDDEN_WEIGHT = 1e-3  # hidden sources still serve where all are hidden

# The comparison leaves out pixels whose parallax changes by this much from one pixel to the next.
STEEPEST_PARALLAX = 1.0
GAIN_LIMIT = 2.0
LEAST_SINE = 1e-3  # of the angle at which a source weighs most in the rendering error
TILE_SUMS = 7  # the number of sums that `RenderingError.survey` gives for each source and tile

# Columns of the source table. A target ray r = (x, y, 1) at inverse depth ρ lands at MATRIX·r + EPIPOLE·ρ.
MATRIX, EPIPOLE, CENTRE = 0, 9, 12
WIDTH, HEIGHT, FOCAL_RATIO, PARALLAX = 15, 16, 17, 18
# Columns that the occluder table adds: the map from a source's pixels to its occluder's, and that one's size.
SCALE_X, SHIFT_X, SCALE_Y, SHIFT_Y, OCCLUDER_WIDTH, OCCLUDER_HEIGHT = range(PARALLAX + 1, PARALLAX + 7)
# Columns that the mixture table adds. There is a gain for each of the four channels.
FADE, WEIGHT, GAIN = range(OCCLUDER_HEIGHT + 1, OCCLUDER_HEIGHT + 4)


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


def occluder_table(target: Camera, sources: Sequence[Source]) -> np.ndarray:
    """The source table, with further columns for the occluders."""
    if not sources:
        raise ValueError("A rendering error needs at least one source.")
    rows = []
    for source in sources:
        camera = source.occluder_camera
        if source.occluder.shape != (camera.height, camera.width):
            raise ValueError(f"An occluder must have its camera's shape, {(camera.height, camera.width)}.")
        warp = camera.K @ np.linalg.inv(source.photo.camera.K)
        rows.append([warp[0, 0], warp[0, 2], warp[1, 1], warp[1, 2], camera.width, camera.height])
    return np.hstack([source_table(target, [source.photo.camera for source in sources]), rows])


def mixture_table(target: Camera, sources: Sequence[Source], mixture: Mixture) -> np.ndarray:
    """The occluder table, with further columns for the soft blend."""
    columns = [mixture.fades, mixture.weights, mixture.gains, np.ones(len(sources))]
    return np.column_stack([occluder_table(target, sources), *columns])


def checked_tiles(target: Camera, tile_of: np.ndarray) -> np.ndarray:
    """Each pixel's tile as contiguous int32, [H·W]."""
    if tile_of.shape != (target.height * target.width,) or tile_of.min() < 0:
        raise ValueError(f"Expected a tile from 0 for each of {target.height * target.width} pixels, in a flat array.")
    return np.ascontiguousarray(tile_of, np.int32)
