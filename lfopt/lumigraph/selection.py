"""Chooses a backend by name. Only a backend that needs torch imports it."""

import logging
import re
import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lfopt.errors import InputError, LfoptError
from lfopt.lumigraph.backend import Backend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.trial import slowdown

if TYPE_CHECKING:
    from lfopt.lumigraph.torch.backend import TorchBackend

DEVICES = {"auto": ("cpu", "cuda"), "cpu": ("cpu",), "torch": ("cpu", "cuda", "mps"), "nvdiffrast": ("cuda",)}
BACKENDS = tuple(DEVICES)

log = logging.getLogger(__name__)

_slowdowns: dict[str, float] = {}  # by device, measured once in a process


def open_backend(name: str = "auto", device: str | None = None) -> Backend:
    """The backend called `name`. `auto` is nvdiffrast where that works, and else the CPU.

    A backend or a device that is asked for by name is never swapped for another. Timings never decide, as the
    same command could then give different meshes: `auto` only warns of a GPU that is slower than the CPU.
    """
    if name not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {name!r}.")
    check_device(name, device)
    if name == "cpu" or (name == "auto" and device == "cpu"):
        return CpuBackend()
    if name != "auto":
        return _open_torch(name, device)
    if not _has_nvdiffrast():
        if device is not None:
            raise InputError(
                f"The backend auto uses the device {device!r} only through nvdiffrast, which is not installed. "
                "Choose the backend torch, which needs no nvdiffrast."
            )
        return CpuBackend()
    try:
        return _tried_nvdiffrast(device)
    except LfoptError as error:
        if device is not None:
            raise
        log.warning("Rendering on the CPU, as nvdiffrast is installed but does not work. %s", error)
        return CpuBackend()


def check_backend(name: str, device: str | None) -> None:
    """Refuses a backend, asked for by name, that lacks its extra or its device on this machine."""
    if name in ("torch", "nvdiffrast"):
        from lfopt.lumigraph.torch.backend import open_torch

        open_torch(name, device)


def check_device(backend: str, device: str | None) -> None:
    """Refuses a device that the backend could not use on any machine."""
    if device is None:
        return
    if not isinstance(device, str) or not re.fullmatch(r"cpu|(cuda|mps)(:[0-9]+)?", device):
        raise InputError(f"device must be cpu, cuda, cuda:N or mps, not {device!r}.")
    if device.partition(":")[0] not in DEVICES[backend]:
        raise InputError(
            f"The backend {backend} runs on {' or '.join(DEVICES[backend])}, not on {device!r}. "
            "Choose the backend torch, or name no device."
        )


def gpu_choices() -> list[tuple[str, str]]:
    """Each backend that is installed, with each GPU that it could use. Needs torch."""
    from lfopt.lumigraph.torch.workspace import usable_devices

    names = ["torch", "nvdiffrast"] if _has_nvdiffrast() else ["torch"]
    gpus = [(kind, index) for kind, count in usable_devices().items() if kind != "cpu" for index in range(count)]
    return [(name, f"{kind}:{index}") for kind, index in gpus for name in names if kind in DEVICES[name]]


def _tried_nvdiffrast(device: str | None) -> "TorchBackend":
    """nvdiffrast, once it has come through the trial."""
    try:
        backend = _open_torch("nvdiffrast", device)
        _warn_if_slower(backend)
    except LfoptError:
        raise
    except Exception as error:  # CUDA reports a fault late, from whichever call comes next, and in many types
        cause = str(error).strip().partition("\n")[0]
        raise LfoptError(
            f"The trial of nvdiffrast on {device or 'the GPU'} failed ({type(error).__name__}: {cause}). "
            '`lfopt backends` checks each GPU, and `backend="cpu"` needs none.'
        ) from error
    return backend


def _warn_if_slower(backend: "TorchBackend") -> None:
    device = str(backend.workspace.device)
    if device not in _slowdowns:
        _slowdowns[device] = slowdown(backend)
    if _slowdowns[device] > 1:
        log.warning(
            'On a trial, nvdiffrast on %s took %.1f times as long as the CPU. `backend="cpu"` should be faster here, '
            "and `lfopt backends` times them both.",
            device,
            _slowdowns[device],
        )


def _has_nvdiffrast() -> bool:
    return sys.modules.get("nvdiffrast") is not None or find_spec("nvdiffrast") is not None


def _open_torch(name: str, device: str | None) -> "TorchBackend":
    from lfopt.lumigraph.torch.backend import open_torch

    backend = open_torch(name, device)
    log.info("Rendering with %s on %s.", name, backend.workspace.device)
    return backend
