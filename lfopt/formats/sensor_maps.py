"""The depth and confidence maps that phone scanners and depth cameras save beside their pictures."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.decoders import opened
from lfopt.formats.exr import is_exr, read_exr
from lfopt.formats.lens import Lens
from lfopt.formats.limits import check_limit
from lfopt.formats.photo import readers_of, same_shape
from lfopt.formats.text import read_bytes
from lfopt.scene import Camera, LightField
from lfopt.scene.sensor_depth import HIGH, LOW, MEDIUM, SensorDepth
from lfopt.threads import thread_map

NEAREST, FARTHEST = 0.05, 5.0  # metres; the reach of a phone's lidar, beyond which ARKit only guesses
MOST_PIXELS = 4_000_000  # of a map; a phone's have 50,000 to 300,000
RESOLVED_PIXELS = 80_000  # a map of over four times as many was enlarged to its picture's size, and is thinned again
_PACKED = (".depth", ".conf")  # bare arrays, compressed with LZFSE
_LEAST_BLOCK = 4096  # bytes that a block of LZFSE gives, on average; an encoder's give ten times as many


@dataclass(frozen=True, eq=False)
class SensorFiles:
    """Reads the depth that covers the picture of `camera`. `size` is the width and height of maps with no header.

    `unit` is the metres of a stored 1: unless given, a millimetre for integers and a metre for floats. The map lies on
    the picture as the `lens` took it.
    """

    camera: Camera
    depth: Path
    confidence: Path | None
    size: tuple[int, int] | None = None
    unit: float | None = None
    lens: Lens = field(default_factory=Lens)

    def __call__(self) -> SensorDepth:
        depth = self._map(self.depth, "<f4")
        if depth.dtype == np.uint8:
            raise InputError(f"{self.depth}: a depth map must be 16-bit grey, in millimetres.")
        depth = depth.astype(np.float32) / (1 / self.unit if self.unit else 1 if depth.dtype.kind == "f" else 1000)
        height, width = depth.shape
        if not same_shape(self.camera, width, height):
            raise InputError(f"{self.depth}: at {width} × {height} it has not the shape of its photograph.")
        confidence = np.full(depth.shape, MEDIUM, np.uint8)
        if self.confidence is not None:
            levels = self._map(self.confidence, "u1")
            if levels.shape != depth.shape:
                raise InputError(f"{self.confidence}: it has not the size of its depth map, {width} × {height}.")
            confidence[levels == 0] = LOW
            confidence[(levels == HIGH) | (levels > 191)] = HIGH  # Polycam spreads the levels to 0, 127 and 255
        confidence[~((depth > NEAREST) & (depth <= FARTHEST))] = LOW
        sensed = SensorDepth(self.camera.resized(width, height).K, np.where(confidence == LOW, 0, depth), confidence)
        stride = max(math.isqrt(depth.size // RESOLVED_PIXELS), 1)
        return self._resampled(sensed, stride) if stride > 1 or self.lens.distorts else sensed

    def _resampled(self, sensed: SensorDepth, stride: int) -> SensorDepth:
        """Every `stride`th pixel, undistorted. Each takes the nearest depth, since a mean may lie in mid-air."""
        (height, width), shift = sensed.depth.shape, (stride - 1) / 2
        pixels = np.stack(np.meshgrid(np.arange(0, width, stride), np.arange(0, height, stride)), -1) + 0.5
        x, y = np.moveaxis(self.lens.distort_pixels(pixels, sensed.K), -1, 0)
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        under = np.where(inside, y, 0).astype(int), np.where(inside, x, 0).astype(int)
        K = np.array([[1, 0, shift], [0, 1, shift], [0, 0, stride]]) / stride @ sensed.K
        return SensorDepth(K, sensed.depth[under] * inside, sensed.confidence[under] * inside)

    def _map(self, path: Path, packed_type: str) -> np.ndarray:
        if is_exr(path):
            return read_exr(path, as_stored=True)[..., 0]
        if path.suffix.lower() in _PACKED:
            if self.size is None:
                raise InputError(f"{path}: its size is unknown, since the metadata lacks dw and dh.")
            width, height = self.size
            check_limit(path, width * height, MOST_PIXELS, "pixels")
            content = _decompressed(path, width * height * np.dtype(packed_type).itemsize)
            return np.frombuffer(content, packed_type).reshape(height, width)
        with opened(path) as picture:
            check_limit(path, picture.width * picture.height, MOST_PIXELS, "pixels")
            return np.asarray(picture if picture.mode.startswith("I") else picture.convert("L"))


def _decompressed(path: Path, length: int) -> bytes:
    try:
        import lzfse
    except ImportError as error:
        raise InputError(f"{path}: Record3D's depth needs the r3d extra: pip install 'lfopt[r3d]'.") from error
    content = read_bytes(path, 2 * length + _LEAST_BLOCK)
    try:
        # The library grows its buffer for as long as a stream goes on, so the blocks' headers are checked first.
        if _claimed_length(content, length // _LEAST_BLOCK + 2) == length == len(raw := lzfse.decompress(content)):
            return raw
    except (struct.error, lzfse.error, MemoryError):  # some damage makes it ask for ever larger buffers
        pass
    raise InputError(f"{path}: it is truncated or damaged, or has not the size that the metadata gives.")


def _claimed_length(content: bytes, most_blocks: int) -> int | None:
    """The bytes that an LZFSE stream says it holds, if it ends within so many blocks."""
    offset = total = 0
    for _ in range(most_blocks + 1):
        if (magic := content[offset : offset + 4]) == b"bvx$":
            return total
        length, payload = struct.unpack_from("<II", content, offset + 4)
        total += length
        if magic == b"bvx2":  # the lengths of its two payloads and of its header are fields of bits
            literals, matches, header = struct.unpack_from("<QQI", content, offset + 8)
            offset += (literals >> 20 & 0xFFFFF) + (matches >> 40 & 0xFFFFF) + header
        elif magic in (b"bvxn", b"bvx-"):
            offset += 12 + payload if magic == b"bvxn" else 8 + length
        else:
            break
    return None


def with_sensor_depth(field: LightField, maps: Mapping[Path, SensorFiles], unusable: Sequence[str] = ()) -> LightField:
    """`field` with the `maps` of its photographs, by their paths. One that cannot be read only gets a warning.

    `unusable` says why each of some other maps was left out, for the same warning.
    """

    def fault(files: SensorFiles) -> str | None:
        try:
            files()
        except InputError as error:
            return str(error)
        return None

    found = {name: maps[reader.photo.path] for name, reader in readers_of(field).items() if reader.photo.path in maps}
    faults = {name: text for name, text in zip(found, thread_map(fault, found.values()), strict=True) if text}
    views = [view if view.name in faults else replace(view, sensor_depth=found.get(view.name)) for view in field.views]
    reasons = [*unusable, *faults.values()]
    warnings = [f"Ignored the sensor depth of {len(reasons)} of the views. {text}" for text in reasons]
    return replace(field, views=views, warnings=(*field.warnings, *warnings[:1]))
