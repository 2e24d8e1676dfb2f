"""Grids as real rigs take them: along one line, as a snake, with dark views, and with cameras that are a little off."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.formats import read_field
from lfopt.formats.folders import photo_files
from lfopt.formats.layouts.plain_grid import checked_cells
from lfopt.scene import Camera
from lfopt.stereo.survey import survey
from tests.formats import capture as c
from tests.formats.capture import Capture, warns

SIZE = 128, 96


def grid(rows, columns, baseline=0.12):
    return c.grid_cameras(rows, columns, baseline, 4.5, SIZE)


def places(field):
    return np.array([view.camera.centre for view in field.views]) / field.grid.baseline


def knocked(camera, random, degrees, shift=0.0):
    """Turned, zoomed and moved within its plane."""
    R, K = Rotation.from_rotvec(random.uniform(-1, 1, 3) * np.radians(degrees)).as_matrix(), camera.K.copy()
    K[:2, :2] *= 1 + random.uniform(-0.01, 0.01)
    return Camera(K, R, -R @ (camera.centre + random.uniform(-1, 1, 3) * (shift, shift, 0)), *SIZE)


@pytest.mark.parametrize(("rows", "columns", "order"), [(1, 7, 1), (1, 7, -1), (7, 1, 1), (7, 1, -1)])
def test_one_line_of_views_gets_its_true_cameras(rows, columns, order, tmp_path):
    cameras = grid(rows, columns)[::order]
    field = lfopt.load(Capture.of(cameras).save_images(tmp_path))
    assert (field.grid.rows, field.grid.columns) == (rows, columns)
    np.testing.assert_allclose(places(field), [camera.centre / 0.12 for camera in cameras], atol=1e-9)


def test_a_dense_line_gets_its_range_from_distant_views():
    cameras = grid(1, 33, 0.01)
    field = lfopt.load(np.array(Capture.of(cameras).images), axes="vyxc", camera_moves="right")
    least, most = field.grid.disparity(1 / np.array(field.depth_range[::-1]), field.views[0].camera.focal)
    truth = cameras[0].focal * 0.01 * (1 / np.array([c.WALL, c.CARD]) - 1 / 4.5)
    assert least < truth[0] and most > truth[1] and most - least < 1.6 * np.ptp(truth)


@pytest.mark.parametrize("path", ["pan", "orbit", "walk"])
def test_other_paths_are_no_line(path, tmp_path):
    random, cameras = np.random.default_rng(0), []
    for step in np.linspace(-1, 1, 7):
        R = Rotation.from_rotvec([0, step * {"pan": 0.02, "orbit": 0.2, "walk": 0}[path], 0]).as_matrix()
        t = {
            "pan": np.zeros(3),
            "orbit": (0, 0, 4.5) - R @ (0, 0, 4.5),
            "walk": random.normal((step / 3, 0, 0), 0.06),
        }
        cameras.append(Camera(c.pinhole(*SIZE), R, t[path], *SIZE))
    assert checked_cells(photo_files(Capture.of(cameras).save_images(tmp_path)), None, False) is None


@pytest.mark.parametrize(("rows", "columns", "name"), [(3, 4, "{2}.png"), (2, 2, "{2}.png"), (3, 3, "r{0}c{1}.png")])
def test_a_snake_is_straightened(rows, columns, name, tmp_path):
    taken = [(row, columns - 1 - column if row % 2 else column) for row, column in np.ndindex(rows, columns)]
    names = [name.format(row, column, row * columns + column) for row, column in taken]
    field = read_field(Capture.of(grid(rows, columns)).save_images(tmp_path, names))
    expected = [(column - (columns - 1) / 2, row - (rows - 1) / 2) for row, column in np.ndindex(rows, columns)]
    assert [field.grid_steps[name[:-4]] for name in names] == expected


def test_the_flag_that_the_warning_gives_swaps_near_and_far(tmp_path):
    wall = [c.cast(camera, card=False)[0] for camera in grid(2, 2, 0.3)]
    Capture([], wall).save_images(tmp_path, ["0_0.png", "0_8.png", "8_0.png", "8_8.png"])
    assumed, told = lfopt.load(tmp_path), lfopt.load(tmp_path, camera_moves="left")
    assert warns(assumed, "`camera_moves='left'`") and not warns(told, "camera_moves")
    np.testing.assert_allclose(places(assumed)[0], (-0.5, -0.5, 0))
    np.testing.assert_allclose(places(told), -places(assumed))
    np.testing.assert_allclose(places(lfopt.load(tmp_path, camera_moves="up")), places(told))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_four_corners_of_a_scene_with_many_occlusions(order, data):
    field = lfopt.load(data / "hci-pens", downscale=2)
    corners = lfopt.view_array(field)[::8, ::8]
    assert np.array_equal(lfopt.view_array(lfopt.load(corners[::order, ::order])), corners)


def test_dark_views_are_named_and_dim_ones_stay(tmp_path):
    gains = [0.05, 0.7, 0.3, 0.7, 1, 0.7, 0, 0.7, 0.05]
    images = [(image * gain).astype(np.uint8) for image, gain in zip(Capture.of(grid(3, 3)).images, gains, strict=True)]
    Capture([], images).save_images(tmp_path, [f"r{row}c{column}.png" for row, column in np.ndindex(3, 3)])
    field = read_field(tmp_path)
    assert len(field.views) == 5 and warns(field, "r0c0, r0c2, r2c0, r2c2")
    assert len(read_field(tmp_path, reading=2).views) == 9


@pytest.fixture(scope="module")
def unrectified(tmp_path_factory):
    """The folder, and its true cameras."""
    random, cameras = np.random.default_rng(0), grid(3, 5)
    true = [camera if index == 7 else knocked(camera, random, 1, 0.015) for index, camera in enumerate(cameras)]
    return Capture.of(true).save_images(tmp_path_factory.mktemp("rig")), true


def test_an_unrectified_array_is_calibrated(unrectified):
    folder, true = unrectified
    field = lfopt.load(folder)
    assert warns(field, "not rectified") and (field.grid.rows, field.grid.columns) == (3, 5)
    found, expected = places(field), np.array([camera.centre / 0.12 for camera in true])
    assert (found - expected)[:, :2].std(axis=0).max() < 0.035  # they are 0.07 off the grid
    assert blur_of_the_card(field) < 1


def blur_of_the_card(field):
    """In rectified views, some one depth brings it into agreement."""
    middle, card = field.view("input_Cam007"), np.s_[36:60, 46:82]
    pictures = [lfopt.refocus(field, disparity=each, view=middle.name) for each in np.arange(0, 2, 0.05)]
    return min(np.abs(picture - middle.read())[card].mean() for picture in pictures)


@pytest.mark.slow
def test_held_out_views_are_aligned_but_have_no_say(unrectified):
    fresh = read_field(unrectified[0])
    unseen = [view.name for view in fresh.views[::4]]
    spoilt = [replace(view, read=fresh.views[7].read) if view.name in unseen else view for view in fresh.views]
    field, other = survey(survey(fresh), unseen), survey(replace(fresh, views=spoilt), unseen)
    assert blur_of_the_card(replace(field, views=[*field.views[::4], field.views[7]])) < 1.5
    for view, twin in zip(field.split(4)[0].views, other.split(4)[0].views, strict=True):
        assert np.array_equal(view.camera.matrix, twin.camera.matrix) and np.array_equal(view.read(), twin.read())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stanford-lego", "lytro-2067"])
def test_public_grids_stay_as_they_were_read(name, data):
    now, before = lfopt.load(data / name), survey(read_field(data / name, reading=2))
    assert now.depth_range == before.depth_range and np.array_equal(places(now), places(before))


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["llff-flower/images", "middlebury-templeRing"])
def test_a_few_photographs_in_a_line_keep_their_true_poses(folder, data):
    assert checked_cells(photo_files(data / folder)[:3], None, False) is None
