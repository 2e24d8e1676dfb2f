"""Looks up target pixels in the sources."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import EPIPOLE, FEATHER, MATRIX, OCCLUSION_BEGINS, OCCLUSION_ENDS, PARALLAX, source_table
from lfopt.scene import Camera

SAMPLE_BYTES = 512  # the temporaries of one pixel, while one source is looked up
LEAST_DEPTH = 1e-9  # stands in for the depth of a point behind a source


class Points(NamedTuple):
    """Points on the target's rays (x, y, 1), each field [N]."""

    x: Tensor
    y: Tensor
    inverse_depth: Tensor


class Sample(NamedTuple):
    """What a source sees of N points.

    Attributes:
        rgba: Premultiplied colours on 0..255, [4, N].
        inside: 1 well inside the image, fading to 0 at its border.
        x, y, inverse_depth: Where the points lie, as the source sees them.
    """

    rgba: Tensor
    inside: Tensor
    x: Tensor
    y: Tensor
    inverse_depth: Tensor


def premultiplied(rgba: Tensor) -> Tensor:
    """The texels of a `Photo`, float32 [4, H, W], from uint8 [H, W, 4]."""
    texels = rgba.permute(2, 0, 1).contiguous().float()
    texels[:3] = (texels[:3] * texels[3] / 255).round()
    return texels


class Rig:
    """A target camera and its sources. Their geometry stays in Python numbers, which suit any dtype and device."""

    def __init__(self, workspace: Workspace, camera: Camera, sources: Sequence[Photo]) -> None:
        self.workspace, self.camera, self.sources = workspace, camera, tuple(sources)
        self.table: list[list[float]] = source_table(camera, [source.camera for source in sources]).tolist()
        self._to_ray = np.linalg.inv(camera.K).tolist()

    def chunks(self, inverse_depth: Tensor, pixel: Tensor | None = None) -> Iterator[tuple[slice, Tensor, Points]]:
        """Runs of points within the budget: their places, flat pixel indices and positions.

        `inverse_depth` is a whole image, or else belongs to the listed pixels.
        """
        depths = inverse_depth.flatten()
        (xx, xy, x0), (_, yy, y0), _ = self._to_ray
        for run in self.workspace.chunks(len(depths), SAMPLE_BYTES):
            index = torch.arange(run.start, run.stop, device=depths.device) if pixel is None else pixel[run]
            x, y = pixel_centres(index, self.camera, depths.dtype)
            yield run, index, Points(xx * x + xy * y + x0, yy * y + y0, depths[run])

    def look_up(self, source: int, points: Points) -> Sample:
        """Samples a source bilinearly."""
        row, photo = self.table[source], self.sources[source]
        width, height = photo.camera.width, photo.camera.height

        def coordinate(axis: int) -> Tensor:
            by_x, by_y, constant = row[MATRIX + 3 * axis : MATRIX + 3 * axis + 3]
            at_infinity = (by_x * points.x + constant).add(points.y, alpha=by_y)
            return at_infinity.add(points.inverse_depth, alpha=row[EPIPOLE + axis])

        scale = coordinate(2).clamp(min=LEAST_DEPTH).reciprocal()
        x, y = coordinate(0) * scale, coordinate(1) * scale
        margin = x.minimum(width - x).minimum(y.minimum(height - y))
        inside = (margin / (FEATHER * min(width, height))).clamp(0, 1)
        across, down = x.clamp(0.5, width - 0.5), y.clamp(0.5, height - 0.5)
        grid = torch.stack([across * (2 / width) - 1, down * (2 / height) - 1], 1)
        rgba = grid_sample(photo.texels.to(grid.dtype)[None], grid[None, None], align_corners=False)
        return Sample(rgba.view(4, -1), inside, x, y, points.inverse_depth * scale)

    def visibility(self, source: int, sample: Sample, occluder: Tensor, least: float) -> Tensor:
        """1 where the source sees the point, fading to `least` where the proxy's `occluder` [H, W] hides it."""
        height, width = occluder.shape
        surface = occluder[sample.y.long().clamp(0, height - 1), sample.x.long().clamp(0, width - 1)]
        parallax = (surface - sample.inverse_depth) * self.table[source][PARALLAX]
        return ((OCCLUSION_ENDS - parallax) / (OCCLUSION_ENDS - OCCLUSION_BEGINS)).clamp(least, 1)


def pixel_centres(pixel: Tensor, camera: Camera, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The x and y of flat pixel indices."""
    row = pixel // camera.width
    return (pixel - row * camera.width).to(dtype) + 0.5, row.to(dtype) + 0.5
