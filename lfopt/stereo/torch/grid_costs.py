"""The cost volume of a camera grid. A batch holds rows of any planes, each in all sources."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lfopt.interrupts import check_interrupt
from lfopt.lumigraph.torch.workspace import Workspace, halves_on_full_memory
from lfopt.stereo.grid.costs import COST_UNIT, LARGEST_DIFFERENCE, PRIOR_VIEWS, SECTORS, SweptPlanes
from lfopt.stereo.semiglobal import LARGEST_COST

SOURCE_BYTES, GROUP_BYTES = 48, 80  # about what the temporaries of a pixel take, for each source and each group


def _bicubic(images: Tensor, grid: Tensor) -> Tensor:
    """torch's weights are those of `cubic_weights`."""
    return grid_sample(images, grid, "bicubic", "border", align_corners=False)


def reads_bicubically(device: torch.device) -> bool:
    """Older versions of torch cannot on Metal."""
    try:
        _bicubic(torch.zeros(1, 1, 2, 2, device=device), torch.zeros(1, 1, 1, 2, device=device))
    except RuntimeError:
        if device.type != "mps":
            raise
        return False
    return True


@halves_on_full_memory
class GridCosts:
    def __init__(self, workspace: Workspace, layers: np.ndarray) -> None:
        self.workspace, self._layers = workspace, workspace.tensor(layers.transpose(0, 2, 1, 3))

    def volume(self, planes: SweptPlanes) -> np.ndarray:
        """See `cost_volume`."""
        tensor, (views, _, height, width), count = self.workspace.tensor, self._layers.shape, len(planes.offsets)
        # Whole shifts are taken in float64, so that the same pixels count as inside as on the CPU.
        shifts = planes.offsets.transpose(2, 1, 0)
        offsets, hiding, occluders = tensor(shifts), tensor(planes.hiding.T), tensor(planes.occluders)
        rounded = tensor(np.stack([np.floor(shifts), np.floor(shifts + 0.5), np.ceil(shifts)]), np.int64)
        sectors, groups, handicaps = tensor(planes.sectors, np.int64), tensor(planes.groups), tensor(planes.handicaps)
        gains, weights = tensor(planes.gains.T), tensor(planes.weights)
        source, column = torch.arange(views - 1, device=offsets.device), torch.arange(width, device=offsets.device)

        def costs(lines: slice) -> Tensor:
            check_interrupt()
            line = torch.arange(lines.start, lines.stop, device=offsets.device)
            row, plane = line // count, line % count
            (left, top), (nearest_x, nearest_y), (_, bottom) = rounded[..., plane, None]
            x, y = offsets[..., plane, None]
            x, y = (x + column + 0.5) * (2 / width) - 1, (y + row[:, None] + 0.5) * (2 / height) - 1
            colours = _bicubic(self._layers[1:], torch.stack([x, y.expand_as(x)], 3))
            differences = colours.sub_(self._layers[0][:, row]).abs_().sum(1)
            differences.mul_(gains[:, plane, None]).clamp_(max=LARGEST_DIFFERENCE)
            their_row = (nearest_y + row[:, None]).clamp(0, height - 1)
            nearest = occluders[source[:, None, None], their_row, (nearest_x + column).clamp_(0, width - 1)]
            seen = (nearest <= hiding[:, plane, None]) & (column >= 1 - left) & (column < width - 2 - left)
            seen &= (row[:, None] + top >= 0) & (row[:, None] + bottom < height)
            counted = seen * weights[:, None, None]
            sums, counts = (
                (groups[..., None, None] * x.new_zeros(SECTORS, *x.shape[1:]).index_add_(0, sectors, each)).sum(1)
                for each in (differences.mul_(counted), counted)
            )
            means = handicaps[:, None, None] * (sums + PRIOR_VIEWS * LARGEST_DIFFERENCE) / (counts + PRIOR_VIEWS)
            return (means.amin(0).clamp(max=LARGEST_DIFFERENCE) * COST_UNIT).clamp(max=LARGEST_COST).short()

        line_bytes = width * (SOURCE_BYTES * views + GROUP_BYTES * len(groups))
        volume = torch.cat([costs(lines) for lines in self.workspace.chunks(height * count, line_bytes)])
        return volume.view(height, count, width).transpose(1, 2).contiguous().cpu().numpy()
