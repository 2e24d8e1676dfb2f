"""The depth map of a camera grid: a sweep, and then its outlines trimmed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.grid.outlines import trim_outlines
from lfopt.stereo.grid.sweep import shifts, sweep_grid
from lfopt.stereo.posed_image import PosedImage


@dataclass(frozen=True)
class GridDepthMap:
    """The `inverse_depth` [H, W] that `camera` sees.

    Attributes:
        parallax: The pixels that a unit of inverse depth moves a point in the outermost view.
        margin: The pixels beyond the image that the other views see.
    """

    camera: Camera
    inverse_depth: np.ndarray
    parallax: float
    margin: int


def grid_depth_map(
    images: Sequence[PosedImage], details: Sequence[PosedImage], near: float, far: float, options: GridStereoOptions
) -> GridDepthMap:
    """The depth map of the first image. `details` are from `with_detail`."""
    reference, *others = images
    at_infinity, rates = shifts(reference.camera, [image.camera for image in others])
    depths = sweep_grid(images, details, 1 / far, 1 / near, options)
    if options.trim_outlines:
        depths = trim_outlines(depths, reference.rgba, [image.rgba for image in others], at_infinity, rates)
    margin = max(np.abs(at_infinity + rates * extreme).max() for extreme in (depths.min(), depths.max()))
    return GridDepthMap(reference.camera, depths, np.abs(rates).max(), int(margin) + 2)
