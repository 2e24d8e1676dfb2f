"""What sets a round up, against the CPU, and what it asks of a device."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.backend import Fragments, Lattice
from lfopt.lumigraph.torch.workspace import GPU_MEMORY
from lfopt.lumigraph.weights import square_tiles
from lfopt.meshing.plane import flat_mesh
from lfopt.scene import Mesh
from lfopt.stereo.matcher import CpuMatcher
from lfopt.stereo.posed_image import PosedImage
from scripts.bench.backends import counted, sheet_problem
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import scene
from tests.lumigraph.torch.test_batches import MODEL, on_cpu_with


def held(backend, cutouts=False, exposure=True):
    """Lattices of several sizes, of which the last sees nothing."""
    cameras, images, mesh = scene(1, 0.1, translucent=True, shrink=0.5)
    small = [PosedImage(cameras[view], images[view]).lattice(1 + view % 2).camera for view in range(4)]
    photos, rasters = backend.upload(cameras, images), backend.rasterize(mesh, small)
    rasters[3] = Fragments(rasters[3].triangle * 0 - 1, rasters[3].inverse_depth * 0)
    views = zip(photos, backend.subsample(photos, small), ([1, 2, 3], [0], [3, 0], [1, 2]), strict=True)
    lattices = [Lattice(photo, target, square_tiles(target.camera), sources) for photo, target, sources in views]
    found = backend.rendering_error(lattices, rasters, replace(MODEL, cutouts=cutouts)).hold(exposure)
    return [array for each in found for array in (*backend.download(each[:4]), each.area)]


def observed(backend):
    """Many views of a folded sheet that reaches beyond them, and of a far face behind them."""
    cameras, images, sheet = scene(2, 0.3, translucent=True, shrink=1.3)
    behind = flat_mesh(cameras[0], 1.0, 2)
    vertices = np.vstack([sheet.vertices, sheet.vertices * 1.5 + 0.013, behind.vertices - [0, 0, 9]])
    faces = np.vstack([sheet.faces, sheet.faces + len(sheet.vertices), behind.faces + 2 * len(sheet.vertices)])
    return backend.observe(Mesh(vertices, faces), 5 * list(cameras), 5 * list(images), None)


def sampled_and_grown(backend):
    rng = np.random.default_rng(0)
    cases = [((9, 7), 0.5), ((20, 30), 0.3), ((9, 7), 0), ((9, 7), 1), ((2, 5), 1)]
    depths = [backend.from_numpy(np.float32(rng.random(shape) * (rng.random(shape) < share))) for shape, share in cases]
    samples = backend.sample_surface([Fragments(None, each) for each in depths], 10)
    grown = backend.download([*backend.grow(depths, 1), *backend.grow(depths, 3)])
    return [*(array for sample in samples for array in sample), *grown]


def enlarged(backend):
    return backend.download([photo.texels for photo in backend.upload(*scene(0)[:2], 2)])


def assert_alike(found, expected, tolerance=2e-3):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("cutouts", "exposure"), [(False, True), (True, True), (False, False)])
def test_weights_and_exposure_are_the_cpus(backend, monkeypatch, cutouts, exposure):
    cpu = open_backend("cpu")

    def same_rasters(mesh, cameras):
        return [Fragments(*map(backend.from_numpy, vars(each).values())) for each in cpu.rasterize(mesh, cameras)]

    monkeypatch.setattr(backend, "rasterize", same_rasters)
    found, expected = held(backend, cutouts, exposure), held(cpu, cutouts, exposure)
    assert 0 < np.mean(expected[0] > 0) < 1 and expected[3].any() == exposure
    offsets = [np.concatenate([each.ravel() for each in arrays[3::5]]) for arrays in (found, expected)]
    assert np.abs(offsets[0] - offsets[1]).max() <= 0.5 and np.mean(offsets[0] == offsets[1]) > 0.97  # they are rounded
    del found[3::5], expected[3::5]
    assert_alike(found, expected)


@pytest.mark.parametrize("memory", [GPU_MEMORY, 1 << 19])
def test_the_observation_is_the_cpus(memory):
    found, expected = observed(on_cpu_with(memory)), observed(open_backend("cpu"))
    assert {0, 20} < set(expected[0][:, 0])
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
    np.testing.assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize("zoom", [2, 3])
@pytest.mark.parametrize("translucent", [False, True])
@pytest.mark.parametrize("on_cpu", [False, True])
def test_photos_are_enlarged_as_pillow_does(backend, on_cpu, zoom, translucent):
    backend = open_backend("cpu") if on_cpu else backend
    cameras, images, _ = scene(0, translucent=translucent)
    found, large = backend.upload(cameras[:1], images[:1], zoom)[0], PosedImage(cameras[0], images[0]).scaled(zoom)
    ours, theirs = backend.download([found.texels, backend.upload([large.camera], [large.rgba])[0].texels])
    if on_cpu:
        ours, theirs = ours.view(np.uint8).astype(int), theirs.view(np.uint8)
    np.testing.assert_array_equal(found.camera.K, large.camera.K)
    assert np.abs(ours - theirs).max() <= 2 and np.mean(ours == theirs) > (0.7 if translucent else 0.98)


def test_samples_and_occluders_are_the_cpus(backend):
    assert_alike(sampled_and_grown(backend), sampled_and_grown(open_backend("cpu")), 0)


@pytest.mark.parametrize(("kind", "device"), [("cuda", "cuda:1"), ("mps", "mps:0")])
@pytest.mark.parametrize("work", [held, observed, sampled_and_grown, enlarged])
def test_setting_up_keeps_to_the_device(monkeypatch, kind, device, work):
    expected = work(open_backend("torch", "cpu"))
    with fake_gpus(monkeypatch, kind, count=2, current=1) as gpu:
        found = work(open_backend("torch", kind))
    assert gpu.used == {torch.device(device)}
    assert_alike(found, expected)


@pytest.mark.parametrize("name", ["photographs", "grid"])
def test_what_comes_to_the_host_does_not_grow_with_the_pixels(monkeypatch, name):
    # A grid's detail comes down once, for stereo, and is no part of the round.
    monkeypatch.setattr("lfopt.proxy.inputs.matcher_on", lambda backend: CpuMatcher())

    def counts(views, size):
        with counted() as found:
            sheet_problem(name, on_cpu_with(GPU_MEMORY), views, size, 5)
        return found

    small, larger, more = counts(9, 24), counts(9, 48), counts(16, 24)
    assert larger["downloaded"] == small["downloaded"] > 0
    assert larger["syncs"] == more["syncs"] == small["syncs"]
