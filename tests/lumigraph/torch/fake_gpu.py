"""A GPU for machines without one. Its tensors hold real numbers on the host, and obey a device's rules.

torch's own fake tensors cannot follow a fit: they hold no numbers, and in a build without CUDA they cannot be indexed.
"""

from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

HOST = torch.device("cpu")
INDEXING = {Tensor.__getitem__, Tensor.__setitem__}
# What these give belongs to their arguments, and already has a place.
LOOK_UPS = {Tensor.grad.__get__, Tensor._base.__get__, Tensor.backward}


class OnGpu(Tensor):
    """`place` is the device that it claims."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    place: torch.device

    @property
    def device(self):
        return self.place

    def numpy(self, **options):
        raise TypeError(f"can't convert {self.place} device type tensor to numpy")


def _place(tensor):
    return tensor.place if isinstance(tensor, OnGpu) else HOST


class FakeGpu(TorchFunctionMode):
    """Refuses what CUDA and Metal refuse. `used` are the devices on which tensors were made."""

    def __init__(self, current):
        super().__init__()
        self.current, self.used = current, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in LOOK_UPS:
            return function(*args, **kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if function is Tensor.cpu:
            return args[0].as_subclass(Tensor).clone()
        if function is Tensor.to and isinstance(args[-1], str | torch.device):
            args, kwargs["device"] = args[:-1], args[-1]
        if kwargs.get("device") is not None:
            place, kwargs["device"] = self._numbered(kwargs["device"]), HOST
            if function is Tensor.to and place != _place(args[0]):
                kwargs["copy"] = True
        else:
            place = self._common_place(function, args, tensors)
        if place.type == "cuda" and torch.are_deterministic_algorithms_enabled():
            _refuse_nondeterministic(function, args, kwargs)
        return tree_map(lambda each: self._placed(each, place), function(*args, **kwargs))

    def _numbered(self, device):
        device = torch.device(device)
        return device if device == HOST or device.index is not None else torch.device(device.type, self.current)

    def _common_place(self, function, args, tensors):
        if function in INDEXING and isinstance(args[0], OnGpu):  # indices may come from the host, but no values
            tensors = [args[0], *(each for each in args[2:] if isinstance(each, Tensor))]
        places = {_place(each) for each in tensors if isinstance(each, OnGpu) or each.dim() > 0}
        if len(places) > 1:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {function} found {places}")
        return places.pop() if places else HOST

    def _placed(self, value, place):
        if not isinstance(value, Tensor) or place == HOST or isinstance(value, OnGpu):
            return value
        if place.type == "mps" and value.dtype == torch.float64:
            raise TypeError("Metal has no float64")
        self.used.add(place)
        value = value.as_subclass(OnGpu)
        value.place = place
        return value


def _refuse_nondeterministic(function, args, kwargs):
    """Those in the manual of `torch.use_deterministic_algorithms` that a renderer might use."""
    name = getattr(function, "__name__", "")
    along_an_axis = name == "median" and (len(args) > 1 or "dim" in kwargs)
    backward_will_scatter = name == "grid_sample" and any(each.requires_grad for each in args[:2])
    if along_an_axis or backward_will_scatter or name in ("put_", "histc", "kthvalue", "matmul", "mm", "bmm"):
        raise RuntimeError(f"{name} does not have a deterministic implementation")


@contextmanager
def fake_gpus(monkeypatch, kind, count=1, current=0):
    """Gives torch `count` devices of a kind, on this thread."""
    with monkeypatch.context() as patch, FakeGpu(current) as mode:
        patch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        patch.setattr(torch.cuda, "is_available", lambda: kind == "cuda")
        patch.setattr(torch.cuda, "is_initialized", lambda: False)
        patch.setattr(torch.cuda, "device_count", lambda: count)
        patch.setattr(torch.cuda, "current_device", lambda: current)
        yield mode
