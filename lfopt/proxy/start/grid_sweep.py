"""The depth map of one view of a camera grid, sharp to the pixel at occlusions.

Between parallel cameras on a plane, a plane of the sweep only shifts the image, so matching reads whole rows. With dozens
of views, single pixels can be matched, and no window smears the edges. Next to an occluder half the views are
wrong, so each pixel takes the best of eight half-planes of views.
"""

import os
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from lfopt.proxy.start.outlines import trim_outlines

from lfopt.jit import inlined, kernel
from lfopt.proxy.start.semiglobal import LARGEST_COST, smoothest_labels
from lfopt.proxy.detail import detail_layer
from lfopt.scene import Camera
from lfopt.threads import for_ranges, thread_map

f32, u64 = np.float32, np.uint64
def P(n, v): return type(v)(os.environ.get(n, v))

SECTORS = 8
PLANE_SPACING = P("SP", 0.25)  # pixels that the outermost view shifts from one plane to the next
MOST_PLANES = 256
FEWEST_VIEWS = 5
LARGEST_DIFFERENCE = P("LD", 30.0)  # summed over the channels
COST_UNIT = 32  # of the volume, for a difference of one grey level
ONE_SIDED = P("OS", 1.2)  # how much better a part of the views must match than all of them
STEP_COST, JUMP_COST, EDGE_CONTRAST = P("P1", 64), P("P2", 600), P("EC", 4.0)


def shifts(reference: Camera, cameras: Sequence[Camera]) -> tuple[np.ndarray, np.ndarray]:
    """Each camera's image shift [S, 2] at infinity, and its change for a unit of inverse depth."""
    at_infinity = np.array([camera.K[:2, 2] - reference.K[:2, 2] for camera in cameras])
    return at_infinity, np.array([reference.K[:2, :2] @ (camera.t - reference.t)[:2] for camera in cameras])


@inlined
def _cubic(t: f32) -> tuple[f32, f32, f32, f32]:
    """Keys' weights. Bilinear ones would average noise away between pixels, and draw matches to half-pixel shifts."""
    s, a = f32(1) - t, f32(-0.75)
    return a * t * s * s, ((a + f32(2)) * t - a - f32(3)) * t * t + f32(1), ((a + f32(2)) * s - a - f32(3)) * s * s + f32(1), a * s * t * t


@kernel
def _match_rows(
    top: int, bottom: int, target: np.ndarray, sources: np.ndarray, offsets: np.ndarray, sectors: np.ndarray,
    spread: int, largest: f32, one_sided: f32, volume: np.ndarray,
) -> None:  # fmt: skip
    height, _, width = target.shape
    sums, counts = np.empty((SECTORS, width), f32), np.empty((SECTORS, width), f32)
    difference, best, total, count = np.empty(width, f32), np.empty(width, f32), np.empty(width, f32), np.empty(width, f32)
    level = np.empty(width, f32)
    for row in range(top, bottom):
        for plane in range(len(offsets)):
            sums[:], counts[:] = 0, 0
            for source in range(len(sources)):
                x, y = offsets[plane, source, 0], row + offsets[plane, source, 1]
                if y < 0 or y > height - 1:
                    continue
                column, line = int(np.floor(x)), int(y)
                across, down = _cubic(f32(x - column)), _cubic(f32(y - line))
                first, stop = max(0, 1 - column), min(width, width - 2 - column)
                length, ours, theirs = u64(max(stop - first, 0)), u64(first), u64(first + column - 1)
                for i in range(width):
                    difference[i] = 0
                for channel in range(target.shape[1]):
                    a, b = sources[source, max(line - 1, 0), channel], sources[source, line, channel]
                    c, d = sources[source, min(line + 1, height - 1), channel], sources[source, min(line + 2, height - 1), channel]
                    for i in range(width):
                        level[i] = down[0] * a[i] + down[1] * b[i] + down[2] * c[i] + down[3] * d[i]
                    wanted = target[row, channel]
                    for i in range(length):
                        at = theirs + i
                        value = across[0] * level[at] + across[1] * level[at + u64(1)] + across[2] * level[at + u64(2)]
                        difference[i] += abs(value + across[3] * level[at + u64(3)] - wanted[ours + i])
                sector_sums, sector_counts = sums[sectors[source]], counts[sectors[source]]
                for i in range(length):
                    sector_sums[ours + i] += min(difference[i], largest)
                    sector_counts[ours + i] += f32(1)
            best[:] = largest
            for choice in range(SECTORS + 1):
                total[:], count[:] = 0, 0
                for member in range(spread if choice < SECTORS else SECTORS):
                    sector_sums, sector_counts = sums[(choice + member) % SECTORS], counts[(choice + member) % SECTORS]
                    for i in range(width):
                        total[i] += sector_sums[i]
                        count[i] += sector_counts[i]
                handicap = one_sided if choice < SECTORS else f32(1)
                for i in range(width):
                    best[i] = min(best[i], handicap * (total[i] + f32(0.1) * largest) / (count[i] + f32(0.1)))
            for i in range(width):
                volume[row, i, plane] = np.int16(min(best[i] * f32(COST_UNIT), f32(LARGEST_COST)))


def _planar(rgba: np.ndarray) -> np.ndarray:
    colour = rgba[..., :3].transpose(2, 0, 1).astype(f32)
    if P("RGB", 1): det = [P("DW", 6.0) / 3 * detail_layer(c, P("DR", 2), P("DL", 3.0)) for c in colour]
    else: det = [P("DW", 6.0) * detail_layer(colour.mean(0), P("DR", 2), P("DL", 3.0))]
    return np.stack([*(colour * f32(P("CW", 0.3))), *det], 1)


def sweep_grid(
    reference: Camera, image: np.ndarray, cameras: Sequence[Camera], images: Sequence[np.ndarray], low: float, high: float
) -> np.ndarray:
    """The inverse depth of each pixel of `reference`, between `low` and `high`."""
    at_infinity, rates = shifts(reference, cameras)
    count = 16 * int(np.ceil(np.abs(rates).max() * (high - low) / PLANE_SPACING / 16))
    planes = np.linspace(low, high, min(count, MOST_PLANES))
    offsets = at_infinity + planes[:, None, None] * rates
    sectors = np.round(np.arctan2(rates[:, 1], rates[:, 0]) / (2 * np.pi) * SECTORS).astype(np.int64) % SECTORS
    volume = np.empty((reference.height, reference.width, len(planes)), np.int16)
    sources = np.stack(thread_map(_planar, images))
    for_ranges(_match_rows, reference.height, _planar(image), sources, offsets, sectors, P("SPREAD", 4), f32(LARGEST_DIFFERENCE), f32(ONE_SIDED), volume)
    labels = smoothest_labels(volume, image, STEP_COST, JUMP_COST, EDGE_CONTRAST)
    if P("MED", 3): labels = ndimage.median_filter(labels, P("MED", 3))
    return trim_outlines(f32(low) + labels * f32(planes[1] - planes[0]), image, images, at_infinity, rates)


def is_planar_array(cameras: Sequence[Camera], depth_span: float) -> bool:
    """Whether `sweep_grid` suits these cameras: parallel, alike, on a plane, and close for this span of inverse depth."""
    first = cameras[0]
    offsets = np.array([camera.t - first.t for camera in cameras])
    alike = all(
        (camera.width, camera.height) == (first.width, first.height)
        and np.allclose(camera.R, first.R, atol=1e-5)
        and np.allclose(camera.K[:2, :2], first.K[:2, :2], rtol=1e-5)
        for camera in cameras
    )
    extent = np.ptp(offsets, axis=0)
    outermost = first.focal * extent[:2].max() / 2 * depth_span
    return bool(alike and len(cameras) >= FEWEST_VIEWS and extent[2] <= 1e-4 * extent.max() and outermost <= MOST_PLANES / 2)
