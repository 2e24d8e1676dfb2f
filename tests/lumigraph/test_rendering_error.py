from dataclasses import replace

import numpy as np
import pytest
import torch

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.torch.backend import scanline_backend
from lfopt.lumigraph.torch.workspace import open_workspace
from tests.lumigraph.error_twin import entries, rough_scene, smooth_scene
from tests.lumigraph.torch.conftest import TORCH
from tests.lumigraph.torch.problems import Watch
from tests.lumigraph.twins import camera_at

ALPHA = pytest.mark.parametrize("cutouts", [True, False], ids=["cutouts", "mask"])
COUNTS = pytest.mark.parametrize("count", [0, 1, 64, 1501])
STEP = 0.03


@pytest.fixture(params=[("cpu", None), *(("torch", device) for device in TORCH)], ids=str)
def backend(request):
    return open_backend(*request.param)


def assert_close(found, expected):
    assert found.dtype == np.float32 and found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=3e-3, atol=1e-4 * np.abs(expected).max(initial=0))


@ALPHA
@COUNTS
def test_costs_and_derivatives_are_the_twins(backend, cutouts, count):
    twin = rough_scene(cutouts)
    error, listed = twin.on(backend), entries(twin, count, uncovered=0.2)
    expected = twin.derivatives(*listed, STEP)
    assert_close(error.costs(*listed), expected[0])
    for found, row in zip(error.derivatives(*listed, STEP), expected, strict=True):
        assert_close(found, row)


@ALPHA
@COUNTS
def test_the_survey_is_the_twins(backend, cutouts, count):
    twin = rough_scene(cutouts)
    listed = entries(twin, count)
    (seen, sums), (expected_seen, expected_sums) = twin.on(backend).survey(*listed), twin.survey(*listed)
    assert_close(seen, expected_seen)
    assert_close(sums[..., 0], expected_sums[..., 0])
    assert_close(sums[..., 1:], expected_sums[..., 1:])


def test_exposure_starts_neutral(backend):
    twin = rough_scene(cutouts=True)
    neutral, listed = replace(twin, gains=np.ones((3, 3)), offsets=0 * twin.offsets), entries(twin, 50)
    assert_close(twin.on(backend, exposed=False).costs(*listed), neutral.derivatives(*listed, STEP)[0])


def test_a_source_that_faces_away_sees_nothing(backend):
    twin, away = smooth_scene(), camera_at((0.1, 0, 0), (0, np.pi, 0)).widened(12)
    twin.cameras[1], twin.occluders[0] = away, (twin.occluders[0][0], away)
    error, listed = twin.on(backend), entries(twin, 200)
    assert not error.survey(*listed)[1][0].any()
    assert_close(error.costs(*listed), twin.derivatives(*listed, STEP)[0])


def test_slopes_are_finite_differences_of_the_costs(backend):
    twin, step = smooth_scene(), 0.004
    error, (pixels, depths) = twin.on(backend), entries(twin, 500)
    expected = (error.costs(pixels, depths + step) - error.costs(pixels, depths - step)) / (2 * step)
    slopes = error.derivatives(pixels, depths, step)[1]
    assert np.linalg.norm(slopes - expected) < 0.005 * np.linalg.norm(expected)


def test_lists_may_have_any_type_and_stride(backend):
    twin = rough_scene(cutouts=False)
    pixels, depths = entries(twin, 100)
    odd = replace(twin, tile_of=twin.tile_of.astype(np.uint8).repeat(2)[::2]).on(backend)
    found = odd.costs(pixels.astype(np.int64)[::-1], depths.astype(float)[::-1])
    assert_close(found[::-1], twin.derivatives(pixels, depths, STEP)[0])


def test_what_would_be_read_out_of_bounds_is_refused(backend):
    twin = rough_scene(cutouts=False)
    for changes, message in [
        ({"tile_of": twin.tile_of[1:]}, "a tile from 0"),
        ({"tile_of": twin.tile_of - 1}, "a tile from 0"),
        ({"occluders": [(depths[1:], camera) for depths, camera in twin.occluders]}, "its camera's shape"),
        ({"cameras": twin.cameras[:1], "occluders": []}, "at least one source"),
    ]:
        with pytest.raises(ValueError, match=message):
            replace(twin, **changes).on(backend)


def test_torch_keeps_to_a_small_budget_on_a_device_without_float64():
    twin, watch, budget = rough_scene(cutouts=False), Watch(), 100_000
    listed = entries(twin, 5000)
    with torch.device("meta"):  # a tensor made without naming the device lands there, and fails
        error = twin.on(scanline_backend(replace(open_workspace("cpu"), memory=budget, sum_type=torch.float32)))
        with watch:
            (seen, sums), derivatives = error.survey(*listed), error.derivatives(*listed, STEP)
    assert torch.float64 not in watch.dtypes
    assert watch.most_bytes <= budget
    whole = twin.on(open_backend("torch", "cpu"))
    expected = [*whole.survey(*listed), *whole.derivatives(*listed, STEP)]
    for found, unchunked in zip([seen, sums, *derivatives], expected, strict=True):
        assert_close(found, unchunked)
