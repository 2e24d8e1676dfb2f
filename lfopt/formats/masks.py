"""Mask files: finding each photograph's, and reading it as weights."""

import os
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path

import numpy as np
from PIL import Image, ImageChops

from lfopt.formats.decoders import has_wide_colour, opened
from lfopt.formats.exr import is_exr
from lfopt.formats.folders import ImageFinder, entries, folded, image_files, last_number, subfolders
from lfopt.formats.images import IMAGE_SUFFIXES, oriented, read_image

_MASK_WORD = r"(?:mask|msk|matte|silhouette|alpha)s?"
_MASK_FOLDER = re.compile(rf"{_MASK_WORD}(?![a-z])|^(?:segs?|segmentations?|sil|fg|foreground)(?:_\d+)?$", re.I)
_AFFIX = re.compile(rf"^{_MASK_WORD}(?![a-z])[-_. ]?|[-_. ]?(?<![a-z]){_MASK_WORD}$")
# Masks of these things are white on what is to be left out.
_OF_DISTRACTORS = re.compile(r"dynamic|motion|moving|transient|distractor|ignore|sky|background|(?<![a-z])bg", re.I)
_FOR_ALL_VIEWS = ("", "camera", "static")  # mask.png, camera_mask.png
_DEEPEST_SUBFOLDER = 3  # levels searched below a folder of masks, which may be split by camera and by split
_SAMPLED_PIXELS = 250_000  # enough to tell labels from a matte, and bounds the time
_MOST_LABELS = 64  # with more levels than this, and white among them, it is a matte
_PURE = 0.95  # of a painted mask's pixels, which are black or white
_MATTE_NOISE = 0.04  # of white; levels this near to black or white are taken for compression noise


def find_masks(root: Path, photos: Sequence[Path | None]) -> list[Path | None]:
    """Each photograph's mask in `masks/`, named as COLMAP (`a.jpg.png`) or most other tools (`a.png`) name it."""
    finder = ImageFinder()

    def mask_of(photo: Path) -> Path | None:
        below_images = photo.relative_to(root).parts[1:] if photo.is_relative_to(root) else ()
        mask = finder.find(root, ("masks", *(below_images or [photo.name])))
        return None if mask == photo else mask

    return [photo and mask_of(photo) for photo in photos]


def mask_folders(roots: Sequence[Path], photos: Sequence[Path]) -> dict[Path, list[Path]]:
    """The folders of masks in `roots` and beside `photos`, with their images. The likeliest come first."""
    homes = sorted({photo.parent for photo in photos})
    places = [*roots, *homes, *(home.parent for home in homes if any(root in home.parents for root in roots))]
    folders = [
        folder
        for place in dict.fromkeys(places)
        for folder in subfolders(place)
        if is_mask_folder(folder) and not any(home.is_relative_to(folder) for home in homes)
    ]
    folders.sort(key=lambda folder: (marks_distractors(folder), len(folder.name)))
    return {folder: list(images_below(folder)) for folder in folders if entries(folder)}


def loose_masks(roots: Sequence[Path], photos: Sequence[Path]) -> list[Path]:
    """The images among `photos`, or in `roots`, that are named as masks: `a_mask.png`, `a.jpg.mask.png`, `mask.png`."""
    folders, taken = dict.fromkeys([*roots, *(photo.parent for photo in photos)]), set(photos)
    paths = [path for folder in folders for path in image_files(folder) if path not in taken]
    return [path for path in paths if _AFFIX.search(folded(path.stem))]


def is_mask_folder(folder: Path) -> bool:
    return bool(_MASK_FOLDER.search(folder.name))


def marks_distractors(folder: Path) -> bool:
    """Whether the folder's name says that its masks are white on what is to be ignored."""
    return bool(_OF_DISTRACTORS.search(folder.name))


def images_below(folder: Path, levels: int = _DEEPEST_SUBFOLDER) -> Iterator[Path]:
    yield from image_files(folder)
    for inner in subfolders(folder) if levels else ():
        yield from images_below(inner, levels - 1)


def match_masks(masks: Sequence[Path], photos: Sequence[Path]) -> dict[Path, Path]:
    """By photograph, its mask: the one of its name, of its number, of its folder's name, or else the one for all."""
    by_name: dict[str, list[Path]] = {}
    for mask in masks:
        for key in dict.fromkeys([_bare(mask.name), _bare(_AFFIX.sub("", _bare(mask.name), count=1))]):
            by_name.setdefault(key, []).append(mask)
    homes = {folded(photo.parent.name) for photo in photos}

    def named(photo: Path, key: str) -> Path | None:
        # Equal names in several folders belong to several cameras or splits.
        own = folded(photo.parent.name)
        fitting = [mask for mask in by_name.get(key, ()) if folded(mask.parent.name) not in homes - {own}]
        return max(fitting, key=lambda mask: _kinship(mask, photo), default=None)

    found = {photo: own for photo in photos if (own := named(photo, _bare(photo.name)))}
    found = found or _by_number(masks, photos)
    for photo in photos:
        shared = (named(photo, key) for key in (folded(photo.parent.name), *_FOR_ALL_VIEWS))
        if photo not in found and (common := next(filter(None, shared), None)):
            found[photo] = common
    return found


def _bare(name: str) -> str:
    """A file name without the extensions of images."""
    stem, suffix = os.path.splitext(folded(name))  # noqa: PTH122 (the name may be empty)
    return _bare(stem) if suffix in IMAGE_SUFFIXES else stem + suffix


def _kinship(mask: Path, photo: Path) -> tuple[int, bool]:
    return len(set(mask.parent.parts) & set(photo.parent.parts)), folded(photo.name) in folded(mask.name)


def _by_number(masks: Sequence[Path], photos: Sequence[Path]) -> dict[Path, Path]:
    """As `012.png` belongs to `frame_000012.jpg`. Nothing unless every photograph's number has one mask."""
    by_number, numbers = {last_number(mask): mask for mask in masks}, [last_number(photo) for photo in photos]
    if len(by_number) < len(masks) or len(set(numbers) & set(by_number) - {None}) < len(photos):
        return {}
    return {photo: by_number[number] for photo, number in zip(photos, numbers, strict=True)}


def looks_like_mask(path: Path) -> bool:
    """Whether most of the picture is flat, as no photograph is."""
    levels = _sampled(_levels(path)[0])
    return bool(np.mean(levels[:, 1:] == levels[:, :-1]) > 0.5) if levels.shape[1] > 1 else False


def read_mask(path: Path, size: tuple[int, int], factor: int = 1, orientation: int = 1) -> np.ndarray:
    """Float32 weights from 0 to 1, for a picture of that (width, height) that is then reduced by `factor`.

    Any label or colour but black is fully on, as in COLMAP. Only a matte's soft edges are kept as weights.
    """
    levels, lossy = _levels(path)
    picture = Image.fromarray(oriented(levels, orientation)).point(_weight_table(levels, lossy))
    if picture.size != size:
        picture = picture.resize(size, Image.Resampling.BOX)
    return np.asarray(picture.reduce(factor) if factor > 1 else picture) / np.float32(255)


def _levels(path: Path) -> tuple[np.ndarray, bool]:
    """uint8 [height, width] that is 0 where the mask is off, and whether compression may have added noise."""
    lossy = False
    if not is_exr(path):
        with opened(path) as picture:
            lossy = picture.format in ("JPEG", "MPO", "AVIF", "HEIF")
            if picture.mode in ("1", "L") and not picture.has_transparency_data:
                return np.asarray(picture.convert("L")), lossy
            if picture.mode == "RGB" and not picture.has_transparency_data and not has_wide_colour(picture):
                return np.asarray(reduce(ImageChops.lighter, picture.split())), lossy
            if picture.mode == "P" and not picture.has_transparency_data:
                colours = np.asarray(picture.convert("RGB")).max(axis=2)
                # A colour map such as viridis has no black, and paints the label 0 in its first colour.
                has_ground = colours.min() == 0 or np.ptp(np.asarray(picture)) == 0
                return (colours if has_ground else np.asarray(picture)), False
    image = read_image(path, as_stored=True)
    has_alpha = image.shape[2] == 4 and np.ptp(image[..., 3]) > 0
    levels = np.maximum(np.maximum(image[..., 0], image[..., 1]), image[..., 2])
    if has_alpha:
        levels = np.minimum(levels, image[..., 3]) if _is_erased_mask(levels, image[..., 3]) else image[..., 3]
    if levels.dtype == np.uint16:
        levels = ((levels.astype(np.uint32) + 256) // 257).astype(np.uint8)  # rounded up, so that no label is lost
    return levels, lossy


def _is_erased_mask(brightness: np.ndarray, alpha: np.ndarray) -> bool:
    """Whether the picture is a mask in black and white that an eraser has touched, and no cut-out."""
    white = np.iinfo(alpha.dtype).max
    opaque = _sampled(alpha) > white / 2
    shades = _sampled(brightness)[opaque] / white
    if opaque.mean() < 0.5 or not shades.min() < 0.5 < shades.max():
        return False
    return bool(np.mean(np.abs(shades - 0.5) > 0.5 - _MATTE_NOISE) > _PURE)


def _sampled(levels: np.ndarray) -> np.ndarray:
    return levels[:: levels.size // _SAMPLED_PIXELS + 1]


def _weight_table(levels: np.ndarray, lossy: bool) -> list[int]:
    """The weight, of 255, of each level."""
    top, values = int(levels.max()), np.arange(256)
    if lossy:
        return (255 * (values > top / 2)).tolist()
    rows = _sampled(levels)
    between = (rows[1:, 1:] > 0) & (rows[1:, 1:] < top)
    flat = (rows[1:, 1:] == rows[1:, :-1]) & (rows[1:, 1:] == rows[:-1, 1:])
    has_plateaus = 2 * np.count_nonzero(between & flat) > np.count_nonzero(between)
    is_matte = top > 255 * (1 - _MATTE_NOISE) and (not has_plateaus or len(np.unique(rows)) > _MOST_LABELS)
    if not is_matte:
        return (255 * (values > 0)).tolist()
    return np.where(values < 255 * _MATTE_NOISE, 0, np.where(values > 255 * (1 - _MATTE_NOISE), 255, values)).tolist()
