"""PatchMatch's photo-consistency, for a list of N pixels of any views, each in its S sources."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import EPIPOLE, HEIGHT, MATRIX, WIDTH
from lfopt.stereo.patch_cost import LEAST_AREA, PATTERN, WORST_COST, PackedImages, Setup
from lfopt.stereo.patch_match import PatchMatch

CLEAR = 0.999  # the grey of a transparent pixel in the atlas; that of any other is at least 1
SAMPLE_BYTES = 24  # about what the temporaries of one sample of a patch take in one source


class Patches(NamedTuple):
    """The patches of N pixels, as `cut_patch` makes them, and their views."""

    view: Tensor
    u: Tensor
    v: Tensor
    weights: Tensor
    contrasts: Tensor
    variance: Tensor


def _grey_atlas(packed: PackedImages) -> tuple[np.ndarray, np.ndarray]:
    """All views in one uint8 image, and the corner (x, y) of each. It is about square, for float32's sake."""
    width, height = np.max([(image.camera.width, image.camera.height) for image in packed.images], 0)
    side = math.isqrt(len(packed.images) - 1) + 1
    corners = np.array([(view % side * width, view // side * height) for view in range(len(packed.images))])
    atlas = np.zeros((corners[-1, 1] + height, side * width), np.uint8)
    for (x, y), image, start in zip(corners, packed.images, packed.starts, strict=False):
        tile = atlas[y : y + image.camera.height, x : x + image.camera.width]
        tile[:] = packed.quads[start : start + tile.size].reshape(tile.shape)  # the lowest byte is the pixel's own
    return atlas, corners


class PatchCost:
    """Holds the images and the cameras of the searches on the device. A `view` is the index of a search.

    Attributes:
        is_source: Which of the S places hold a source, [S, V], since a view may have fewer.
        pixel_bytes: About what the temporaries of one pixel take.
    """

    def __init__(self, workspace: Workspace, searches: Sequence[PatchMatch]) -> None:
        packed, tensor, most = searches[0].packed, workspace.tensor, max(len(each.sources) for each in searches)
        atlas, corners = _grey_atlas(packed)
        self._atlas, self._pattern = tensor(atlas, np.uint8).float().clamp_(min=CLEAR)[None, None], tensor(PATTERN)
        self._to_grid = tensor(2 / np.array(atlas.shape[::-1]))[:, None, None]
        self._colours = tensor(np.concatenate([image.rgba.reshape(-1, 4) for image in packed.images]), np.uint8)
        shapes = [(packed.starts[each.view], *packed.images[each.view].rgba.shape[:2]) for each in searches]
        self._shapes = tensor(np.transpose(shapes), np.int64)
        self._setups = tensor(np.array([each.setup for each in searches]).T)
        tables = np.zeros((HEIGHT + 3, most, len(searches)))  # the source table up to the size, then the atlas's corner
        for view, search in enumerate(searches):
            tables[:, : len(search.sources), view] = np.c_[search.table[:, : HEIGHT + 1], corners[search.sources]].T
        self._tables, self.is_source = tensor(tables), tensor(tables[WIDTH] > 0, bool)
        self.pixel_bytes = SAMPLE_BYTES * PATTERN.shape[1] * (most + 2)

    def setup(self, view: Tensor) -> Any:
        """A `Setup` that holds a tensor [N] in place of each number."""
        return Setup._make(self._setups[:, view])

    def cut(self, view: Tensor, column: Tensor, row: Tensor) -> Patches:
        setup, (start, height, width) = self.setup(view), self._shapes[:, view, None]
        x, y = column * setup.stride, row * setup.stride
        xs = (x[:, None] + self._pattern[0]).clamp(min=0).long().minimum(width - 1)
        ys = (y[:, None] + self._pattern[1]).clamp(min=0).long().minimum(height - 1)
        centre = self._colours[start + y.long()[:, None] * width + x.long()[:, None]]
        samples = self._colours.index_select(0, (start + ys * width + xs).flatten()).view(*xs.shape, 4).float()
        red, green, blue, _ = (samples - centre).unbind(2)
        weights = (samples[..., 3] + 1) / (red * red + green * green + blue * blue + setup.colour_spread[:, None])
        weights /= weights.sum(1, keepdim=True)
        greys = (red + 2 * green + blue) / 4
        greys -= (greys * weights).sum(1, keepdim=True)
        u = setup.u_by_x * (x + 0.5) + setup.u_by_y * (y + 0.5) + setup.u_at_0
        v = setup.v_by_y * (y + 0.5) + setup.v_at_0
        return Patches(view, u, v, weights, greys * weights, (greys * greys * weights).sum(1))

    def __call__(self, patches: Patches, planes: Tensor) -> Tensor:
        """1 − NCC [S, N] for planes [3, N]; `WORST_COST` where there is no source."""
        setup, table = self.setup(patches.view), self._tables.index_select(2, patches.view)
        size, corner = table[WIDTH : HEIGHT + 1], table[HEIGHT + 1 :]
        matrix = table[MATRIX:EPIPOLE].unflatten(0, (3, 3)) + table[EPIPOLE : EPIPOLE + 3, None] * planes[:, None]
        point = matrix[:, 0] * patches.u + matrix[:, 1] * patches.v + matrix[:, 2]
        scale = 1 / point[2].clamp(min=1e-6)
        centre = point[:2] * scale
        by_u, by_v = ((matrix[:2, axis] - centre * matrix[2, axis]) * scale for axis in (0, 1))
        by_x, by_y = by_u * setup.u_by_x, by_u * setup.u_by_y + by_v * setup.v_by_y
        seen = (point[2] > 1e-6) & ((centre > 0) & (centre < size - 0.01)).all(0)
        seen &= by_x[0] * by_y[1] - by_x[1] * by_y[0] > LEAST_AREA

        places = (centre.floor() + 0.5, centre, torch.full_like(size, 0.5), size - 0.5)
        own, centre, low, high = (((each + corner) * self._to_grid - 1)[..., None] for each in places)
        seen &= self._read(own, "nearest")[..., 0] >= 1
        grid = centre.addcmul((by_x * self._to_grid)[..., None], self._pattern[0])
        greys = self._read(grid.addcmul_((by_y * self._to_grid)[..., None], self._pattern[1]).clamp_(low, high))
        weighted = greys * patches.weights
        mean = weighted.sum(2)
        variance = (weighted.mul_(greys).sum(2) - mean * mean).clamp(min=0) + setup.noise
        covariance = greys.mul_(patches.contrasts).sum(2) + setup.noise
        ncc = covariance * (variance * (patches.variance + setup.noise)).rsqrt()
        return torch.where(seen, (1 - ncc).clamp(max=WORST_COST), WORST_COST)

    def _read(self, grid: Tensor, mode: str = "bilinear") -> Tensor:
        """The atlas at places [2, S, N, K] on −1..1."""
        places = grid.flatten(1).T[None, None]
        return grid_sample(self._atlas, places, mode, align_corners=False).view(grid.shape[1:])
