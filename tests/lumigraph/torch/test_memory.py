"""What happens when a device is full, and what nvdiffrast may keep of it."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lfopt
from lfopt.errors import LfoptError
from lfopt.lumigraph import open_backend, rasterize
from lfopt.lumigraph.torch import blend, nvidia, sources
from lfopt.lumigraph.torch.triangles import Triangles
from lfopt.lumigraph.torch.workspace import GPU_MEMORY
from scripts.bench.backends import sheet_problem
from tests.lumigraph.torch import opengl
from tests.lumigraph.torch.problems import relative_error, scene
from tests.lumigraph.torch.test_devices import FITS, small_field


class SmallDevice(TorchDispatchMode):
    """It has no room for a tensor of more than `limit` bytes."""

    def __init__(self, limit):
        super().__init__()
        self.limit = limit

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.untyped_storage().nbytes() > self.limit:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")
        return result


@pytest.mark.parametrize("name", ["photographs", "grid", pytest.param("paper", marks=pytest.mark.slow)])
def test_a_full_device_halves_the_batch_and_goes_on(name, caplog):
    def step(backend):
        problem = sheet_problem(name, backend, views=4, size=80, side=3)
        equations = problem.linearize(problem.unknowns.x0)
        return np.r_[problem.cost(problem.unknowns.x0), equations.gradient], equations.hessian.toarray()

    backend = open_backend("torch", "cpu")
    expected, budget = step(backend), backend.workspace.memory
    with SmallDevice(600_000):
        found = step(backend)
    assert np.log2(budget / backend.workspace.memory) in (1, 2, 3, 4, 5)
    assert f"Going on with batches of {backend.workspace.memory >> 20} MB" in caplog.text
    assert max(map(relative_error, found, expected)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "owner", "step", "error"),
    [
        ("surface", Triangles, "inverse_depth", torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")),
        ("grid", sources, "_steepness", RuntimeError("MPS backend out of memory")),
        ("paper", blend, "_closeness", RuntimeError("DefaultCPUAllocator: can't allocate memory")),
    ],
)
def test_a_device_that_stays_full_gives_advice(monkeypatch, name, owner, step, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(owner, step, fail)
    with pytest.raises(LfoptError, match=r"out of memory.*`downscale=") as caught:
        lfopt.optimize(small_field(name), backend="torch", device="cpu", **FITS[name][2])
    assert isinstance(caught.value, MemoryError) and isinstance(caught.value, torch.OutOfMemoryError)


def test_another_fault_of_the_device_is_not_taken_for_full_memory():
    workspace = open_backend("torch", "cpu").workspace
    budget = workspace.memory
    with pytest.raises(RuntimeError, match="must match the size"):
        workspace.fitted(lambda: torch.ones(2) + torch.ones(3))
    assert workspace.memory == budget


def test_nvdiffrasts_buffers_count_in_the_budget(stand_in):
    (cameras, _, mesh), backend, batches = scene(0), open_backend("nvdiffrast"), []
    stand_in.rasterize = lambda glctx, pos, *rest, **keys: (
        batches.append(len(pos)) or opengl.rasterize(glctx, pos, *rest, **keys)
    )
    workspace = backend.workspace
    workspace.memory = 7 * nvidia.BUFFER_BYTES  # the tensors of all eight images take far less
    rasters = backend.rasterize(mesh, 2 * cameras)
    assert batches == [3, 3, 2]
    assert workspace.room_for(nvidia.BUFFER_BYTES) == 3
    for raster, camera in zip(rasters, 2 * cameras, strict=True):
        assert (raster.triangle.numpy() == rasterize(mesh, camera).triangle).mean() > 0.99


def test_nvdiffrast_gets_a_new_context_and_fewer_images_after_it_runs_out(stand_in):
    (cameras, _, mesh), backend, spoilt = scene(0), open_backend("nvdiffrast"), []

    def small_device(glctx, pos, *arguments, **options):
        assert not any(glctx is each for each in spoilt)
        if len(pos) > 2:
            spoilt.append(glctx)
            raise RuntimeError("Cuda error: 2[cudaMalloc(&m_gpuPtr, bytes);]")
        return opengl.rasterize(glctx, pos, *arguments, **options)

    stand_in.rasterize, backend.workspace.memory = small_device, GPU_MEMORY
    assert len(backend.rasterize(mesh, cameras)) == len(cameras) and spoilt
