"""The plain lumigraph blend, and the paper's residual on top of it."""

from collections.abc import Sequence

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.cpu import sampling
from lfopt.lumigraph.cpu.displace import Displaced
from lfopt.lumigraph.cpu.sampling import Points, Triple, Warp, add_scaled, dot, f32, padded
from lfopt.lumigraph.weights import COINCIDENT, FLOOR, FOCAL_RATIO, HIDDEN_WEIGHT, LEAST_ALPHA
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes
from lfopt.threads import for_ranges


@inlined
def _closeness(warp: Warp, source: int, points: Points) -> Lanes:
    """A source's weight for its angle and resolution; see `weights`."""
    b, normal = sampling.source_rays(warp, source, points)
    aa, bb = points.x * points.x + points.y * points.y + 1, dot(b, b)
    # For the rays a and b, tan(angle/2) = |a × b| / (|a||b| + a·b), which stays exact at tiny angles.
    adjacent = simd.sqrt(aa * bb) + points.x * b[0] + points.y * b[1] + b[2]
    scale, zoom = adjacent * adjacent * aa, warp.table[source, FOCAL_RATIO]
    return scale / (dot(normal, normal) * simd.maximum(aa, zoom * zoom * bb) + COINCIDENT * (scale + 1e-9))


@inlined
def _blend(warp: Warp, points: Points) -> Triple:
    """The colours of the points; black where their inverse depth is 0."""
    alpha = simd.broadcast(0)
    colour = alpha, alpha, alpha
    for source in range(len(warp.table)):
        seen = sampling.project(warp, source, points)
        weight = sampling.feather(warp, source, seen) * _closeness(warp, source, points)
        if len(warp.occluders):
            weight = weight * sampling.visibility(sampling.occlusion(warp, source, seen), HIDDEN_WEIGHT)
        rgba, weight = sampling.sample(warp, source, seen.x, seen.y), weight + FLOOR
        colour, alpha = add_scaled(colour, weight, rgba[:3]), alpha + weight * rgba[3]
    scale = 255 / (alpha + FLOOR * LEAST_ALPHA) * simd.greater(points.inverse_depth, 0)
    return colour[0] * scale, colour[1] * scale, colour[2] * scale


@kernel
def _shade(start: int, stop: int, warp: Warp, pixels: np.ndarray, depths: np.ndarray, colours: np.ndarray) -> None:
    planar = np.empty((3, LANES), f32)
    for first in range(start * LANES, stop * LANES, LANES):
        colour = _blend(warp, sampling.unproject(warp, simd.load(pixels, first), simd.load(depths, first))[0])
        for channel in range(3):
            simd.store(planar, channel * LANES, colour[channel])
        for lane in range(LANES):
            for channel in range(3):
                colours[np.uint64(3 * (first + lane) + channel)] = planar[channel, lane]


def shade(
    camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Photo], occluders: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    depths, warp = padded(inverse_depth), sampling.warp_into(camera, sources, occluders)
    colours = np.empty(3 * len(depths), f32)
    for_ranges(_shade, len(depths) // LANES, warp, np.arange(len(depths), dtype=np.int32), depths, colours)
    return colours[: 3 * inverse_depth.size].reshape(camera.height, camera.width, 3)


@kernel
def _errors(
    start: int, stop: int, warp: Warp, target: np.ndarray, pixel: np.ndarray, inverse_depth: np.ndarray,
    known_depth: np.ndarray, known_error: np.ndarray, errors: np.ndarray,
) -> None:  # fmt: skip
    """The residual of each (pixel, inverse depth). One at its pixel's `known_depth` is not shaded again."""
    pixels, entries, values = np.zeros(LANES, np.int32), np.zeros(LANES, np.uint64), np.zeros(LANES, f32)
    entry, end = np.uint64(start), np.uint64(stop)
    while entry < end:
        count = 0
        while entry < end and count < LANES:  # packs the entries that need shading into one vector
            at, lane = np.uint32(pixel[entry]), np.uint64(count)
            errors[entry] = known_error[at]
            pixels[lane], entries[lane], values[lane] = at, entry, inverse_depth[entry]
            count += inverse_depth[entry] != known_depth[at]
            entry += np.uint64(1)
        points, rgba = sampling.target_pixels(warp, target, simd.load(pixels, 0), simd.load(values, 0))
        red, green, blue = add_scaled(rgba[:3], rgba[3] * (-1 / 255), _blend(warp, points))
        simd.store(values, 0, (simd.absolute(red) + simd.absolute(green) + simd.absolute(blue)) * (1 / 3))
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
        for_ranges(
            _errors, len(pixel), self._warp, self._target, pixel, inverse_depth, known_depth, known_error, errors
        )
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
