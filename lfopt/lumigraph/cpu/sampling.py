"""The steps that all shading kernels share: project 32 points into a source, sample it, and test their visibility.

Kernels take lists of flat pixel indices and inverse depths, which `padded` extends to whole vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined
from lfopt.lumigraph.backend import Array, Photo, Source, lattice_slices
from lfopt.lumigraph.weights import (
    CENTRE,
    EPIPOLE,
    FEATHER,
    HEIGHT,
    LEAST_DEPTH,
    MATRIX,
    OCCLUDER_HEIGHT,
    OCCLUDER_WIDTH,
    OCCLUSION_BEGINS,
    OCCLUSION_ENDS,
    PARALLAX,
    SCALE_X,
    SCALE_Y,
    SHIFT_X,
    SHIFT_Y,
    WIDTH,
    occluder_table,
    source_table,
)
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes

f32 = np.float32
Triple = tuple[Lanes, Lanes, Lanes]
Rgba = tuple[Lanes, Lanes, Lanes, Lanes]  # premultiplied, on 0..255


class Warp(NamedTuple):
    """What maps a target's pixels into its sources, as the kernels read it.

    Attributes:
        to_ray: The first two rows of the target's inverse K.
        width: The target's, in pixels.
        table: A row for each source; see `weights`.
        texels, occluders: The addresses of the sources' images. Whoever holds a warp must keep those images alive.
    """

    to_ray: np.ndarray
    width: np.int32
    table: np.ndarray
    texels: np.ndarray
    occluders: np.ndarray


class Points(NamedTuple):
    """Points on a camera's rays (x, y, 1); or, once projected, at its pixel positions (x, y)."""

    x: Lanes
    y: Lanes
    inverse_depth: Lanes


def make_warp(camera: Camera, table: np.ndarray, sources: Sequence[Source]) -> Warp:
    """A source's occluder may be `None`, if the kernel makes no occlusion test."""
    texels = np.array([source.photo.texels.ctypes.data for source in sources], np.int64)
    depths = occluder_addresses([source.occluder for source in sources if source.occluder is not None])
    return Warp(np.linalg.inv(camera.K)[:2].astype(f32), np.int32(camera.width), table.astype(f32), texels, depths)


def occluder_addresses(occluders: Sequence[np.ndarray]) -> np.ndarray:
    if any(occluder.dtype != f32 or not occluder.flags.c_contiguous for occluder in occluders):
        raise ValueError("An occluder must be a contiguous float32 array.")
    return np.array([occluder.ctypes.data for occluder in occluders], np.int64)


def warp_into(camera: Camera, photos: Sequence[Photo], occluders: Sequence[Array] | None = None) -> Warp:
    """The warp into `photos`. Their `occluders`, if any, have their sizes."""
    pairs = zip(photos, occluders or [None] * len(photos), strict=True)
    sources = [Source(photo, occluder, photo.camera) for photo, occluder in pairs]
    table = occluder_table(camera, sources) if occluders else source_table(camera, [each.camera for each in photos])
    return make_warp(camera, table, sources)


def pack(rgba: np.ndarray) -> np.ndarray:
    """Premultiplied texels, one uint32 each, with the last row and column repeated for bilinear reads."""
    texels = np.pad(np.ascontiguousarray(rgba).view("<u4")[..., 0], (0, 1), "edge")
    places = np.flatnonzero(texels < 0xFF000000)
    pixels = texels.take(places).view(np.uint8).reshape(-1, 4)
    alpha = pixels[:, 3].astype(np.uint16)
    for channel in range(3):
        pixels[:, channel] = (pixels[:, channel] * alpha + 127) // 255
    texels.put(places, pixels.view("<u4"))
    return texels


def subsampled(photo: Photo, lattice: Camera) -> Photo:
    return Photo(lattice, np.pad(photo.texels[:-1, :-1][lattice_slices(photo.camera, lattice)], (0, 1), "edge"))


def whole_vectors(count: int) -> int:
    """`count`, rounded up to a multiple of LANES."""
    return -(-count // LANES) * LANES


def padded(values: np.ndarray, dtype: type = f32) -> np.ndarray:
    """A flat copy, with zeros up to a whole number of vectors. An inverse depth of 0 is an uncovered pixel."""
    out: np.ndarray = np.empty(whole_vectors(values.size), dtype)
    out[: values.size], out[values.size :] = values.ravel(), 0
    return out


def lane_room() -> np.ndarray:
    """What a kernel needs to `prefetch`."""
    return np.empty(LANES, np.int32)


@inlined
def clamp(values: Lanes, low: float | f32, high: float | f32) -> Lanes:
    return simd.minimum(simd.maximum(values, low), high)


@inlined
def dot(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def add_scaled(a: Triple, scale: Lanes, b: Triple) -> Triple:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inlined
def charbonnier_root(squares: Lanes, noise: f32) -> Lanes:
    """s = √(1 + |r|²/c²). The Charbonnier loss is c²·(s − 1), and its weight in the normal equations is 1/s."""
    return simd.sqrt(squares * (1 / (noise * noise)) + 1)


@inlined
def target_pixels(warp: Warp, texels: np.ndarray, pixels: Lanes, inverse_depth: Lanes) -> tuple[Points, Rgba]:
    """The points at flat pixel indices, and the colours of the target's `texels` there."""
    points, rows = unproject(warp, pixels, inverse_depth)
    words = simd.gather(texels, 0, pixels + rows)  # each row of texels is one longer than the image's
    return points, (simd.byte(words, 0), simd.byte(words, 1), simd.byte(words, 2), simd.byte(words, 3))


@inlined
def unproject(warp: Warp, pixels: Lanes, inverse_depth: Lanes) -> tuple[Points, Lanes]:
    """The points at flat pixel indices, and the pixels' rows."""
    # Processors have no vector division of integers. That of floats can be one row out, which is then corrected.
    rows, to_ray = simd.truncated(simd.as_floats(pixels) * (1 / warp.width)), warp.to_ray
    columns = pixels - rows * warp.width
    rows = rows + simd.greater(columns + 1, warp.width) - simd.greater(0, columns)
    x, y = simd.as_floats(pixels - rows * warp.width) + 0.5, simd.as_floats(rows) + 0.5
    u, v = to_ray[0, 2] + x * to_ray[0, 0] + y * to_ray[0, 1], to_ray[1, 2] + y * to_ray[1, 1]
    return Points(u, v, inverse_depth), rows


@inlined
def _homogeneous(table: np.ndarray, source: int, axis: int, points: Points) -> Lanes:
    at = MATRIX + 3 * axis  # the constant comes first, so that each further term is one fused multiply-add
    at_infinity = table[source, at + 2] + points.x * table[source, at] + points.y * table[source, at + 1]
    return at_infinity + points.inverse_depth * table[source, EPIPOLE + axis]


@inlined
def project(warp: Warp, source: int, points: Points) -> Points:
    """The pixel positions and inverse depths in a source, of points on the target's rays."""
    x, y = _homogeneous(warp.table, source, 0, points), _homogeneous(warp.table, source, 1, points)
    scale = 1 / simd.maximum(_homogeneous(warp.table, source, 2, points), LEAST_DEPTH)
    return Points(x * scale, y * scale, points.inverse_depth * scale)


@inlined
def _texel_offsets(columns: Lanes, rows: Lanes, stride: np.int32, last: np.int32) -> Lanes:
    """Clamped as integers, as under fast math a NaN may pass the clamp of a position, and reads are not checked."""
    return simd.minimum(simd.maximum(rows * stride + columns, 0), last)


@inlined
def _interpolate(corners: tuple[Lanes, ...], weights: tuple[Lanes, ...], channel: int) -> Lanes:
    upper = simd.byte(corners[0], channel) * weights[0] + simd.byte(corners[1], channel) * weights[1]
    return upper + simd.byte(corners[2], channel) * weights[2] + simd.byte(corners[3], channel) * weights[3]


@inlined
def locate(warp: Warp, source: int, x: Lanes, y: Lanes) -> Triple:
    """Of pixel positions, clamped to a source's edge: the upper left texel's offset, and the way across and down."""
    width, height = warp.table[source, WIDTH], warp.table[source, HEIGHT]
    x, y = clamp(x - 0.5, 0, width - 1), clamp(y - 0.5, 0, height - 1)
    columns, rows, stride = simd.truncated(x), simd.truncated(y), np.int32(width) + 1
    offsets = _texel_offsets(columns, rows, np.int32(stride), np.int32(np.int32(height) * stride - 2))
    return offsets, x - simd.as_floats(columns), y - simd.as_floats(rows)


@inlined
def sample(warp: Warp, source: int, x: Lanes, y: Lanes) -> Rgba:
    """A source's bilinear colours at pixel positions, clamped to its edge."""
    offsets, across, down = locate(warp, source, x, y)
    address, stride = warp.texels[source], np.int32(warp.table[source, WIDTH] + 1)
    corners = simd.gather_pairs_at(address, offsets) + simd.gather_pairs_at(address + 4 * stride, offsets)
    return bilinear(corners, across, down)


@inlined
def bilinear(corners: tuple[Lanes, ...], across: Lanes, down: Lanes) -> Rgba:
    """Between the texels at the upper left, upper right, lower left and lower right."""
    both = across * down
    weights = (1 - across) - (down - both), across - both, down - both, both
    red, green = _interpolate(corners, weights, 0), _interpolate(corners, weights, 1)
    return red, green, _interpolate(corners, weights, 2), _interpolate(corners, weights, 3)


@inlined
def _prefetch_words(address: int, offsets: Lanes, every: int, room: np.ndarray) -> None:
    """Of `every` few lanes, since neighbours share a line of the cache."""
    simd.store(room, 0, offsets)
    for lane in range(1, LANES, every):
        simd.prefetch_at(address + 4 * np.int64(room[lane]))


@inlined
def prefetch(warp: Warp, pixels: np.ndarray, inverse_depths: np.ndarray, first: int, room: np.ndarray) -> None:
    """Starts to fetch what all sources will be asked for the vector after that at `first`. See `lane_room`.

    The sources do not fit the cache, and waiting for their texels would take as long as all the arithmetic.
    """
    ahead, table = min(first + LANES, len(pixels) - LANES), warp.table
    points = unproject(warp, simd.load(pixels, ahead), simd.load(inverse_depths, ahead))[0]
    for source in range(len(table)):
        x, y, _ = project(warp, source, points)
        stride = np.int32(table[source, WIDTH] + 1)
        offsets = simd.truncated(y - 0.5) * stride + simd.truncated(x)
        _prefetch_words(warp.texels[source], offsets, 3, room)
        _prefetch_words(warp.texels[source] + 4 * stride, offsets, 3, room)
        if len(warp.occluders):
            rows = simd.truncated(y * table[source, SCALE_Y] + table[source, SHIFT_Y])
            offsets = rows * np.int32(table[source, OCCLUDER_WIDTH]) + simd.truncated(x * table[source, SCALE_X])
            _prefetch_words(warp.occluders[source], offsets, 6, room)


@inlined
def margin(warp: Warp, source: int, seen: Points) -> Lanes:
    """How far projected points lie inside a source's border, as a share of its shorter side. Negative outside."""
    width, height = warp.table[source, WIDTH], warp.table[source, HEIGHT]
    pixels = simd.minimum(simd.minimum(seen.x, width - seen.x), simd.minimum(seen.y, height - seen.y))
    return pixels * (1 / min(width, height))


@inlined
def feather(warp: Warp, source: int, seen: Points) -> Lanes:
    """1 well inside a source, fading to 0 at its border."""
    return clamp(margin(warp, source, seen) * (1 / FEATHER), 0, 1)


@inlined
def locate_occluder(warp: Warp, source: int, seen: Points) -> Lanes:
    """The offsets of projected points in a source's occluder."""
    table = warp.table
    width, height = table[source, OCCLUDER_WIDTH], table[source, OCCLUDER_HEIGHT]
    columns = simd.truncated(clamp(seen.x * table[source, SCALE_X] + table[source, SHIFT_X], 0, width - 1))
    rows = simd.truncated(clamp(seen.y * table[source, SCALE_Y] + table[source, SHIFT_Y], 0, height - 1))
    return _texel_offsets(columns, rows, np.int32(width), np.int32(width) * np.int32(height) - 1)


@inlined
def occlusion(warp: Warp, source: int, seen: Points) -> Lanes:
    """How far the proxy lies in front of projected points, in pixels of parallax."""
    surface = simd.bits_as_floats(simd.gather_at(warp.occluders[source], locate_occluder(warp, source, seen)))
    return (surface - seen.inverse_depth) * warp.table[source, PARALLAX]


@inlined
def visibility(parallax: Lanes, least: float) -> Lanes:
    """1 for an unoccluded point, fading to `least` as its `occlusion` grows."""
    return clamp((OCCLUSION_ENDS - parallax) * (1 / (OCCLUSION_ENDS - OCCLUSION_BEGINS)), least, 1)


@inlined
def source_rays(warp: Warp, source: int, points: Points) -> tuple[Triple, Triple]:
    """The rays b from a source to the points, times their inverse depths; and a × b for the target's rays a."""
    (u, v, depth), table = points, warp.table
    x, y, z = depth * table[source, CENTRE], depth * table[source, CENTRE + 1], depth * table[source, CENTRE + 2]
    # a × b is taken as a × (b − a), which does not cancel at the tiny angles of a camera grid.
    return (u - x, v - y, 1 - z), (y - v * z, u * z - x, v * x - u * y)
