"""The depth map of a camera grid: two sweeps, each with its contours then placed to the pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.grid.contours import place_contours
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.grid.sweep import GridSweep
from lfopt.stereo.matcher import Matcher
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
    images: Sequence[PosedImage], details: Sequence[PosedImage], near: float, far: float, options: GridStereoOptions,
    matcher: Matcher, masked: bool = False,
) -> GridDepthMap:  # fmt: skip
    """The depth map of the first image. `details` are from `with_detail`. `masked` is as in `GridSweep`."""
    reference, sweep = images[0], GridSweep(images, details, 1 / far, 1 / near, options, matcher, masked)
    at_infinity, rates = sweep.at_infinity, sweep.rates

    def sharpened(matched: np.ndarray) -> np.ndarray:
        depths = matcher.weighted_median(matched, reference.rgba) if options.weighted_median else matched
        if options.place_contours:
            depths = place_contours(depths, matched, [image.rgba for image in images], at_infinity, rates, options)
        return depths

    depths = sharpened(sweep.by_groups())
    if options.visibility:
        depths = sharpened(sweep.by_visibility(depths))
    margin = max(np.abs(at_infinity + rates * extreme).max() for extreme in (depths.min(), depths.max()))
    return GridDepthMap(reference.camera, depths, np.abs(rates).max(), int(margin) + 2)
