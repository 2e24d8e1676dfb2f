"""The steps that all shaders share: project points into all sources at once, sample them, and test visibility."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lfopt.interrupts import check_interrupt
from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.torch.batches import common_frame
from lfopt.lumigraph.torch.transforms import is_transformed
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import (
    CENTRE,
    EPIPOLE,
    FEATHER,
    HEIGHT,
    LEAST_DEPTH,
    MATRIX,
    OCCLUDER_HEIGHT,
    OCCLUSION_BEGINS,
    OCCLUSION_ENDS,
    PARALLAX,
    SCALE_X,
    WIDTH,
)
from lfopt.scene import Camera

SAMPLE_BYTES = 256  # about what the temporaries of one pixel in one source take
IMAGE_BYTES = 128  # and those of one pixel, in a step that takes an image whole

Triple = tuple[Tensor, Tensor, Tensor]


class Points(NamedTuple):
    """Points on the target's rays (x, y, 1), each field [N]; or [B, 1, N] for a batch of targets."""

    x: Tensor
    y: Tensor
    inverse_depth: Tensor


class Sample(NamedTuple):
    """What S sources see of N points, each field [S, N]; or [B, S, N] for a batch of targets.

    Attributes:
        rgba: Premultiplied colours on 0..255, with the four channels as a further axis in front.
        margin: How far the points lie inside the border, as a share of the image's shorter side. Negative outside.
        x, y, inverse_depth: Where the points lie, as the source sees them.
    """

    rgba: Tensor
    margin: Tensor
    x: Tensor
    y: Tensor
    inverse_depth: Tensor

    def feather(self) -> Tensor:
        """1 well inside a source, fading to 0 at its border."""
        return (self.margin / FEATHER).clamp(0, 1)


def premultiplied(rgba: Tensor) -> Tensor:
    """The texels of a `Photo`, float32 [4, H, W], from uint8 [H, W, 4]."""
    texels = rgba.permute(2, 0, 1).to(torch.float32, memory_format=torch.contiguous_format)
    colour, alpha = texels.split(3)
    colour.mul_(alpha).div_(255).round_()
    return texels


class SourceStack:
    """The sources of a target or of a batch of targets. Each step serves them all, but for the reads of images.

    Attributes:
        column: The columns of their `table` from `weights`, which is [S, C] or [B, S, C], as [C, ..., 1].
        images: Their texels [1, 4, H, W], in the table's order.
    """

    def __init__(self, table: Tensor, images: Sequence[Tensor]) -> None:
        self.column, self.images = table.movedim(-1, 0)[..., None], images
        self._by_x, self._by_y, self._constant = self.column[MATRIX:EPIPOLE].unflatten(0, (3, 3)).unbind(1)
        self._epipole, self._size = self.column[EPIPOLE : EPIPOLE + 3], self.column[WIDTH : HEIGHT + 1]
        self._to_grid, self._last_centre = 2 / self._size, 1 - 1 / self._size

    def look_up(self, points: Points) -> Sample:
        """Samples every source bilinearly."""
        at_infinity = self._constant.addcmul(self._by_x, points.x).addcmul(self._by_y, points.y)
        scaled, depth = at_infinity.addcmul(self._epipole, points.inverse_depth).split(2)
        scale = depth[0].clamp(min=LEAST_DEPTH).reciprocal()
        place = scaled * scale
        margin = place.minimum(self._size - place).amin(0) / self._size.amin(0)
        grid = (place * self._to_grid - 1).clamp(-self._last_centre, self._last_centre)
        grids = torch.stack(grid.unbind(), -1).view(len(self.images), 1, 1, -1, 2)
        read = _read if _grid_sample_serves(grid) else _differentiable_read
        rgba = torch.cat([read(image, each) for image, each in zip(self.images, grids, strict=True)], 2)
        x, y = place
        return Sample(rgba.view(4, *scale.shape), margin, x, y, points.inverse_depth * scale)

    def occlusion(self, sample: Sample, occluders: Sequence[Tensor]) -> Tensor:
        """How far the proxy's inverse depths `occluders` lie in front of the points, in pixels of parallax."""
        scale_x, shift_x, scale_y, shift_y, width, height = self.column[SCALE_X : OCCLUDER_HEIGHT + 1]
        # The upper bound comes before the conversion, which could overflow, and the lower one after it, for NaN.
        column = shift_x.addcmul(sample.x, scale_x).minimum(width - 1).long().clamp(min=0)
        row = shift_y.addcmul(sample.y, scale_y).minimum(height - 1).long().clamp(min=0)
        lists = zip(occluders, (row * width.long() + column).flatten(0, -2), strict=True)
        surface = torch.stack([image.flatten().index_select(0, listed) for image, listed in lists])
        return (surface.view_as(sample.x) - sample.inverse_depth) * self.column[PARALLAX]

    def rays(self, points: Points) -> tuple[Triple, Triple]:
        """The rays b from the sources to the points, times their inverse depths; and a × b for the target's rays a."""
        (u, v, depth), centres = points, self.column[CENTRE : CENTRE + 3]
        x, y, z = depth * centres
        # a × b is taken as a × (b − a), which does not cancel at the tiny angles of a camera grid.
        return (u - x, v - y, 1 - z), (y.addcmul(v, z, value=-1), u * z - x, (v * x).addcmul(u, y, value=-1))


def visibility(parallax: Tensor, least: float) -> Tensor:
    """1 for an unoccluded point, fading to `least` as its `occlusion` grows."""
    return ((OCCLUSION_ENDS - parallax) / (OCCLUSION_ENDS - OCCLUSION_BEGINS)).clamp(least, 1)


def squared_length(vector: Triple) -> Tensor:
    return (vector[0] * vector[0]).addcmul(vector[1], vector[1]).addcmul(vector[2], vector[2])


def charbonnier_root(residual: Tensor, noise: float) -> Tensor:
    """s = √(1 + |r|²/c²) for r [3, ...]. The Charbonnier loss is c²·(s − 1), and its weight 1/s."""
    return (1 + residual.square().sum(0) / noise**2).sqrt()


def _read(image: Tensor, grid: Tensor) -> Tensor:
    return grid_sample(image.to(grid.dtype), grid, align_corners=False)


def _grid_sample_serves(grid: Tensor) -> bool:
    """It has no forward mode, and on CUDA no deterministic backward pass. On Metal, only recent versions have any."""
    has_backward = grid.device.type != "mps" and not torch.are_deterministic_algorithms_enabled()
    return not is_transformed(grid) and (has_backward or not grid.requires_grad)


def _differentiable_read(image: Tensor, grid: Tensor) -> Tensor:
    """As `_read`, from four texels. The gradient passes through their weights alone, so nothing is scattered."""
    height, width = image.shape[2:]
    x, y = ((grid[0, 0, :, axis] + 1) * (size / 2) - 0.5 for axis, size in enumerate((width, height)))
    left, top = x.detach().long().clamp(0, width - 1), y.detach().long().clamp(0, height - 1)
    right, bottom = (left + 1).clamp(max=width - 1), (top + 1).clamp(max=height - 1)

    def texel(row: Tensor, column: Tensor) -> Tensor:
        return image.view(4, -1).index_select(1, row * width + column).to(grid.dtype)

    upper, lower = (torch.lerp(texel(row, left), texel(row, right), x - left) for row in (top, bottom))
    return torch.lerp(upper, lower, y - top)[None, :, None]


class Chunk(NamedTuple):
    """N listed pixels in each of R targets. Tensors are [R, S or 1, N], after any axis of channels.

    Attributes:
        view: The targets' places in their batch, [R].
        rows, columns: The part of the lists that this is.
        occluders: In the order of the stack's images. There are none without an occlusion test.
    """

    view: Tensor
    rows: slice
    columns: slice
    pixel: Tensor
    points: Points
    stack: SourceStack
    occluders: Sequence[Tensor]

    def at(self, images: Tensor) -> Tensor:
        """What the targets' framed images [..., B, H·W] hold at the pixels."""
        return images[..., self.view[:, None, None], self.pixel]

    def of(self, numbers: Tensor) -> Tensor:
        """Its targets' among all `numbers` [B]."""
        return numbers[self.view, None, None]

    def part(self, lists: Tensor) -> Tensor:
        """Its own of values that are listed like all the pixels."""
        return lists[..., self.rows, None, self.columns]

    def moved_to(self, inverse_depth: Tensor) -> "Chunk":
        return self._replace(points=self.points._replace(inverse_depth=inverse_depth))


class Warp:
    """B targets in one `frame`, each with a table from `weights` of its S sources."""

    def __init__(
        self, workspace: Workspace, cameras: Sequence[Camera], tables: Sequence[np.ndarray],
        sources: Sequence[Sequence[Photo]],
    ) -> None:  # fmt: skip
        self.workspace, self.cameras, self.frame = workspace, cameras, common_frame(cameras)
        self._table = workspace.tensor(np.stack(tables))
        self._to_ray = workspace.tensor(np.linalg.inv([camera.K for camera in cameras])[:, :2].reshape(-1, 6).T)
        self._images = [[photo.texels[None] for photo in photos] for photos in sources]
        self._occluders: Sequence[Sequence[Tensor]] = [()] * len(cameras)

    def occluded_by(self, occluders: Sequence[Sequence[Tensor]]) -> "Warp":
        other = copy(self)
        other._occluders = occluders
        return other

    def map(
        self, work: Callable[[Chunk], Tensor], views: slice | Sequence[int], pixel: Tensor | None, depths: Tensor,
        looks: int = 1,
    ) -> Tensor:  # fmt: skip
        """[C, R, N] from the `work` [C, r, 1, n] on chunks that fit the budget, if it holds `looks` samples at once.

        Each of the R `views` has a row of the frame's pixels, by default all, and of their inverse `depths`.
        """
        places = range(len(self.cameras))[views] if isinstance(views, slice) else views
        index, length = self.workspace.tensor(np.array(places), np.int64), depths.shape[1]
        pixels = torch.arange(length, device=depths.device).expand_as(depths) if pixel is None else pixel
        pixel_bytes = looks * SAMPLE_BYTES * self._table.shape[1]

        def some_rows(rows: slice) -> Tensor:
            view = index[rows]
            stack = SourceStack(self._table[view], [image for place in places[rows] for image in self._images[place]])
            occluders = [occluder for place in places[rows] for occluder in self._occluders[place]]
            to_ray, parts = self._to_ray[:, view, None, None].unbind(), []
            for columns in self.workspace.chunks(length, pixel_bytes):
                check_interrupt()
                some = pixels[rows, None, columns]
                points = unproject(to_ray, self.frame.width, some, depths[rows, None, columns])
                parts.append(work(Chunk(view, rows, columns, some, points, stack, occluders))[:, :, 0])
            return torch.cat(parts, 2)

        return torch.cat([some_rows(rows) for rows in self.workspace.chunks(len(places), length * pixel_bytes)], 1)


def unproject(to_ray: Sequence[Tensor], width: int, pixel: Tensor, depths: Tensor) -> Points:
    """The points at flat pixel indices and inverse depths. `to_ray` is the first six numbers of the inverse K."""
    (xx, xy, x0, _, yy, y0), (x, y) = to_ray, pixel_centres(pixel, width, depths.dtype)
    return Points(xx * x + xy * y + x0, yy * y + y0, depths)


def pixel_centres(pixel: Tensor, width: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The x and y of flat pixel indices."""
    row = pixel // width
    return (pixel - row * width).to(dtype) + 0.5, row.to(dtype) + 0.5
