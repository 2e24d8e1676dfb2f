"""Opens image files with Pillow, or HEIC with libheif, and refuses what is damaged or claims too much."""

import re
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_PIXELS, check_limit

_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM", "AVIF")
_HEIC_BRANDS = re.compile(rb"(?s).{4}ftyp(hei[cxms]|hev[cxms]|m[is]f1(?!.*avi[fs]))")
_BRAND_BYTES = 40  # at the start of a file, where HEIC names its brands
# Neither deflate nor Huffman codes pack more pixels into a byte, even of a blank picture.
_MOST_PIXELS_PER_BYTE = {"PNG": 8300, "JPEG": 2100, "MPO": 2100, "PPM": 8}
_ALWAYS_PLAUSIBLE_PIXELS = 1 << 24  # a picture this small is harmless to decode, however short its file
_WIDE_SAMPLES = re.compile(r"(RGB[AX]?|[RGBA]);16([BLN])")


class _PillowLimit:
    """Lifts Pillow's limit on pixels, which refuses a phone's 200 megapixels, while any of our threads reads a file."""

    def __init__(self) -> None:
        self._lock, self._readers = threading.Lock(), 0
        self._usual: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._readers:
                self._usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
            self._readers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._readers -= 1
            if not self._readers:
                Image.MAX_IMAGE_PIXELS = self._usual


_without_pillows_limit = _PillowLimit()


@contextmanager
def opened(path: Path) -> Iterator[ImageFile.ImageFile]:
    """The picture, not yet decoded. Whatever goes wrong with it inside the block becomes an `InputError`."""
    try:
        with _without_pillows_limit, _open(path) as picture:
            _check_size(path, picture)
            yield picture
    except InputError:
        raise
    except Image.UnidentifiedImageError as error:
        if path.suffix.lower() in (".tif", ".tiff"):
            raise InputError(
                f"{path}: this TIFF is damaged, or its colours are floats or have more than 16 bits. "
                "Save it with 16 bits, or as EXR."
            ) from error
        raise InputError(
            f"{path}: this is damaged, or is not an image of a known kind ({', '.join(_PILLOW_FORMATS)}, HEIC, EXR). "
            "Replace or remove it."
        ) from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError, struct.error) as error:
        raise unreadable(path, error) from error


def unreadable(path: Path, error: Exception) -> InputError:
    """The error to raise when a decoder has failed."""
    cause = getattr(error, "strerror", None) or f"it is truncated or damaged: {str(error).strip()}"
    return InputError(f"{path}: the image cannot be read ({cause}). Replace or remove it.")


def _open(path: Path) -> ImageFile.ImageFile:
    with path.open("rb") as file:
        is_heic = _HEIC_BRANDS.match(file.read(_BRAND_BYTES))
    if not is_heic:
        return Image.open(path, formats=_PILLOW_FORMATS)
    try:
        from pillow_heif import HeifImageFile
    except ImportError as error:
        # Earlier releases installed this build of the same code. It lacks the x265 encoder, which is under the GPL.
        with suppress(ImportError):
            return import_module("pi_heif").HeifImageFile(path)
        raise InputError(
            f"{path}: HEIC pictures need the phone extra: pip install 'lfopt[phone]'. Or convert them to JPEG."
        ) from error
    return HeifImageFile(path)


def _check_size(path: Path, picture: Image.Image) -> None:
    pixels, length = picture.width * picture.height, path.stat().st_size
    check_limit(path, pixels, MAX_PIXELS, "pixels")
    if pixels > max(_ALWAYS_PLAUSIBLE_PIXELS, length * _MOST_PIXELS_PER_BYTE.get(picture.format or "", pixels)):
        raise InputError(
            f"{path}: it claims {picture.width:,} × {picture.height:,} pixels, which its {length:,} bytes cannot "
            "hold. It is truncated or damaged. Replace or remove it."
        )


def has_wide_colour(picture: ImageFile.ImageFile) -> bool:
    """Whether the file holds 16 bits of each colour, of which Pillow keeps 8."""
    return bool(_byte_tiles(picture, high=True))


def read_wide_colour(path: Path) -> np.ndarray:
    """uint16 [height, width, 3 or 4]. Told of the opposite byte order, Pillow keeps the other 8 bits."""
    halves = []
    for high in (True, False):
        with opened(path) as picture:
            picture.tile = _byte_tiles(picture, high)
            halves.append(np.asarray(picture))
    return halves[0].astype(np.uint16) << 8 | halves[1]


def _byte_tiles(picture: ImageFile.ImageFile, high: bool) -> list[Any]:
    """Pillow's plan for decoding, changed to keep that byte of each sample. Empty unless they have two."""
    if picture.mode not in ("RGB", "RGBA"):
        return []
    tiles = []
    for tile in picture.tile:
        layout, *rest = tile.args if isinstance(tile.args, tuple) else (tile.args,)
        tags = getattr(picture, "tag_v2", None)
        if tile.codec_name == "ppm" and rest == [65535]:
            tile, layout, rest = tile._replace(codec_name="raw"), "RGB;16B", [0, 1]
        elif tags and layout in ("R", "G", "B", "A") and tags.get(ExifTags.Base.BitsPerSample, (8,))[0] == 16:
            layout = f"{layout};16{'L' if tags.prefix == b'II' else 'B'}"  # a TIFF with a plane for each colour
        if not (wide := _WIDE_SAMPLES.fullmatch(str(layout))):
            return []
        big_endian = sys.byteorder == "big" if wide[2] == "N" else wide[2] == "B"
        layout = f"{wide[1]};16{'B' if big_endian == high else 'L'}"
        tiles.append(tile._replace(args=(layout, *rest) if rest else layout))
    return tiles
