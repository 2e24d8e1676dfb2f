"""A device, how data gets there and back, and how much of its memory one step may use."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import wraps
from inspect import isfunction
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError, LfoptError

Class = TypeVar("Class", bound=type)

HOST_MEMORY = 32 << 20  # bytes a chunk; a CPU is fastest on chunks that stay in its cache
GPU_MEMORY = 1 << 30  # bytes a chunk; more means fewer launches, and leaves less room for the photos
# Only torch's CUDA allocator has an exception of its own. Metal, the host and nvdiffrast raise RuntimeError.
_FULL_MEMORY_WORDS = ("out of memory", "can't allocate memory", "not enough memory", "cudaMalloc")


class DeviceMemoryError(LfoptError, MemoryError, torch.OutOfMemoryError):
    """A device is full. Code that catches Python's or torch's own exception for that catches this too."""


@dataclass(frozen=True)
class Workspace:
    """`memory` is the budget in bytes for the temporaries of a chunk, and `sum_type` the type of long sums."""

    device: torch.device
    memory: int
    sum_type: torch.dtype

    @property
    def has_float64(self) -> bool:
        return self.sum_type == torch.float64

    def tensor(self, array: np.ndarray, dtype: type = np.float32) -> Tensor:
        """A copy on the device. It is converted on the host, as a device may lack the array's own type."""
        # CUDA has copied a pageable array by the time this returns, so it may be freed. Metal may not have.
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.device, non_blocking=self._is_cuda)

    def download(self, tensors: Sequence[Tensor]) -> list[np.ndarray]:
        """Tensors of one dtype as arrays. The host waits once for each chunk, and not for each tensor."""
        if len(tensors) == 1:
            return [tensors[0].cpu().numpy()]
        arrays = []
        for run in self.padded_chunks([tensor.numel() * tensor.element_size() for tensor in tensors]):
            joined = torch.cat([tensor.flatten() for tensor in tensors[run]]).cpu().numpy()
            parts = np.split(joined, np.cumsum([tensor.numel() for tensor in tensors[run]]))
            arrays += [part.reshape(tensor.shape) for tensor, part in zip(tensors[run], parts, strict=False)]
        return arrays

    def thread_state(self) -> AbstractContextManager[None]:
        """A context that gives another thread this one's CUDA stream and inference mode, so they can share tensors."""
        stream = torch.cuda.current_stream(self.device) if torch.cuda.is_initialized() and self._is_cuda else None
        return _entered(stream, torch.is_inference_mode_enabled())

    @property
    def _is_cuda(self) -> bool:
        return self.device.type == "cuda"

    def room_for(self, bytes_each: int) -> int:
        """How many items fit the budget; at least one."""
        return max(1, self.memory // bytes_each)

    def chunks(self, count: int, bytes_each: int) -> Iterator[slice]:
        """Cuts `count` items into runs that fit the budget."""
        size = self.room_for(bytes_each)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def padded_chunks(self, sizes: Sequence[int]) -> Iterator[slice]:
        """Cuts items of `sizes` bytes into runs that fit the budget when each is padded to the run's largest."""
        start = largest = 0
        for index, size in enumerate(sizes):
            largest = max(largest, size)
            if index > start and largest * (index + 1 - start) > self.memory:
                yield slice(start, index)
                start, largest = index, size
        if sizes:
            yield slice(start, len(sizes))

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


@contextmanager
def _entered(stream: torch.cuda.Stream | None, inference: bool) -> Iterator[None]:
    with ExitStack() as stack:
        if stream is not None:
            stack.enter_context(torch.cuda.stream(stream))
        stack.enter_context(torch.inference_mode(inference))
        yield


@contextmanager
def advice_on_full_memory() -> Iterator[None]:
    """Turns the error of a device that is out of memory into one that says what to do."""
    try:
        yield
    except RuntimeError as error:
        full = isinstance(error, torch.OutOfMemoryError) or any(words in str(error) for words in _FULL_MEMORY_WORDS)
        if not full or isinstance(error, DeviceMemoryError):
            raise
        raise DeviceMemoryError(
            "The device is out of memory. Close other programs that use it, raise `downscale=...`, "
            'lower `max_vertices=...`, or use `backend="cpu"`.'
        ) from error


def advises_on_full_memory(kind: Class) -> Class:
    """Gives the constructor and the public methods of a class `advice_on_full_memory`."""

    def advising(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            with advice_on_full_memory():
                return method(*arguments, **keywords)

        return call

    for name, member in list(vars(kind).items()):
        if isfunction(member) and (name == "__init__" or not name.startswith("_")):
            setattr(kind, name, advising(member))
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
