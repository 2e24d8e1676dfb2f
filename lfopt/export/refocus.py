"""Synthetic-aperture refocusing: many photographs, laid on one plane and averaged (Isaksen et al. 2000)."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from PIL import Image

from lfopt.scene import Camera, View, nearest_cameras
from lfopt.threads import thread_map

ALIKE_AXES = np.cos(np.radians(40))  # views that look another way see the plane too obliquely to belong to one lens
CACHED_PHOTOS = 128  # kept decoded between frames; holds an 11 × 11 grid
BATCH = 16  # photographs that are warped at once; enough for the threads, and bounds the memory


class SyntheticAperture:
    """A lens made of the nearest `count` views that look the same way, or of all of them."""

    def __init__(self, views: Sequence[View], count: int | None = None) -> None:
        self.views, self.count = tuple(views), count or len(views)
        self._photo = lru_cache(CACHED_PHOTOS)(_premultiplied)

    def aperture(self, camera: Camera) -> list[View]:
        alike = [view for view in self.views if view.camera.forward @ camera.forward > ALIKE_AXES] or self.views
        return [alike[index] for index in nearest_cameras(camera, [view.camera for view in alike], self.count)]

    def picture(self, camera: Camera, depth: float) -> np.ndarray:
        """The view from `camera`, sharp at `depth` along its axis: float32 [H, W, 3] on 0..255, black where unseen.

        The depth may be infinite, or even negative, as a grid's disparities can lie beyond that of infinity.
        """
        views = self.aperture(camera)
        total = np.zeros((camera.height, camera.width, 4), np.uint32)
        for first in range(0, len(views), BATCH):
            for warped in thread_map(partial(self._warped, camera, depth), views[first : first + BATCH]):
                total += warped
        return (total[..., :3] * (255 / np.maximum(total[..., 3:], 1))).astype(np.float32)

    def _warped(self, camera: Camera, depth: float, view: View) -> np.ndarray:
        """The photograph as `camera` would see it on the plane; transparent where it does not reach."""
        source = view.camera
        to_world = camera.R.T @ np.linalg.inv(camera.K)
        to_world[:, 2] += (camera.centre - source.centre) / depth
        homography = source.K @ source.R @ to_world
        corners = [[0, camera.width] * 2, [0, 0, camera.height, camera.height], [1] * 4]
        if (homography[2] @ corners).min() <= 0:  # part of the plane lies behind the source
            return np.zeros((camera.height, camera.width, 4), np.uint8)
        coefficients = (homography / homography[2, 2]).ravel()[:8].tolist()
        size = (camera.width, camera.height)
        photo = self._photo(view)
        return np.asarray(photo.transform(size, Image.Transform.PERSPECTIVE, coefficients, Image.Resampling.BILINEAR))


def _premultiplied(view: View) -> Image.Image:
    return Image.fromarray(view.rgba()).convert("RGBa")
