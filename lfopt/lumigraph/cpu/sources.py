"""The robust comparison of a target with each of its sources.

A source's residual r at a pixel is its colour, times a gain, minus the target's. It costs the Charbonnier loss
w·c²·(√(1 + |r|²/c²) − 1), which is ½w|r|² below the noise c and grows like |r| above it. The weight w is the product
of the source's feather and visibility, both alphas, and a factor that drops grazing faces. It is stored in a byte.
"""

from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import Photo, PlainView
from lfopt.lumigraph.cpu import sampling
from lfopt.lumigraph.cpu.displace import Displaced
from lfopt.lumigraph.cpu.sampling import Points, Rgba, Triple, Warp, add_scaled, charbonnier_root, dot, f32, padded
from lfopt.lumigraph.weights import GAIN_LIMIT, LEAST_ALPHA, PARALLAX, STEEPEST_PARALLAX
from lfopt.simd import LANES, Lanes
from lfopt.threads import for_ranges


class _Compared(NamedTuple):
    """The target's texels, the sources' `gains` [S, 3], and their `weights` [vectors of pixels, S, LANES]."""

    warp: Warp
    target: np.ndarray
    gains: np.ndarray
    weights: np.ndarray
    noise: f32


@inlined
def _straight(rgba: Rgba) -> Triple:
    """Undoes the premultiplication by alpha."""
    scale = 255 / (rgba[3] + LEAST_ALPHA)
    return rgba[0] * scale, rgba[1] * scale, rgba[2] * scale


@inlined
def _residual(compared: _Compared, source: int, points: Points, inverse_depth: Lanes, target: Triple) -> Triple:
    """The residual of the points' rays at `inverse_depth`."""
    x, y, _ = sampling.project(compared.warp, source, Points(points.x, points.y, inverse_depth))
    (red, green, blue), gains = _straight(sampling.sample(compared.warp, source, x, y)), compared.gains
    return red * gains[source, 0] - target[0], green * gains[source, 1] - target[1], blue * gains[source, 2] - target[2]


@kernel
def _weigh(
    start: int, stop: int, warp: Warp, target: np.ndarray, pixels: np.ndarray, depths: np.ndarray,
    steepness: np.ndarray, room: np.ndarray, weights: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Fills `weights`, and `sums` [vectors, 2, S, 3] with the weighted colours of the target and of the sources."""
    for vector in range(start, stop):
        first = vector * LANES
        sampling.prefetch(warp, pixels, depths, first, room)
        points, rgba = sampling.target_pixels(warp, target, simd.load(pixels, first), simd.load(depths, first))
        ours, opacity = _straight(rgba), rgba[3] * (1 / 255) * simd.greater(points.inverse_depth, 0)
        for source in range(len(warp.table)):
            seen = sampling.project(warp, source, points)
            rgba, parallax = sampling.sample(warp, source, seen.x, seen.y), sampling.occlusion(warp, source, seen)
            facing = simd.maximum(1 - simd.load(steepness, first) * warp.table[source, PARALLAX], 0)
            weight = sampling.feather(warp, source, seen) * sampling.visibility(parallax, 0.0) * facing
            weight, theirs = weight * opacity * rgba[3], _straight(rgba)
            simd.store(weights, (vector * len(warp.table) + source) * LANES, simd.truncated(weight + 0.5))
            for channel in range(3):
                sums[vector, 0, source, channel] = simd.reduce_sum(weight * ours[channel])
                sums[vector, 1, source, channel] = simd.reduce_sum(weight * theirs[channel])


@kernel
def _score(
    start: int, stop: int, compared: _Compared, pixels: np.ndarray, depths: np.ndarray, step: f32, room: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Writes each pixel's cost to `out[0]`, and with a `step` its slope and curvature to the next two rows."""
    warp, target, _, weights, noise = compared
    for vector in range(start, stop):
        first = vector * LANES
        sampling.prefetch(warp, pixels, depths, first, room)
        points, rgba = sampling.target_pixels(warp, target, simd.load(pixels, first), simd.load(depths, first))
        cost = slope = curvature = zero = simd.broadcast(0)
        colour, depth = _straight(rgba), points.inverse_depth
        for source in range(len(warp.table)):
            weight = simd.as_floats(simd.load(weights, (vector * len(warp.table) + source) * LANES)) * (1 / 255)
            if simd.reduce_sum(weight) == 0:
                continue
            residual = _residual(compared, source, points, depth, colour)
            root = charbonnier_root(dot(residual, residual), noise)
            cost = cost + weight * (root - 1)
            if step:
                change = zero, zero, zero
                for side in (f32(1), f32(-1)):
                    moved = _residual(compared, source, points, depth + side * step, colour)
                    change = add_scaled(change, simd.broadcast(side), moved)
                weight = weight / root
                slope, curvature = slope + weight * dot(residual, change), curvature + weight * dot(change, change)
        simd.store(out, first, cost * (noise * noise))
        if step:
            simd.store(out, len(depths) + first, slope * (0.5 / step))
            simd.store(out, 2 * len(depths) + first, curvature * (0.5 / step) * (0.5 / step))


@kernel
def _weighted_residuals(
    start: int, stop: int, compared: _Compared, pixels: np.ndarray, depths: np.ndarray, moved: np.ndarray,
    residuals: np.ndarray,
) -> None:  # fmt: skip
    """The residuals [N, 3·S] at the inverse depths `moved`, times the roots of the weights that hold at `depths`."""
    (warp, target, _, weights, noise), planar = compared, np.empty((3, LANES), f32)
    for first in range(start * LANES, stop * LANES, LANES):
        points, rgba = sampling.target_pixels(warp, target, simd.load(pixels, first), simd.load(depths, first))
        colour = _straight(rgba)
        for source in range(len(warp.table)):
            for lane in range(LANES):
                vector, place = divmod(np.uint32(pixels[np.uint64(first + lane)]), np.uint32(LANES))
                planar[0, lane] = weights[vector, source, place]
            residual = _residual(compared, source, points, points.inverse_depth, colour)
            scale = simd.sqrt(simd.load(planar, 0) * (1 / 255) / charbonnier_root(dot(residual, residual), noise))
            residual = _residual(compared, source, points, simd.load(moved, first), colour)
            for channel in range(3):
                simd.store(planar, channel * LANES, scale * residual[channel])
            for lane in range(LANES):
                for channel in range(3):
                    residuals[np.uint64(first + lane), 3 * source + channel] = planar[channel, lane]


def _steepness(inverse_depth: np.ndarray) -> np.ndarray:
    """The gradient of inverse depth, from the smaller of each two one-sided differences, so that it ignores jumps."""
    here, width = inverse_depth.ravel(), inverse_depth.shape[1]
    around = np.pad(here, width, "edge")
    left, right, up, down = (np.abs(around[width + offset :][: len(here)] - here) for offset in (-1, 1, -width, width))
    return np.maximum(np.minimum(left, right), np.minimum(up, down))


class SourceError:
    """The target of `Backend.compare_sources`. See `ViewError`."""

    def __init__(self, view: PlainView, target: Photo, noise: float) -> None:
        _, inverse_depth, sources, occluders = view
        self._sources, self._shape = tuple(sources), (target.camera.height, target.camera.width)
        self._pixels = padded(np.arange(inverse_depth.size), np.int32)
        depths, vectors = inverse_depth.reshape(self._shape), len(self._pixels) // LANES
        weights, sums = np.empty((vectors, len(sources), LANES), np.uint8), np.empty((vectors, 2, len(sources), 3), f32)
        occluded = sampling.warp_into(target.camera, sources, occluders)
        steepness = padded(_steepness(depths) / STEEPEST_PARALLAX)
        given = occluded, target.texels, self._pixels, padded(depths), steepness
        for_ranges(lambda start, stop: _weigh(start, stop, *given, sampling.lane_room(), weights, sums), vectors)
        ours, theirs = sums.sum(0, dtype=np.float64) + 1
        gains = (ours / theirs).clip(1 / GAIN_LIMIT, GAIN_LIMIT).astype(f32)
        warp = sampling.warp_into(target.camera, sources)
        self._compared = _Compared(warp, target.texels, gains, weights, f32(noise))

    def _scores(self, inverse_depth: np.ndarray, step: float) -> np.ndarray:
        depths = padded(inverse_depth.reshape(self._shape))
        out = np.empty((3 if step else 1, len(depths)), f32)
        given = self._compared, self._pixels, depths, f32(step)
        for_ranges(lambda start, stop: _score(start, stop, *given, sampling.lane_room(), out), len(depths) // LANES)
        return out[:, : inverse_depth.size]

    def _residuals_at(self, inverse_depth: np.ndarray, pixel: np.ndarray, moved_depth: np.ndarray) -> np.ndarray:
        entries = padded(pixel, np.int32), padded(inverse_depth.take(pixel)), padded(moved_depth)
        residuals = np.empty((len(entries[0]), 3 * len(self._sources)), f32)
        for_ranges(_weighted_residuals, len(residuals) // LANES, self._compared, *entries, residuals)
        return residuals[: len(pixel)]

    def cost(self, inverse_depth: np.ndarray) -> float:
        return float(self._scores(inverse_depth, 0).sum(dtype=np.float64))

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        return self._residuals_at(inverse_depth, self._pixels[: inverse_depth.size], inverse_depth)

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        moves = [
            self._residuals_at(inverse_depth, displaced.pixel, ahead)
            - self._residuals_at(inverse_depth, displaced.pixel, back)
            for ahead, back in displaced.inverse_depth
        ]
        return np.stack(moves, 1)

    def along_rays(self, inverse_depth: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        _, slopes, curvatures = self._scores(inverse_depth, step)
        return slopes.reshape(inverse_depth.shape), curvatures.reshape(inverse_depth.shape)


def grow(inverse_depth: np.ndarray, zoom: int) -> np.ndarray:
    grown = inverse_depth.copy()
    for lines in (grown, grown.T):
        pairs = np.maximum(lines[1:], lines[:-1])
        np.maximum(pairs[1:], pairs[:-1], out=lines[1:-1])
    return np.stack([grown] * zoom, 2).reshape(len(grown), -1).repeat(zoom, 0) if zoom > 1 else grown
