"""Masks: finding each photograph's, and reading it as weights."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.formats.folders import ImageFinder
from lfopt.formats.images import read_image


def find_masks(root: Path, photos: Sequence[Path | None]) -> list[Path | None]:
    """Each photograph's mask in `masks/`, named as COLMAP (`a.jpg.png`) or most other tools (`a.png`) name it."""
    finder = ImageFinder()

    def mask_of(photo: Path) -> Path | None:
        below_images = photo.relative_to(root).parts[1:] if photo.is_relative_to(root) else ()
        mask = finder.find(root, ("masks", *(below_images or [photo.name])))
        return None if mask == photo else mask

    return [photo and mask_of(photo) for photo in photos]


def read_mask(path: Path, width: int, height: int, *, upright: bool = False) -> np.ndarray:
    """Weights from 0 to 1, float32 [height, width]: black or transparent is 0, and white is 1."""
    image = read_image(path, upright=upright)
    level = image[..., :3].max(axis=2)
    # Masks saved from boolean arrays hold only 0 and 1.
    weight = level.astype(np.float32) / (1 if level.max() == 1 else np.iinfo(image.dtype).max)
    if image.shape[2] == 4:
        weight *= image[..., 3] / np.iinfo(image.dtype).max
    return np.asarray(Image.fromarray(weight).resize((width, height), Image.Resampling.BOX))
