"""The lumigraph blend, and the paper's residual on top of it."""

from collections.abc import Sequence

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import Displaced, Photo
from lfopt.lumigraph.cpu.lanes import (
    CHUNK,
    INSIDE,
    INVERSE_DEPTH,
    RAY_X,
    RAY_Y,
    RED,
    SPARE,
    TARGET,
    Rig,
    aim,
    chunks,
    f32,
    hide_occluded,
    load_row,
    look_up,
    make_rig,
    new_scratch,
)
from lfopt.lumigraph.weights import CENTRE, COINCIDENT, FLOOR, FOCAL_RATIO, HIDDEN_WEIGHT, LEAST_ALPHA
from lfopt.scene import Camera
from lfopt.threads import for_ranges

BLEND = SPARE  # four lanes: red, green, blue, alpha


@inlined
def _accumulate(lanes: np.ndarray, row: np.ndarray) -> None:
    cx, cy, cz, zoom = row[CENTRE], row[CENTRE + 1], row[CENTRE + 2], row[FOCAL_RATIO] * row[FOCAL_RATIO]
    for i in range(CHUNK):
        # The rays from the target and from the source to the point are a and b, both times the inverse depth.
        ax, ay, rho = lanes[RAY_X + i], lanes[RAY_Y + i], lanes[INVERSE_DEPTH + i]
        bx, by, bz = ax - rho * cx, ay - rho * cy, f32(1) - rho * cz
        nx, ny, nz = rho * (ay * cz - cy), rho * (cx - ax * cz), rho * (ax * cy - ay * cx)
        aa, bb = ax * ax + ay * ay + f32(1), bx * bx + by * by + bz * bz
        # tan(angle/2) = |a × b| / (|a||b| + a·b), which stays exact for the tiny angles of a camera grid.
        adjacent = np.sqrt(aa * bb) + ax * bx + ay * by + bz
        scale = adjacent * adjacent * aa
        penalty = (nx * nx + ny * ny + nz * nz) * max(aa, zoom * bb)
        weight = lanes[INSIDE + i] * scale / (penalty + f32(COINCIDENT) * (scale + f32(1e-9))) + f32(FLOOR)
        for channel in range(4):
            lanes[BLEND + channel * CHUNK + i] += weight * lanes[RED + channel * CHUNK + i]


@kernel
def _blend(lanes: np.ndarray, index: np.ndarray, pairs: np.ndarray, rig: Rig) -> None:
    """Fills the BLEND lanes with the chunk's colours."""
    for i in range(4 * CHUNK):
        lanes[BLEND + i] = 0
    for source in range(len(rig.table)):
        look_up(lanes, index, pairs, rig, source)
        if len(rig.occluders):
            hide_occluded(lanes, index, rig, source, f32(HIDDEN_WEIGHT))
        _accumulate(lanes, rig.table[source])
    for i in range(CHUNK):
        scale = f32(255) / (lanes[BLEND + 3 * CHUNK + i] + f32(FLOOR * LEAST_ALPHA))
        for channel in range(3):
            lanes[BLEND + channel * CHUNK + i] *= scale if lanes[INVERSE_DEPTH + i] > 0 else f32(0)


@kernel
def _shade_chunks(start: int, stop: int, rig: Rig, inverse_depth: np.ndarray, colours: np.ndarray) -> None:
    lanes, index, pairs = new_scratch()
    pixels, no_target = np.zeros(CHUNK, np.int32), np.zeros(0, np.uint32)
    for chunk in range(start, stop):
        count = load_row(lanes, pixels, inverse_depth, chunk)
        aim(lanes, rig, no_target, pixels)
        _blend(lanes, index, pairs, rig)
        out = colours[3 * CHUNK * chunk :]
        for i in range(count):
            for channel in range(3):
                out[3 * i + channel] = lanes[BLEND + channel * CHUNK + i]


def shade(
    camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Photo], occluders: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    depths = np.ascontiguousarray(inverse_depth, f32).reshape(camera.height * camera.width)
    colours = np.empty((camera.height, camera.width, 3), f32)
    for_ranges(_shade_chunks, chunks(len(depths)), make_rig(camera, sources, occluders), depths, colours.ravel())
    return colours


@kernel
def _errors(
    start: int, stop: int, rig: Rig, target: np.ndarray, pixel: np.ndarray, inverse_depth: np.ndarray,
    known_depth: np.ndarray, known_error: np.ndarray, errors: np.ndarray,
) -> None:  # fmt: skip
    """The residual of each (pixel, inverse depth). One at its pixel's `known_depth` is not shaded again."""
    lanes, index, pairs = new_scratch()
    pixels, entries = np.zeros(CHUNK, np.int32), np.zeros(CHUNK, np.uint64)
    entry, end = np.uint64(start), np.uint64(stop)
    while entry < end:
        count = 0
        while entry < end and count < CHUNK:
            at, slot = np.uint32(pixel[entry]), np.uint64(count)
            errors[entry] = known_error[at]
            pixels[slot], entries[slot], lanes[np.uint64(INVERSE_DEPTH) + slot] = at, entry, inverse_depth[entry]
            count += inverse_depth[entry] != known_depth[at]
            entry += np.uint64(1)
        aim(lanes, rig, target, pixels)
        _blend(lanes, index, pairs, rig)
        for i in range(CHUNK):
            opacity, total = lanes[TARGET + 3 * CHUNK + i] * f32(1 / 255), f32(0)
            for channel in range(3):
                total += abs(opacity * lanes[BLEND + channel * CHUNK + i] - lanes[TARGET + channel * CHUNK + i])
            lanes[BLEND + i] = total * f32(1 / 3)
        for i in range(count):
            errors[entries[i]] = lanes[BLEND + i]


class BlendComparison:
    """See `Backend.compare_blend`."""

    def __init__(self, target: Photo, sources: Sequence[Photo]) -> None:
        self._sources = tuple(sources)
        self._rig = make_rig(target.camera, sources)
        self._target = target.texels[:-1, :-1].ravel()
        self._pixels = np.arange(len(self._target), dtype=np.int32)
        self._unknown = np.full(len(self._target), -1, f32)

    def _errors_at(
        self, pixel: np.ndarray, inverse_depth: np.ndarray, known_depth: np.ndarray, known_error: np.ndarray
    ) -> np.ndarray:
        errors = np.empty(len(pixel), f32)
        for_ranges(_errors, len(pixel), self._rig, self._target, pixel, inverse_depth, known_depth, known_error, errors)
        return errors

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        depths = inverse_depth.reshape(len(self._pixels))
        return self._errors_at(self._pixels, depths, self._unknown, self._unknown)[:, None]

    def cost(self, inverse_depth: np.ndarray) -> float:
        return float(np.square(self.residuals(inverse_depth)).sum(dtype=np.float64)) / 2

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        values = np.empty((len(displaced.pixel), len(displaced.inverse_depth), 1), f32)
        for move, sides in enumerate(displaced.inverse_depth):
            ahead, back = (
                self._errors_at(displaced.pixel, side, inverse_depth.ravel(), residuals.ravel()) for side in sides
            )
            np.subtract(ahead, back, out=values[:, move, 0])
        return values

    def along_rays(self, inverse_depth: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        nearer = self.residuals(inverse_depth + f32(step))
        farther = self.residuals(np.maximum(inverse_depth - f32(step), np.finfo(f32).tiny))
        slope = ((nearer - farther) / f32(2 * step)).reshape(inverse_depth.shape)
        return slope * self.residuals(inverse_depth).reshape(inverse_depth.shape), slope * slope
