from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.poses.facets import cut_facets
from lfopt.proxy.poses.problem import PoseProblem
from lfopt.proxy.poses.refinement import PoseOptions, refine_poses
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Mesh
from lfopt.scene.light_field import middle_depth
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, pose_error, true_mesh, true_points


@cache
def scene(name="still-life", size=128, views=6):
    field = synthetic_field(name, "forward", size, views)
    return field, [view.camera for view in field.views], true_points(field)


def small_scene():
    return scene("relief", 64, 4)


def adjusted(cameras, images, mesh, **settings):
    return refine_poses(
        list(map(PosedImage, cameras, images)), mesh, FitSettings(**settings), PoseOptions(), lambda *progress: None
    )


def photos(field):
    return [view.rgba() for view in field.views]


def test_two_pixels_of_error_are_removed_from_a_flat_start_under_uneven_exposure_and_noise():
    field, truth, points = scene()
    rng, images = np.random.default_rng(1), photos(field)
    for image in images:
        image[..., :3] = (image[..., :3] * rng.uniform(0.7, 1) + rng.normal(0, 2, image[..., :3].shape)).clip(0, 255)
    wrong = disturbed(truth, points, 2.0, seed=0)
    before = pose_error(wrong, truth, points)
    assert before == pytest.approx(2, abs=0.1)

    cameras = adjusted(wrong, images, flat_mesh(wrong[0], middle_depth(field), 4))
    assert pose_error(cameras, truth, points) < 0.2 * before
    # No other world frame is nearer to the given cameras.
    assert pose_error(cameras, wrong, points, align=False) < 1.02 * pose_error(cameras, wrong, points)


def test_correct_poses_stay_put():
    field, truth, points = scene()
    assert pose_error(adjusted(truth, photos(field), true_mesh(field, 2)), truth, points, align=False) < 0.05


@pytest.mark.parametrize("method", ["mlm", "nmlm1", "nmlm2"])
def test_every_method_works_and_repeats_itself(method):
    field, truth, points = small_scene()
    wrong = disturbed(truth, points, 1.0, seed=2)
    first, second = (adjusted(wrong, photos(field), true_mesh(field, 4), method=method) for _ in range(2))
    assert pose_error(first, truth, points) < 0.2
    np.testing.assert_array_equal([camera.matrix for camera in first], [camera.matrix for camera in second])


def test_the_world_frame_and_its_units_make_no_difference():
    field, truth, points = small_scene()
    wrong, mesh = disturbed(truth, points, 1.0, seed=3), true_mesh(field, 4)
    turn, shift, scale = Rotation.from_rotvec([1, 2, -0.5]).as_matrix(), np.array([4e5, -1e6, 3e4]), 1000
    far = [replace(camera, R=camera.R @ turn.T, t=scale * camera.t - camera.R @ turn.T @ shift) for camera in wrong]
    here = adjusted(wrong, photos(field), mesh)
    there = adjusted(far, photos(field), Mesh(scale * mesh.vertices @ turn.T + shift, mesh.faces))
    for ours, theirs, seen in zip(here, there, points, strict=True):
        np.testing.assert_allclose(theirs.project(scale * seen @ turn.T + shift)[0], ours.project(seen)[0], atol=0.02)


def test_a_transparent_view_keeps_its_camera():
    field, truth, points = small_scene()
    wrong, images = disturbed(truth, points, 1.0, seed=4), photos(field)
    images[3][..., 3] = 0
    cameras = adjusted(wrong, images, true_mesh(field, 4))
    assert cameras[3] is wrong[3]
    assert pose_error(cameras[:3], truth[:3], points[:3]) < 0.2


def test_blank_photos_leave_the_cameras_alone(caplog):
    field, truth, _ = small_scene()
    assert adjusted(truth, [np.full_like(image, 255) for image in photos(field)], true_mesh(field, 4)) == truth
    assert "not refined" in caplog.text


@pytest.mark.parametrize("part", ["turns", "shifts", "planes"])
def test_the_gradient_is_the_derivative_of_the_cost(part):
    field, truth, points = small_scene()
    images = list(map(PosedImage, disturbed(truth, points, 0.3, seed=5), photos(field)))
    facets = cut_facets(images, true_mesh(field, 4))
    x = np.concatenate([np.full(6 * len(images), 1e-3), *(group.planes.ravel() for group in facets)])
    problem = PoseProblem(images, facets, 1.0, x, tether=0.1)
    gradient = problem.linearize(x).gradient
    step = np.zeros_like(x)
    moves, planes = problem.split(step)
    chosen = {"turns": moves[:, :3], "shifts": moves[:, 3:], "planes": planes}[part]
    chosen[:] = 1e-3
    step *= np.sign(gradient)
    ahead, back = (problem.cost(problem.retract(x, side * step)) for side in (1, -1))
    assert (ahead - back) / 2 == pytest.approx(gradient @ step, rel=0.01)
