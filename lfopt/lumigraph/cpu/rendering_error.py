"""The error of a view as it is rendered from its sources, 32 pixels at a time. See `ErrorModel`."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import ErrorModel, Photo, Source
from lfopt.lumigraph.weights import (
    CENTRE,
    EPIPOLE,
    FEATHER,
    HEIGHT,
    HIDDEN_WEIGHT,
    LEAST_ALPHA,
    LEAST_SINE,
    MATRIX,
    OCCLUDER_HEIGHT,
    OCCLUDER_WIDTH,
    PARALLAX,
    SCALE_X,
    SCALE_Y,
    SHIFT_X,
    SHIFT_Y,
    WIDTH,
    checked_tiles,
    occluder_table,
)
from lfopt.simd import LANES, Lanes

f32 = np.float32
Colour = tuple[Lanes, Lanes, Lanes]

TEXELS, OCCLUDER = 0, 1  # columns of the sources' addresses


class _Numbers(NamedTuple):
    """The `ErrorModel` in its own order, the target's width and its inverse K."""

    pairwise: f32
    blended: f32
    noise: f32
    blend_noise: f32
    spill: f32
    gap: f32
    cutouts: f32
    hidden_by: f32
    width: f32
    u_by_x: f32
    u_by_y: f32
    u_at_0: f32
    v_by_y: f32
    v_at_0: f32


class _Rig(NamedTuple):
    """A target and its sources, as the kernels read them."""

    target: np.ndarray
    tile_of: np.ndarray
    table: np.ndarray
    addresses: np.ndarray
    numbers: _Numbers


class _Points(NamedTuple):
    """Points on the target's rays (u, v, 1), and what the target shows there."""

    u: Lanes
    v: Lanes
    inverse_depth: Lanes
    tile: Lanes
    colour: Colour
    alpha: Lanes


class _Sums(NamedTuple):
    """Sums over the sources: three by visibility and their weight `seen`, then two by blend weight and theirs."""

    cost: Lanes
    slope: Lanes
    curvature: Lanes
    seen: Lanes
    blend: Colour
    blend_change: Colour
    weights: Lanes


@inlined
def _clamp(values: Lanes, high: f32 | int) -> Lanes:
    return simd.minimum(simd.maximum(values, 0), high)


@inlined
def _load_points(rig: _Rig, pixels: np.ndarray, depths: np.ndarray, first: int, scratch: np.ndarray) -> _Points:
    """The 32 entries from `first`. Lanes beyond the end repeat the last one."""
    numbers = rig.numbers
    for lane in range(LANES):
        entry = np.uint64(min(first + lane, len(pixels) - 1))
        row, column = divmod(np.uint32(pixels[entry]), np.uint32(numbers.width))
        scratch[0, lane], scratch[1, lane], scratch[2, lane] = column, row, depths[entry]
    x, y = simd.load(scratch, 0), simd.load(scratch, LANES)
    columns, rows, width = simd.truncated(x), simd.truncated(y), np.int32(numbers.width)
    words = simd.gather(rig.target, 0, rows * (width + 1) + columns)
    alpha = simd.byte(words, 3) * (1 / 255)
    gain = 1 / simd.maximum(alpha, max(numbers.cutouts, f32(LEAST_ALPHA)))
    return _Points(
        (x + 0.5) * numbers.u_by_x + (y + 0.5) * numbers.u_by_y + numbers.u_at_0,
        (y + 0.5) * numbers.v_by_y + numbers.v_at_0,
        simd.load(scratch, 2 * LANES),
        simd.gather(rig.tile_of, 0, rows * width + columns),
        (simd.byte(words, 0) * gain, simd.byte(words, 1) * gain, simd.byte(words, 2) * gain),
        simd.maximum(alpha, 1 - numbers.cutouts),
    )


@inlined
def _coordinate(table: np.ndarray, source: int, axis: int, points: _Points, depth: Lanes) -> Lanes:
    at = MATRIX + 3 * axis
    at_infinity = points.u * table[source, at] + points.v * table[source, at + 1] + table[source, at + 2]
    return at_infinity + depth * table[source, EPIPOLE + axis]


@inlined
def _project(table: np.ndarray, source: int, points: _Points, shift: f32) -> tuple[Lanes, Lanes, Lanes]:
    """Pixel positions and inverse depths in a source, of the points at their inverse depths plus `shift`."""
    depth = points.inverse_depth + shift
    x, y = _coordinate(table, source, 0, points, depth), _coordinate(table, source, 1, points, depth)
    scale = 1 / simd.maximum(_coordinate(table, source, 2, points, depth), 1e-9)
    return x * scale, y * scale, depth * scale


@inlined
def _mixed(corners: tuple[Lanes, ...], weights: tuple[Lanes, ...], channel: int) -> Lanes:
    upper = simd.byte(corners[0], channel) * weights[0] + simd.byte(corners[1], channel) * weights[1]
    return upper + simd.byte(corners[2], channel) * weights[2] + simd.byte(corners[3], channel) * weights[3]


@inlined
def _sample(rig: _Rig, source: int, x: Lanes, y: Lanes) -> tuple[Colour, Lanes]:
    """Bilinear colours, and the weight that alpha gives them."""
    width, height = rig.table[source, WIDTH], rig.table[source, HEIGHT]
    x, y = _clamp(x - 0.5, width - 1), _clamp(y - 0.5, height - 1)
    columns, rows, stride = simd.truncated(x), simd.truncated(y), np.int32(width) + 1
    across, down, offsets = x - simd.as_floats(columns), y - simd.as_floats(rows), rows * stride + columns
    address = rig.addresses[source, TEXELS]
    corners = simd.gather_pairs_at(address, offsets) + simd.gather_pairs_at(address + 4 * stride, offsets)
    both = across * down
    weights = (1 - across) - (down - both), across - both, down - both, both
    alpha = simd.maximum(_mixed(corners, weights, 3) * (1 / 255), max(rig.numbers.cutouts, f32(LEAST_ALPHA)))
    red, green, blue = _mixed(corners, weights, 0), _mixed(corners, weights, 1), _mixed(corners, weights, 2)
    gain = 1 / alpha
    return (red * gain, green * gain, blue * gain), alpha


@inlined
def _surface(rig: _Rig, source: int, x: Lanes, y: Lanes) -> Lanes:
    """The occluder's inverse depths at pixel positions in its source."""
    table = rig.table
    width, height = table[source, OCCLUDER_WIDTH], table[source, OCCLUDER_HEIGHT]
    columns = simd.truncated(_clamp(x * table[source, SCALE_X] + table[source, SHIFT_X], width - 1))
    rows = simd.truncated(_clamp(y * table[source, SCALE_Y] + table[source, SHIFT_Y], height - 1))
    return simd.bits_as_floats(simd.gather_at(rig.addresses[source, OCCLUDER], rows * np.int32(width) + columns))


@inlined
def _look(rig: _Rig, source: int, points: _Points) -> tuple[Colour, Lanes]:
    """A source's colours at the points, and how well it sees them, from 0 to 1."""
    x, y, inverse_depth = _project(rig.table, source, points, f32(0))
    width, height = rig.table[source, WIDTH], rig.table[source, HEIGHT]
    margin = simd.minimum(simd.minimum(x, width - x), simd.minimum(y, height - y))
    inside = _clamp(margin * (1 / (FEATHER * min(width, height))), 1)
    hidden = (_surface(rig, source, x, y) - inverse_depth) * (rig.table[source, PARALLAX] / rig.numbers.hidden_by)
    colour, alpha = _sample(rig, source, x, y)
    return colour, inside * alpha * simd.maximum(_clamp(2 - hidden, 1), HIDDEN_WEIGHT)


@inlined
def _over_angle(table: np.ndarray, source: int, points: _Points) -> Lanes:
    """1 over the sine of the angle between the target's and the source's ray to each point."""
    u, v, depth = points.u, points.v, points.inverse_depth
    x, y, z = depth * table[source, CENTRE], depth * table[source, CENTRE + 1], depth * table[source, CENTRE + 2]
    crossed, theirs = (v * z - y, x - u * z, u * y - v * x), (u - x, v - y, 1 - z)
    lengths = _dot(theirs, theirs) * (u * u + v * v + 1) + 1e-12
    return simd.sqrt(lengths / (_dot(crossed, crossed) + lengths * LEAST_SINE**2))


@inlined
def _dot(a: Colour, b: Colour) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _plus(a: Colour, weight: Lanes, b: Colour) -> Colour:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2]


@inlined
def _stretch(squares: Lanes, noise: f32) -> Lanes:
    """√(1 + |r|²/c²), which is 1 more than the loss over c², and the inverse of its weight."""
    return simd.sqrt(squares * (1 / (noise * noise)) + 1)


@inlined
def _residual(gains: np.ndarray, offsets: np.ndarray, source: int, points: _Points, colour: Colour) -> Colour:
    """A source's colours at the target's exposure, less the target's."""
    words = simd.gather(offsets, source * offsets.shape[1], points.tile)
    return (
        colour[0] * gains[source, 0] + (simd.byte(words, 0) * 0.5 - 64) - points.colour[0],
        colour[1] * gains[source, 1] + (simd.byte(words, 1) * 0.5 - 64) - points.colour[1],
        colour[2] * gains[source, 2] + (simd.byte(words, 2) * 0.5 - 64) - points.colour[2],
    )


@inlined
def _change(rig: _Rig, gains: np.ndarray, source: int, points: _Points, step: f32) -> Colour:
    """The central difference of a source's colours along the rays, for one `step`."""
    zero = simd.broadcast(0)
    change = zero, zero, zero
    for side in (f32(0.5), f32(-0.5)):
        x, y, _ = _project(rig.table, source, points, 2 * side * step)
        change = _plus(change, simd.broadcast(side), _sample(rig, source, x, y)[0])
    return change[0] * gains[source, 0], change[1] * gains[source, 1], change[2] * gains[source, 2]


@inlined
def _sum_sources(rig: _Rig, gains: np.ndarray, offsets: np.ndarray, points: _Points, step: f32) -> _Sums:
    cost = slope = curvature = seen = weights = zero = simd.broadcast(0)
    blend = blend_change = zero, zero, zero
    for source in range(len(rig.table)):
        colour, visible = _look(rig, source, points)
        residual, visible = _residual(gains, offsets, source, points, colour), visible + HIDDEN_WEIGHT**2
        weight = visible * _over_angle(rig.table, source, points)
        stretch = _stretch(_dot(residual, residual), rig.numbers.noise)
        cost, seen, weights = cost + visible * (stretch - 1), seen + visible, weights + weight
        blend = _plus(blend, weight, residual)
        if step:
            change = _change(rig, gains, source, points, step)
            slope = slope + visible / stretch * _dot(residual, change)
            curvature = curvature + visible / stretch * _dot(change, change)
            blend_change = _plus(blend_change, weight, change)
    return _Sums(cost, slope, curvature, seen, blend, blend_change, weights)


@inlined
def _blend_stretch(numbers: _Numbers, sums: _Sums) -> Lanes:
    return _stretch(_dot(sums.blend, sums.blend) * (1 / (sums.weights * sums.weights)), numbers.blend_noise)


@inlined
def _cost(numbers: _Numbers, points: _Points, sums: _Sums, covered: Lanes) -> Lanes:
    blended = numbers.blended * numbers.blend_noise**2
    pairwise = sums.cost * (numbers.pairwise / sums.seen) * numbers.noise**2
    cost = pairwise + (_blend_stretch(numbers, sums) - 1) * blended + (1 - points.alpha) * numbers.spill
    against_black = _stretch(_dot(points.colour, points.colour), numbers.blend_noise)
    return covered * cost + (1 - covered) * ((against_black - 1) * blended + points.alpha * numbers.gap)


@inlined
def _slope_and_curvature(numbers: _Numbers, sums: _Sums) -> tuple[Lanes, Lanes]:
    """With one step as the unit of inverse depth."""
    pairwise = numbers.pairwise / sums.seen
    blended = 1 / (sums.weights * sums.weights) * numbers.blended / _blend_stretch(numbers, sums)
    return (
        sums.slope * pairwise + blended * _dot(sums.blend, sums.blend_change),
        sums.curvature * pairwise + blended * _dot(sums.blend_change, sums.blend_change),
    )


@kernel
def _evaluate(
    rig: _Rig,
    gains: np.ndarray,
    offsets: np.ndarray,
    pixels: np.ndarray,
    depths: np.ndarray,
    step: f32,
    out: np.ndarray,
) -> None:
    """Writes the costs to `out[0]`, and with a `step` the slopes and curvatures to the next two rows."""
    scratch = np.empty((3, LANES), f32)
    for first in range(0, len(pixels), LANES):
        points = _load_points(rig, pixels, depths, first, scratch)
        sums = _sum_sources(rig, gains, offsets, points, step)
        covered = _clamp(points.inverse_depth * 1e30, 1)  # 0 or 1, as lanes have no comparisons
        simd.store(out, first, _cost(rig.numbers, points, sums, covered))
        if step:
            slope, curvature = _slope_and_curvature(rig.numbers, sums)
            simd.store(out, out.shape[1] + first, covered * slope * (1 / step))
            simd.store(out, 2 * out.shape[1] + first, covered * curvature * (1 / step) * (1 / step))


@kernel
def _survey(rig: _Rig, pixels: np.ndarray, depths: np.ndarray, seen: np.ndarray, sums: np.ndarray) -> None:
    scratch, terms = np.empty((3, LANES), f32), np.empty((7, LANES), f32)
    for first in range(0, len(pixels), LANES):
        points = _load_points(rig, pixels, depths, first, scratch)
        for source in range(len(rig.table)):
            colour, visible = _look(rig, source, points)
            simd.store(seen, first, simd.load(seen, first) + visible)
            simd.store(terms, 0, visible)
            for channel in range(3):
                simd.store(terms, (1 + channel) * LANES, visible * points.colour[channel])
                simd.store(terms, (4 + channel) * LANES, visible * colour[channel])
            for lane in range(min(LANES, len(pixels) - first)):
                tile = np.uint32(rig.tile_of[np.uint32(pixels[first + lane])])
                for term in range(7):
                    sums[source, tile, term] += terms[term, lane]


def _entries(pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In one type and layout, so that each kernel is compiled once."""
    return np.require(pixels, np.int32, ("C", "W")), np.require(inverse_depths, f32, ("C", "W"))


class RenderingError:
    """See `lfopt.lumigraph.backend.RenderingError`."""

    def __init__(self, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel) -> None:
        camera = target.camera
        table, tile_of = occluder_table(camera, sources).astype(f32), checked_tiles(camera, tile_of)
        if any(source.occluder.dtype != f32 or not source.occluder.flags.c_contiguous for source in sources):
            raise ValueError("An occluder must be a contiguous float32 array.")
        self._sources, self._tiles = tuple(sources), int(tile_of.max()) + 1  # the kernels read the sources by address
        addresses = np.array([(each.photo.texels.ctypes.data, each.occluder.ctypes.data) for each in sources], np.int64)
        to_ray = np.linalg.inv(camera.K)
        numbers = [*astuple(model), camera.width, *to_ray[0], *to_ray[1, 1:]]
        self._rig = _Rig(target.texels, tile_of, table, addresses, _Numbers(*map(f32, numbers)))
        self.set_exposure(np.ones((len(sources), 3)), np.zeros((len(sources), self._tiles, 3)))

    def survey(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen, sums = np.zeros(len(pixels) + LANES, f32), np.zeros((len(self._sources), self._tiles, 7), f32)
        _survey(self._rig, *_entries(pixels, inverse_depths), seen, sums)
        return seen[: len(pixels)], sums

    def set_exposure(self, gains: np.ndarray, offsets: np.ndarray) -> None:
        packed = np.zeros((*offsets.shape[:2], 4), np.uint8)
        packed[..., :3] = 2 * offsets + 128  # a byte each, so that one gather fetches all three
        self._exposure = gains.astype(f32), packed.view("<u4")[..., 0].copy()

    def costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        return self.derivatives(pixels, inverse_depths, 0)[0]

    def derivatives(self, pixels: np.ndarray, inverse_depths: np.ndarray, step: float) -> np.ndarray:
        out = np.empty((3 if step else 1, len(pixels) + LANES), f32)
        _evaluate(self._rig, *self._exposure, *_entries(pixels, inverse_depths), f32(step), out)
        return out[:, : len(pixels)]
