"""The filters of a grid's images and depths. See `grid.detail` and `grid.weighted_median`."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch.nn.functional import pad

from lfopt.lumigraph.torch.batches import map_alike
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.stereo.grid import detail
from lfopt.stereo.grid.weighted_median import RADIUS, WINDOW, likeness_weights
from lfopt.stereo.posed_image import PosedImage

DETAIL_BYTES, NEIGHBOUR_BYTES = 80, 64  # about what the temporaries take, of a pixel and of each in its window


def with_detail(workspace: Workspace, images: Sequence[PosedImage], parallax_span: float) -> list[PosedImage]:
    detail_gain, colour_gain = detail.layer_gains(parallax_span)

    def alike(run: list[PosedImage]) -> list[PosedImage]:
        rgba = workspace.tensor(np.stack([image.rgba for image in run]), np.uint8)
        red, green, blue = rgba[..., :3].float().unbind(3)
        grey, (height, width) = (red + green + blue) / 3, red.shape[1:]
        padded, sums = pad(grey, (detail.RADIUS,) * 4, "replicate"), torch.zeros_like(grey)
        for down, across in product(range(2 * detail.RADIUS + 1), repeat=2):
            difference = grey - padded[:, down : down + height, across : across + width]
            sums.addcdiv_(difference, (1 + difference.square() / detail.EDGE**2).square_())
        layers = torch.stack([detail_gain * sums, colour_gain * (grey - 128), colour_gain * (red - blue)], 3)
        rgba[..., :3] = (layers + 128.5).clamp(0, 255).to(torch.uint8)
        return list(map(PosedImage, [image.camera for image in run], workspace.download([rgba])[0]))

    return map_alike(workspace, alike, images, lambda it: it.rgba.shape, lambda it: DETAIL_BYTES * it.rgba[..., 0].size)


def weighted_median(workspace: Workspace, depths: np.ndarray, image: np.ndarray) -> np.ndarray:
    layers = np.pad(np.stack([depths, *np.moveaxis(image[..., :3], 2, 0)]), [(0,), (RADIUS,), (RADIUS,)], "edge")
    windows = workspace.tensor(layers).unfold(1, WINDOW, 1).unfold(2, WINDOW, 1)
    weight_of, medians = workspace.tensor(likeness_weights()), []
    for rows in workspace.chunks(len(depths), NEIGHBOUR_BYTES * WINDOW**2 * depths.shape[1]):
        near = windows[:, rows].flatten(3)
        weights = weight_of[(near[1:] - near[1:, ..., WINDOW**2 // 2, None]).abs().sum(0).long()]
        values, order = near[0].sort()
        # Weights in fixed point, since CUDA's running sum of floats is not deterministic.
        below = (weights.gather(2, order) * 2**24).int().cumsum(2)
        medians.append(values.gather(2, (2 * below < below[..., -1:]).sum(2, keepdim=True))[..., 0])
    return workspace.download([torch.cat(medians)])[0]
