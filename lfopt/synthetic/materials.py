"""Procedural colours. They depend on the point alone, so every view sees the same matte surface."""

import math

from lfopt.jit import subroutine
from lfopt.synthetic.solids import Solid, length, ramp
from lfopt.vectors import Vector, between, scaled

PAINT, PATCHED_PAINT, WOOD, TILES, MARBLE, PORCELAIN, PEEL, BOOK, TERRAZZO, PLAIN, BANDED_PAINT = range(11)
PATCH_RADIUS = 0.55  # scene units, like the next three; the blank disc of `patch`
BAND_HALF_WIDTH = 0.85  # the blank band of `plain-wall`
TILE_SIDE = 0.44
PLANK_WIDTH = 0.42

# Reflectances, in linear light.
CREAM = (0.86, 0.79, 0.64)
GOLD = (0.85, 0.5, 0.09)
CORAL = (0.72, 0.17, 0.09)
NAVY = (0.015, 0.05, 0.16)
GREY = (0.45, 0.45, 0.45)


@subroutine
def _random(i: int, j: int, k: int) -> float:
    """A number in [0, 1) for each lattice point."""
    bits = (i * 73856093 + j * 19349663 + k * 83492791) & 0x7FFFFFFF
    bits = ((bits ^ (bits >> 13)) * 1274126177) & 0x7FFFFFFF
    return ((bits ^ (bits >> 16)) & 0xFFFF) / 65536


@subroutine
def _noise(x: float, y: float, z: float) -> float:
    """Smooth value noise in [0, 1), with features of size 1."""
    i, j, k = math.floor(x), math.floor(y), math.floor(z)
    u, v, w = ramp(0.0, 1.0, x - i), ramp(0.0, 1.0, y - j), ramp(0.0, 1.0, z - k)
    total = 0.0
    for corner in range(8):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        total += _random(i + a, j + b, k + c) * (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
    return total


@subroutine
def _clouds(x: float, y: float, z: float) -> float:
    """Three octaves of noise, each turned so that the lattice does not show."""
    total, weight = 0.0, 0.48
    for _ in range(3):
        x, y, z = 0.8 * x + 0.6 * y + 3.1, 0.48 * x - 0.64 * y + 0.6 * z + 1.7, 0.36 * x - 0.48 * y - 0.8 * z
        total += weight * _noise(x, y, z)
        x, y, z, weight = 2.3 * x, 2.3 * y, 2.3 * z, 0.66 * weight
    return total


@subroutine
def _paint(x: float, y: float, z: float, first: Vector, second: Vector) -> Vector:
    colour = between(first, second, ramp(0.35, 0.65, _clouds(3 * x, 3 * y, 3 * z)))
    return scaled(colour, 0.3 + 0.9 * ramp(0.25, 0.75, _clouds(8 * y, 8 * z, 8 * x)))


@subroutine
def _wood(x: float, z: float, first: Vector, second: Vector) -> Vector:
    across = (z + 0.35 * x) / PLANK_WIDTH
    plank = math.floor(across)
    tone = _random(plank, plank, -plank)
    figure = _clouds(0.7 * x + 40 * tone, 1.3 * across, 9 * tone)
    rings = abs(2 * ((11 * figure + 2 * across) % 1) - 1)
    fibres = _noise(9 * x, 34 * across, tone)
    colour = between(first, second, 0.5 * rings * rings + 0.3 * fibres + 0.2 * tone)
    return scaled(colour, 1 - 0.75 * ramp(0.47, 0.495, abs(across - plank - 0.5)))


@subroutine
def _tiles(x: float, y: float, first: Vector, second: Vector) -> Vector:
    """Glazed tiles with a flower each. No two are alike, which would make matches ambiguous."""
    column, row = math.floor(x / TILE_SIDE), math.floor(y / TILE_SIDE)
    u, v = abs(x / TILE_SIDE - column - 0.5), abs(y / TILE_SIDE - row - 0.5)
    glaze, kind = _random(column, row, row), _random(row, column, -column)
    out, corner = length(u, v, 0.0) + 1e-9, length(0.5 - u, 0.5 - v, 0.0)
    lobes = (2 * u * v / (out * out)) ** 2  # sin² 2φ
    if kind < 0.6:
        lobes = 4 * lobes * (1 - lobes) if kind < 0.35 else 1 - lobes
    petal = out - 0.2 - 0.15 * math.sqrt(abs(lobes) + 0.01)
    colour = between(first, second, glaze)
    colour = between(colour, scaled(CREAM, 0.62), ramp(0.022, 0.01, abs(petal)))
    colour = between(colour, between(second, NAVY, 0.85 - 0.7 * kind), ramp(-0.035, -0.05, petal))
    colour = between(colour, scaled(GOLD, 0.75), max(ramp(0.085, 0.07, out), ramp(0.02, 0.008, abs(corner - 0.19))))
    colour = between(colour, scaled(CORAL, 0.7), ramp(0.125, 0.11, corner))
    colour = between(colour, scaled(CREAM, 0.45), ramp(0.478, 0.492, max(u, v)))
    return scaled(colour, 0.55 + 0.9 * _clouds(9 * x, 9 * y, glaze))


@subroutine
def _marble(x: float, y: float, z: float, first: Vector, second: Vector) -> Vector:
    swirl = _clouds(4 * x, 4 * y, 4 * z)
    band = abs(2 * ((3 * (x + y) + 3.2 * swirl) % 1) - 1)
    return between(between(first, second, ramp(0.1, 0.9, band)), CREAM, 0.8 * ramp(0.84, 1.0, band))


@subroutine
def _porcelain(x: float, y: float, z: float, height: float, first: Vector, second: Vector) -> Vector:
    """Bands of fish scales, flowers and zigzags, painted round the axis."""
    turn, level = math.atan2(x, z) / (2 * math.pi), y / height
    wash = _clouds(18 * x, 18 * y, 18 * z)
    if -0.52 < level < 0.22:
        u, v = 0.53 * (5 * turn % 1 - 0.5), height * (level + 0.15)
        out, petal = length(u, v, 0.0), abs(math.sin(5 * math.atan2(v, u)))
        outer, inner = out - 0.17 - 0.05 * petal, out - 0.125 + 0.04 * petal
        ink = max(ramp(0.006, -0.006, max(outer, -inner)), ramp(0.052, 0.042, out))
        ink = max(ink * ramp(0.03, 0.2, petal), ramp(0.011, 0.005, abs(out - 0.255)))
    elif level < 0.6:
        row = math.floor(9 * level)
        arc = length((16 * turn + 0.5 * row) % 1 - 0.5, 0.6 * (9 * level - row - 1), 0.0)
        ink = ramp(0.35, 0.6, abs(2 * (3.6 * arc % 1) - 1))
    else:
        ink = ramp(0.4, 0.6, abs(2 * ((9 * level + abs(10 * turn % 1 - 0.5)) % 1) - 1))
    colour = between(first, scaled(second, 0.3 + 1.4 * wash), ink)
    border = min(min(abs(level + 0.52), abs(level - 0.22)), min(abs(level - 0.6), 1 - abs(level)))
    return between(between(colour, second, ramp(0.05, 0.04, border)), GOLD, ramp(0.027, 0.018, border))


@subroutine
def _peel(x: float, y: float, z: float, radius: float, first: Vector, second: Vector) -> Vector:
    """Streaks from pole to pole, freckles, and a dark top."""
    out = length(x, 0.0, z) + 0.15 * radius
    colour = between(first, second, ramp(0.38, 0.72, _clouds(4 * x / out, 1.2 * y / radius, 4 * z / out)))
    colour = between(colour, CREAM, 0.4 * ramp(0.7, 0.9, _noise(60 * x, 60 * y, 60 * z)))
    return between(colour, scaled(between(GOLD, NAVY, 0.5), 0.2), ramp(0.36 * radius, 0.26 * radius, out))


@subroutine
def _book(x: float, y: float, z: float, size: Vector, cloth: Vector, tooling: Vector) -> Vector:
    """A book that lies flat, with its spine towards +z."""
    weave = 0.55 + 0.9 * _clouds(22 * x, 22 * y, 22 * z)
    if abs(y) < size[1] - 0.018 and z < size[2] - 0.03:
        return scaled(CREAM, 0.6 + 0.4 * _noise(4 * x, 110 * y, 4 * z))
    inset = size[0] - abs(x)
    rule = ramp(0.011, 0.005, min(abs(inset - 0.06), abs(inset - 0.1)))
    lozenge = abs(2 * (9 * x % 1) - 1) + abs(y) / (0.55 * size[1])
    return scaled(between(cloth, tooling, max(rule, ramp(0.9, 0.75, lozenge) * ramp(0.15, 0.16, inset))), weave)


@subroutine
def _terrazzo(x: float, y: float, z: float, first: Vector, second: Vector) -> Vector:
    chips, grit = _clouds(11 * x, 11 * y, 11 * z), _clouds(17 * z, 17 * x, 17 * y)
    colour = between(between(first, GOLD, ramp(0.58, 0.61, grit)), second, ramp(0.57, 0.6, chips))
    return between(colour, CORAL, ramp(0.39, 0.36, chips))


@subroutine
def reflectance(solid: Solid, point: Vector) -> Vector:
    """The colour, in linear light, at a point in the solid's own frame."""
    x, y, z = point
    first = (solid.colours[0, 0], solid.colours[0, 1], solid.colours[0, 2])
    second = (solid.colours[1, 0], solid.colours[1, 1], solid.colours[1, 2])
    if solid.material == WOOD:
        return _wood(x, z, first, second)
    if solid.material == TILES:
        return _tiles(x, y, first, second)
    if solid.material == MARBLE:
        return _marble(x, y, z, first, second)
    if solid.material == PORCELAIN:
        return _porcelain(x, y, z, solid.size[1], first, second)
    if solid.material == PEEL:
        return _peel(x, y, z, solid.size[0], first, second)
    if solid.material == BOOK:
        return _book(x, y, z, (solid.size[0], solid.size[1], solid.size[2]), first, second)
    if solid.material == TERRAZZO:
        return _terrazzo(x, y, z, first, second)
    if solid.material == PATCHED_PAINT and length(x, y, 0.0) < PATCH_RADIUS:
        return GREY
    if solid.material == BANDED_PAINT and abs(x) < BAND_HALF_WIDTH:
        return GREY
    if solid.material == PLAIN:
        return first
    return _paint(x, y, z, first, second)
