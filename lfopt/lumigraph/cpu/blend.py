"""The plain lumigraph blend, and the paper's residual on top of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel, subroutine
from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.cpu import sampling, texels
from lfopt.lumigraph.cpu.displace import Displaced
from lfopt.lumigraph.cpu.sampling import Points, Warp, dot, f32, padded
from lfopt.lumigraph.weights import COINCIDENT, FLOOR, FOCAL_RATIO, HIDDEN_WEIGHT, LEAST_ALPHA
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes
from lfopt.threads import for_ranges

BATCH, PLANES = 16 * LANES, 9
# Where each plane of a batch begins.
RED, GREEN, BLUE, ALPHA, RAY_X, RAY_Y, ACROSS, DOWN, WEIGHT = range(0, PLANES * BATCH, BATCH)


@inlined
def _closeness(warp: Warp, source: int, points: Points) -> Lanes:
    """A source's weight for its angle and resolution; see `weights`."""
    b, normal = sampling.source_rays(warp, source, points)
    aa, bb = points.x * points.x + points.y * points.y + 1, dot(b, b)
    # For the rays a and b, tan(angle/2) = |a × b| / (|a||b| + a·b), which stays exact at tiny angles.
    adjacent = simd.sqrt(aa * bb) + points.x * b[0] + points.y * b[1] + b[2]
    scale, zoom = adjacent * adjacent * aa, warp.table[source, FOCAL_RATIO]
    return scale / (dot(normal, normal) * simd.maximum(aa, zoom * zoom * bb) + COINCIDENT * (scale + 1e-9))


class _Batch(NamedTuple):
    """Room for the points that are blended together, which stays in the first cache."""

    planes: np.ndarray
    offsets: np.ndarray


def _new_batch() -> _Batch:
    return _Batch(simd.aligned(PLANES * BATCH), simd.aligned(BATCH, np.int32))


@subroutine
def _blend(warp: Warp, pixels: np.ndarray, depths: np.ndarray, count: int, batch: _Batch) -> None:
    """Puts the colours of the first `count` pixels into RED to BLUE; black at an inverse depth of 0."""
    planes, offsets = batch
    for at in range(0, count, LANES):
        points, _ = sampling.unproject(warp, simd.load(pixels, at), simd.load(depths, at))
        simd.store(planes, RAY_X + at, points.x)
        simd.store(planes, RAY_Y + at, points.y)
        for plane in range(RED, ALPHA + 1, BATCH):
            simd.store(planes, plane + at, simd.broadcast(0))
    for source in range(len(warp.table)):
        for at in range(0, count, LANES):
            points = Points(simd.load(planes, RAY_X + at), simd.load(planes, RAY_Y + at), simd.load(depths, at))
            seen = sampling.project(warp, source, points)
            weight = sampling.feather(warp, source, seen) * _closeness(warp, source, points)
            if len(warp.occluders):
                weight = weight * sampling.visibility(sampling.occlusion(warp, source, seen), HIDDEN_WEIGHT)
            corner, across, down = sampling.locate(warp, source, seen.x, seen.y)
            simd.store(offsets, at, corner)
            simd.store(planes, ACROSS + at, across)
            simd.store(planes, DOWN + at, down)
            simd.store(planes, WEIGHT + at, weight + FLOOR)
            texels.prefetch(warp, source, offsets, at)
        for at in range(0, count, LANES):
            rgba = texels.read(warp, source, offsets, at, simd.load(planes, ACROSS + at), simd.load(planes, DOWN + at))
            for channel in range(4):
                place = channel * BATCH + at
                simd.store(planes, place, simd.load(planes, place) + simd.load(planes, WEIGHT + at) * rgba[channel])
    for at in range(0, count, LANES):
        scale = 255 / (simd.load(planes, ALPHA + at) + FLOOR * LEAST_ALPHA) * simd.greater(simd.load(depths, at), 0)
        for plane in range(RED, ALPHA, BATCH):
            simd.store(planes, plane + at, simd.load(planes, plane + at) * scale)


@kernel
def _shade(
    start: int, stop: int, warp: Warp, pixels: np.ndarray, depths: np.ndarray, batch: _Batch, colours: np.ndarray
) -> None:
    for first in range(start * LANES, stop * LANES, BATCH):
        count = min(BATCH, stop * LANES - first)
        _blend(warp, pixels[first:], depths[first:], count, batch)
        shaded = colours[3 * first :]
        for at in range(count):
            for channel in range(3):
                shaded[np.uint64(3 * at + channel)] = batch.planes[np.uint64(channel * BATCH + at)]


def shade(
    camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Photo], occluders: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    depths, warp = padded(inverse_depth), sampling.warp_into(camera, sources, occluders)
    pixels, colours = np.arange(len(depths), dtype=np.int32), np.empty(3 * len(depths), f32)
    for_ranges(
        lambda start, stop: _shade(start, stop, warp, pixels, depths, _new_batch(), colours), len(depths) // LANES
    )
    return colours[: 3 * inverse_depth.size].reshape(camera.height, camera.width, 3)


@kernel
def _errors(
    start: int, stop: int, warp: Warp, target: np.ndarray, pixel: np.ndarray, inverse_depth: np.ndarray,
    known_depth: np.ndarray, known_error: np.ndarray, batch: _Batch, errors: np.ndarray,
) -> None:  # fmt: skip
    """The residual of each (pixel, inverse depth). One at its pixel's `known_depth` is not shaded again."""
    pixels, entries, values = np.zeros(BATCH, np.int32), np.zeros(BATCH, np.uint64), np.zeros(BATCH, f32)
    entry, end = np.uint64(start), np.uint64(stop)
    while entry < end:
        count = 0
        while entry < end and count < BATCH:  # packs the entries that need shading into one batch
            at, lane = np.uint32(pixel[entry]), np.uint64(count)
            errors[entry] = known_error[at]
            pixels[lane], entries[lane], values[lane] = at, entry, inverse_depth[entry]
            count += inverse_depth[entry] != known_depth[at]
            entry += np.uint64(1)
        _blend(warp, pixels, values, count, batch)
        for first in range(0, count, LANES):
            _, rgba = sampling.target_pixels(warp, target, simd.load(pixels, first), simd.load(values, first))
            error = simd.broadcast(0)
            for channel in range(3):
                blended = simd.load(batch.planes, channel * BATCH + first)
                error = error + simd.absolute(rgba[channel] - rgba[3] * (1 / 255) * blended)
            simd.store(values, first, error * (1 / 3))
        for shaded in range(count):
            errors[entries[shaded]] = values[shaded]


class BlendError:
    """One target of `Backend.compare_blend`. See `ViewError`."""

    def __init__(self, target: Photo, sources: Sequence[Photo]) -> None:
        self._target, self._sources, self._warp = (
            target.texels,
            tuple(sources),
            sampling.warp_into(target.camera, sources),
        )
        self._pixels = np.arange(target.camera.width * target.camera.height, dtype=np.int32)
        self._unknown = np.full(len(self._pixels), -1, f32)

    def _errors_at(
        self, pixel: np.ndarray, inverse_depth: np.ndarray, known_depth: np.ndarray, known_error: np.ndarray
    ) -> np.ndarray:
        errors = np.empty(len(pixel), f32)
        given = self._warp, self._target, pixel, inverse_depth, known_depth, known_error
        for_ranges(lambda start, stop: _errors(start, stop, *given, _new_batch(), errors), len(pixel))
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
