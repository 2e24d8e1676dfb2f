"""The depth map of one view of a camera grid, sharp to the pixel at occlusions.

Between parallel cameras on a plane, a plane of the sweep only shifts the image, so matching reads whole rows. With
dozens of views single pixels can be matched, and no window smears the edges. Next to an occluder many views are wrong,
so each pixel takes the best of several groups: all views, those in a half-plane, or those along a line. That
first map then tells which views see each point, and a second sweep matches on just those.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.scene import Camera
from lfopt.stereo.grid.interpolation import cubic_weights
from lfopt.stereo.grid.masks import OPAQUE, hidden_pixels
from lfopt.stereo.grid.occluders import splat_depths
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.semiglobal import LARGEST_COST, smoothest_labels
from lfopt.threads import for_ranges, thread_map

f32 = np.float32
u64 = np.uint64

FEWEST_VIEWS = 5  # matching single pixels needs many views
SECTORS = 8  # directions from the reference, by which the views are grouped
PLANE_SPACING = 0.33  # pixels that the outermost view shifts from one plane to the next; trades time for precision
MOST_PLANES = 256  # bounds the memory of the cost volume
CHANNELS, COLOUR_WEIGHT, DETAIL_WEIGHT = 4, 0.1, 0.2  # three colours and the detail, and the weights of their levels
LARGEST_DIFFERENCE = 20.0  # of the weighted channels together; truncated, so that an occluded view adds a constant
HALF_HANDICAP, LINE_HANDICAP = 1.2, 2.0  # factors on a group's cost, since few views match more easily than all
PRIOR_VIEWS = 0.2  # mismatching views added to every group, so that a few views do not win by luck
HIDDEN_BY = 0.6  # pixels of parallax by which a surface must be nearer than a point to hide it
COST_UNIT = 32  # integer steps of the cost volume for a difference of 1
EDGE_CONTRAST = 2.0  # grey levels between neighbours at which a jump costs half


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


@inlined
def _add_view(
    wanted: np.ndarray, source: np.ndarray, x: float, y: float, occluders: np.ndarray, hiding: f32,
    scratch: np.ndarray, tally: np.ndarray,
) -> None:  # fmt: skip
    """Adds a row's differences to the source's row at `y`, shifted by `x`, and their count, to `tally` [2, W].

    Places where the source's row of `occluders` exceeds `hiding` are left out.
    """
    last, width = len(source) - 1, wanted.shape[1]
    column, line = int(np.floor(x)), int(y)
    across, down = cubic_weights(f32(x - column)), cubic_weights(f32(y - line))
    first, stop = max(0, 1 - column), min(width, width - 2 - column)
    length, ours, theirs = u64(max(stop - first, 0)), u64(first), u64(first + column - 1)
    a, b, c, d = u64(max(line - 1, 0)), u64(line), u64(min(line + 1, last)), u64(min(line + 2, last))
    for channel in range(CHANNELS):
        for i in range(width):
            upper = down[0] * source[a, channel, i] + down[1] * source[b, channel, i]
            scratch[0, i] = upper + down[2] * source[c, channel, i] + down[3] * source[d, channel, i]
        for i in range(length):
            left = across[0] * scratch[0, theirs + i] + across[1] * scratch[0, theirs + i + u64(1)]
            right = across[2] * scratch[0, theirs + i + u64(2)] + across[3] * scratch[0, theirs + i + u64(3)]
            scratch[channel + 1, i] = abs(left + right - wanted[channel, ours + i])
    nearest = u64(first + int(np.floor(x + 0.5)))
    for i in range(length):
        scratch[0, i] = f32(occluders[nearest + i] <= hiding)
    for i in range(length):
        difference = scratch[1, i] + scratch[2, i] + scratch[3, i] + scratch[4, i]
        tally[0, ours + i] += scratch[0, i] * min(difference, f32(LARGEST_DIFFERENCE))
    for i in range(length):
        tally[1, ours + i] += scratch[0, i]


@inlined
def _best_group(tallies: np.ndarray, groups: np.ndarray, handicaps: np.ndarray, scratch: np.ndarray) -> None:
    """Leaves the least mean difference of any group of sectors in `scratch[0]`."""
    width = scratch.shape[1]
    for i in range(width):
        scratch[0, i] = f32(LARGEST_DIFFERENCE)
    for group in range(len(groups)):
        for i in range(width):
            scratch[1, i], scratch[2, i] = f32(PRIOR_VIEWS * LARGEST_DIFFERENCE), f32(PRIOR_VIEWS)
        for sector in range(SECTORS):
            for part in range(2 if groups[group, sector] else 0):
                for i in range(width):
                    scratch[1 + part, i] += tallies[sector, part, i]
        handicap = handicaps[group]
        for i in range(width):
            scratch[0, i] = min(scratch[0, i], handicap * scratch[1, i] / scratch[2, i])


@kernel
def _match_rows(
    top: int, bottom: int, layers: np.ndarray, offsets: np.ndarray, occluders: np.ndarray, hiding: np.ndarray,
    sectors: np.ndarray, groups: np.ndarray, handicaps: np.ndarray, volume: np.ndarray,
) -> None:  # fmt: skip
    _, height, _, width = layers.shape
    tallies, scratch = np.empty((SECTORS, 2, width), f32), np.empty((CHANNELS + 1, width), f32)
    for row in range(top, bottom):
        for plane in range(len(offsets)):
            tallies.fill(0)
            for source in range(len(sectors)):
                x, y = offsets[plane, source, 0], row + offsets[plane, source, 1]
                if 0 <= y <= height - 1:
                    nearest, tally = occluders[source, int(y + 0.5)], tallies[sectors[source]]
                    _add_view(layers[0, row], layers[source + 1], x, y, nearest, hiding[plane, source], scratch, tally)
            _best_group(tallies, groups, handicaps, scratch)
            for i in range(width):
                volume[row, i, plane] = np.int16(min(scratch[0, i] * f32(COST_UNIT), f32(LARGEST_COST)))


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
        options: GridStereoOptions, masked: bool = False,
    ) -> None:  # fmt: skip
        camera, *others = (image.camera for image in details)
        self.at_infinity, self.rates = shifts(camera, others)
        self._hidden = np.array(thread_map(hidden_pixels, images)) if masked else None
        count = 16 * int(np.ceil(np.abs(self.rates).max() * (high - low) / PLANE_SPACING / 16))
        self._planes = np.linspace(low, high, min(max(count, 16), MOST_PLANES))
        self._guide, self._options = images[0].rgba, options
        self._layers = layers = np.empty((len(images), camera.height, CHANNELS, camera.width), f32)

        def unpack(index: int) -> None:
            np.multiply(images[index].rgba[..., :3].transpose(0, 2, 1), f32(COLOUR_WEIGHT), layers[index, :, :3])
            np.multiply(details[index].rgba[..., 0], f32(DETAIL_WEIGHT * options.detail), layers[index, :, 3])

        thread_map(unpack, range(len(images)))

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
        offsets = self.at_infinity + planes[:, None, None] * rates
        sectors = np.round(np.arctan2(rates[:, 1], rates[:, 0]) / (2 * np.pi) * SECTORS).astype(np.int64) % SECTORS
        # A camera may stand at the reference's own place, and then nothing hides a point from it.
        hiding = (planes[:, None] + HIDDEN_BY / np.maximum(np.abs(rates).max(1), 1e-30)).astype(f32)
        volume, groups = np.empty((*self._guide.shape[:2], len(planes)), np.int16), _groups(partial_groups)
        for_ranges(_match_rows, len(volume), self._layers, offsets, occluders, hiding, sectors, *groups, volume)
        if self._hidden is not None:
            volume[self._guide[..., 3] < OPAQUE] = 0  # no depth is preferred, so its surroundings decide
        labels = smoothest_labels(volume, self._guide, options.step_cost, options.jump_cost, EDGE_CONTRAST)
        return f32(planes[0]) + ndimage.median_filter(labels, 3) * f32(planes[1] - planes[0])
