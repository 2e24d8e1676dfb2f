"""Procedural colours. They depend on the point alone, so every view sees the same matte surface.

Coordinates are float32 [N], and colours [3, N] or [3, 1].
"""

import math
from typing import Any

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.synthetic.solids import Solid

f32 = np.float32
Array = np.ndarray

PAINT, PATCHED_PAINT, WOOD, TILES, MARBLE, PORCELAIN, PEEL, BOOK, TERRAZZO, PLAIN, BANDED_PAINT = range(11)
PATCH_RADIUS = 0.55  # scene units, like the next three; the blank disc of `patch`
BAND_HALF_WIDTH = 0.85  # the blank band of `plain-wall`
TILE_SIDE = 0.44
PLANK_WIDTH = 0.42

# Reflectances, in linear light.
CREAM = np.array([[0.86], [0.79], [0.64]], f32)
GOLD = np.array([[0.85], [0.5], [0.09]], f32)
CORAL = np.array([[0.72], [0.17], [0.09]], f32)
NAVY = np.array([[0.015], [0.05], [0.16]], f32)
GREY = np.array([[0.45], [0.45], [0.45]], f32)

STRIDES = 73856093, 19349663, 83492791  # primes that number the points of a lattice


@inlined
def _scrambled(number: Any) -> Any:
    """16 random bits for a lattice point's number, or for each of an array of them."""
    bits = number & 0x7FFFFFFF
    bits = ((bits ^ (bits >> 13)) * 1274126177) & 0x7FFFFFFF
    return (bits ^ (bits >> 16)) & 0xFFFF


def _random(i: Array, j: Array, k: Array) -> Array:
    """A number in [0, 1) for each lattice point."""
    number = i.astype(np.int32) * STRIDES[0] + j.astype(np.int32) * STRIDES[1] + k.astype(np.int32) * STRIDES[2]
    return _scrambled(number).astype(f32) / 65536


@kernel
def _add_noise(xs: Array, ys: Array, zs: Array, weight: f32, total: Array) -> None:
    one, two, three = f32(1), f32(2), f32(3)
    for at in range(len(total)):
        i, j, k = np.floor(xs[at]), np.floor(ys[at]), np.floor(zs[at])
        u, v, w = xs[at] - i, ys[at] - j, zs[at] - k
        u, v, w = u * u * (three - two * u), v * v * (three - two * v), w * w * (three - two * w)
        first, value = np.int32(i) * STRIDES[0] + np.int32(j) * STRIDES[1] + np.int32(k) * STRIDES[2], f32(0)
        for corner in range(8):
            a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
            random = f32(np.int32(_scrambled(first + a * STRIDES[0] + b * STRIDES[1] + c * STRIDES[2])))
            value += random * (u if a else one - u) * (v if b else one - v) * (w if c else one - w)
        total[at] += value * (weight / f32(65536))


def _noise(x: Array, y: Array, z: Array) -> Array:
    """Smooth value noise in [0, 1), with features of size 1."""
    total = np.zeros_like(x)
    _add_noise(x, y, z, f32(1), total)
    return total


def _clouds(x: Array, y: Array, z: Array) -> Array:
    """Three octaves of noise, each turned so that the lattice does not show."""
    total, weight = np.zeros_like(x), 0.48
    for scale in (1.0, 2.3, 2.3):
        x, y, z = scale * x, scale * y, scale * z
        x, y, z = 0.8 * x + 0.6 * y + 3.1, 0.48 * x - 0.64 * y + 0.6 * z + 1.7, 0.36 * x - 0.48 * y - 0.8 * z
        _add_noise(x, y, z, f32(weight), total)
        weight *= 0.66
    return total


def _length(x: Array, y: Array) -> Array:
    return np.sqrt(x * x + y * y)


def _ramp(low: float, high: float, value: Array) -> Array:
    """0 at `low`, 1 at `high`, and smooth between."""
    share = ((value - low) * (1 / (high - low))).clip(0, 1)
    return share * share * (3 - 2 * share)


def _between(first: Array, second: Array, share: Array | float) -> Array:
    return first + share * (second - first)


def _fraction(value: Array) -> Array:
    """`value % 1`, which is much slower."""
    return value - np.floor(value)


def _zigzag(value: Array) -> Array:
    """1 at whole numbers, and 0 halfway between them."""
    return abs(2 * _fraction(value) - 1)


def _paint(x: Array, y: Array, z: Array, first: Array, second: Array) -> Array:
    colour = _between(first, second, _ramp(0.35, 0.65, _clouds(3 * x, 3 * y, 3 * z)))
    return colour * (0.3 + 0.9 * _ramp(0.25, 0.75, _clouds(8 * y, 8 * z, 8 * x)))


def _wood(x: Array, z: Array, first: Array, second: Array) -> Array:
    across = (z + 0.35 * x) / PLANK_WIDTH
    plank = np.floor(across)
    tone = _random(plank, plank, -plank)
    rings = _zigzag(11 * _clouds(0.7 * x + 40 * tone, 1.3 * across, 9 * tone) + 2 * across)
    fibres = _noise(9 * x, 34 * across, tone)
    colour = _between(first, second, 0.5 * rings * rings + 0.3 * fibres + 0.2 * tone)
    return colour * (1 - 0.75 * _ramp(0.47, 0.495, abs(across - plank - 0.5)))


def _tiles(x: Array, y: Array, first: Array, second: Array) -> Array:
    """Glazed tiles with a flower each. No two are alike, which would make matches ambiguous."""
    column, row = np.floor(x / TILE_SIDE), np.floor(y / TILE_SIDE)
    u, v = abs(x / TILE_SIDE - column - 0.5), abs(y / TILE_SIDE - row - 0.5)
    glaze, kind = _random(column, row, row), _random(row, column, -column)
    out, corner = _length(u, v) + 1e-9, _length(0.5 - u, 0.5 - v)
    lobes = (2 * u * v / (out * out)) ** 2  # sin² 2φ
    lobes = np.where(kind < 0.35, 4 * lobes * (1 - lobes), np.where(kind < 0.6, 1 - lobes, lobes))
    petal = out - 0.2 - 0.15 * np.sqrt(abs(lobes) + 0.01)
    gilt = np.maximum(_ramp(0.085, 0.07, out), _ramp(0.02, 0.008, abs(corner - 0.19)))
    colour = _between(first, second, glaze)
    colour = _between(colour, 0.62 * CREAM, _ramp(0.022, 0.01, abs(petal)))
    colour = _between(colour, _between(second, NAVY, 0.85 - 0.7 * kind), _ramp(-0.035, -0.05, petal))
    colour = _between(colour, 0.75 * GOLD, gilt)
    colour = _between(colour, 0.7 * CORAL, _ramp(0.125, 0.11, corner))
    colour = _between(colour, 0.45 * CREAM, _ramp(0.478, 0.492, np.maximum(u, v)))
    return colour * (0.55 + 0.9 * _clouds(9 * x, 9 * y, glaze))


def _marble(x: Array, y: Array, z: Array, first: Array, second: Array) -> Array:
    band = _zigzag(3 * (x + y) + 3.2 * _clouds(4 * x, 4 * y, 4 * z))
    return _between(_between(first, second, _ramp(0.1, 0.9, band)), CREAM, 0.8 * _ramp(0.84, 1.0, band))


def _porcelain(x: Array, y: Array, z: Array, height: float, first: Array, second: Array) -> Array:
    """Bands of fish scales, flowers and zigzags, painted round the axis."""
    turn, level = np.arctan2(x, z) / (2 * math.pi), y / height
    u, v = 0.53 * (_fraction(5 * turn) - 0.5), height * (level + 0.15)
    out, petal = _length(u, v), abs(np.sin(5 * np.arctan2(v, u)))
    outer, inner = out - 0.17 - 0.05 * petal, out - 0.125 + 0.04 * petal
    flowers = np.maximum(_ramp(0.006, -0.006, np.maximum(outer, -inner)), _ramp(0.052, 0.042, out))
    flowers = np.maximum(flowers * _ramp(0.03, 0.2, petal), _ramp(0.011, 0.005, abs(out - 0.255)))
    row = np.floor(9 * level)
    arc = _length(_fraction(16 * turn + 0.5 * row) - 0.5, 0.6 * (9 * level - row - 1))
    scales = _ramp(0.35, 0.6, _zigzag(3.6 * arc))
    zigzags = _ramp(0.4, 0.6, _zigzag(9 * level + _zigzag(10 * turn) / 2))
    ink = np.where((level > -0.52) & (level < 0.22), flowers, np.where(level < 0.6, scales, zigzags))
    colour = _between(first, second * (0.3 + 1.4 * _clouds(18 * x, 18 * y, 18 * z)), ink)
    border = np.min([abs(level + 0.52), abs(level - 0.22), abs(level - 0.6), 1 - abs(level)], 0)
    return _between(_between(colour, second, _ramp(0.05, 0.04, border)), GOLD, _ramp(0.027, 0.018, border))


def _peel(x: Array, y: Array, z: Array, radius: float, first: Array, second: Array) -> Array:
    """Streaks from pole to pole, freckles, and a dark top."""
    out = _length(x, z) + 0.15 * radius
    colour = _between(first, second, _ramp(0.38, 0.72, _clouds(4 * x / out, 1.2 * y / radius, 4 * z / out)))
    colour = _between(colour, CREAM, 0.4 * _ramp(0.7, 0.9, _noise(60 * x, 60 * y, 60 * z)))
    return _between(colour, 0.2 * _between(GOLD, NAVY, 0.5), _ramp(0.36 * radius, 0.26 * radius, out))


def _book(x: Array, y: Array, z: Array, size: list[float], cloth: Array, tooling: Array) -> Array:
    """A book that lies flat, with its spine towards +z."""
    inset = size[0] - abs(x)
    rule = _ramp(0.011, 0.005, np.minimum(abs(inset - 0.06), abs(inset - 0.1)))
    lozenge = _ramp(0.9, 0.75, _zigzag(9 * x) + abs(y) / (0.55 * size[1])) * _ramp(0.15, 0.16, inset)
    cover = _between(cloth, tooling, np.maximum(rule, lozenge)) * (0.55 + 0.9 * _clouds(22 * x, 22 * y, 22 * z))
    pages = CREAM * (0.6 + 0.4 * _noise(4 * x, 110 * y, 4 * z))
    return np.where((abs(y) < size[1] - 0.018) & (z < size[2] - 0.03), pages, cover)


def _terrazzo(x: Array, y: Array, z: Array, first: Array, second: Array) -> Array:
    chips, grit = _clouds(11 * x, 11 * y, 11 * z), _clouds(17 * z, 17 * x, 17 * y)
    colour = _between(_between(first, GOLD, _ramp(0.58, 0.61, grit)), second, _ramp(0.57, 0.6, chips))
    return _between(colour, CORAL, _ramp(0.39, 0.36, chips))


def reflectance(solid: Solid, points: Array) -> Array:
    """The colours, in linear light, at points [3, N] on the solid."""
    x, y, z = np.einsum("ij,jn->in", solid["axes"].astype(f32), points - solid["centre"].astype(f32)[:, None])
    (first, second), material, size = solid["colours"].astype(f32)[..., None], solid["material"], solid["size"].tolist()
    if material == WOOD:
        return _wood(x, z, first, second)
    if material == TILES:
        return _tiles(x, y, first, second)
    if material == MARBLE:
        return _marble(x, y, z, first, second)
    if material == PORCELAIN:
        return _porcelain(x, y, z, size[1], first, second)
    if material == PEEL:
        return _peel(x, y, z, size[0], first, second)
    if material == BOOK:
        return _book(x, y, z, size, first, second)
    if material == TERRAZZO:
        return _terrazzo(x, y, z, first, second)
    if material == PLAIN:
        return first
    colour = _paint(x, y, z, first, second)
    if material == PATCHED_PAINT:
        return np.where(_length(x, y) < PATCH_RADIUS, GREY, colour)
    return np.where(abs(x) < BAND_HALF_WIDTH, GREY, colour) if material == BANDED_PAINT else colour
