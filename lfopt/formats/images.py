"""Image files to and from arrays of 8 or 16 bits."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_PIXELS, check_limit

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".ppm", ".pgm")
_DECODERS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM")
_END_MARKS = {"PNG": b"IEND", "JPEG": b"\xff\xd9", "MPO": b"\xff\xd9"}
_TAIL_BYTES = 16
_QUARTER_TURNS = (5, 6, 7, 8)  # EXIF orientations that swap width and height
_PNG_EFFORT = 3  # of 9: a little larger than the default, and much faster
# Counted as a thousandth of a level of alpha, transparent pixels keep their colour where nothing else is near.
_LEAST_ALPHA = 1e-3


@dataclass(frozen=True)
class ImageHeader:
    """The size of the stored pixels, and whether an EXIF tag asks to show them turned by a quarter."""

    width: int
    height: int
    has_alpha: bool
    turned: bool
    has_focal_length: bool
    sixteen_bit_grey: bool


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=_DECODERS) as picture:
            check_limit(path, picture.width * picture.height, MAX_PIXELS, "pixels")
            yield picture
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"{path}: the image claims more than the limit of {MAX_PIXELS:,} pixels.") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(
            f"{path}: this is damaged, or is not an image of a known kind ({', '.join(_DECODERS)}). "
            "Replace or remove it."
        ) from error
    except (OSError, ValueError, SyntaxError, EOFError, struct.error) as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged: {error}"
        raise InputError(f"{path}: the image cannot be read ({cause}). Replace or remove it.") from error


def read_header(path: Path) -> ImageHeader:
    """What the file says of its pixels. They are decoded only if it does not end as a whole file does."""
    with _opened(path) as picture:
        # Pillow decodes a PNG to look for EXIF data after the pixels.
        exif = picture.getexif() if picture.format != "PNG" or "exif" in picture.info else Image.Exif()
        turned = exif.get(ExifTags.Base.Orientation) in _QUARTER_TURNS
        has_focal_length = ExifTags.Base.FocalLength in exif.get_ifd(ExifTags.IFD.Exif)
        if picture.format in _END_MARKS and _END_MARKS[picture.format] not in _tail(path):
            picture.load()
        deep = picture.mode.startswith("I")
        return ImageHeader(picture.width, picture.height, picture.has_transparency_data, turned, has_focal_length, deep)


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read()


def read_image(path: Path, factor: int = 1, *, upright: bool = False) -> np.ndarray:
    """uint8 or uint16 [height, width, 3 or 4], reduced by `factor`. Only `upright` applies an EXIF rotation."""
    with _opened(path) as stored:
        picture = ImageOps.exif_transpose(stored) if upright else stored
        assert picture is not None
        if picture.mode == "F" or picture.mode.startswith("I"):
            return reduce_image(_deep_grey(picture), factor)
        if picture.has_transparency_data:
            return reduce_image(np.asarray(picture.convert("RGBA")), factor)
        colour = picture if picture.mode == "RGB" else picture.convert("RGB")
        return np.asarray(colour.reduce(factor) if factor > 1 else colour)


def _deep_grey(picture: Image.Image) -> np.ndarray:
    grey = np.asarray(picture)
    if picture.mode == "F":
        grey = np.rint(np.nan_to_num(grey).clip(0, 1) * 65535)
    return np.repeat(grey.clip(0, 65535).astype(np.uint16)[..., None], 3, axis=2)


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


def png_bytes(image: np.ndarray) -> bytes:
    """An 8-bit PNG file of `image` [height, width] or [height, width, 3 or 4]: uint8, uint16, or float on 0..255."""
    if image.dtype == np.uint16:
        image = image / np.float32(257)
    if image.dtype != np.uint8:
        image = np.rint(np.nan_to_num(image).clip(0, 255)).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(image).save(file, "PNG", compress_level=_PNG_EFFORT)
    return file.getvalue()
