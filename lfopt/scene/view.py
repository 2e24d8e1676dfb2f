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
        opaque = np.full((*image.shape[:2], 4), 255, np.uint8)
        for channel in range(3):  # several times faster than one strided copy
            opaque[..., channel] = image[..., channel]
        return opaque
