"""A device, how data gets there and back, and how much of its memory one step may use."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from inspect import isfunction
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError, LfoptError

Class = TypeVar("Class", bound=type)
Outcome = TypeVar("Outcome")

log = logging.getLogger(__name__)

HOST_MEMORY = 32 << 20  # bytes a chunk; a CPU is fastest on chunks that stay in its cache
GPU_MEMORY = 1 << 30  # bytes a chunk; more means fewer launches, and leaves less room for the photos
LEAST_MEMORY = 1 << 20  # bytes a chunk; if a device is full with so few, it is not the chunks that fill it
# Only torch's CUDA allocator has an exception of its own. Metal, the host and nvdiffrast raise RuntimeError.
_FULL_MEMORY_WORDS = ("out of memory", "can't allocate memory", "not enough memory", "cudaMalloc")

_in_step = ContextVar("in_step", default=False)


class DeviceMemoryError(LfoptError, MemoryError, torch.OutOfMemoryError):
    """A device is full. Code that catches Python's or torch's own exception for that catches this too."""


@dataclass
class Workspace:
    """A device and its budget.

    Attributes:
        memory: The bytes for the temporaries of a chunk, and for what is `held`. It shrinks if the device is full.
        sum_type: The type of long sums.
        held: The bytes that a library keeps for itself between calls, where torch does not see them.
    """

    device: torch.device
    memory: int
    sum_type: torch.dtype
    held: int = 0

    @property
    def has_float64(self) -> bool:
        return self.sum_type == torch.float64

    def tensor(self, array: np.ndarray, dtype: type = np.float32) -> Tensor:
        """A copy on the device. It is converted on the host, as a device may lack the array's own type."""
        # CUDA has copied a pageable array by the time this returns, so it may be freed. Metal may not have.
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.device, non_blocking=self._is_cuda)

    def download(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        """Tensors as arrays. The host waits once for each chunk of one dtype, and not for each tensor."""
        arrays: dict[int, np.ndarray] = {}
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
            places = [place for place, tensor in enumerate(tensors) if tensor.dtype == dtype]
            for run in self.chunks(len(places), 1 + max(tensors[place].nbytes for place in places)):
                flat = [tensors[place].flatten() for place in places[run]]
                joined = (torch.cat(flat) if len(flat) > 1 else flat[0]).cpu().numpy()
                arrays.update(zip(places[run], np.split(joined, np.cumsum(list(map(len, flat)))), strict=False))
        return [arrays[place].reshape(tensor.shape) for place, tensor in enumerate(tensors)]

    def fitted(self, step: Callable[[], Outcome]) -> Outcome:
        """The outcome of a step that may be repeated. While the device is full, the budget is halved for good.

        A step within another leaves that to the outer one, which then also takes fewer views at once.
        """
        if _in_step.get():
            return step()
        budget, token = self.memory, _in_step.set(True)
        try:
            while True:
                try:
                    outcome = step()
                    break
                except RuntimeError as error:
                    if not _says_full(error):
                        raise
                    if self.memory < 2 * LEAST_MEMORY:
                        self.memory = budget
                        raise DeviceMemoryError(
                            "The device is out of memory. Close other programs that use it, raise `downscale=...`, "
                            'lower `max_vertices=...`, or use `backend="cpu"`.'
                        ) from error
                # Only here are the failed step's tensors gone, with its traceback.
                self.memory, self.held = self.memory // 2, 0
                if self._is_cuda:
                    torch.cuda.empty_cache()  # nvdiffrast cannot take what torch has cached
        finally:
            _in_step.reset(token)
        if self.memory < budget:
            log.warning("The device ran out of memory. Going on with batches of %d MB.", self.memory >> 20)
        return outcome

    @property
    def _is_cuda(self) -> bool:
        return self.device.type == "cuda"

    def room_for(self, bytes_each: int) -> int:
        """How many items fit the budget; at least one."""
        return max(1, (self.memory - self.held) // bytes_each)

    def chunks(self, count: int, bytes_each: int) -> Iterator[slice]:
        """Cuts `count` items into runs that fit the budget."""
        size = self.room_for(bytes_each)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def uneven_chunks(self, sizes: Tensor, bytes_each: int) -> list[tuple[slice, int]]:
        """Cuts items that hold `sizes` [N] elements into runs that exceed the budget by less than one item.

        Each run comes with its number of elements. Runs without any are left out.
        """
        room, total = self.room_for(bytes_each), int(sizes.sum())
        cuts = []
        if total > room:
            ends = sizes.cumsum(0)
            last = torch.searchsorted(ends, torch.arange(room, total, room, device=sizes.device))
            cuts = torch.stack([last + 1, ends[last]], 1).tolist()
        bounds = pairwise([[0, 0], *cuts, [len(sizes), total]])
        return [(slice(start, stop), after - before) for (start, before), (stop, after) in bounds if after > before]


def _says_full(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or any(words in str(error) for words in _FULL_MEMORY_WORDS)


def halves_on_full_memory(kind: Class) -> Class:
    """Makes each public method of a class a step that is `fitted` to its `workspace`."""

    def fitting(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
            return self.workspace.fitted(partial(method, self, *arguments, **keywords))

        return call

    for name, member in list(vars(kind).items()):
        if isfunction(member) and not name.startswith("_"):
            setattr(kind, name, fitting(member))
    return kind


def usable_devices() -> dict[str, int]:
    """How many devices of each kind torch can use, the best kind first."""
    # device_count() alone asks the management library, which also lists GPUs that CUDA cannot start.
    cuda = torch.cuda.device_count() if torch.cuda.is_available() else 0
    counts = {"cuda": cuda, "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    return {kind: count for kind, count in counts.items() if count}


def open_workspace(name: str | None) -> Workspace:
    """The device called `name`, or else the best one that is there. As in torch, `cuda` is the current device."""
    counts = usable_devices()
    kind, _, index = (name or next(iter(counts))).partition(":")
    if kind not in counts:
        build = "was built without CUDA" if kind == "cuda" and not torch.version.cuda else f"finds no {kind} device"
        raise InputError(
            f"The device {name!r} cannot be used: torch {torch.__version__} {build}. "
            f"Choose {' or '.join(counts)}, or install a torch and a driver for your GPU."
        )
    if int(index or 0) >= counts[kind]:
        raise InputError(f"There is no device {name!r}. Choose one from {kind}:0 to {kind}:{counts[kind] - 1}.")
    if kind == "cpu":
        return Workspace(torch.device(kind), HOST_MEMORY, torch.float64)
    if kind == "mps":
        return Workspace(torch.device(kind, 0), GPU_MEMORY, torch.float32)
    try:
        device = torch.device(kind, int(index) if index else torch.cuda.current_device())
        torch.zeros(1, device=device)  # a GPU may be taken, full, or too old or new for this torch's kernels
    except RuntimeError as error:
        raise InputError(
            f"The device {name or kind!r} does not start ({str(error).strip().splitlines()[0]}). "
            "Choose another, or install a torch and a driver for your GPU."
        ) from error
    return Workspace(device, GPU_MEMORY, torch.float64)
