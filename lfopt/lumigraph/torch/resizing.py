"""Enlarges texels as Pillow's bicubic filter does. torch's own has other weights, or is missing on Metal."""

import numpy as np
from torch import Tensor

from lfopt.lumigraph.torch.workspace import Workspace


def _taps(size: int, zoom: int) -> tuple[np.ndarray, np.ndarray]:
    """The four pixels that each new one reads, and their Catmull-Rom weights, [4, zoom·size]."""
    place = (np.arange(size * zoom) + 0.5) / zoom - 0.5
    index = np.floor(place) + np.arange(-1, 3)[:, None]
    x = np.abs(index - place)
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    weights *= (index >= 0) & (index < size)
    return index.clip(0, size - 1), weights / weights.sum(0)


def enlarged(workspace: Workspace, texels: Tensor, zoom: int) -> Tensor:
    """Of premultiplied `texels` [4, H, W]. Each pass is rounded to 8 bits."""
    if zoom == 1:
        return texels
    for _ in range(2):
        index, weights = _taps(texels.shape[2], zoom)
        sums = texels.new_zeros(*texels.shape[:2], index.shape[1])
        for pixel, weight in zip(workspace.tensor(index, np.int64), workspace.tensor(weights), strict=True):
            sums.addcmul_(texels.index_select(2, pixel), weight)
        texels = sums.add_(0.5).floor_().clamp_(0, 255).transpose(1, 2)
    return texels.minimum(texels[3]).contiguous()
