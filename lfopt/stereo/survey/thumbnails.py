"""Small grey copies of views, which are all that a survey looks at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from PIL import Image

from lfopt.scene import Camera, View
from lfopt.threads import thread_map


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """`grey` is float32 on 0..255. `valid` is False where the photograph is hidden by a mask."""

    camera: Camera
    grey: np.ndarray
    valid: np.ndarray

    def halved(self) -> "Thumbnail":
        size = max(2, self.camera.width // 2), max(2, self.camera.height // 2)
        grey = np.asarray(Image.fromarray(self.grey).resize(size, Image.Resampling.BILINEAR))
        return Thumbnail(self.camera.resized(*size), grey, np.asarray(Image.fromarray(self.valid).resize(size)))


class Thumbnails:
    """Makes each view's thumbnail once, by `make_thumbnail`."""

    def __init__(self, side: int, blur: float, cutouts: bool) -> None:
        self._side, self._blur, self._cutouts = side, blur, cutouts
        self._made: dict[View, Thumbnail] = {}

    def of(self, views: Sequence[View], size: tuple[int, int] | None = None) -> list[Thumbnail]:
        """The thumbnails of `views`. Those not yet made get the given `size`, if there is one."""
        new = [view for view in dict.fromkeys(views) if view not in self._made]
        make = partial(make_thumbnail, side=self._side, blur=self._blur, cutouts=self._cutouts, size=size)
        self._made.update(zip(new, thread_map(make, new), strict=True))
        return [self._made[view] for view in views]


def make_thumbnail(view: View, side: int, blur: float, cutouts: bool, size: tuple[int, int] | None = None) -> Thumbnail:
    """At most `side` pixels long, or else of that `size`, and smoothed by a Gaussian of `blur` pixels."""
    from scipy.ndimage import gaussian_filter

    camera = view.camera
    scale = min(1, side / max(camera.width, camera.height))
    width, height = size or (max(2, round(camera.width * scale)), max(2, round(camera.height * scale)))

    def shrunk(plane: np.ndarray) -> np.ndarray:
        small = Image.fromarray(plane).resize((width, height), Image.Resampling.BILINEAR)
        return gaussian_filter(np.asarray(small), blur, mode="nearest")

    image = view.read()
    white = np.float32(np.iinfo(image.dtype).max)
    grey = (image[..., 0].astype(np.float32) + image[..., 1] + image[..., 2]) * (85 / white)
    if image.shape[2] == 3:
        return Thumbnail(camera.resized(width, height), shrunk(grey), np.ones((height, width), bool))
    alpha = image[..., 3] / white
    grey = shrunk(grey * alpha)
    if cutouts:
        return Thumbnail(camera.resized(width, height), grey, np.ones((height, width), bool))
    alpha = shrunk(alpha)
    return Thumbnail(camera.resized(width, height), grey / np.maximum(alpha, 1e-3), alpha > 0.25 * alpha.max())
