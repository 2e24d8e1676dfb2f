"""The fine texture of an image, which camera grids are matched on.

Across a grid a surface point moves by a few pixels, and a highlight or a glossy sheen slides over it by as much.
Matching colours follows the sheen; matching the texture follows the surface. In a narrow rig, such as a plenoptic
camera, a sheen has no room to slide and the fine texture is mostly the sensor's, so there the colours count for more.
"""

import numpy as np

from lfopt.jit import kernel
from lfopt.stereo.posed_image import PosedImage

f32 = np.float32

RADIUS = 2  # pixels; a smaller window gave no better depth
EDGE = 3.0  # grey levels; neighbours that differ by well over this hardly count, so that strong edges cast no halo
DETAIL_GAIN, COLOUR_GAIN = 65.0, 0.3  # factors on grey levels in a wide rig; they weigh texture against colour
WIDE_RIG = 12.0  # pixels of parallax across the depth range, below which the weight shifts to the colours


@kernel
def _detail(padded: np.ndarray, edge: f32, detail: np.ndarray) -> None:
    """An edge-aware high-pass filter: each pixel's summed differences to its neighbours of similar value."""
    window = len(padded) - len(detail) + 1
    for row in range(len(detail)):
        sums, centre = detail[row], padded[row + window // 2, window // 2 :]
        for down in range(window):
            for across in range(window):
                other = padded[row + down, across:]
                for i in range(len(sums)):
                    difference = centre[i] - other[i]
                    unlikeness = f32(1) + difference * difference * (f32(1) / (edge * edge))
                    sums[i] += difference / (unlikeness * unlikeness)


def layer_gains(parallax_span: float) -> tuple[float, float]:
    """The factors on the summed detail and on the colours."""
    width = min(max(float(parallax_span) / WIDE_RIG, COLOUR_GAIN), 1)
    return DETAIL_GAIN * width / (2 * RADIUS + 1) ** 2, COLOUR_GAIN / width


def with_detail(image: PosedImage, parallax_span: float) -> PosedImage:
    """The image with its colours replaced by amplified detail, brightness and a colour axis, all centred on 128."""
    red, green, blue = image.rgba[..., :3].transpose(2, 0, 1).astype(f32, order="C")
    grey = (red + green + blue) / 3
    detail = np.zeros_like(grey)
    _detail(np.pad(grey, RADIUS, "edge"), f32(EDGE), detail)
    detail_gain, colour_gain = layer_gains(parallax_span)
    layers = (detail_gain * detail, colour_gain * (grey - 128), colour_gain * (red - blue))
    rgba = image.rgba.copy()
    for channel, layer in enumerate(layers):
        rgba[..., channel] = (layer + 128.5).clip(0, 255)
    return PosedImage(image.camera, rgba)
