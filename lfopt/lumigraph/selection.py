"""Chooses a backend by name."""

from lfopt.errors import InputError
from lfopt.lumigraph.backend import Backend
from lfopt.lumigraph.cpu import CpuBackend

BACKENDS = ("auto", "cpu", "torch", "nvdiffrast")


def open_backend(name: str = "auto", device: str | None = None) -> Backend:
    """The backend called `name`."""
    if name not in ("auto", "cpu"):
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {name!r}.")
    return CpuBackend()
