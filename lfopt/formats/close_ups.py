"""A part of a view, with more of its file's pixels than the working size keeps."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from PIL import Image

from lfopt.formats.lens import Lens
from lfopt.formats.photo import PhotoReader, reduced_camera
from lfopt.formats.warping import warped
from lfopt.lumigraph.resizing import resized
from lfopt.scene import View
from lfopt.scene.camera import Window, turned_camera

LEAST_ZOOM = 1.2  # a smaller gain is not worth decoding the file again
MARGIN = 0.05  # of a picture's longer side, over which its border's colours go on where a lens reaches beyond it


def close_up(view: View, window: Window, pixels: float) -> View:
    """The `window` of a view. Where its file has finer pixels, it gets up to about so many `pixels` of those.

    A close-up of no more than that is kept in memory once it is read.
    """
    camera, reader = view.camera.cropped(window), view.read
    finest = reader.factor if isinstance(reader, PhotoReader) else 1
    zoom = min(math.sqrt(pixels / (camera.width * camera.height)), finest)
    if zoom < LEAST_ZOOM or not isinstance(reader, PhotoReader):
        read = _Cropped(view, window)
        return replace(view, camera=camera, read=cache(read) if camera.width * camera.height <= pixels else read)
    camera = camera.resized(round(zoom * camera.width), round(zoom * camera.height))
    whole_zoom = next(each for each in range(math.ceil(zoom), finest + 1) if finest % each == 0)
    return replace(view, camera=camera, read=cache(_Finer(reader, window, whole_zoom, (camera.width, camera.height))))


@dataclass(frozen=True, eq=False)
class _Cropped:
    view: View
    window: Window

    def __call__(self) -> np.ndarray:
        return np.array(self.view.read()[self.window])


@dataclass(frozen=True, eq=False)
class _Finer:
    """Reads a window at `zoom` times the reader's size, and gives it the `size`. Only the window is undistorted."""

    reader: PhotoReader
    window: Window
    zoom: int
    size: tuple[int, int]

    def __call__(self) -> np.ndarray:
        reader, factor = self.reader, self.reader.factor // self.zoom
        fine = reduced_camera(reader.photo.camera.resized(*reader.size), factor)
        distorted = replace(reader.photo, lens=Lens())
        whole = View("", fine, replace(reader, photo=distorted, camera=fine, factor=factor, turns=0, cache=None)).rgba()
        part = turned_camera(reader.camera, reader.turns).cropped(self.window)
        size, lens = (self.zoom * part.width, self.zoom * part.height), reader.photo.lens
        turn = fine.K @ fine.R @ np.linalg.inv(part.resized(*size).K @ part.R)  # both stand in one place
        margin = round(MARGIN * max(whole.shape)) if lens.distorts else 0

        def source(pixels: np.ndarray) -> np.ndarray:
            places = pixels @ turn[:2, :2].T + turn[:2, 2]
            return margin + (lens.distort_pixels(places, fine.K) if lens.distorts else places)

        picture = np.asarray(warped(Image.fromarray(np.pad(whole, [(margin,), (margin,), (0,)], "edge")), size, source))
        return picture if size == self.size else resized(picture, self.size, enlarge=False)
