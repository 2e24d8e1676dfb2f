"""Looks up a chunk of target pixels in one source, in loops that vectorise.

A chunk's values lie in lanes: stretches of one flat array at constant offsets, so that LLVM can prove that they do not
overlap. The arithmetic has loops of its own, apart from the scattered reads, which do not vectorise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.weights import (
    EPIPOLE,
    FEATHER,
    HEIGHT,
    MATRIX,
    OCCLUSION_BEGINS,
    OCCLUSION_ENDS,
    PARALLAX,
    WIDTH,
    source_table,
)
from lfopt.scene import Camera

f32 = np.float32

CHUNK = 128
RAY_X, RAY_Y, INVERSE_DEPTH, PART_X, PART_Y, INSIDE, SOURCE_INVERSE_DEPTH = (lane * CHUNK for lane in range(7))
RED, GREEN, BLUE, ALPHA = (lane * CHUNK for lane in range(7, 11))
TARGET = 11 * CHUNK  # four lanes, like RED to ALPHA
SPARE = 15 * CHUNK  # the first lane that callers may use as they like
LANES = 32


class Rig(NamedTuple):
    """A target camera and its sources, as the kernels read them. The addresses live as long as the arrays do."""

    to_ray: np.ndarray
    width: int
    table: np.ndarray
    texels: np.ndarray
    occluders: np.ndarray


def make_rig(camera: Camera, sources: Sequence[Photo], occluders: Sequence[np.ndarray] | None = None) -> Rig:
    """The caller keeps `sources` and `occluders` alive while the rig is in use."""
    for source, occluder in zip(sources, occluders or (), strict=occluders is not None):
        shape = (source.camera.height, source.camera.width)
        if occluder.shape != shape or occluder.dtype != f32 or not occluder.flags.c_contiguous:
            raise ValueError(f"An occluder must be a contiguous float32 array of its source's shape, {shape}.")
    return Rig(
        np.linalg.inv(camera.K).astype(f32),
        camera.width,
        source_table(camera, [source.camera for source in sources]).astype(f32),
        np.array([source.texels.ctypes.data for source in sources], np.int64),
        np.array([occluder.ctypes.data for occluder in occluders or ()], np.int64),
    )


def pack(rgba: np.ndarray) -> np.ndarray:
    """Premultiplied texels, one uint32 each, with the last row and column repeated for bilinear reads."""
    if rgba[..., 3].min() < 255:
        alpha = rgba[..., 3:].astype(np.uint16)
        rgba = np.concatenate([(rgba[..., :3] * alpha + 127) // 255, alpha], -1).astype(np.uint8)
    return np.pad(np.ascontiguousarray(rgba).view("<u4")[..., 0], (0, 1), "edge")


def _loader(kind: Any) -> Any:
    def load(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer()), align=4)

        return kind(types.int64), emit

    return intrinsic(load)


# Reading by address lets one kernel serve photos of any sizes, and fetches two neighbouring texels at once.
_load_pair, _load_float = _loader(types.uint64), _loader(types.float32)


@inlined
def clamp(value: f32, low: f32, high: f32) -> f32:
    value = value if value > low else low
    return value if value < high else high


@kernel
def new_scratch() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lanes, the texel indices and the fetched texels of one chunk."""
    return np.zeros(LANES * CHUNK, f32), np.zeros(CHUNK, np.int32), np.zeros(2 * CHUNK, np.uint64)


@inlined
def _channel(texel: np.uint32, channel: int) -> f32:
    return f32(np.int32((texel >> (8 * channel)) & 255))


@kernel
def aim(lanes: np.ndarray, rig: Rig, target: np.ndarray, pixels: np.ndarray) -> None:
    """Fills the ray lanes for a chunk of flat pixel indices, and the target lanes with its premultiplied colours."""
    width, reciprocal = np.int32(rig.width), 1.0 / rig.width
    xx, xy, x0, yy, y0 = rig.to_ray[0, 0], rig.to_ray[0, 1], rig.to_ray[0, 2], rig.to_ray[1, 1], rig.to_ray[1, 2]
    for i in range(CHUNK):
        row = np.int32((pixels[i] + 0.5) * reciprocal)
        x, y = f32(np.int32(pixels[i] - row * width)) + f32(0.5), f32(row) + f32(0.5)
        lanes[RAY_X + i], lanes[RAY_Y + i] = xx * x + xy * y + x0, yy * y + y0
    if len(target):
        for i in range(CHUNK):
            texel = target[np.uint32(pixels[i])]
            for channel in range(4):
                lanes[TARGET + channel * CHUNK + i] = _channel(texel, channel)


@inlined
def _locate(lanes: np.ndarray, index: np.ndarray, row: np.ndarray) -> None:
    m0, m1, m2, m3, m4 = row[MATRIX], row[MATRIX + 1], row[MATRIX + 2], row[MATRIX + 3], row[MATRIX + 4]
    m5, m6, m7, m8 = row[MATRIX + 5], row[MATRIX + 6], row[MATRIX + 7], row[MATRIX + 8]
    e0, e1, e2, width, height = row[EPIPOLE], row[EPIPOLE + 1], row[EPIPOLE + 2], row[WIDTH], row[HEIGHT]
    stride, per_pixel = np.int32(width + 1), f32(1) / (f32(FEATHER) * min(width, height))
    for i in range(CHUNK):
        rx, ry, rho = lanes[RAY_X + i], lanes[RAY_Y + i], lanes[INVERSE_DEPTH + i]
        z = m6 * rx + m7 * ry + m8 + e2 * rho
        scale = f32(1) / (z if z > f32(1e-9) else f32(1e-9))
        x, y = (m0 * rx + m1 * ry + m2 + e0 * rho) * scale, (m3 * rx + m4 * ry + m5 + e1 * rho) * scale
        margin = min(min(x, width - x), min(y, height - y))
        lanes[INSIDE + i] = clamp(margin * per_pixel, f32(0), f32(1))
        lanes[SOURCE_INVERSE_DEPTH + i] = rho * scale
        x, y = clamp(x - f32(0.5), f32(0), width - f32(1)), clamp(y - f32(0.5), f32(0), height - f32(1))
        column, line = np.int32(x), np.int32(y)
        lanes[PART_X + i], lanes[PART_Y + i] = x - f32(column), y - f32(line)
        index[i] = line * stride + column
    # A loop of its own, so that no assumption about finite numbers can remove the guard on the reads.
    last = np.uint32(np.int32(height) * stride - 2)
    for i in range(CHUNK):
        index[i] = min(np.uint32(index[i]), last)


@kernel
def look_up(lanes: np.ndarray, index: np.ndarray, pairs: np.ndarray, rig: Rig, source: int) -> None:
    """Samples a source bilinearly at the chunk's inverse depths, into the lanes RED to ALPHA."""
    _locate(lanes, index, rig.table[source])
    address, line_bytes = rig.texels[source], 4 * (np.int64(rig.table[source, WIDTH]) + 1)
    for i in range(CHUNK):
        at = address + 4 * np.int64(index[i])
        pairs[i], pairs[CHUNK + i] = _load_pair(at), _load_pair(at + line_bytes)
    texels = pairs.view(np.uint32)
    for i in range(CHUNK):
        x, y = lanes[PART_X + i], lanes[PART_Y + i]
        w11 = x * y
        w01, w10 = x - w11, y - w11
        w00 = f32(1) - x - w10
        t00, t01, t10, t11 = texels[2 * i], texels[2 * i + 1], texels[2 * (CHUNK + i)], texels[2 * (CHUNK + i) + 1]
        for channel in range(4):
            upper = w00 * _channel(t00, channel) + w01 * _channel(t01, channel)
            lanes[RED + channel * CHUNK + i] = upper + w10 * _channel(t10, channel) + w11 * _channel(t11, channel)


@kernel
def hide_occluded(lanes: np.ndarray, index: np.ndarray, rig: Rig, source: int, least: f32) -> None:
    """After `look_up`, fades the INSIDE lane down to `least` of itself where the proxy hides the point."""
    width, height = np.int64(rig.table[source, WIDTH]), np.int64(rig.table[source, HEIGHT])
    for i in range(CHUNK):
        line = np.int64((index[i] + 0.5) / (width + 1))
        column = min(index[i] - line * (width + 1) + (lanes[PART_X + i] > 0.5), width - 1)
        line = min(line + (lanes[PART_Y + i] > 0.5), height - 1)
        surface = _load_float(rig.occluders[source] + 4 * (line * width + column))
        parallax = (surface - lanes[SOURCE_INVERSE_DEPTH + i]) * rig.table[source, PARALLAX]
        lanes[INSIDE + i] *= clamp(
            (f32(OCCLUSION_ENDS) - parallax) / f32(OCCLUSION_ENDS - OCCLUSION_BEGINS), least, f32(1)
        )


@inlined
def load_row(lanes: np.ndarray, pixels: np.ndarray, inverse_depth: np.ndarray, chunk: int) -> int:
    """Takes the chunk'th run of pixels of a flat depth image, filled up with the last. Returns its true length."""
    first = chunk * CHUNK
    count = min(CHUNK, len(inverse_depth) - first)
    for i in range(CHUNK):
        pixels[i] = first + min(i, count - 1)
    for i in range(CHUNK):
        lanes[INVERSE_DEPTH + i] = inverse_depth[np.uint32(pixels[i])]
    return count


def chunks(count: int) -> int:
    return -(-count // CHUNK)
