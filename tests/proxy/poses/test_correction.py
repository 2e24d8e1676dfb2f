from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend, rasterize
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.options import StageOptions
from lfopt.proxy.poses.refinement import PoseOptions
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, pose_error, true_points

pytestmark = pytest.mark.slow


@cache
def scene(size=96):
    """A field with true poses, and the same with each a pixel off."""
    field = synthetic_field("relief", "forward", size, 7)
    wrong = disturbed(cameras_of(field), true_points(field), 1.0, seed=0)
    return field, field.with_cameras({view.name: camera for view, camera in zip(field.views, wrong, strict=True)})


def cameras_of(field):
    return [view.camera for view in field.views]


def inputs_of(field, corrects=True, iterations=0):
    settings = FitSettings(iterations=iterations, max_vertices=1000)
    return Inputs.of(field, settings, open_backend("cpu"), options=StageOptions(poses=PoseOptions(in_stereo=corrects)))


def fit_and_checkpoints(inputs, resume=None):
    """The corrected poses are in the checkpoints alone."""
    offered = []
    return fit_proxy(inputs, resume, lambda now: now.checkpoint and offered.append(now.checkpoint())), offered


def roughness(mesh, field):
    """The median error of inverse depth in the first view, less a plane, which the world frame leaves open."""
    view = field.views[0]
    found = rasterize(mesh, view.camera).inverse_depth
    errors = (found - 1 / field.true_depth[view.name]())[found > 0]
    places = np.column_stack([np.argwhere(found > 0), np.ones(len(errors))])
    return np.median(np.abs(errors - places @ np.linalg.lstsq(places, errors)[0]))


@pytest.mark.parametrize("size", [96, 288])
def test_poses_a_pixel_off_are_corrected_in_the_given_frame_and_give_a_truer_surface(size):
    field, misposed = scene(size)
    inputs, points, given = inputs_of(misposed), true_points(field), cameras_of(misposed)
    fit, offered = fit_and_checkpoints(inputs)
    corrected = cameras_of(inputs.with_poses(offered[0].state.poses).field)
    assert pose_error(corrected, cameras_of(field), points) < 0.2
    assert pose_error(corrected, given, points, align=False) < 1.05 * pose_error(corrected, given, points)
    assert roughness(fit.mesh, field) < 0.7 * roughness(fit_proxy(inputs_of(misposed, corrects=False)).mesh, field)


def test_true_poses_give_the_very_mesh_that_they_give_unchecked():
    field, _ = scene()
    fit, offered = fit_and_checkpoints(inputs_of(field))
    assert not len(offered[0].state.poses)
    np.testing.assert_array_equal(fit.mesh.vertices, fit_proxy(inputs_of(field, corrects=False)).mesh.vertices)


def test_a_fit_with_corrected_poses_resumes_to_the_same_mesh():
    inputs = inputs_of(scene()[1], iterations=3)
    fit, offered = fit_and_checkpoints(inputs)
    resumed = fit_proxy(inputs, resume=offered[1])
    np.testing.assert_array_equal(resumed.mesh.vertices, fit.mesh.vertices)
    assert len(offered[1].state.poses) == 7 and not resumed.cameras


def test_a_run_reports_the_given_cameras_and_corrects_no_held_out_one(tmp_path):
    misposed, offered = scene()[1], []
    result = lfopt.optimize(
        replace(misposed, true_depth={}),
        out=tmp_path,
        holdout=7,
        iterations=0,
        max_vertices=500,
        report=False,
        progress=lambda now: now.checkpoint and offered.append(now.checkpoint()),
    )
    assert len(offered[0].state.poses) == len(misposed.views) - 1
    for ours, given in zip(cameras_of(result.field), cameras_of(misposed), strict=True):
        np.testing.assert_array_equal(ours.matrix, given.matrix)
    assert not result.fit.cameras and not (tmp_path / "cameras").exists()
