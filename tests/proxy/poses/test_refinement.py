import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.poses import refinement
from lfopt.proxy.poses.facets import cut_facets
from lfopt.proxy.poses.refinement import PoseOptions, refine_poses
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Mesh, View
from lfopt.scene.light_field import middle_depth
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, pose_error, true_mesh, true_points


@cache
def scene(name="still-life", size=128, views=6):
    field = synthetic_field(name, "forward", size, views)
    return field, [view.camera for view in field.views], true_points(field)


def small_scene():
    return scene("relief", 64, 4)


def adjusted(cameras, images, mesh, options=None, **settings):
    views = [View(str(index), camera, images[index].copy) for index, camera in enumerate(cameras)]
    return refine_poses(views, mesh, FitSettings(**settings), options or PoseOptions(), lambda *progress: None).cameras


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


@pytest.mark.parametrize("noise", [0, 8])
def test_correct_poses_stay_exactly_as_given(noise):
    field, truth, _ = scene()
    rng = np.random.default_rng(0)
    images = [(image + rng.normal(0, noise, image.shape) * [1, 1, 1, 0]).clip(0, 255) for image in photos(field)]
    cameras = adjusted(truth, [image.astype(np.uint8) for image in images], true_mesh(field, 2))
    assert all(ours is given for ours, given in zip(cameras, truth, strict=True))


def test_one_wrong_camera_moves_alone():
    field, truth, points = scene()
    wrong = [*truth[:5], disturbed(truth, points, 3.0, seed=1)[5]]
    cameras = adjusted(wrong, photos(field), true_mesh(field, 2))
    assert [ours is given for ours, given in zip(cameras, wrong, strict=True)] == [True] * 5 + [False]
    assert pose_error(cameras, truth, points, align=False) < 0.1 * pose_error(wrong, truth, points, align=False)


@pytest.mark.slow
def test_all_of_many_cameras_are_refined_in_memory_that_grows_as_the_views():
    field, truth, points = scene("relief", 48, 140)
    images, mesh, wrong = photos(field), true_mesh(field, 3), disturbed(truth, points, 1.0, seed=0)
    adjusted(wrong[:4], images, mesh)  # compiling takes memory too
    peaks = []
    for count in (70, 140):
        tracemalloc.start()
        cameras = adjusted(wrong[:count], images, mesh, PoseOptions(iterations=3))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.mean([ours is not given for ours, given in zip(cameras, wrong, strict=True)]) > 0.9
    assert pose_error(cameras[64:], truth[64:], points[64:]) < 0.25
    assert peaks[1] < 2.2 * peaks[0]


def test_photos_are_reduced_to_the_budget_of_all_views(monkeypatch):
    field, truth, points = scene()
    sizes = []
    monkeypatch.setattr(
        refinement,
        "cut_facets",
        lambda cameras, *rest: sizes.extend((c.height, c.width) for c in cameras) or cut_facets(cameras, *rest),
    )
    cameras = adjusted(
        disturbed(truth, points, 2.0, seed=0), photos(field), true_mesh(field, 2), PoseOptions(image_pixels=6 * 80**2)
    )
    assert sizes == [(80, 80)] * 6
    assert pose_error(cameras, truth, points) < 0.4


@pytest.mark.slow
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
