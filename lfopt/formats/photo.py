"""From an image file and its calibration to a view at the working size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.images import (
    JPEG_SUFFIXES,
    ORIENTATIONS,
    ImageHeader,
    oriented,
    read_header,
    read_oriented,
    reduce_image,
    swaps_sides,
    undoing,
    weighted,
)
from lfopt.formats.lens import OUTSIDE_ALPHA, Lens, undistort
from lfopt.formats.masks import read_mask
from lfopt.formats.overlays import Overlay
from lfopt.formats.picture_cache import PictureCache
from lfopt.formats.text import read_bytes
from lfopt.formats.tone import Tone
from lfopt.scene import Camera, LightField, View

WORKING_PIXELS = 1_100_000  # larger photos are reduced to this; time and memory grow with it, and 1024² still fits
SMALLEST_SIDE = 2  # pixels; bilinear sampling needs two
ASPECT_TOLERANCE = 0.01  # of the aspect ratio, beyond what rounding explains; more means a cropped picture
QUARTER_TURNS = (6, 8)  # as EXIF orientations

Role = Literal["train", "test", "spare"]


@dataclass(frozen=True, eq=False)
class PhotoFile:
    """An image file as a data set describes it. The size of `camera` is the calibration's, not the file's.

    `mask` is an image that is black where pixels are to be ignored, or white there if `mask_inverted`.
    `role` is its part in the data set's own split; a spare image is for neither training nor the test.
    `image_circle` is the radius, in the calibration's pixels from the middle, beyond which a fisheye shows nothing.
    """

    path: Path
    camera: Camera
    lens: Lens = field(default_factory=Lens)
    mask: Path | None = None
    mask_inverted: bool = False
    role: Role = "train"
    image_circle: float | None = None

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.path, self.mask) if path]

    def stored_bytes(self) -> bytes:
        """Of the image and then its mask, for a digest: files are much quicker to read than to decode."""
        return b"".join(map(read_bytes, self.files))


@dataclass(frozen=True, eq=False)
class PhotoReader:
    """Reads a photograph as the pinhole `camera` sees it, and then turns it.

    Attributes:
        size: The file's, under `orientation`.
        orientation: As in EXIF, what makes the decoded pixels the picture that the pose describes.
        settled: Whether that is known, so that the survey need not check it by matching.
        turns: The quarter turns to the left with which the view shows that picture.
        cutout: Whether transparency is empty space.
        thumbnail: For a `small` reader, by how much its `factor` exceeds the view's. It trades sharpness for speed.
        cache: Where the picture is kept, for as long as its files stay the same.
        overlay: What is fixed to the decoded pixels, and is ignored.
        finds_overlay: Whether the user lets the survey look for that.
        as_released: Whether its colour space, overlay and framing are left alone, for a run of an earlier release.
    """

    photo: PhotoFile
    header: ImageHeader
    camera: Camera
    size: tuple[int, int]
    factor: int
    orientation: int = 1
    settled: bool = False
    turns: int = 0
    tone: Tone | None = None
    cutout: bool = False
    thumbnail: int = 1
    cache: PictureCache | None = None
    overlay: Overlay | None = None
    finds_overlay: bool = True
    as_released: bool = False

    def __call__(self) -> np.ndarray:
        photo = self.photo
        is_plain = not (photo.mask or self.overlay or photo.image_circle or photo.lens.distorts)
        if self.cache is None or self.thumbnail > 1 or is_plain:
            image = self._corrected()
        else:
            mask = photo.mask, photo.mask_inverted, self.overlay, photo.image_circle
            key = self._decoding(), mask, photo.lens, self.camera.K.tobytes(), self.cutout
            image = self.cache.get(key, self._corrected, photo.files)
            self.cache.forget(self._decoding())  # only the survey reads that, and it comes first
        return np.ascontiguousarray(np.rot90(image, self.turns)) if self.turns else image

    def _corrected(self) -> np.ndarray:
        """Masked and undistorted."""
        photo = self.photo
        image = self._decoded()
        if image.shape[:2] != (self.camera.height, self.camera.width):
            raise InputError(f"{photo.path}: the image changed its size after the data set was opened. Start again.")
        if photo.mask is not None:
            image = weighted(image, self.mask_weights())
        if self.overlay is not None:
            size = image.shape[:2] if swaps_sides(self.orientation) else image.shape[1::-1]
            image = weighted(image, oriented(self.overlay.mask(*size), self.orientation))
        if photo.image_circle is not None:
            offsets = self.camera.pixel_centres() * self.factor / self.size - 0.5
            radii = np.linalg.norm(offsets * (photo.camera.width, photo.camera.height), axis=-1)
            image = weighted(image, radii <= photo.image_circle)
        if photo.lens.distorts:
            # Beyond the frame an object goes on as at the border; faint alpha there would be empty space.
            image = undistort(image, photo.lens, self.camera.K, 1.0 if self.cutout else OUTSIDE_ALPHA)
        return image

    def _decoding(self) -> tuple:
        """The arguments that read the file at the view's size."""
        return self.photo.path, self.factor // self.thumbnail, self.orientation, self.tone, False, self.as_released

    def _decoded(self) -> np.ndarray:
        path, orientation, tone = self.photo.path, self.orientation, self.tone
        is_rough = self.thumbnail > 1
        if self.cache is None or (is_rough and path.suffix.lower() in JPEG_SUFFIXES):
            return read_oriented(path, self.factor, orientation, tone, is_rough, self.as_released)
        key = self._decoding()
        return reduce_image(self.cache.get(key, partial(read_oriented, *key), [path]), self.thumbnail)

    def mask_weights(self) -> np.ndarray:
        """The mask file's weights, float32 at the size of `camera`, before undistortion."""
        assert self.photo.mask is not None
        mask = read_header(self.photo.mask)
        if mask.orientation == self.header.orientation != 1:  # stored as its photograph is
            orientation = self.orientation
        elif is_swapped(self.camera, mask.width, mask.height):
            # Most tools that make masks apply the photograph's tag first; most that find poses do not.
            hints = mask.orientation, self.orientation, undoing(self.header.orientation)
            orientation = next(filter(swaps_sides, hints), 1)
        else:
            orientation = 1
        weights = read_mask(self.photo.mask, self.size, self.factor, orientation)
        return 1 - weights if self.photo.mask_inverted else weights

    def small(self, side: int) -> "PhotoReader":
        """A quick reader of the picture that the pose describes, with a longer side of at least about `side`."""
        more = max(1, min(max(self.size) // side, min(self.size) // SMALLEST_SIDE) // self.factor)
        more = 1 << more.bit_length() - 1  # a JPEG's decoder reduces by powers of two
        return replace(
            self, camera=reduced_camera(self.camera, more), factor=self.factor * more, turns=0, thumbnail=more
        )

    def fits(self, orientation: int) -> bool:
        """Whether the picture has the same shape under another orientation."""
        return swaps_sides(orientation) == swaps_sides(self.orientation) or self.size[0] == self.size[1]

    def upright_turns(self) -> int:
        """The quarter turns to the left that stand the pose's picture upright. No camera can take a mirror image."""
        if self.orientation == 1:
            mirrored, turns = ORIENTATIONS[self.header.orientation]
            return -turns % 4 if mirrored else turns
        mirrored, turns = ORIENTATIONS[self.orientation]
        return -turns % 4 if self.orientation == undoing(self.header.applied) and not mirrored else 0


def photo_reader(photo: PhotoFile, header: ImageHeader, downscale: int | None) -> PhotoReader:
    """Fits the calibration to the file's real size, and that to the working size.

    A picture whose sides are swapped is turned as its tags suggest, or else by a guess that the survey checks.
    """
    size, orientation = (header.width, header.height), 1
    if is_swapped(photo.camera, *size):
        size = size[::-1]
        orientation = next(filter(swaps_sides, (header.orientation, undoing(header.applied), *QUARTER_TURNS)))
    factor = downscale or working_factor(*size)
    return PhotoReader(photo, header, reduced_camera(photo.camera.resized(*size), factor), size, factor, orientation)


def readers_of(field: LightField) -> dict[str, PhotoReader]:
    """By name, the readers of those views that come from files."""
    return {view.name: view.read for view in field.views if isinstance(view.read, PhotoReader)}


def with_readers(field: LightField, change: Callable[[str, PhotoReader], PhotoReader]) -> LightField:
    """`field` with each reader replaced by `change` of its view's name and itself."""

    def changed(view: View) -> View:
        return replace(view, read=change(view.name, view.read)) if isinstance(view.read, PhotoReader) else view

    return replace(field, views=[changed(view) for view in field.views])


def same_shape(camera: Camera, width: int, height: int) -> bool:
    """Whether an image of this size can be a scaled copy of the one that `camera` describes."""
    rounding = 1 / min(width, camera.width) + 1 / min(height, camera.height)
    return abs(math.log(width * camera.height / (height * camera.width))) <= ASPECT_TOLERANCE + rounding


def is_swapped(camera: Camera, width: int, height: int) -> bool:
    """Whether an image of this size fits `camera` only after a quarter turn."""
    return not same_shape(camera, width, height) and same_shape(camera, height, width)


def calibrated_size(header: ImageHeader, cx: float, cy: float) -> tuple[int, int]:
    """For files that give no size: the picture's, swapped if the principal point is central only then."""
    width, height = header.width, header.height
    stored, swapped = math.hypot(cx - width / 2, cy - height / 2), math.hypot(cx - height / 2, cy - width / 2)
    is_tagged = header.turned or swaps_sides(header.applied)
    return (height, width) if swapped < stored / (2 if is_tagged else 8) else (width, height)


def working_factor(width: int, height: int) -> int:
    """The least whole factor that brings an image down to the working size."""
    return math.ceil(math.sqrt(width * height / WORKING_PIXELS))


def reduced_camera(camera: Camera, factor: int) -> Camera:
    """The camera of an image whose blocks of pixels were averaged. A part of a block at the edge is kept."""
    width, height = -(-camera.width // factor), -(-camera.height // factor)
    if min(width, height) < SMALLEST_SIDE:
        raise InputError(
            f"An image of {camera.width} × {camera.height} pixels, divided by {factor}, is too small to use. "
            "Choose a smaller downscale, or larger images."
        )
    return replace(camera, K=np.diag([1 / factor, 1 / factor, 1]) @ camera.K, width=width, height=height)
