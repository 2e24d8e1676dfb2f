"""The robust comparison of a target with each of its sources.

A source's residual r at a pixel is its colour, times a gain, minus the target's. It costs
w·c²·(√(1 + |r|²/c²) − 1), which is ½w|r|² below the noise c and grows like |r| above it. Its weight in the normal
equations is w / √(1 + |r|²/c²).
"""

from collections.abc import Sequence

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import Displaced, Photo
from lfopt.lumigraph.cpu.lanes import (
    ALPHA,
    CHUNK,
    INSIDE,
    INVERSE_DEPTH,
    RED,
    SPARE,
    TARGET,
    Rig,
    aim,
    chunks,
    clamp,
    f32,
    hide_occluded,
    load_row,
    look_up,
    make_rig,
    new_scratch,
)
from lfopt.lumigraph.weights import GAIN_LIMIT, LEAST_ALPHA, PARALLAX, STEEPEST_PARALLAX
from lfopt.threads import for_ranges

HERE, NEARER, FARTHER = (SPARE + lane * CHUNK for lane in (0, 3, 6))  # residuals, three lanes each
WEIGHT, SLOPE, CURVATURE, STEEPNESS = (SPARE + lane * CHUNK for lane in range(9, 13))


@inlined
def _aim(lanes: np.ndarray, rig: Rig, target: np.ndarray, pixels: np.ndarray) -> None:
    aim(lanes, rig, target, pixels)
    for i in range(CHUNK):
        scale = f32(255) / (lanes[TARGET + 3 * CHUNK + i] + f32(LEAST_ALPHA))
        for channel in range(3):
            lanes[TARGET + channel * CHUNK + i] *= scale


@kernel
def _compare(
    lanes: np.ndarray, index: np.ndarray, pairs: np.ndarray, rig: Rig, gains: np.ndarray, source: int, out: np.ndarray
) -> None:
    """Writes the chunk's residuals to the first three lanes of `out`."""
    look_up(lanes, index, pairs, rig, source)
    for i in range(CHUNK):
        lanes[ALPHA + i] = f32(255) / (lanes[ALPHA + i] + f32(LEAST_ALPHA))
    for channel in range(3):
        gain, at = gains[source, channel], channel * CHUNK
        for i in range(CHUNK):
            out[at + i] = gain * lanes[ALPHA + i] * lanes[RED + at + i] - lanes[TARGET + at + i]


@inlined
def _stretch(lanes: np.ndarray, i: int, noise: f32) -> f32:
    """√(1 + |r|²/c²)."""
    red, green, blue = lanes[HERE + i], lanes[HERE + CHUNK + i], lanes[HERE + 2 * CHUNK + i]
    return np.sqrt(f32(1) + (red * red + green * green + blue * blue) * (f32(1) / (noise * noise)))


@inlined
def _load_weights(lanes: np.ndarray, weights: np.ndarray) -> bool:
    """Returns whether any is positive."""
    most = np.uint8(0)
    for i in range(CHUNK):
        lanes[WEIGHT + i] = f32(weights[i]) * f32(1 / 255)
        most = max(most, weights[i])
    return bool(most > 0)


@inlined
def _load_steepness(lanes: np.ndarray, inverse_depth: np.ndarray, pixels: np.ndarray, width: int) -> None:
    """The change of inverse depth to the nearer-valued neighbour on each axis: large on grazing faces, not at edges."""
    last = len(inverse_depth) - 1
    for i in range(CHUNK):
        at, here = int(pixels[i]), lanes[INVERSE_DEPTH + i]
        across = min(abs(inverse_depth[max(at - 1, 0)] - here), abs(inverse_depth[min(at + 1, last)] - here))
        down = min(abs(inverse_depth[max(at - width, 0)] - here), abs(inverse_depth[min(at + width, last)] - here))
        lanes[STEEPNESS + i] = max(across, down)


@kernel
def _weigh_chunks(
    start: int,
    stop: int,
    rig: Rig,
    target: np.ndarray,
    inverse_depth: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each pixel's weight for each source, and each chunk's weighted colour sums for the gains."""
    lanes, index, pairs = new_scratch()
    pixels = np.zeros(CHUNK, np.int32)
    for chunk in range(start, stop):
        count = load_row(lanes, pixels, inverse_depth, chunk)
        _aim(lanes, rig, target, pixels)
        _load_steepness(lanes, inverse_depth, pixels, rig.width)
        for source in range(len(rig.table)):
            look_up(lanes, index, pairs, rig, source)
            hide_occluded(lanes, index, rig, source, f32(0))
            steepness_scale = rig.table[source, PARALLAX] * f32(1 / STEEPEST_PARALLAX)
            for i in range(CHUNK):
                facing = clamp(f32(1) - lanes[STEEPNESS + i] * steepness_scale, f32(0), f32(1))
                opacity = lanes[ALPHA + i] * lanes[TARGET + 3 * CHUNK + i] * f32(1 / 255)
                covered = (i < count) & (lanes[INVERSE_DEPTH + i] > 0)
                lanes[WEIGHT + i] = lanes[INSIDE + i] * facing * opacity if covered else f32(0)
                lanes[ALPHA + i] = f32(255) / (lanes[ALPHA + i] + f32(LEAST_ALPHA))
            for i in range(CHUNK):
                weights[source, chunk, i] = np.uint8(lanes[WEIGHT + i] + f32(0.5))
            for channel in range(3):
                ours, theirs = f32(0), f32(0)
                for i in range(CHUNK):
                    ours += lanes[WEIGHT + i] * lanes[TARGET + channel * CHUNK + i]
                    theirs += lanes[WEIGHT + i] * lanes[RED + channel * CHUNK + i] * lanes[ALPHA + i]
                sums[chunk, 0, source, channel], sums[chunk, 1, source, channel] = ours, theirs


@kernel
def _score_chunks(
    start: int, stop: int, rig: Rig, target: np.ndarray, gains: np.ndarray, weights: np.ndarray, noise: f32,
    inverse_depth: np.ndarray, step: f32, costs: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray,
) -> None:  # fmt: skip
    """Each chunk's cost and, if `step` is not 0, each pixel's slope and curvature."""
    lanes, index, pairs = new_scratch()
    pixels = np.zeros(CHUNK, np.int32)
    for chunk in range(start, stop):
        load_row(lanes, pixels, inverse_depth, chunk)
        _aim(lanes, rig, target, pixels)
        for i in range(CHUNK):
            lanes[SLOPE + i], lanes[CURVATURE + i], lanes[STEEPNESS + i] = 0, 0, lanes[INVERSE_DEPTH + i]
        cost = f32(0)
        for source in range(len(rig.table)):
            if not _load_weights(lanes, weights[source, chunk]):
                continue
            for side in range(3 if step else 1):  # ends at the pixel's own depth
                shift = step if side == 0 else (-step if side == 1 else f32(0))
                for i in range(CHUNK):
                    lanes[INVERSE_DEPTH + i] = lanes[STEEPNESS + i] + shift
                out = HERE if shift == 0 else (NEARER if side == 0 else FARTHER)
                _compare(lanes, index, pairs, rig, gains, source, lanes[out:])
            for i in range(CHUNK):
                stretch = _stretch(lanes, i, noise)
                cost += lanes[WEIGHT + i] * (stretch - f32(1))
                weight = lanes[WEIGHT + i] / stretch
                for channel in range(3):
                    change = lanes[NEARER + channel * CHUNK + i] - lanes[FARTHER + channel * CHUNK + i]
                    lanes[SLOPE + i] += weight * change * lanes[HERE + channel * CHUNK + i]
                    lanes[CURVATURE + i] += weight * change * change
        costs[chunk] = cost * noise * noise
        if step:
            scale = f32(0.5) / step
            for i in range(CHUNK):
                slopes[chunk, i], curvatures[chunk, i] = lanes[SLOPE + i] * scale, lanes[CURVATURE + i] * scale * scale


@kernel
def _weighted_residuals(
    start: int, stop: int, rig: Rig, target: np.ndarray, gains: np.ndarray, weights: np.ndarray, noise: f32,
    inverse_depth: np.ndarray, pixel: np.ndarray, moved_depth: np.ndarray, residuals: np.ndarray,
) -> None:  # fmt: skip
    """The residuals of each (pixel, moved depth), under the weights at the pixel's `inverse_depth`."""
    lanes, index, pairs = new_scratch()
    pixels = np.zeros(CHUNK, np.int32)
    for first in range(start, stop, CHUNK):
        count = min(CHUNK, stop - first)
        for i in range(count):
            pixels[i] = pixel[first + i]
        _aim(lanes, rig, target, pixels)
        for source in range(len(rig.table)):
            for side in range(2):
                for i in range(count):
                    lanes[INVERSE_DEPTH + i] = moved_depth[first + i] if side else inverse_depth[pixels[i]]
                _compare(lanes, index, pairs, rig, gains, source, lanes[NEARER if side else HERE :])
            for i in range(count):
                weight = f32(weights[source, pixels[i] // CHUNK, pixels[i] % CHUNK]) * f32(1 / 255)
                root = np.sqrt(weight / _stretch(lanes, i, noise))
                for channel in range(3):
                    residuals[first + i, 3 * source + channel] = root * lanes[NEARER + channel * CHUNK + i]


class SourceComparison:
    """See `Backend.compare_sources`."""

    def __init__(
        self,
        target: Photo,
        inverse_depth: np.ndarray,
        sources: Sequence[Photo],
        occluders: Sequence[np.ndarray],
        noise: float,
    ) -> None:
        texels = target.texels[:-1, :-1].ravel()
        self._sources, self._size, self._chunks = tuple(sources), len(texels), chunks(len(texels))
        weights = np.empty((len(sources), self._chunks, CHUNK), np.uint8)
        sums = np.empty((self._chunks, 2, len(sources), 3))
        occluded = make_rig(target.camera, sources, occluders)
        for_ranges(_weigh_chunks, self._chunks, occluded, texels, inverse_depth.reshape(self._size), weights, sums)
        ours, theirs = sums.sum(0) + 1
        gains = (ours / theirs).clip(1 / GAIN_LIMIT, GAIN_LIMIT).astype(f32)
        self._model = (make_rig(target.camera, sources), texels, gains, weights, f32(noise))

    def _score(self, inverse_depth: np.ndarray, step: float) -> tuple[float, np.ndarray, np.ndarray]:
        costs = np.empty(self._chunks)
        slopes, curvatures = np.empty((2, self._chunks if step else 0, CHUNK), f32)
        depths = inverse_depth.reshape(self._size)
        for_ranges(_score_chunks, self._chunks, *self._model, depths, f32(step), costs, slopes, curvatures)
        return float(costs.sum()), slopes.ravel()[: self._size], curvatures.ravel()[: self._size]

    def _residuals_at(self, inverse_depth: np.ndarray, pixel: np.ndarray, moved_depth: np.ndarray) -> np.ndarray:
        residuals = np.empty((len(pixel), 3 * len(self._sources)), f32)
        depths = inverse_depth.reshape(self._size)
        for_ranges(_weighted_residuals, len(pixel), *self._model, depths, pixel, moved_depth, residuals)
        return residuals

    def cost(self, inverse_depth: np.ndarray) -> float:
        return self._score(inverse_depth, 0)[0]

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        return self._residuals_at(inverse_depth, np.arange(self._size, dtype=np.int32), inverse_depth.ravel())

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        moves = [
            self._residuals_at(inverse_depth, displaced.pixel, ahead)
            - self._residuals_at(inverse_depth, displaced.pixel, back)
            for ahead, back in displaced.inverse_depth
        ]
        return np.stack(moves, 1)

    def along_rays(self, inverse_depth: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        _, slopes, curvatures = self._score(inverse_depth, step)
        return slopes.reshape(inverse_depth.shape), curvatures.reshape(inverse_depth.shape)
