"""Photos in memory, at the size that a step works on."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from lfopt.scene import Camera, View


@dataclass(frozen=True, eq=False)
class PosedImage:
    """A camera with its uint8 [H, W, 4] pixels."""

    camera: Camera
    rgba: np.ndarray

    @classmethod
    def of(cls, view: View) -> "PosedImage":
        return cls(view.camera, view.rgba())

    def scaled(self, scale: float) -> "PosedImage":
        if scale == 1:
            return self
        size = max(2, round(self.camera.width * scale)), max(2, round(self.camera.height * scale))
        kind = Image.Resampling.HAMMING if scale < 1 else Image.Resampling.BICUBIC
        # Pillow weighs colours by alpha while it resizes, which an opaque image can be spared.
        mode = "RGBX" if self.rgba[..., 3].min() == 255 else "RGBA"
        picture = Image.frombytes(mode, (self.camera.width, self.camera.height), self.rgba.tobytes())
        return PosedImage(self.camera.resized(*size), np.array(picture.resize(size, kind)))

    def within(self, pixels: int) -> "PosedImage":
        """Reduced to about that many pixels, if it has more."""
        return self.scaled(min(1, np.sqrt(pixels / (self.camera.width * self.camera.height))))
