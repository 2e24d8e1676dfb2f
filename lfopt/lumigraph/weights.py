"""The constants of the plain blend and of the comparisons, and the geometry of a source as seen from a target.

A source's weight at a pixel is

    feather · visibility / (tan²(angle/2) · max(1, footprint²) + COINCIDENT) + FLOOR

after Buehler et al. (2001). `angle` lies between the two rays to the surface point, `footprint` is the size of a source
pixel there over that of a target pixel, and `feather` fades to 0 at the source's border. Every source takes part, with
no cut-off at the k best, so the weights are continuous in depth.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.lumigraph.backend import Fragments, Lattice, Mixture, Source
from lfopt.scene import Camera

COINCIDENT = 1e-16  # a tan²; keeps the weight finite for a source at the target's own place, which then takes it all
FLOOR = 1e-6  # a weight that every source has, so that a point that none sees takes the colour of their borders
FEATHER = 0.02  # share of a source's shorter side over which it fades out; wider hides seams, and wastes more pixels
LEAST_ALPHA = 1e-3  # keeps a division by alpha finite; on 0..255, but on 0..1 in the rendering error
LEAST_DEPTH = 1e-9  # share of a point's depth in the target; stands in for its depth if it lies behind a source

# A source fades out as the proxy comes in front of the point by this many pixels of parallax. The first is a shadow
# bias, which keeps a surface from hiding itself, and the ramp keeps the weights continuous.
OCCLUSION_BEGINS = 1.0
OCCLUSION_ENDS = 2.0
HIDDEN_WEIGHT = 1e-3  # share of its weight that a hidden source keeps, so that it serves where all are hidden

STEEPEST_PARALLAX = 1.0  # pixels of parallax a pixel; `compare_sources` fades out faces as they come to be this grazing
GAIN_LIMIT = 2.0  # the largest factor between two exposures; a bound keeps gains from explaining away wrong geometry
LEAST_SINE = 1e-3  # of the angle between two rays; bounds a source's weight, 1 / sine, in the rendering error
KINK = 0.8  # pixels; the cost has a kink at a contour's true place, and a parabola stands in for it on moves this long
TILE_SUMS = 7  # the number of sums that `RenderingError.survey` gives for each source and tile

# Of `RenderingError.hold`.
TILE = 12  # pixels of the lattice on a side; an offset for each follows a sheen, and is too coarse to follow a texture
LARGEST_OFFSET = 40.0  # grey levels; more is taken for an occlusion
RIM = 4  # pixels of the lattice round the mesh, which its silhouette may reach in one round
LEAST_WEIGHT = 0.02  # of a pixel that is worth the time of scoring it
TILE_TAPS = (0.3, 1.0, 0.3)  # the weights of a tile and of its neighbours in its offset, along each axis
MEDIAN_STRIDE = 7  # every so many covered pixels are enough for their median

# Of `Backend.observe`.
LEAST_ANGLE = 0.02  # radians; a move along the line of sight counts as if the rays were at least this far apart
UNSEEN_WEIGHT = 1e-4  # of a view that cannot see a vertex, against one that can; so every vertex has a metric
SEEN_WITHIN = 3.0  # pixels behind the nearest surface, which allows for the slope across a pixel
# Columns of its sums: the views, their contrast, the metric's weight, and the metric as xx, yy, zz, xy, xz, yz.
COUNT, CONTRAST, METRIC_WEIGHT, METRIC = range(4)

# Columns of the source table. A target ray r = (x, y, 1) at inverse depth ρ lands at MATRIX·r + EPIPOLE·ρ.
MATRIX, EPIPOLE, CENTRE = 0, 9, 12
WIDTH, HEIGHT, FOCAL_RATIO, PARALLAX = 15, 16, 17, 18
# The map from a source's pixels to those of its occluder, the proxy's depth map there; and the occluder's size.
SCALE_X, SHIFT_X, SCALE_Y, SHIFT_Y, OCCLUDER_WIDTH, OCCLUDER_HEIGHT = range(PARALLAX + 1, PARALLAX + 7)
# Columns that the mixture table adds. GAIN is the first of three, one for each colour.
FADE, WEIGHT, GAIN = range(OCCLUDER_HEIGHT + 1, OCCLUDER_HEIGHT + 4)


def parallax_scale(target: Camera, source: Camera) -> float:
    """About how many source pixels a point moves for a unit change of its inverse depth."""
    return source.focal * float(np.linalg.norm(source.centre - target.centre))


def source_table(target: Camera, sources: Sequence[Camera]) -> np.ndarray:
    """One float64 row for each source, whose occluder has the source's own size.

    It is relative to the target, so that float32 holds it wherever the scene lies.
    """
    offsets = np.array([source.centre for source in sources]).reshape(-1, 3) - target.centre
    to_pixels = np.array([source.K @ source.R for source in sources]).reshape(-1, 3, 3)
    sizes = np.array([(source.width, source.height, source.focal) for source in sources]).reshape(-1, 3)
    table = np.zeros((len(sources), OCCLUDER_HEIGHT + 1))
    table[:, MATRIX:EPIPOLE] = (to_pixels @ target.R.T).reshape(-1, 9)
    table[:, EPIPOLE:CENTRE], table[:, CENTRE:WIDTH] = -(to_pixels @ offsets[..., None])[..., 0], offsets @ target.R.T
    table[:, WIDTH:FOCAL_RATIO] = table[:, OCCLUDER_WIDTH:] = sizes[:, :2]
    table[:, FOCAL_RATIO] = target.focal / sizes[:, 2]
    table[:, PARALLAX] = sizes[:, 2] * np.linalg.norm(offsets, axis=1)
    table[:, SCALE_X] = table[:, SCALE_Y] = 1
    return table


def occluder_table(target: Camera, sources: Sequence[Source]) -> np.ndarray:
    """The source table, for occluders of any size."""
    if not sources:
        raise ValueError("A rendering error needs at least one source.")
    table = source_table(target, [source.photo.camera for source in sources])
    shapes = [(source.occluder_camera.height, source.occluder_camera.width) for source in sources]
    for source, shape in zip(sources, shapes, strict=True):
        if source.occluder.shape != shape:
            raise ValueError(f"An occluder must have its camera's shape, {shape}.")
    to_rays = np.linalg.inv([source.photo.camera.K for source in sources])
    maps = np.array([source.occluder_camera.K for source in sources]) @ to_rays
    table[:, SCALE_X:OCCLUDER_WIDTH] = maps[:, [0, 0, 1, 1], [0, 2, 1, 2]]
    table[:, [OCCLUDER_HEIGHT, OCCLUDER_WIDTH]] = shapes
    return table


def lattice_sources(lattices: Sequence[Lattice], rasters: Sequence[Fragments]) -> list[list[Source]]:
    """The sources of each lattice, occluded by the mesh whose `rasters` are given."""
    pairs = zip(lattices, rasters, strict=True)
    sources = [Source(lattice.photo, raster.inverse_depth, lattice.target.camera) for lattice, raster in pairs]
    return [[sources[other] for other in lattice.sources] for lattice in lattices]


def mixture_table(target: Camera, sources: Sequence[Source], mixture: Mixture) -> np.ndarray:
    """The occluder table, with further columns for the soft blend."""
    columns = [mixture.fades, mixture.weights, mixture.gains]
    return np.column_stack([occluder_table(target, sources), *columns])


def pixels_each(lattice: Lattice) -> float:
    """How many pixels of its photo each pixel of a lattice stands for."""
    whole, part = lattice.photo.camera, lattice.target.camera
    return whole.width * whole.height / (part.width * part.height)


def tile_grid(camera: Camera) -> tuple[int, int]:
    """The rows and the columns of square tiles that cover a lattice."""
    return -(-camera.height // TILE), -(-camera.width // TILE)


def square_tiles(camera: Camera) -> np.ndarray:
    """Each pixel's tile in that grid, [H·W]."""
    rows, columns = (np.arange(side, dtype=np.int32) // TILE for side in (camera.height, camera.width))
    return (rows[:, None] * tile_grid(camera)[1] + columns).ravel()


def checked_tiles(target: Camera, tile_of: np.ndarray) -> np.ndarray:
    """Each pixel's tile as contiguous int32, [H·W]."""
    if tile_of.shape != (target.height * target.width,) or tile_of.min() < 0:
        raise ValueError(f"Expected a tile from 0 for each of {target.height * target.width} pixels, in a flat array.")
    return np.ascontiguousarray(tile_of, np.int32)
