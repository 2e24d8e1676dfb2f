"""Middlebury's multi-view stereo sets: a `*_par.txt` with a count, then a name, K, R and t on each line."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings, principal_point_warnings
from lfopt.formats.cameras import TO_HALF_PIXEL_CENTRES
from lfopt.formats.folders import image_folders, locate_images
from lfopt.formats.images import read_header
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile, calibrated_size
from lfopt.formats.text import located, numbered_lines, parse_numbers, read_text
from lfopt.scene import Camera, LightField

NUMBERS_PER_VIEW = 21  # K, R and t


def read_middlebury(source: Path, options: ReadOptions) -> LightField:
    """The light field that the parameter file at `source` describes."""
    lines = list(numbered_lines(read_text(source)))
    count = int(lines.pop(0)[1]) if lines and lines[0][1].isdecimal() and len(lines[0][1]) < 20 else len(lines)
    check_limit(source, len(lines), MAX_VIEWS, "views")
    rows = [line.rsplit(maxsplit=NUMBERS_PER_VIEW) for _, line in lines]
    for (number, _), words in zip(lines, rows, strict=True):
        if len(words) <= NUMBERS_PER_VIEW:
            raise InputError(
                f"{source}, line {number}: expected a file name and the {NUMBERS_PER_VIEW} numbers of K, R and t, "
                f"but found {len(words)} entries."
            )
    listed = [words[0] for words in rows]
    paths = locate_images(
        listed, ([source.parent] if options.images is None else []) + image_folders(source.parent, options.images)
    )
    warnings = missing_warnings(source, listed, paths)
    if count != len(rows):
        warnings += (f"{source.name} announces {count} views but lists {len(rows)}.",)

    photos: dict[Path, PhotoFile] = {}
    for (number, _), words, path in zip(lines, rows, paths, strict=True):
        if path is None:
            continue
        header = read_header(path)
        with located(f"{source}, line {number}"):
            if path in photos:
                raise InputError(f"{path.name} is listed twice. Remove one of its lines.")
            K, R, t = np.split(parse_numbers(words[1:]), [9, 18])
            K = TO_HALF_PIXEL_CENTRES @ K.reshape(3, 3)
            photos[path] = PhotoFile(path, Camera(K, R.reshape(3, 3), t, *calibrated_size(header, *K[:2, 2])))
    warnings += principal_point_warnings(source, list(photos.values()))
    field = assemble("middlebury", source, list(photos.values()), options.downscale)
    return replace(field, warnings=warnings + field.warnings)
