"""Enlarges texels as Pillow's bicubic filter does. torch's own has other weights, or is missing on Metal."""

import numpy as np
from torch import Tensor

from lfopt.lumigraph.resizing import cubic_taps
from lfopt.lumigraph.torch.workspace import Workspace


def enlarged(workspace: Workspace, texels: Tensor, zoom: int) -> Tensor:
    """Of premultiplied `texels` [4, H, W]. Each pass is rounded to 8 bits."""
    if zoom == 1:
        return texels
    for _ in range(2):
        index, weights = cubic_taps(texels.shape[2], zoom)
        sums = texels.new_zeros(*texels.shape[:2], index.shape[1])
        for pixel, weight in zip(workspace.tensor(index, np.int64), workspace.tensor(weights), strict=True):
            sums.addcmul_(texels.index_select(2, pixel), weight)
        texels = sums.add_(0.5).floor_().clamp_(0, 255).transpose(1, 2)
    return texels.minimum(texels[3]).contiguous()
