"""Pictures and masks in the forms that COLMAP reads."""

import shutil
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from lfopt.formats.decoders import opened
from lfopt.formats.exr import is_exr
from lfopt.formats.images import png_bytes, read_header, read_image
from lfopt.formats.tone import Tone

MASK_MARGIN = 0.01  # of the longer side; a feature this near to what is hidden is made by it
_MASK_SIDE = 600  # pixels at which that margin is added; more take longer, to no gain
_COLMAP_READS = {"JPEG": ".jpg", "MPO": ".jpg", "PNG": ".png", "TIFF": ".tif", "BMP": ".bmp", "PPM": ".ppm"}
_LENS_TAGS = (
    ExifTags.Base.FocalLength,
    ExifTags.Base.FocalLengthIn35mmFilm,
    ExifTags.Base.FocalPlaneXResolution,
    ExifTags.Base.FocalPlaneResolutionUnit,
    ExifTags.Base.ExifImageWidth,
)


def copy_picture(path: Path, stem: Path, tone: Tone | None, subject: np.ndarray | None = None) -> Path:
    """The file itself under another `stem`, if COLMAP can read it. Else a JPEG, with the tags that give the lens.

    Outside the `subject`, bool [height, width] of any size, it is black. COLMAP applies a mask only after it has
    chosen its features, most of which a backdrop would take.
    """
    tags, suffix = Image.Exif(), None
    if not is_exr(path):
        with opened(path) as picture:
            exif, suffix = picture.getexif(), _COLMAP_READS.get(picture.format or "")
            lens = exif.get_ifd(ExifTags.IFD.Exif)
        tags.update({tag: exif[tag] for tag in (ExifTags.Base.Make, ExifTags.Base.Model) if tag in exif})
        tags[ExifTags.IFD.Exif] = {tag: lens[tag] for tag in _LENS_TAGS if tag in lens}
    if suffix and subject is None and not (tone and read_header(path).deep):
        return Path(shutil.copyfile(path, stem.with_suffix(suffix)))
    image = read_image(path, tone=tone)
    image = image if image.itemsize == 1 else (image >> 8).astype("u1")
    pixels = Image.fromarray(image)
    if pixels.mode == "RGBA":  # hidden colours are no part of the scene
        pixels = Image.alpha_composite(Image.new("RGBA", pixels.size, "black"), pixels).convert("RGB")
    if subject is not None:
        pixels.paste("black", mask=Image.fromarray(~subject).resize(pixels.size))
    pixels.save(copy := stem.with_suffix(".jpg"), quality=97, exif=tags)
    return copy


def inner_part(shown: np.ndarray) -> np.ndarray:
    """Where in `shown`, bool [height, width], features are to be trusted. It may come out smaller."""
    from scipy.ndimage import minimum_filter

    factor = max(1, max(shown.shape) // _MASK_SIDE)
    small = np.asarray(Image.fromarray(shown).convert("L").reduce(factor)) > 127
    return minimum_filter(small, 2 * max(1, round(MASK_MARGIN * max(small.shape))) + 1, mode="nearest")


def write_mask(folder: Path, picture: Path, shown: np.ndarray | None) -> None:
    """The mask of one of COLMAP's pictures, from bool [height, width] of any size. None shows everything."""
    header = read_header(picture)
    mask = Image.new("L", (1, 1), 255) if shown is None else Image.fromarray(shown).convert("L")
    mask = mask.resize((header.width, header.height), Image.Resampling.NEAREST)
    folder.mkdir(exist_ok=True)
    (folder / f"{picture.name}.png").write_bytes(png_bytes(np.asarray(mask)))
