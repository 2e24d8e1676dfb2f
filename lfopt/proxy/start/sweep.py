"""The depth map of one view from a few others in general position."""

import os
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.lumigraph import Photo
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.cpu.lanes import (
    ALPHA,
    BLUE,
    CHUNK,
    GREEN,
    INSIDE,
    INVERSE_DEPTH,
    RAY_X,
    RAY_Y,
    RED,
    Rig,
    f32,
    look_up,
    make_rig,
    new_scratch,
)
from lfopt.proxy.shots import Shot
from lfopt.proxy.start.semiglobal import smoothest_labels
from lfopt.threads import for_ranges
def P(n, v): return type(v)(os.environ.get(n, v))

PLANES = CHUNK  # a chunk holds one pixel at every plane
LARGEST_DIFFERENCE = P("LD", 60.0)  # between two pixels' features
UNSEEN_DIFFERENCE = P("UD", 0.6) * LARGEST_DIFFERENCE
STEP_COST, JUMP_COST, EDGE_CONTRAST = P("P1", 100), P("P2", 1500), P("EC", 20.0)

DETAIL_RADIUS, COLOUR_RADIUS = P("DR", 1.5), 8.0  # pixels
DETAIL_GAIN, SENSOR_NOISE = P("DG", 40.0), P("SN", 3.0)
CG = P("CG", 0.5)


def features(shot: Shot) -> Photo:
    """What is matched in place of colour: contrast-normalised detail, and two colour axes less their local means.

    None of them changes much with exposure or shading, nor with a camera's roll.
    """
    red, green, blue = shot.rgba[..., :3].astype(f32).transpose(2, 0, 1)
    grey = (red + 2 * green + blue) / 4
    detail = grey - ndimage.gaussian_filter(grey, DETAIL_RADIUS, truncate=2.5)
    contrast = np.sqrt(ndimage.gaussian_filter(detail * detail, DETAIL_RADIUS, truncate=2.5) + SENSOR_NOISE**2)
    channels = [DETAIL_GAIN * detail / contrast]
    for axis in (grey * CG, (red - blue) * CG * 2):
        channels.append(axis - ndimage.uniform_filter(axis, int(4 * COLOUR_RADIUS) + 1))
    packed = np.dstack([*((channel + 128.5).clip(0, 255).astype(np.uint8) for channel in channels), shot.rgba[..., 3]])
    return CpuBackend().upload(shot.camera, packed)


@inlined
def _match_row(
    row: int, rig: Rig, target: np.ndarray, wanted: np.ndarray, lanes: np.ndarray, index: np.ndarray, pairs: np.ndarray, costs: np.ndarray
) -> None:
    """Each pixel's difference to each source at each plane, into `costs` [W + 2, S, PLANES]."""
    for column in range(rig.width):
        if not wanted[row, column]:
            costs[column + 1] = 0
            continue
        x, y, texel = column + 0.5, row + 0.5, target[row, column]
        ray_x, ray_y = rig.to_ray[0, 0] * x + rig.to_ray[0, 1] * y + rig.to_ray[0, 2], rig.to_ray[1, 1] * y + rig.to_ray[1, 2]
        first, second, third = f32(texel & 255), f32(texel >> 8 & 255), f32(texel >> 16 & 255)
        for i in range(CHUNK):
            lanes[RAY_X + i], lanes[RAY_Y + i] = ray_x, ray_y
        for source in range(len(rig.table)):
            look_up(lanes, index, pairs, rig, source)
            for i in range(CHUNK):
                difference = abs(lanes[RED + i] - first) + abs(lanes[GREEN + i] - second) + abs(lanes[BLUE + i] - third)
                seen = (lanes[INSIDE + i] > 0) & (lanes[ALPHA + i] > 250)
                costs[column + 1, source, i] = min(difference, f32(LARGEST_DIFFERENCE)) if seen else f32(UNSEEN_DIFFERENCE)
    for source in range(len(rig.table)):
        for i in range(CHUNK):
            costs[0, source, i], costs[-1, source, i] = costs[1, source, i], costs[-2, source, i]


@inlined
def _combine_row(recent: np.ndarray, best: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Sums 3 × 3 windows for each source, and keeps the two best sources, which are likely to see the point."""
    i16 = np.int16
    for column in range(len(out)):
        for i in range(CHUNK):
            best[i], second[i] = 9 * LARGEST_DIFFERENCE, 9 * LARGEST_DIFFERENCE
        for source in range(recent.shape[2]):
            for i in range(CHUNK):
                window = i16(0)
                for row in range(3):
                    for step in range(3):
                        window = i16(window + recent[row, np.uint64(column + step), source, i])
                second[i] = min(second[i], max(best[i], window))
                best[i] = min(best[i], window)
        for i in range(CHUNK):
            out[column, i] = best[i] + second[i]


@kernel
def _match_rows(top: int, bottom: int, rig: Rig, target: np.ndarray, wanted: np.ndarray, planes: np.ndarray, volume: np.ndarray) -> None:
    lanes, index, pairs = new_scratch()
    for i in range(CHUNK):
        lanes[INVERSE_DEPTH + i] = planes[i]
    recent = np.empty((3, rig.width + 2, len(rig.table), CHUNK), np.uint8)
    best, second = np.empty(CHUNK, np.int16), np.empty(CHUNK, np.int16)
    for row in range(top - 1, bottom + 1):
        _match_row(min(max(row, 0), len(volume) - 1), rig, target, wanted, lanes, index, pairs, recent[row % 3])
        if row > top:
            _combine_row(recent, best, second, volume[row - 1])


def sweep(shot: Shot, target: Photo, sources: Sequence[Photo], wanted: np.ndarray, low: float, high: float) -> np.ndarray:
    """The inverse depth of the `wanted` pixels of `shot`, between `low` and `high`. The photos hold `features`."""
    camera = shot.camera
    planes = np.linspace(low, high, PLANES, dtype=f32)
    volume = np.empty((camera.height, camera.width, PLANES), np.int16)
    for_ranges(_match_rows, camera.height, make_rig(camera, sources), target.texels, wanted, planes, volume)
    labels = smoothest_labels(volume, shot.rgba, STEP_COST, JUMP_COST, EDGE_CONTRAST)
    return planes[0] + labels * f32((high - low) / (PLANES - 1))
