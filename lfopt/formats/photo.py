"""From an image file and its calibration to a view at the working size."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.images import ImageHeader, read_image, reduce_plane, weighted
from lfopt.formats.lens import Lens, undistort
from lfopt.formats.masks import read_mask
from lfopt.scene import Camera

WORKING_PIXELS = 1_100_000
SMALLEST_SIDE = 2  # pixels; bilinear sampling needs two
ASPECT_TOLERANCE = 0.01  # beyond what rounding each side to whole pixels explains

Role = Literal["train", "test", "spare"]


@dataclass(frozen=True, eq=False)
class Photo:
    """An image file as a data set describes it. The size of `camera` is the calibration's, not the file's.

    `mask` is an image that is black where pixels are to be ignored, or white there if `mask_inverted`.
    `role` is its part in the data set's own split; a spare image is for neither training nor the test.
    """

    path: Path
    camera: Camera
    lens: Lens = field(default_factory=Lens)
    mask: Path | None = None
    mask_inverted: bool = False
    role: Role = "train"


@dataclass(frozen=True, eq=False)
class PhotoReader:
    """Reads a photograph as the pinhole `camera` sees it. `size` is the file's, once turned if `upright`."""

    photo: Photo
    camera: Camera
    size: tuple[int, int]
    factor: int
    upright: bool

    def __call__(self) -> np.ndarray:
        photo = self.photo
        image = read_image(photo.path, self.factor, upright=self.upright)
        if image.shape[:2] != (self.camera.height, self.camera.width):
            raise InputError(f"{photo.path}: the image changed its size after the data set was opened. Start again.")
        if photo.mask is not None:
            weight = reduce_plane(read_mask(photo.mask, *self.size, upright=self.upright), self.factor)
            image = weighted(image, 1 - weight if photo.mask_inverted else weight)
        return undistort(image, photo.lens, self.camera.K) if photo.lens.distorts else image


def photo_reader(photo: Photo, header: ImageHeader, downscale: int | None) -> PhotoReader:
    """Fits the calibration to the file's real size, and that to the working size."""
    size = header.width, header.height
    swapped = not same_shape(photo.camera, *size) and same_shape(photo.camera, *size[::-1])
    if swapped and not header.turned:
        raise InputError(
            f"{photo.path}: the image is {size[0]} × {size[1]} but its calibration is for {photo.camera.width} × "
            f"{photo.camera.height}: width and height are swapped. It was probably rotated, by its EXIF tag or by "
            "hand, after the poses were found. Use the images as they were then, or find the poses again."
        )
    if swapped:
        size = size[::-1]
    factor = downscale or working_factor(*size)
    return PhotoReader(photo, reduced_camera(photo.camera.resized(*size), factor), size, factor, swapped)


def same_shape(camera: Camera, width: int, height: int) -> bool:
    """Whether an image of this size can be a scaled copy of the one that `camera` describes."""
    rounding = 1 / min(width, camera.width) + 1 / min(height, camera.height)
    return abs(math.log(width * camera.height / (height * camera.width))) <= ASPECT_TOLERANCE + rounding


def working_factor(width: int, height: int) -> int:
    """The least whole factor that brings an image down to the working size."""
    return math.ceil(math.sqrt(width * height / WORKING_PIXELS))


def check_downscale(downscale: int | None) -> None:
    """Refuses what is not None or a whole number from 1."""
    if downscale is not None and (not isinstance(downscale, int) or downscale < 1):
        raise InputError(f"downscale must be a whole number from 1, not {downscale!r}.")


def reduced_camera(camera: Camera, factor: int) -> Camera:
    """The camera of an image whose blocks of pixels were averaged. A part of a block at the edge is kept."""
    width, height = -(-camera.width // factor), -(-camera.height // factor)
    if min(width, height) < SMALLEST_SIDE:
        raise InputError(
            f"An image of {camera.width} × {camera.height} pixels, divided by {factor}, is too small to use. "
            "Choose a smaller downscale, or larger images."
        )
    return replace(camera, K=np.diag([1 / factor, 1 / factor, 1]) @ camera.K, width=width, height=height)
