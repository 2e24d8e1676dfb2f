"""The sky is found where there is one, gets no surface, and is drawn at infinity."""

from dataclasses import replace

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend, rasterize
from lfopt.metrics.image import psnr
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes import choose_recipe
from lfopt.runs.checkpoints import checkpoint_bytes, read_checkpoint
from lfopt.stereo.packed_maps import EMPTY
from tests.stereo.yard import true_sky, yard

pytestmark = pytest.mark.slow


def inputs_of(field):
    return Inputs.of(field, FitSettings(max_vertices=1500, iterations=4), open_backend("cpu"))


def depth_maps(field):
    return choose_recipe(inputs_of(field)).start.depth_maps(lambda *_: None)


@pytest.mark.parametrize(("overhead", "rolled"), [("blue", False), ("white", False), ("clouds", False), ("grey", True)])
def test_a_sky_is_found(overhead, rolled):
    field = yard(overhead, rolled)
    sky, cameras = depth_maps(field).sky, [view.camera for view in field.views]
    found = np.array([sky.mask(view, camera, camera) for view, camera in enumerate(cameras)])
    truth = np.array([true_sky(camera) for camera in cameras])
    assert sky.up[2] > np.cos(np.radians(3))
    assert found[truth].mean() > 0.85
    assert found[~truth].mean() < 0.002


@pytest.mark.parametrize(
    "wall",
    [
        {"radius": 4.5, "top": 2.0, "ragged": 0},
        {"radius": 8.0, "top": 3.0, "ragged": 0},
        {"radius": 4.5, "top": -1.0, "ragged": 0},
    ],
    ids=["room", "hall", "backdrop"],
)
def test_a_white_ceiling_or_backdrop_is_no_sky(wall):
    maps = depth_maps(yard("white", **wall))
    assert maps.sky is None
    assert not (maps.kinds == EMPTY).any()


def test_a_run_leaves_the_sky_open_and_draws_it(tmp_path):
    field = yard("clouds")
    result = lfopt.optimize(field, holdout=5, max_vertices=1500, out=tmp_path, report=False, backend="cpu")
    view = field.view(result.held_out[1])
    truth, covered = true_sky(view.camera), rasterize(result.mesh, view.camera).inverse_depth > 0
    assert covered[truth].mean() < 0.1
    assert covered[~truth].mean() > 0.95

    picture, renderer = result.render(view.camera), result.renderers["after"]
    on_the_wall = renderer.with_blend(replace(renderer.blend, zenith=None)).render(view.camera)
    assert psnr(picture, view.read(), truth) > psnr(on_the_wall, view.read(), truth) + 4
    assert np.array_equal(lfopt.open_run(tmp_path, data=field).render(view.camera), picture)


def test_a_checkpoint_keeps_the_sky(tmp_path):
    inputs, offered, path = inputs_of(yard("blue")), [], tmp_path / "checkpoint.npz"
    whole = fit_proxy(inputs, observe=lambda progress: progress.checkpoint and offered.append(progress.checkpoint()))
    path.write_bytes(checkpoint_bytes(offered[1], {}))
    resumed = fit_proxy(inputs, read_checkpoint(path)[0])
    assert resumed.zenith == whole.zenith is not None
    assert np.array_equal(resumed.mesh.vertices, whole.mesh.vertices)

    state = offered[1].state
    cut_short = replace(state, sky=replace(state.sky, bits=state.sky.bits[1:]))
    path.write_bytes(checkpoint_bytes(replace(offered[1], state=cut_short), {}))
    with pytest.raises(InputError, match="masks of the sky"):
        read_checkpoint(path)
