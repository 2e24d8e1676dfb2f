"""Round things from their contours, against plain, glossy things of known shape."""

from dataclasses import replace

import numpy as np
import pytest

from lfopt.api.optimize import fit_proxy
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend, rasterize
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.inputs import Inputs
from lfopt.runs.checkpoints import checkpoint_bytes, read_checkpoint
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.contours.body import Body, as_rings, from_rings
from lfopt.stereo.contours.imprint import imprint
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.matcher import CpuMatcher
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.packed_maps import MEASURED, DepthMaps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from tests.stereo.vessels import UP, cast, distance, vessel_field

CAN = Body(np.zeros(3), UP, np.array([0.0, 1.0, 2.8]), np.ones(3), (False, True))


def measured(shape, **rig):
    options = StereoOptions(completion=CompletionOptions(margin=0))
    return measure_depths(vessel_field(shape, **rig), Surround(False, None), options, CpuMatcher(), lambda *_: None)


def share_on(shape, camera, inverse_depth):
    """Of the pixels that show the thing, the share whose points lie within a twentieth of its radius from it."""
    points = camera.unproject(camera.pixel_centres(), 1 / inverse_depth.clip(1e-9)).reshape(-1, 3)
    return np.mean(np.abs(distance(shape, points[cast(shape, camera)[2]])) < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "lids", "least"), [("bottle", 1, 0.9), ("ball", 0, 0.8), ("mug", 0, 0.55)])
def test_a_round_thing_gets_its_true_depth_and_a_mouth_stays_open(shape, lids, least):
    """The mug's handle and inside are left to stereo."""
    maps = measured(shape)
    assert [sum(body.lids) for body in maps.bodies] == [lids]
    assert share_on(shape, maps[5].camera, maps[5].inverse_depth()) > least


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "arc"), [("box", 70), ("oval", 70), ("can", 8)])
def test_what_the_views_do_not_prove_round_is_left_to_stereo(shape, arc):
    assert measured(shape, arc=arc).bodies == ()


@pytest.mark.slow
def test_sheen_dents_a_can_unless_its_contours_hold_it(tmp_path):
    field, offered, shares = vessel_field("can"), [], {}
    camera = field.views[5].camera
    for is_on in (False, True):
        options = StageOptions(stereo=StereoOptions(round_things=is_on))
        inputs = Inputs.of(field, FitSettings(max_vertices=3000), open_backend("cpu"), options=options)
        mesh = fit_proxy(inputs, observe=offered.append).mesh
        shares[is_on] = share_on("can", camera, rasterize(mesh, camera).inverse_depth)
    assert shares[True] > 0.9 > 0.5 > shares[False]

    checkpoint = [each.checkpoint for each in offered if each.checkpoint][-1]()
    (tmp_path / "checkpoint.npz").write_bytes(checkpoint_bytes(checkpoint, {}))
    (body,) = read_checkpoint(tmp_path / "checkpoint.npz")[0].state.bodies
    assert np.array_equal(as_rings([body]), as_rings(checkpoint.state.bodies))


def true_map_of_can():
    camera = vessel_field("can", views=1, size=64).views[0].camera
    maps = DepthMaps.blank([PosedImage(camera, np.full((64, 64, 4), 255, np.uint8))])
    _, points, on_can = cast("can", camera)
    maps[0].planes[..., 2], maps[0].kind[:] = 1 / camera.project(points)[1].reshape(64, 64), MEASURED
    return maps, on_can.reshape(64, 64)


def test_a_dent_is_replaced_and_what_stands_before_it_is_kept():
    maps, on_can = true_map_of_can()
    truth = maps[0].inverse_depth()
    maps[0].planes[on_can, 2] *= 0.96
    maps[0].planes[30:36, :, 2] = truth[30:36] = 0.25
    assert imprint([CAN], maps, np.zeros(64 * 64, bool)) == (CAN,)
    assert np.mean(np.isclose(maps[0].inverse_depth(), truth, rtol=0.002)[on_can]) > 0.95
    assert np.allclose(maps[0].inverse_depth()[30:36], 0.25)


@pytest.mark.parametrize("factor", [1.0, 0.6], ids=["matched", "seen through"])
def test_stereo_keeps_what_it_matched_well_and_what_it_sees_through(factor):
    maps, on_can = true_map_of_can()
    maps[0].planes[:, 32:, 2][on_can[:, 32:]] *= factor
    before = maps.cells.copy()
    assert imprint([CAN], maps, np.zeros(64 * 64, bool)) == ()
    assert np.array_equal(maps.cells, before)


def test_rings_out_of_order_are_refused():
    assert from_rings(as_rings([])) == ()
    assert [body.lids for body in from_rings(as_rings([CAN, replace(CAN, origin=UP)]))] == [CAN.lids] * 2
    with pytest.raises(InputError, match="no surface"):
        from_rings(as_rings([CAN])[::-1])
