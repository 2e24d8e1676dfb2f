"""The depth map of one view of a camera grid, sharp to the pixel at occlusions.

Between parallel cameras on a plane, a plane of the sweep only shifts the image, so matching reads whole rows. With
dozens of views single pixels can be matched, and no window smears the edges. Next to an occluder many views are wrong,
so each pixel takes the best of several groups: all views, those in a half-plane, or those along a line. That
first map then tells which views see each point, and a second sweep matches on just those.
"""

import math
from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera
from lfopt.simd import aligned
from lfopt.stereo.filters import small_medians
from lfopt.stereo.grid.costs import CHANNELS, SECTORS, SweptPlanes
from lfopt.stereo.grid.interpolation import kept_variance
from lfopt.stereo.grid.noise import noise_contrast
from lfopt.stereo.grid.occluders import splat_depths
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.masks import OPAQUE, hidden_pixels
from lfopt.stereo.matcher import Matcher
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.semiglobal import smoothest_labels
from lfopt.threads import thread_map

f32 = np.float32

FEWEST_VIEWS = 5  # matching single pixels needs many views
PLANE_SPACING = 0.33  # pixels that the outermost view shifts from one plane to the next; trades time for precision
MOST_PLANES = 256  # bounds the memory of the cost volume
COLOUR_WEIGHT, DETAIL_WEIGHT = 0.1, 0.2  # of a level of each of the three colours, and of the detail
HALF_HANDICAP, LINE_HANDICAP = 1.2, 2.0  # factors on a group's cost, since few views match more easily than all
HIDDEN_BY = 0.6  # pixels of parallax by which a surface must be nearer than a point to hide it
# A jump costs half where the colours of two neighbours differ by the larger of these.
EDGE_CONTRAST = 2.0  # grey levels
EDGE_OVER_NOISE = 1.5  # times what noise alone makes them differ by, so that it does not pass for edges


def is_planar_array(cameras: Sequence[Camera], depth_span: float) -> bool:
    """Whether the cameras suit `GridSweep`: parallel, alike, on a plane, and close for this span of inverse depth."""
    first = cameras[0]
    alike = all(
        (camera.width, camera.height) == (first.width, first.height)
        and np.allclose(camera.R, first.R, atol=1e-5)
        and np.allclose(camera.K[:2, :2], first.K[:2, :2], rtol=1e-5)
        for camera in cameras
    )
    extent = np.ptp([camera.t for camera in cameras], axis=0)
    close = first.focal * extent.max() * depth_span <= MOST_PLANES
    return bool(alike and close and len(cameras) >= FEWEST_VIEWS and extent[2] <= 1e-4 * extent.max())


def shifts(reference: Camera, cameras: Sequence[Camera]) -> tuple[np.ndarray, np.ndarray]:
    """Each camera's image shift [S, 2] at infinity, and its change for a unit of inverse depth."""
    at_infinity = np.array([camera.K[:2, 2] - reference.K[:2, 2] for camera in cameras])
    return at_infinity, np.array([reference.K[:2, :2] @ (camera.t - reference.t)[:2] for camera in cameras])


def _groups(partial: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which sectors each group holds, and its handicap. The first holds all; any others are `partial`."""
    if not partial:
        return np.ones((1, SECTORS), bool), np.ones(1, f32)
    turned = (np.arange(SECTORS) - np.arange(SECTORS)[:, None]) % SECTORS
    halves, lines = turned < SECTORS // 2, turned[: SECTORS // 2] % (SECTORS // 2) == 0
    handicaps = [1, *[HALF_HANDICAP] * len(halves), *[LINE_HANDICAP] * len(lines)]
    return np.vstack([np.ones(SECTORS, bool), halves, lines]), np.array(handicaps, f32)


class GridSweep:
    """Finds the inverse depth, between `low` and `high`, of each pixel of the first image.

    If the images are `masked`, their transparent pixels are not matched.
    """

    def __init__(
        self, images: Sequence[PosedImage], details: Sequence[PosedImage], low: float, high: float,
        options: GridStereoOptions, matcher: Matcher, masked: bool = False,
    ) -> None:  # fmt: skip
        camera, *others = (image.camera for image in details)
        self.at_infinity, self.rates = shifts(camera, others)
        self._hidden = np.array(thread_map(hidden_pixels, images)) if masked else None
        count = 16 * int(np.ceil(np.abs(self.rates).max() * (high - low) / PLANE_SPACING / 16))
        self._planes = np.linspace(low, high, min(max(count, 16), MOST_PLANES))
        self._guide, self._options = images[0].rgba, options
        self._offsets = self.at_infinity + self._planes[:, None, None] * self.rates
        baselines = np.hypot(*self.rates.T)
        nearest = int(baselines.argmin())
        noise = noise_contrast(self._guide, images[1 + nearest].rgba, self._offsets[:, nearest])
        self._edge_contrast = max(EDGE_CONTRAST, EDGE_OVER_NOISE * noise)
        # Near views match at any depth. Counted like the others, they would vouch for a point that only they see.
        self._weights = (baselines / baselines.mean()).astype(f32)
        # A read between pixels averages noise away, which would draw plain surfaces to half-pixel shifts.
        self._gains = np.sqrt(2 / (1 + kept_variance(details[0].rgba[..., 0], self._offsets))).astype(f32)
        shape = len(images), camera.height, CHANNELS, camera.width
        layers = aligned(math.prod(shape)).reshape(shape)

        def unpack(index: int) -> None:
            np.multiply(images[index].rgba[..., :3].transpose(0, 2, 1).copy(), f32(COLOUR_WEIGHT), layers[index, :, :3])
            np.multiply(details[index].rgba[..., 0], f32(DETAIL_WEIGHT * options.detail), layers[index, :, 3])

        thread_map(unpack, range(len(images)))
        self._costs = matcher.grid_costs(layers)

    def by_groups(self) -> np.ndarray:
        """Each pixel matched on its best group of views, since nothing is known of what hides it."""
        return self._sweep(np.zeros((len(self.rates), *self._guide.shape[:2]), f32), self._options.view_groups)

    def by_visibility(self, depths: np.ndarray) -> np.ndarray:
        """Each point matched on all the views in which the earlier inverse `depths` do not hide it."""
        return self._sweep(splat_depths(depths, self.at_infinity, self.rates), partial_groups=False)

    def _sweep(self, occluders: np.ndarray, partial_groups: bool) -> np.ndarray:
        planes, rates, options = self._planes, self.rates, self._options
        if self._hidden is not None:  # a mask hides a point as the nearest of all surfaces would
            occluders[self._hidden[1:]] = np.finfo(f32).max
        sectors = np.round(np.arctan2(rates[:, 1], rates[:, 0]) / (2 * np.pi) * SECTORS).astype(np.int64) % SECTORS
        # A camera may stand at the reference's own place, and then nothing hides a point from it.
        hiding = (planes[:, None] + HIDDEN_BY / np.maximum(np.abs(rates).max(1), 1e-30)).astype(f32)
        groups = _groups(partial_groups)
        volume = self._costs(
            SweptPlanes(self._offsets, occluders, hiding, self._gains, self._weights, sectors, *groups)
        )
        if self._hidden is not None:
            volume[self._guide[..., 3] < OPAQUE] = 0  # no depth is preferred, so its surroundings decide
        labels = smoothest_labels(volume, self._guide, options.step_cost, options.jump_cost, self._edge_contrast)
        return f32(planes[0]) + small_medians(labels) * f32(planes[1] - planes[0])
