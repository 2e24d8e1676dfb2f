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


# A power of two rounds alike. Otherwise one pixel at the border may soon be uncovered, which costs 3 % of the whole.
@pytest.mark.parametrize(("unit", "steps", "tolerance"), [(1000, 2, 1e-4), (1024, 6, 1e-9)])
def test_a_scene_in_another_unit_takes_the_same_steps(unit, steps, tolerance):
    cameras = {view.name: replace(view.camera, t=unit * view.camera.t) for view in FIELD.views}
    scaled = replace(FIELD.with_cameras(cameras), depth_range=tuple(unit * depth for depth in FIELD.depth_range))
    ours, theirs = ([step.cost for step in fit(field, iterations=steps).history] for field in (FIELD, scaled))
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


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
