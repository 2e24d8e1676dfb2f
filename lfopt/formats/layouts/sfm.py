"""Photographs with no poses: COLMAP recovers them, once, and the model is kept in the user's cache."""

import hashlib
import logging
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from PIL import ExifTags, Image

from lfopt.errors import InputError
from lfopt.formats.cache import cache_entry, fill_entry
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.colmap.recovery import FEWEST_PICTURES, ColmapInput, recover_model, shortfall
from lfopt.formats.decoders import opened
from lfopt.formats.exr import is_exr
from lfopt.formats.images import read_header, read_image, tone_of
from lfopt.formats.layouts.colmap import field_from_model
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.masks import find_masks
from lfopt.formats.text import read_bytes
from lfopt.formats.tone import Tone
from lfopt.progress import stage_logger
from lfopt.scene import LightField
from lfopt.threads import thread_map

log = logging.getLogger(__name__)

_KEY_PREFIX = b"1"  # must stay: finished runs find the poses that they were fitted to by this key
_COLMAP_READS = {"JPEG": ".jpg", "MPO": ".jpg", "PNG": ".png", "TIFF": ".tif", "BMP": ".bmp", "PPM": ".ppm"}
_LENS_TAGS = (
    ExifTags.Base.FocalLength,
    ExifTags.Base.FocalLengthIn35mmFilm,
    ExifTags.Base.FocalPlaneXResolution,
    ExifTags.Base.FocalPlaneResolutionUnit,
    ExifTags.Base.ExifImageWidth,
)


def read_photos(root: Path, paths: Sequence[Path], downscale: int | None) -> LightField:
    """The light field of photographs in one folder, with poses from structure from motion."""
    folder = paths[0].parent
    if len(paths) < FEWEST_PICTURES:
        raise InputError(
            f"{folder}: there are no poses, and recovering them needs at least {FEWEST_PICTURES} photographs, "
            f"but there {'is only one' if len(paths) == 1 else 'are only two'}."
        )
    check_limit(folder, len(paths), MAX_VIEWS, "photographs")
    kept = cache_entry("poses", _fingerprint(paths))
    if model_suffix(kept) is None:
        fill_entry(kept, lambda entry: model_suffix(entry) is not None, partial(_recover_poses, paths))
    model = read_model(kept)
    posed = [folder / image.name for image in model.images.values()]
    field = field_from_model("photos", folder, model, posed, find_masks(root, posed), downscale)
    note = f"The photographs had no poses. COLMAP recovered {len(posed)} of {len(paths)}; its model is kept in {kept}."
    return replace(field, warnings=(note + shortfall([len(posed)], len(paths)), *field.warnings))


def _fingerprint(paths: Sequence[Path]) -> str:
    """Depends on names and contents alone, so a folder that is moved or copied keeps its poses."""
    digest = hashlib.sha256(_KEY_PREFIX)
    for path in paths:
        digest.update(os.fsencode(path.name) + hashlib.sha256(read_bytes(path)).digest())
    return digest.hexdigest()[:24]


def _recover_poses(paths: Sequence[Path], target: Path) -> None:
    folder, headers = paths[0].parent, [read_header(path) for path in paths]
    if find_spec("pycolmap") is None:
        raise InputError(
            f"{folder}: these photographs have no poses. To have them recovered, install the sfm extra: "
            "pip install 'lfopt[sfm]'. Or run COLMAP yourself and put its model in sparse/0."
        )
    log.warning("Recovering the poses of %d photographs with COLMAP. This may take minutes, once.", len(paths))
    (target / "copies").mkdir()
    copy = partial(_copy_for_colmap, target / "copies", tone_of(paths))
    originals = dict(zip(thread_map(lambda item: copy(*item), enumerate(paths)), paths, strict=True))
    sizes = {(header.width, header.height) for header in headers}
    # Without EXIF data COLMAP would give each frame of a video a lens of its own.
    one_lens = len(sizes) == 1 and not all(header.has_focal_length for header in headers)
    pictures = ColmapInput(folder, list(originals), max(map(max, sizes)), one_lens)
    recover_model(pictures, target, stage_logger(log))
    shutil.rmtree(target / "copies")
    _rename_images(target, {each.name: path.name for each, path in originals.items()})


def _copy_for_colmap(folder: Path, tone: Tone | None, number: int, path: Path) -> Path:
    """Under a plain name, the file itself if COLMAP can read it. Else a JPEG, with the tags that give the lens."""
    tags, suffix = Image.Exif(), None
    if not is_exr(path):
        with opened(path) as picture:
            exif, suffix = picture.getexif(), _COLMAP_READS.get(picture.format or "")
            lens = exif.get_ifd(ExifTags.IFD.Exif)
        tags.update({tag: exif[tag] for tag in (ExifTags.Base.Make, ExifTags.Base.Model) if tag in exif})
        tags[ExifTags.IFD.Exif] = {tag: lens[tag] for tag in _LENS_TAGS if tag in lens}
    if suffix and not (tone and read_header(path).deep):
        return Path(shutil.copyfile(path, folder / f"{number:05}{suffix}"))
    image = read_image(path, tone=tone)
    image = image if image.itemsize == 1 else (image >> 8).astype("u1")
    pixels = Image.fromarray(image)
    if pixels.mode == "RGBA":  # hidden colours are no part of the scene
        pixels = Image.alpha_composite(Image.new("RGBA", pixels.size, "black"), pixels).convert("RGB")
    pixels.save(copy := folder / f"{number:05}.jpg", quality=97, exif=tags)
    return copy


def _rename_images(folder: Path, names: dict[str, str]) -> None:
    import pycolmap

    model = pycolmap.Reconstruction(folder)
    for image in model.images.values():
        image.name = os.fsencode(names[image.name])
    model.write(folder)
