"""Every test of `backend` runs on each rasteriser and device that this machine has."""

import sys
from importlib.util import find_spec
from types import ModuleType

import pytest
import torch

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.torch import backend as torch_backend
from tests.lumigraph.torch import opengl

GPUS = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
NVDIFFRAST = ["opengl", *(["nvdiffrast"] if GPUS["cuda"] and find_spec("nvdiffrast") else [])]
TORCH = ["cpu", *(device for device, present in GPUS.items() if present)]


@pytest.fixture
def stand_in(monkeypatch):
    """Installs OpenGL as `nvdiffrast.torch`, and returns that module."""
    try:
        opengl.open_gl()
    except Exception as error:
        pytest.skip(f"no headless OpenGL ({error}); on Debian install libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri")
    library = ModuleType("nvdiffrast.torch")
    library.RasterizeCudaContext, library.rasterize = opengl.RasterizeCudaContext, opengl.rasterize
    library.antialias = opengl.antialias
    monkeypatch.setitem(sys.modules, "nvdiffrast", ModuleType("nvdiffrast"))
    monkeypatch.setitem(sys.modules, "nvdiffrast.torch", library)
    monkeypatch.setattr(torch_backend, "NVDIFFRAST_DEVICE", "cpu")
    return library


def _open(request):
    if request.param == "opengl":
        request.getfixturevalue("stand_in")
    return open_backend("nvdiffrast") if request.param in NVDIFFRAST else open_backend("torch", request.param)


@pytest.fixture(params=TORCH + NVDIFFRAST)
def backend(request):
    return _open(request)


@pytest.fixture(params=NVDIFFRAST)
def nvdiffrast(request):
    return _open(request)
