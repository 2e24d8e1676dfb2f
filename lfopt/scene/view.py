"""One photograph with its camera."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lfopt.scene.camera import Camera
from lfopt.scene.sensor_depth import SensorDepth


@dataclass(frozen=True, eq=False)
class View:
    """A named photograph. `read` fetches its pixels when a step needs them; nothing is kept here.

    The pixels are undistorted, uint8 or uint16, and [camera.height, camera.width, 3 or 4]. A fourth channel is
    straight (not premultiplied) alpha, and weighs the pixel. `sensor_depth` fetches what a depth sensor measured, if
    there was one; as a part of the view, it is held out with it.
    """

    name: str
    camera: Camera
    read: Callable[[], np.ndarray] = field(repr=False)
    sensor_depth: Callable[[], SensorDepth] | None = field(default=None, repr=False)

    def rgba(self) -> np.ndarray:
        """The photograph as uint8 [height, width, 4]."""
        image = self.read()
        if image.dtype == np.uint16:
            image = ((image.astype(np.uint32) + 128) // 257).astype(np.uint8)
        if image.shape[2] == 4:
            return np.ascontiguousarray(image)
        # Each pixel is read as one word, which overlaps the next pixel. That is much faster than a strided copy.
        colours = np.ascontiguousarray(image, np.uint8).reshape(-1)
        words = np.empty(image.shape[0] * image.shape[1], "<u4")
        np.bitwise_or(np.ndarray(len(words) - 1, "<u4", colours, strides=(3,)), 0xFF000000, out=words[:-1])
        opaque = words.view(np.uint8).reshape(*image.shape[:2], 4)
        opaque[-1, -1] = *image[-1, -1], 255
        return opaque
