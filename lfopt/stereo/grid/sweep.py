"""The depth map of one view of a camera grid, sharp to the pixel at occlusions.

Between parallel cameras on a plane, a plane of the sweep only shifts the image, so matching reads whole rows. With
dozens of views single pixels can be matched, and no window smears the edges. Next to an occluder many views are wrong,
so each pixel takes the best of several groups: all views, those in a half-plane, or those along a line.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.scene import Camera
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.semiglobal import LARGEST_COST, smoothest_labels
from lfopt.threads import for_ranges, thread_map

f32 = np.float32
u64 = np.uint64

FEWEST_VIEWS = 5
SECTORS = 8
PLANE_SPACING = 0.33  # pixels that the outermost view shifts from one plane to the next
MOST_PLANES = 256
CHANNELS, COLOUR_WEIGHT, DETAIL_WEIGHT = 4, 0.3, 0.15  # three colours, and the detail
LARGEST_DIFFERENCE = 20.0
HALF_HANDICAP, LINE_HANDICAP = 1.2, 2.0  # how much better a group must match than all views do
COST_UNIT = 32  # of the volume, for a difference of 1
EDGE_CONTRAST = 4.0  # grey levels between neighbours at which a jump costs half


def is_planar_array(cameras: Sequence[Camera], depth_span: float) -> bool:
    """Whether the cameras suit `sweep_grid`: parallel, alike, on a plane, and close for this span of inverse depth."""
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
def _cubic(t: f32) -> tuple[f32, f32, f32, f32]:
    """Keys' weights. Bilinear ones would average noise away between pixels, and draw matches to half-pixel shifts."""
    s, a, b, c = f32(1) - t, f32(-0.75), f32(1.25), f32(2.25)
    return a * t * s * s, (b * t - c) * t * t + f32(1), (b * s - c) * s * s + f32(1), a * s * t * t


@inlined
def _add_view(
    wanted: np.ndarray, source: np.ndarray, x: float, y: float, largest: f32, scratch: np.ndarray, tally: np.ndarray
) -> None:
    """Adds a row's differences to the source's row at `y`, shifted by `x`, and their count, to `tally` [2, W]."""
    last, width = len(source) - 1, wanted.shape[1]
    column, line = int(np.floor(x)), int(y)
    across, down = _cubic(f32(x - column)), _cubic(f32(y - line))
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
    for i in range(length):
        tally[0, ours + i] += min(scratch[1, i] + scratch[2, i] + scratch[3, i] + scratch[4, i], largest)
    for i in range(length):
        tally[1, ours + i] += f32(1)


@inlined
def _best_group(
    tallies: np.ndarray, groups: np.ndarray, handicaps: np.ndarray, largest: f32, scratch: np.ndarray
) -> None:
    """Leaves the least mean difference of any group of sectors in `scratch[0]`."""
    width = scratch.shape[1]
    for i in range(width):
        scratch[0, i] = largest
    for group in range(len(groups)):
        for i in range(width):  # a trace of a mismatch, which is all that a group without views has
            scratch[1, i], scratch[2, i] = f32(0.1) * largest, f32(0.1)
        for sector in range(SECTORS):
            for part in range(2 if groups[group, sector] else 0):
                for i in range(width):
                    scratch[1 + part, i] += tallies[sector, part, i]
        handicap = handicaps[group]
        for i in range(width):
            scratch[0, i] = min(scratch[0, i], handicap * scratch[1, i] / scratch[2, i])


@kernel
def _match_rows(
    top: int, bottom: int, layers: np.ndarray, offsets: np.ndarray, sectors: np.ndarray, groups: np.ndarray,
    handicaps: np.ndarray, largest: f32, volume: np.ndarray,
) -> None:  # fmt: skip
    _, height, _, width = layers.shape
    tallies, scratch = np.empty((SECTORS, 2, width), f32), np.empty((CHANNELS + 1, width), f32)
    for row in range(top, bottom):
        for plane in range(len(offsets)):
            tallies.fill(0)
            for source in range(len(sectors)):
                x, y = offsets[plane, source, 0], row + offsets[plane, source, 1]
                if 0 <= y <= height - 1:
                    _add_view(layers[0, row], layers[source + 1], x, y, largest, scratch, tallies[sectors[source]])
            _best_group(tallies, groups, handicaps, largest, scratch)
            for i in range(width):
                volume[row, i, plane] = np.int16(min(scratch[0, i] * f32(COST_UNIT), f32(LARGEST_COST)))


def _groups() -> tuple[np.ndarray, np.ndarray]:
    """Which sectors each group holds, and its handicap. The first holds all."""
    turned = (np.arange(SECTORS) - np.arange(SECTORS)[:, None]) % SECTORS
    halves, lines = turned < SECTORS // 2, turned[: SECTORS // 2] % (SECTORS // 2) == 0
    handicaps = [1, *[HALF_HANDICAP] * len(halves), *[LINE_HANDICAP] * len(lines)]
    return np.vstack([np.ones(SECTORS, bool), halves, lines]), np.array(handicaps, f32)


def sweep_grid(
    images: Sequence[PosedImage], details: Sequence[PosedImage], low: float, high: float, options: GridStereoOptions
) -> np.ndarray:
    """The inverse depth, between `low` and `high`, of each pixel of the first image."""
    camera, *others = (image.camera for image in details)
    at_infinity, rates = shifts(camera, others)
    count = 16 * int(np.ceil(np.abs(rates).max() * (high - low) / PLANE_SPACING / 16))
    planes = np.linspace(low, high, min(max(count, 16), MOST_PLANES))
    offsets = at_infinity + planes[:, None, None] * rates
    sectors = np.round(np.arctan2(rates[:, 1], rates[:, 0]) / (2 * np.pi) * SECTORS).astype(np.int64) % SECTORS

    layers = np.empty((len(images), camera.height, CHANNELS, camera.width), f32)

    def unpack(index: int) -> None:
        np.multiply(images[index].rgba[..., :3].transpose(0, 2, 1), f32(COLOUR_WEIGHT), layers[index, :, :3])
        np.multiply(details[index].rgba[..., 0], f32(DETAIL_WEIGHT * options.detail), layers[index, :, 3])

    thread_map(unpack, range(len(images)))
    volume = np.empty((camera.height, camera.width, len(planes)), np.int16)
    groups = [each if options.view_groups else each[:1] for each in _groups()]
    for_ranges(_match_rows, camera.height, layers, offsets, sectors, *groups, f32(LARGEST_DIFFERENCE), volume)
    labels = smoothest_labels(volume, images[0].rgba, options.step_cost, options.jump_cost, EDGE_CONTRAST)
    return f32(low) + ndimage.median_filter(labels, 3) * f32(planes[1] - planes[0])
