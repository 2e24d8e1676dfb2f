from dataclasses import replace

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.synthetic import synthetic_field
from tests.proxy.recipes.test_default import depth_errors

FIELD = synthetic_field("plane", "forward", 128, 6)


def fit(field, **settings):
    return fit_proxy(Inputs.of(field, FitSettings("paper", **settings), open_backend("cpu")))


@pytest.mark.parametrize("jacobian", ["central", "ray"])
def test_a_slanted_plane_is_recovered_from_the_flat_start(jacobian):
    result = fit(FIELD, iterations=25, jacobian=jacobian)
    assert len(result.mesh.vertices) == 64
    assert result.cost_after == min(step.cost for step in result.history)
    assert np.median(depth_errors(FIELD, result.mesh)) < 0.25 * np.median(depth_errors(FIELD, result.initial))


def test_a_scene_in_millimetres_takes_the_same_steps():
    cameras = {view.name: replace(view.camera, t=1000 * view.camera.t) for view in FIELD.views}
    scaled = replace(FIELD.with_cameras(cameras), depth_range=tuple(1000 * depth for depth in FIELD.depth_range))
    ours, theirs = (fit(field, iterations=3) for field in (FIELD, scaled))
    np.testing.assert_allclose([step.cost for step in ours.history], [step.cost for step in theirs.history], rtol=1e-3)


@pytest.mark.parametrize(
    ("folder", "flags", "share"),
    [
        ("hci-cotton", {"target": "input_Cam040", "sources": 10, "iterations": 15}, 0.30),
        ("llff-fern", {"target": "image012", "sources": 5, "downscale": 2, "iterations": 40}, 0.70),
    ],
)
def test_the_cost_falls_on_real_light_fields(data, folder, flags, share):
    result = lfopt.optimize(data / folder, preset="paper", **flags).fit
    assert result.cost_after < share * result.cost_before
