from dataclasses import replace

import numpy as np
import pytest
import torch

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.backend import Weighting
from lfopt.lumigraph.torch.backend import scanline_backend
from lfopt.lumigraph.torch.workspace import open_workspace
from tests.lumigraph.error_twin import entries, rough_scene, smooth_scene
from tests.lumigraph.torch.conftest import TORCH
from tests.lumigraph.torch.problems import Watch
from tests.lumigraph.twins import camera_at

ALPHA = pytest.mark.parametrize("cutouts", [True, False], ids=["cutouts", "mask"])
COUNTS = pytest.mark.parametrize("count", [1, 64, 1501])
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


def surveyed(twin, backend, uncovered):
    """The backend's survey of the target at random depths, and the twin's."""
    alpha = twin.images[0][..., 3]
    depths = entries(twin, alpha.size, uncovered)[1].reshape(alpha.shape)
    covered, expected = np.flatnonzero((depths > 0) & (alpha > 0)), np.zeros(alpha.shape)
    expected.flat[covered], sums = twin.survey(covered, depths.take(covered))
    found = next(iter(backend.rendering_error(*twin.batch(backend, depths), twin.model).survey()))
    return backend.download(found), (expected, sums)


@ALPHA
@pytest.mark.parametrize("uncovered", [0, 0.5, 1])
def test_the_survey_is_the_twins(backend, cutouts, uncovered):
    (seen, sums), (expected_seen, expected_sums) = surveyed(rough_scene(cutouts), backend, uncovered)
    assert_close(seen, expected_seen)
    assert_close(sums[..., 0], expected_sums[..., 0])
    assert_close(sums[..., 1:], expected_sums[..., 1:])


@pytest.mark.parametrize(("cutouts", "has_sky"), [(False, False), (True, False), (False, True)])
def test_a_weighted_lattice_costs_what_the_twin_says(backend, cutouts, has_sky):
    """Where the mesh misses a pixel, the fallback's depth counts, and the gap costs besides. The sky is free."""
    twin, rng = rough_scene(cutouts), np.random.default_rng(0)
    shape, gap = twin.images[0].shape[:2], 70.0
    depths, fallback, weights = (rng.uniform(0.3, 0.7, (3, *shape)) * (rng.random((3, *shape)) > 0.3)).astype("f4")
    lattices, rasters = twin.batch(backend, depths)
    arrays = [(weights, fallback, twin.gains, twin.offsets)]
    for each in lattices[1:]:
        nothing = np.zeros((each.target.camera.height, each.target.camera.width), np.float32)
        arrays.append((nothing, nothing, np.ones((1, 3)), np.zeros((1, 1, 3))))
    there = [list(map(backend.from_numpy, each)) for each in arrays]
    held = [Weighting(*each[:2], gap, *each[2:], STEP, 0, 1, 1) for each in there]
    skies = [(rng.random(each[0].shape) < 0.4 * has_sky).astype("f4") for each in arrays]
    if has_sky:
        held = [replace(each, sky=backend.from_numpy(sky)) for each, sky in zip(held, skies, strict=True)]
    comparison = backend.rendering_error(lattices, rasters, twin.model).weighted(held, contours=False)

    costs = twin.derivatives(np.arange(depths.size), np.where(depths > 0, depths, fallback).ravel(), STEP)[0]
    missed = (depths == 0).ravel()
    expected = np.where(skies[0].ravel(), (costs + gap) * ~missed, costs + gap * missed) * weights.ravel()
    assert_close(backend.download(comparison.residuals(rasters))[0][:, 0] ** 2 / 2, expected)
    for differentiate in (False, True):
        assert comparison.score(rasters, differentiate).costs == pytest.approx([expected.sum(), 0, 0, 0], rel=1e-4)


def test_a_source_that_faces_away_sees_nothing(backend):
    twin, away = smooth_scene(), camera_at((0.1, 0, 0), (0, np.pi, 0)).widened(12)
    twin.cameras[1], twin.occluders[0] = away, (twin.occluders[0][0], away)
    error, listed = twin.on(backend), entries(twin, 200)
    assert not surveyed(twin, backend, 0)[0][1][0].any()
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
        ({"cameras": twin.cameras[:1], "images": twin.images[:1], "occluders": []}, "at least one source"),
    ]:
        with pytest.raises(ValueError, match=message):
            replace(twin, **changes).on(backend)


def test_torch_keeps_to_a_small_budget_on_a_device_without_float64():
    twin, watch, budget = rough_scene(cutouts=False), Watch(), 100_000
    listed = entries(twin, 2000)
    with torch.device("meta"):  # a tensor made without naming the device lands there, and fails
        backend = scanline_backend(replace(open_workspace("cpu"), memory=budget, sum_type=torch.float32))
        error = twin.on(backend)
        with watch:
            derivatives = error.derivatives(*listed, STEP)
        survey, expected = surveyed(twin, backend, 0.2)
    assert torch.float64 not in watch.dtypes
    assert watch.most_bytes <= 2 * budget
    for found, row in zip([*survey, *derivatives], [*expected, *twin.derivatives(*listed, STEP)], strict=True):
        assert_close(found, row)
