"""Image files to and from arrays of 8 or 16 bits."""

import io
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from lfopt.formats.colour_spaces import ColourSpace, HdrSpace
from lfopt.formats.colour_tags import colour_space
from lfopt.formats.decoders import has_wide_colour, opened, read_wide_colour
from lfopt.formats.exr import exr_shape, is_exr, read_exr
from lfopt.formats.icc import IccSpace
from lfopt.formats.tone import Tone, common_tone

JPEG_SUFFIXES = (".jpg", ".jpeg")
COMMON_SUFFIXES = (".png", *JPEG_SUFFIXES, ".tif", ".tiff", ".bmp", ".webp", ".ppm", ".pgm")
IMAGE_SUFFIXES = (*COMMON_SUFFIXES, ".heic", ".heif", ".hif", ".avif", ".exr")
# By EXIF orientation, what makes the picture upright: whether to mirror it, then how many quarter turns to the left.
ORIENTATIONS = {
    1: (False, 0), 2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1),
}  # fmt: skip
_END_MARKS = {"PNG": b"IEND", "JPEG": b"\xff\xd9", "MPO": b"\xff\xd9"}
JPEG_QUALITY = 95  # of 100; Pillow's files grow fast beyond this, for almost no gain
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_PNG_AVERAGE_FILTER = 3  # predicts a byte by the mean of the pixels to its left and above it
_TAIL_BYTES = 16  # at the end of a file, which are searched for its end marker
_LARGE_JPEG_PIXELS = 8_000_000  # above this the decoder does part of the reducing, which is faster but softer
_TONE_PIXELS = 400_000_000  # the most that are decoded to find a set's tone, which bounds the time
# Counted as a thousandth of a level of alpha, transparent pixels keep their colour where nothing else is near.
_LEAST_ALPHA = 1e-3


@dataclass(frozen=True)
class ImageHeader:
    """What a file says of its pixels.

    Attributes:
        width: As decoded, like the `height`.
        orientation: The EXIF orientation that makes the decoded pixels upright.
        applied: The one that the decoder has applied already, as those of HEIC and TIFF do.
        deep: Whether the samples have 16 bits or are floats, with a range that is left to a `Tone`.
        colour_fault: Why the colour space that it names cannot be used, if it cannot.
    """

    width: int
    height: int
    has_alpha: bool
    has_focal_length: bool = False
    sixteen_bit_grey: bool = False
    orientation: int = 1
    applied: int = 1
    deep: bool = False
    colour_fault: str = ""

    @property
    def turned(self) -> bool:
        """Whether the upright picture has its width and height swapped."""
        return swaps_sides(self.orientation)


def read_header(path: Path) -> ImageHeader:
    """What the file says of its pixels. They are decoded only if it does not end as a whole file does."""
    if is_exr(path):
        return ImageHeader(*exr_shape(path), deep=True)
    with opened(path) as picture:
        # Pillow decodes a PNG to look for EXIF data after the pixels.
        exif = picture.getexif() if picture.format != "PNG" or "exif" in picture.info else Image.Exif()
        has_focal_length = ExifTags.Base.FocalLength in exif.get_ifd(ExifTags.IFD.Exif)
        tags = [exif.get(ExifTags.Base.Orientation), picture.info.get("original_orientation")]
        tags = tags[::-1] if picture.format == "TIFF" else tags
        orientation, applied = (int(tag) if tag and tag in ORIENTATIONS else 1 for tag in tags)
        deep, size = _is_deep_grey(picture) or has_wide_colour(picture), picture.size
        space, fault = _colour_space(picture, path)
        deep &= not isinstance(space, HdrSpace)
        if picture.format in _END_MARKS and _END_MARKS[picture.format] not in _tail(path):
            picture.draft(None, (1, 1))  # a motion photo has its video at the end, and is whole all the same
            picture.load()
        has_alpha, whole_grey = picture.has_transparency_data, picture.mode.startswith("I")
        return ImageHeader(*size, has_alpha, has_focal_length, whole_grey, orientation, applied, deep, fault)


def _colour_space(picture: Image.Image, path: Path) -> tuple[ColourSpace | None, str]:
    """The space to convert from, or why there is none. Such a picture is taken as sRGB, as viewers take it."""
    try:
        return colour_space(picture, path), ""
    except ValueError as error:
        return None, str(error)


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read()


def read_image(
    path: Path, factor: int = 1, *, upright: bool = False, tone: Tone | None = None, rough: bool = False,
    as_stored: bool = False,
) -> np.ndarray:  # fmt: skip
    """sRGB as uint8 or uint16 [height, width, 3 or 4], reduced by `factor`.

    Args:
        upright: Apply the EXIF orientation.
        tone: For a picture of 16 bits or floats, that of its set, from `tone_of`.
        rough: Let a JPEG's decoder do all of the reducing that it can, which is quicker and blurs a little.
        as_stored: Ignore the colour space that the file names.
    """
    orientation = read_header(path).orientation if upright else 1
    return read_oriented(path, factor, orientation, tone, rough, as_stored)


def read_oriented(
    path: Path, factor: int, orientation: int, tone: Tone | None, rough: bool = False, as_stored: bool = False
) -> np.ndarray:
    """As `read_image`, under any EXIF `orientation`."""
    if is_exr(path):
        return reduce_image(oriented((tone or Tone(linear=True)).apply(read_exr(path, as_stored)), orientation), factor)
    with opened(path) as picture:
        space = None if as_stored else _colour_space(picture, path)[0]
        if isinstance(space, IccSpace) and space.mode == "CMYK":
            return reduce_image(oriented(np.asarray(space.transform.apply(picture)), orientation), factor)
        # Otherwise the upper 8 bits of colour serve. Pillow misreads them where each has a plane in a TIFF.
        if _is_deep_grey(picture) or ((tone or space or picture.format == "TIFF") and has_wide_colour(picture)):
            image = _read_deep(path)
            image = (tone or Tone()).apply(image) if tone or image.dtype != np.uint16 else image
            image = reduce_image(oriented(image, orientation), factor)
        else:
            image = _read_8_bits(picture, factor, orientation, rough)
    return space.to_srgb(image) if space else image


def _read_8_bits(picture: ImageFile.ImageFile, factor: int, orientation: int, rough: bool) -> np.ndarray:
    if picture.has_transparency_data:
        if rough:  # Pillow weighs by alpha too, but in 8 bits
            return np.asarray(_transposed(picture.convert("RGBA"), orientation).reduce(factor))
        return reduce_image(oriented(np.asarray(picture.convert("RGBA")), orientation), factor)
    if picture.format in ("JPEG", "MPO") and (rough or picture.width * picture.height > _LARGE_JPEG_PIXELS):
        factor //= _draft(picture, factor, factor if rough else factor // 2, orientation)
    colour = _transposed(picture if picture.mode == "RGB" else picture.convert("RGB"), orientation)
    return np.asarray(colour.reduce(factor) if factor > 1 else colour)


def _draft(picture: Image.Image, factor: int, most: int, orientation: int) -> int:
    """Has a JPEG decoded at a size that is smaller by a divisor of `factor`, up to `most`. Returns that divisor."""
    width, height = picture.size
    # A turn would move a part of a block from the last row or column to the first.
    scale = math.gcd(8, factor, *(() if orientation == 1 else (width, height)))
    while scale > max(1, min(most, width, height)):
        scale //= 2
    drafted = picture.draft(None, (width // scale, height // scale)) if scale > 1 else None
    return round(width / drafted[1][2]) if drafted else 1


def _transposed(picture: Image.Image, orientation: int) -> Image.Image:
    mirrored, turns = ORIENTATIONS[orientation]
    picture = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if mirrored else picture
    return picture.rotate(90 * turns, expand=True) if turns else picture


def oriented(image: np.ndarray, orientation: int) -> np.ndarray:
    """`image` [height, width, ...] as an EXIF `orientation` asks to show it."""
    mirrored, turns = ORIENTATIONS[orientation]
    return np.ascontiguousarray(np.rot90(image[:, ::-1] if mirrored else image, turns))


def swaps_sides(orientation: int) -> bool:
    return ORIENTATIONS[orientation][1] % 2 == 1


def undoing(orientation: int) -> int:
    """The EXIF orientation that takes this one back."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def _is_deep_grey(picture: Image.Image) -> bool:
    return picture.mode == "F" or picture.mode.startswith("I")


def _read_deep(path: Path) -> np.ndarray:
    """The stored values of a `deep` picture: uint16 or float32 [height, width, 3 or 4]."""
    if is_exr(path):
        return read_exr(path)
    with opened(path) as picture:
        if not _is_deep_grey(picture):
            return read_wide_colour(path)
        grey = np.asarray(picture)
    grey = np.nan_to_num(grey) if grey.dtype.kind == "f" else grey.clip(0, 65535).astype(np.uint16)
    return np.repeat(grey[..., None], 3, axis=2)


def tone_of(paths: Sequence[Path]) -> Tone | None:
    """The one mapping for those of a set's pictures that have 16 bits or floats, or None if they need none."""
    deep = {path: header for path in paths if (header := read_header(path)).deep}
    step = sum(header.width * header.height for header in deep.values()) // _TONE_PIXELS + 1
    return common_tone(map(_read_deep, list(deep)[::step]), linear=any(map(is_exr, deep)))


def reduce_plane(plane: np.ndarray, factor: int) -> np.ndarray:
    """The means of blocks of `factor` × `factor` values, as float32. Blocks at the far edges may be smaller."""
    return np.asarray(Image.fromarray(np.ascontiguousarray(plane, np.float32)).reduce(factor))


def reduce_image(image: np.ndarray, factor: int) -> np.ndarray:
    """`image` with blocks of pixels averaged. Alpha weighs the colours, so hidden ones do not leak out."""
    if factor == 1:
        return image
    if image.shape[2] == 3 and image.dtype == np.uint8:
        return np.asarray(Image.fromarray(image).reduce(factor))
    planes = premultiplied(image)
    means = np.stack([reduce_plane(planes[..., channel], factor) for channel in range(image.shape[2])], -1)
    return straight(means, image.dtype)


def premultiplied(image: np.ndarray) -> np.ndarray:
    """`image` as float32 that can be averaged: if it has alpha, that multiplies the colours."""
    planes = image.astype(np.float32)
    if image.shape[-1] == 4:
        planes[..., 3] += _LEAST_ALPHA
        for channel in range(3):
            planes[..., channel] *= planes[..., 3]
    return planes


def straight(planes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `premultiplied`, rounded to `dtype`. Overwrites `planes`."""
    if planes.shape[-1] == 4:
        for channel in range(3):
            planes[..., channel] /= planes[..., 3]
    planes += 0.5
    return planes.astype(dtype)


def weighted(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`image` with its alpha, or a new alpha channel, multiplied by `weight` [height, width]."""
    result = np.empty((*image.shape[:2], 4), image.dtype)
    for channel in range(3):
        result[..., channel] = image[..., channel]
    alpha = image[..., 3] if image.shape[2] == 4 else np.float32(np.iinfo(image.dtype).max)
    result[..., 3] = alpha * weight + np.float32(0.5)
    return result


def bilinear_taps(width: int, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the four pixels round each position, and their float32 weights, both [..., 4].

    `x` and `y` count from the first pixel's centre, and must not pass the last one's.
    """
    left, top = np.floor(x), np.floor(y)
    right, lower = (x - left).astype(np.float32, copy=False), (y - top).astype(np.float32, copy=False)
    first = top.astype(np.int32) * width + left.astype(np.int32)
    step, below = right > 0, first + np.int32(width) * (lower > 0)
    taps = np.stack([first, first + step, below, below + step], -1)
    return taps, np.stack([(1 - right) * (1 - lower), right * (1 - lower), (1 - right) * lower, right * lower], -1)


def mixing_matrix(taps: np.ndarray, weights: np.ndarray, size: int) -> Any:
    """The sparse matrix [N, size] that sums the rows `taps` [N, K] of a table, times `weights` [N, K]."""
    from scipy.sparse import csr_array

    starts = np.arange(0, taps.size + 1, taps.shape[1], dtype=taps.dtype)
    return csr_array((weights.ravel(), taps.ravel(), starts), shape=(len(taps), size))


def jpeg_bytes(image: np.ndarray, quality: int = JPEG_QUALITY) -> bytes:
    """A picture [H, W, 3], with its colour at full resolution so that it does not leak across edges."""
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=quality, subsampling=0)
    return file.getvalue()


def png_bytes(image: np.ndarray) -> bytes:
    """An 8-bit PNG file of `image` [height, width] or [height, width, 3 or 4]: uint8, uint16, or float on 0..255."""
    if image.dtype == np.uint16:
        image = image / np.float32(257)
    if image.dtype != np.uint8:
        image = np.rint(np.fmin(np.fmax(image, 0), 255)).astype(np.uint8)
    height, width = image.shape[:2]
    channels = image.size // (height * width)
    # Pillow tries every filter on every row, which takes longer than compressing and saves a twentieth of the bytes.
    bordered = np.zeros((height + 1, (width + 1) * channels), np.uint8)
    pixels = bordered[1:, channels:]
    copy_channels(image.reshape(height, width, channels), pixels.reshape(height, width, channels))
    left, above = bordered[1:, :-channels], bordered[:-1, channels:]
    rows = np.full((height, 1 + width * channels), _PNG_AVERAGE_FILTER, np.uint8)
    np.subtract(pixels, (left & above) + (left ^ above) // 2, out=rows[:, 1:])
    # Filtered photographs hold few repeats besides runs, so a search for others costs time and saves nothing.
    deflate = zlib.compressobj(1, memLevel=9, strategy=zlib.Z_RLE)
    header = b"IHDR" + struct.pack(">IIBB3x", width, height, 8, _PNG_COLOUR_TYPES[channels])
    chunks = header, b"IDAT" + deflate.compress(rows.data) + deflate.flush(), b"IEND"
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def copy_channels(image: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copies into `out` [H, W, C] the first C channels of `image`. NumPy is slow to skip a channel in one copy."""
    if image.shape == out.shape and image.flags.c_contiguous:
        out[:] = image
    else:
        for channel in range(out.shape[2]):
            out[..., channel] = image[..., channel]
    return out


def colours_of(image: np.ndarray) -> np.ndarray:
    """A picture [H, W, 3 or 4] without its alpha, and contiguous."""
    return copy_channels(image, np.empty((*image.shape[:2], 3), image.dtype))
