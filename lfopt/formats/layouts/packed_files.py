"""Files that each hold a whole light field: one picture of all views, an array, or a Lytro camera's raw data."""

import re
from dataclasses import replace
from pathlib import Path

from lfopt.errors import InputError
from lfopt.formats.folders import entries, photo_files
from lfopt.formats.images import IMAGE_SUFFIXES, JPEG_SUFFIXES, read_image, tone_of
from lfopt.formats.layouts.lenslet import lenslet_side, read_lenslets
from lfopt.formats.layouts.mosaic import QUILT_NAME, find_tiles, named_tiles, read_mosaic
from lfopt.formats.layouts.view_array import holds_views, read_array_file
from lfopt.formats.options import ReadOptions
from lfopt.formats.stored_arrays import ARRAY_SUFFIXES
from lfopt.scene import LightField

LYTRO_SUFFIXES = (".lfp", ".lfr", ".lfx")
MOST_PREVIEWS = 2  # pictures for each such file that may lie beside it; more are a data set of their own
_NAMED_AS_PACKED = re.compile(r"eslf|lenslet|mosaic", re.IGNORECASE)


def is_packed(path: Path) -> bool:
    """Whether a file's name or header says that it holds a light field."""
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return path.is_file() and bool(_NAMED_AS_PACKED.search(path.stem) or QUILT_NAME.search(path.stem))
    return (path.suffix.lower() in LYTRO_SUFFIXES and path.is_file()) or holds_views(path)


def packed_files(folder: Path) -> list[Path]:
    """The files of a folder that are each a light field, unless its pictures are one together.

    Raw files count only where nothing decoded lies beside them.
    """
    photos = photo_files(folder)
    # The views of a folder may all be named after the mosaic or the quilt that they show or came from.
    pictures = [path for path in photos if "eslf" in path.stem.lower() or QUILT_NAME.search(path.stem)]
    for suffixes in (ARRAY_SUFFIXES,) if pictures else (ARRAY_SUFFIXES, LYTRO_SUFFIXES):
        files = [path for path in entries(folder) if path.suffix.lower() in suffixes]
        files = [path for path in files if not any(each.stem == path.stem for each in pictures)]  # mere copies
        if len(photos) <= MOST_PREVIEWS * len(files + pictures) and (files := list(filter(is_packed, files))):
            return sorted(files + pictures) if len(photos) <= MOST_PREVIEWS * len(files + pictures) else []
    return pictures if len(photos) <= MOST_PREVIEWS * len(pictures) else []


def shows_tiles(path: Path) -> bool:
    """Whether a picture is a mosaic of several rows and columns, which takes decoding it."""
    try:
        return min(find_tiles(read_image(path)) or [1]) > 1
    except InputError:
        return False


def read_packed(path: Path, options: ReadOptions) -> LightField:
    if path.suffix.lower() in LYTRO_SUFFIXES:
        raise InputError(
            f"{path}: this is a Lytro camera's raw file (LFP or LFR), which needs that camera's own calibration. "
            "Decode it with PlenoptiCam or the MATLAB Light Field Toolbox, then pass the folder of views, the .mat "
            "file or the ESLF picture."
        )
    return read_array_file(path, options) if path.suffix.lower() in ARRAY_SUFFIXES else _read_picture(path, options)


def _read_picture(path: Path, options: ReadOptions) -> LightField:
    """The views are held in memory, since all come from one decoding."""
    tone = tone_of([path])
    picture = read_image(path, tone=tone)
    may_be_tiled = not options.lenslet and not options.as_released
    if tiles := may_be_tiled and (named_tiles(path, options) or find_tiles(picture)):
        field = read_mosaic(path, picture, tiles, options)
    elif side := options.lenslet or lenslet_side(picture[..., :3], path.suffix.lower() in JPEG_SUFFIXES):
        field = read_lenslets(path, picture[..., :3], side, options)  # an ESLF's alpha is a weight of Lytro's own
    else:
        raise InputError(
            f"{path}: this is a single picture, in which no tiles and no lenslets show. Pass the data set's folder or "
            "its pose file. If it holds views side by side, give their columns and rows, as in `mosaic='5x5'`. If it "
            "interleaves N × N views, give N with `lenslet=...`; it is 14 for a Lytro Illum."
        )
    return replace(field, warnings=(tone.describe(), *field.warnings)) if tone else field
