"""Where tensors lie, what a device is asked to do, and what happens when it is full. No GPU is needed."""

import gc
import traceback
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.cli import app
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.torch.backend import TorchBackend
from lfopt.lumigraph.torch.workspace import open_workspace
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import as_field, relative_error, scene

FITS = {
    "surface": ("forward", 4, {"max_vertices": 200}),
    "grid": ("grid", 9, {"max_vertices": 200}),
    "paper": ("forward", 4, {"preset": "paper", "grid": 3}),
}


def small_field(name):
    return lfopt.synthetic_field("spheres", FITS[name][0], size=48, height=36, views=FITS[name][1])


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_the_fake_gpu_refuses_what_a_real_one_does(monkeypatch, deterministic):
    with fake_gpus(monkeypatch, "cuda", count=2):
        first, second, host = torch.ones(2, device="cuda"), torch.ones(2).to("cuda:1"), torch.ones(2)
        assert (first * host[0] + first.cpu().to("cuda")).device == torch.device("cuda:0")
        for mistake in (
            lambda: first + host,
            lambda: torch.cat([first, second]),
            lambda: host[first.long()],
            lambda: first.median(0),
            lambda: first.sum().numpy(),
            lambda: torch.ones(2, device="mps").double(),
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"device|deterministic|float64"):
                mistake()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "device"), [("cuda", "cuda:1"), ("mps", "mps:0")])
@pytest.mark.parametrize("name", FITS)
def test_a_whole_run_keeps_to_its_device(monkeypatch, deterministic, kind, device, name):
    field, settings = small_field(name), {"iterations": 1, **FITS[name][2]}
    expected = lfopt.optimize(field, backend="cpu", **settings)
    with fake_gpus(monkeypatch, kind, count=2, current=1) as gpu:
        result = lfopt.optimize(field, backend="torch", device=kind, **settings)
        image = result.render(field.views[0].camera, exclude=field.views[0].name)
    assert gpu.used == {torch.device(device)}
    assert result.fit.cost_after == pytest.approx(expected.fit.cost_after, rel=0.05)
    assert np.abs(image - expected.render(field.views[0].camera, exclude=field.views[0].name)).mean() < 2


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_gradients_come_back_from_a_device_to_float64_vertices_on_the_host(monkeypatch, kind):
    cameras, images, mesh = scene(0, 0.1)

    def gradient(device):
        vertices = torch.tensor(mesh.vertices, requires_grad=True)
        image = lfopt.DifferentiableRenderer(as_field(cameras, images), mesh, device=device)(vertices, cameras[0], "0")
        assert image.device.type == device
        image.square().mean().backward()
        return vertices.grad.numpy()

    expected = gradient("cpu")
    torch.use_deterministic_algorithms(kind == "cuda")
    try:
        with fake_gpus(monkeypatch, kind):
            assert relative_error(gradient(kind), expected) < 1e-3
    finally:
        torch.use_deterministic_algorithms(False)


def test_gpus_that_cuda_cannot_start_are_not_counted(monkeypatch):
    with fake_gpus(monkeypatch, "none", count=2):
        assert open_workspace(None).device.type == "cpu"
        with pytest.raises(InputError, match="'cuda:1' cannot be used"):
            open_workspace("cuda:1")


@pytest.mark.slow
def test_a_round_is_freed_before_the_next_is_built():
    backend, alive, counts = open_backend("torch", "cpu"), weakref.WeakSet(), []
    field, rendering_error = small_field("surface"), backend.rendering_error

    def watched(*arguments):
        counts.append(len(alive))
        error = rendering_error(*arguments)
        alive.add(error._errors)  # which the round's comparison keeps
        return error

    backend.rendering_error = watched
    gc.disable()  # a device cannot wait for the collector
    try:
        fit_proxy(Inputs.of(field, FitSettings(max_vertices=200, iterations=5), backend))
    finally:
        gc.enable()
    assert len(counts) > 1 and not any(counts)


@pytest.mark.slow
def test_the_report_movies_and_the_texture_are_drawn_by_the_chosen_backend(monkeypatch, tmp_path):
    scene_file = tmp_path / "scene.toml"
    scene_file.write_text('[synthetic]\nscene = "spheres"\nsize = 48\nviews = 4\n')
    result = lfopt.optimize(scene_file, backend="torch", device="cpu", iterations=1, grid=3, max_vertices=20)

    def refuse(backend, mesh, cameras):
        # The texture's atlas, one probe of the scene's distance and the sweep for own depths stay on the CPU.
        callers = {frame.name for frame in traceback.extract_stack()}
        assert callers & {"face_map", "find_arrangement", "prepare_source"}
        return on_cpu(backend, mesh, cameras)

    on_cpu = CpuBackend.rasterize
    monkeypatch.setattr(CpuBackend, "rasterize", refuse)
    monkeypatch.setattr(CpuBackend, "shade_softly", None)
    folder = result.save(tmp_path / "run")
    lfopt.write_model(result, tmp_path / "own.glb", texture_size=64)
    with fake_gpus(monkeypatch, "cuda") as gpu:
        for name, *flags in [
            ("model.glb", "--texture-size", "64"),
            *((f"{show}.gif", "--frames", "3", "--show", show) for show in ("colour", "depth", "shaded", "wireframe")),
        ]:
            command = ["render", str(folder), "--out", str(tmp_path / name), "--backend", "torch", *flags]
            gpu.used.clear()
            outcome = CliRunner().invoke(app, command, catch_exceptions=False)
            assert outcome.exit_code == 0 and gpu.used, outcome.output


@pytest.mark.slow
def test_the_backends_command_tells_a_sound_device_from_a_faulty_one(monkeypatch):
    rasterize = TorchBackend.rasterize

    def faulty(backend, mesh, cameras):
        if backend.workspace.device.index == 2:
            raise RuntimeError("an illegal memory access")
        return rasterize(
            backend, replace(mesh, vertices=mesh.vertices * 1.1) if backend.workspace.device.index else mesh, cameras
        )

    monkeypatch.setattr(TorchBackend, "rasterize", faulty)
    monkeypatch.setattr("lfopt.lumigraph.trial.VIEWS", 9)
    monkeypatch.setattr("lfopt.lumigraph.selection._has_nvdiffrast", lambda: False)
    with fake_gpus(monkeypatch, "cuda", count=3):
        outcome = CliRunner().invoke(app, ["backends", "--size", "32"])
    verdicts = [line.split()[-1] for line in outcome.stdout.splitlines() if line.startswith("torch on cuda")]
    assert verdicts == ["agrees", "DISAGREES", "FAILS"] and outcome.exit_code == 1
