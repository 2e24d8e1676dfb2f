"""A view's mask as it lies over the photograph's file in a picture viewer, and back."""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats.images import ORIENTATIONS, oriented, read_header, swaps_sides, undoing
from lfopt.formats.lens import undistort
from lfopt.formats.masks import read_mask
from lfopt.formats.photo import PhotoReader, same_shape
from lfopt.formats.warping import warped
from lfopt.scene import View


def shown_mask(view: View, mask: np.ndarray) -> np.ndarray:
    """A uint8 `mask` of the view's size, at that of its file: distorted by the lens, and upright by the EXIF tag."""
    reader = view.read
    if not isinstance(reader, PhotoReader):
        return mask
    picture = Image.fromarray(np.ascontiguousarray(np.rot90(mask, -reader.turns)))
    if reader.photo.lens.distorts:
        picture = warped(picture, picture.size, partial(reader.photo.lens.undistort_pixels, K=reader.camera.K))
    extent = 0, 0, reader.size[0] / reader.factor, reader.size[1] / reader.factor
    return oriented(np.asarray(picture.resize(reader.size, Image.Resampling.BILINEAR, extent)), undoing(_shown(reader)))


def read_shown_mask(view: View, path: Path) -> np.ndarray:
    """The inverse of `shown_mask`, from a file of any size."""
    reader, header = view.read, read_header(path)
    orientation = _shown(reader) if isinstance(reader, PhotoReader) else 1
    camera = reader.camera if isinstance(reader, PhotoReader) else view.camera
    if not same_shape(camera, *(header.width, header.height)[:: -1 if swaps_sides(orientation) else 1]):
        raise InputError(
            f"{path} is {header.width} × {header.height}, which is not the shape of the photograph {view.name}. "
            "Edit a mask without cropping or turning it."
        )
    if not isinstance(reader, PhotoReader):
        return np.rint(255 * read_mask(path, (camera.width, camera.height))).astype(np.uint8)
    mask = np.rint(255 * read_mask(path, reader.size, reader.factor, orientation)).astype(np.uint8)
    if reader.photo.lens.distorts:
        mask = undistort(mask[..., None], reader.photo.lens, camera.K, 1.0)[..., 0]
    return np.rot90(mask, reader.turns)


def _shown(reader: PhotoReader) -> int:
    """The one orientation that makes of the picture as it is shown the one that the pose describes."""
    probe = np.arange(4).reshape(2, 2)
    wanted = oriented(oriented(probe, undoing(reader.header.orientation)), reader.orientation)
    return next(each for each in ORIENTATIONS if np.array_equal(oriented(probe, each), wanted))
