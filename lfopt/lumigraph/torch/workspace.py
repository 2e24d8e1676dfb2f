"""A device, and how much of its memory one step may use."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError

HOST_MEMORY = 32 << 20  # a CPU is fastest on chunks that stay in its cache
GPU_MEMORY = 1 << 30


@dataclass(frozen=True)
class Workspace:
    """`memory` is the budget in bytes for the temporaries of a chunk, and `sum_type` the type of long sums."""

    device: torch.device
    memory: int
    sum_type: torch.dtype

    def tensor(self, array: np.ndarray, dtype: type = np.float32) -> Tensor:
        """A copy on the device. It is converted on the host, as a device may lack the array's own type."""
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.device)

    def room_for(self, bytes_each: int) -> int:
        """How many items fit the budget; at least one."""
        return max(1, self.memory // bytes_each)

    def chunks(self, count: int, bytes_each: int) -> Iterator[slice]:
        """Cuts `count` items into runs that fit the budget."""
        size = self.room_for(bytes_each)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def uneven_chunks(self, sizes: Tensor, bytes_each: int) -> list[slice]:
        """Cuts items that hold `sizes` [N] elements into runs that pass the budget by less than one item."""
        batch = (sizes.cumsum(0) - sizes) // self.room_for(bytes_each)
        cuts = (batch[1:] != batch[:-1]).nonzero()[:, 0] + 1
        return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(sizes)])]


def open_workspace(name: str | None) -> Workspace:
    """The device called `name`, or else the best one that is there."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    present = [kind for kind, count in counts.items() if count]
    kind, _, index = (name or present[0]).partition(":")
    if not counts.get(kind):
        build = "was built without CUDA" if kind == "cuda" and not torch.version.cuda else f"finds no {kind} device"
        raise InputError(
            f"The device {name!r} cannot be used: torch {torch.__version__} {build}. "
            f"Choose {' or '.join(present)}, or install a torch and a driver for your GPU."
        )
    if int(index or 0) >= counts[kind]:
        raise InputError(f"There is no device {name!r}. Choose one from {kind}:0 to {kind}:{counts[kind] - 1}.")
    device = torch.device(kind) if kind == "cpu" else torch.device(kind, int(index or 0))
    return Workspace(
        device, HOST_MEMORY if kind == "cpu" else GPU_MEMORY, torch.float32 if kind == "mps" else torch.float64
    )
