"""The depth map of one view from a few others in general position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.weights import EPIPOLE, MATRIX, source_table
from lfopt.scene import Camera
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.semiglobal import smoothest_labels
from lfopt.threads import for_ranges

f32 = np.float32
i32 = np.int32
i16 = np.int16

PLANES = 128
LARGEST_DIFFERENCE = 60  # between two pixels' features
UNSEEN_DIFFERENCE = 36  # for a point outside a source: worse than a match, better than a mismatch
STEP_COST, JUMP_COST, EDGE_CONTRAST = 100, 1500, 20.0

DETAIL_RADIUS, COLOUR_WINDOW = 1.5, 33  # pixels
DETAIL_GAIN, SENSOR_NOISE = 40.0, 3.0


@dataclass(frozen=True)
class Features:
    """What is matched in place of colour: contrast-normalised detail, and two colour axes less their local means.

    None of them changes much with exposure or shading, nor with a camera's roll. They are packed with alpha into a
    uint32: `texels` at the view's size, and `fine` at twice that with a transparent border, seen by `fine_camera`. The
    nearest fine texel stands in for a bilinear read, at a third of the cost.
    """

    texels: np.ndarray
    fine: np.ndarray
    fine_camera: Camera

    @classmethod
    def of(cls, image: PosedImage) -> "Features":
        red, green, blue = image.rgba[..., :3].transpose(2, 0, 1).astype(f32, order="C")
        grey = (red + 2 * green + blue) / 4
        detail = grey - ndimage.gaussian_filter(grey, DETAIL_RADIUS, truncate=2.5)
        contrast = np.sqrt(ndimage.gaussian_filter(detail * detail, DETAIL_RADIUS, truncate=2.5) + SENSOR_NOISE**2)
        colours = (axis - ndimage.uniform_filter(axis, COLOUR_WINDOW) for axis in (grey / 2, red - blue))
        layers = [
            (layer + 128.5).clip(0, 255).astype(np.uint8) for layer in (DETAIL_GAIN * detail / contrast, *colours)
        ]
        layers.append(image.rgba[..., 3])
        size = (2 * image.camera.width, 2 * image.camera.height)
        fine = [np.asarray(Image.fromarray(layer).resize(size, Image.Resampling.BILINEAR)) for layer in layers]
        return cls(_packed(layers), np.pad(_packed(fine), 1), image.camera.resized(*size).widened(1))


def _packed(layers: Sequence[np.ndarray]) -> np.ndarray:
    return np.dstack(layers).view("<u4")[..., 0]


@kernel
def _match_row(
    rays: np.ndarray, target: np.ndarray, wanted: np.ndarray, warp: np.ndarray, source: np.ndarray, planes: np.ndarray,
    costs: np.ndarray,
) -> None:  # fmt: skip
    """Each pixel's difference to one source at each plane, into `costs` [W + 2, PLANES]."""
    right, bottom, stride = f32(source.shape[1] - 1), f32(source.shape[0] - 1), i32(source.shape[1])
    texels, fetched = source.ravel(), np.empty(PLANES, np.uint32)
    ex, ey, ez = warp[EPIPOLE], warp[EPIPOLE + 1], warp[EPIPOLE + 2]
    for column in range(len(target)):
        out = np.uint64(column + 1)
        if not wanted[column]:
            for i in range(PLANES):
                costs[out, i] = 0
            continue
        u, v = rays[column, 0], rays[column, 1]
        x = warp[MATRIX] * u + warp[MATRIX + 1] * v + warp[MATRIX + 2]
        y = warp[MATRIX + 3] * u + warp[MATRIX + 4] * v + warp[MATRIX + 5]
        z = warp[MATRIX + 6] * u + warp[MATRIX + 7] * v + warp[MATRIX + 8]
        for i in range(PLANES):
            scale = f32(1) / max(z + ez * planes[i], f32(1e-9))
            across, down = (x + ex * planes[i]) * scale, (y + ey * planes[i]) * scale
            fetched[i] = i32(min(max(down, f32(0)), bottom)) * stride + i32(min(max(across, f32(0)), right))
        for i in range(PLANES):
            fetched[i] = texels[fetched[i]]
        ours = target[column]
        for i in range(PLANES):
            difference = _gap(fetched[i], ours, 0) + _gap(fetched[i], ours, 8) + _gap(fetched[i], ours, 16)
            opaque = fetched[i] >= np.uint32(250 << 24)
            costs[out, i] = min(i32(difference), i32(LARGEST_DIFFERENCE)) if opaque else i32(UNSEEN_DIFFERENCE)
    for i in range(PLANES):
        costs[0, i], costs[-1, i] = costs[1, i], costs[-2, i]


@inlined
def _gap(theirs: np.uint32, ours: np.uint32, shift: int) -> i32:
    a, b = i32(theirs >> shift & 255), i32(ours >> shift & 255)
    return i32(max(a, b) - min(a, b))


@kernel
def _combine_row(recent: np.ndarray, out: np.ndarray) -> None:
    """Sums 3 × 3 windows for each source, and keeps the two best sources, which are likely to see the point."""
    best = np.empty(2 * PLANES, i16)
    for column in range(len(out)):
        for i in range(2 * PLANES):
            best[i] = 9 * LARGEST_DIFFERENCE
        for source in range(recent.shape[1]):
            for i in range(PLANES):
                window = i16(0)
                for row in range(3):
                    for step in range(3):
                        window = i16(window + recent[row, source, np.uint64(column + step), i])
                best[PLANES + i] = min(best[PLANES + i], max(best[i], window))
                best[i] = min(best[i], window)
        for i in range(PLANES):
            out[column, i] = best[i] + best[PLANES + i]


def _match_rows(
    top: int, bottom: int, camera: Camera, target: Features, sources: Sequence[Features], wanted: np.ndarray,
    planes: np.ndarray, volume: np.ndarray,
) -> None:  # fmt: skip
    warps = source_table(camera, [source.fine_camera for source in sources]).astype(f32)
    to_ray = np.linalg.inv(camera.K)
    rays = (camera.pixel_centres() @ to_ray[:2, :2].T + to_ray[:2, 2]).astype(f32)
    recent = np.empty((3, len(sources), camera.width + 2, PLANES), np.uint8)
    for row in range(top - 1, bottom + 1):
        line = min(max(row, 0), camera.height - 1)
        for warp, source, costs in zip(warps, sources, recent[row % 3], strict=True):
            _match_row(rays[line], target.texels[line], wanted[line], warp, source.fine, planes, costs)
        if row > top:
            _combine_row(recent, volume[row - 1])


def sweep(
    image: PosedImage, target: Features, sources: Sequence[Features], wanted: np.ndarray, low: float, high: float
) -> np.ndarray:
    """The inverse depth of the `wanted` pixels of `image`, between `low` and `high`."""
    camera = image.camera
    planes = np.linspace(low, high, PLANES, dtype=f32)
    volume = np.empty((camera.height, camera.width, PLANES), i16)
    for_ranges(_match_rows, camera.height, camera, target, sources, wanted, planes, volume)
    labels = smoothest_labels(volume, image.rgba, STEP_COST, JUMP_COST, EDGE_CONTRAST)
    return planes[0] + labels * f32((high - low) / (PLANES - 1))
