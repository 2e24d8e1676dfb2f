"""Overlays, intrinsics of another framing, rounded rotations and a rolling shutter, in a ray-cast scene."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.api.load import field_for_fit
from lfopt.formats import field_from_arrays, read_field
from lfopt.scene import Camera
from lfopt.stereo.survey import without_overlays
from tests.formats import capture as c

WIDTH, HEIGHT = 160, 110


@pytest.fixture(scope="module")
def walk():
    """Cameras that roll and turn, since a wrong K explains mere steps as well as the right one."""
    cameras, random = [], np.random.default_rng(1)
    for camera in c.hand_held_cameras(8, (WIDTH, HEIGHT)):
        turn = Rotation.from_rotvec(random.normal(0, (0.04, 0.04, 0.12))).as_matrix()
        cameras.append(replace(camera, R=turn @ camera.R, t=turn @ camera.t))
    return c.Capture.of(cameras)


def of_arrays(images, cameras, **options):
    return field_from_arrays(images, *([getattr(camera, name) for camera in cameras] for name in "KRt"), **options)


def hidden(view):
    return view.rgba()[..., 3] == 0


def test_a_clean_capture_is_left_alone(walk, tmp_path):
    field = lfopt.load(c.write_colmap_text(walk, tmp_path))
    c.assert_same_cameras(field, walk.cameras)
    assert not field.warnings and field.views[0].read().shape[2] == 3


def test_bars_are_masked_in_files_and_in_arrays(walk, tmp_path):
    bars = np.abs(np.arange(HEIGHT) - 54.5) > 45
    barred = c.Capture(walk.cameras, [image * ~bars[:, None, None] for image in walk.images])
    for field in (
        lfopt.load(c.write_colmap_text(barred, tmp_path)),
        field_for_fit(of_arrays(barred.images, walk.cameras), 4),
    ):
        assert len(field.warnings) == 1 and c.warns(field, "a plain margin")
        assert all(hidden(view)[bars].all() and not hidden(view)[13:-13].any() for view in field.views)
        again = without_overlays(field)
        assert again.warnings == field.warnings and np.array_equal(again.views[0].read(), field.views[0].read())
    assert not hidden(lfopt.load(tmp_path, masks="none").views[0]).any()


def stamped(image):
    picture = Image.fromarray(image)
    ImageDraw.Draw(picture).text((6, 90), "CAM 24", font_size=14, fill="white", stroke_width=1, stroke_fill="black")
    return np.asarray(picture)


def test_held_out_views_are_masked_and_have_no_say(walk):
    fitted = [image if index % 4 == 0 else stamped(image) for index, image in enumerate(walk.images)]
    field = field_for_fit(of_arrays(fitted, walk.cameras), 4)
    ink = (stamped(walk.images[0]) != walk.images[0]).any(axis=2)
    assert all(hidden(view)[ink].all() and hidden(view).mean() < 0.12 for view in field.views)
    assert not hidden(field_for_fit(of_arrays(fitted, walk.cameras), None).views[1]).any()


def test_the_point_that_the_cameras_circle_is_no_logo(walk):
    K, point = c.pinhole(WIDTH, HEIGHT), np.array([0, 0, 4.0])
    K[:2, 2] = 32, 98
    cameras = [Camera.looking_at(each.centre, point, np.array([0, 1, 0]), K, WIDTH, HEIGHT) for each in walk.cameras]
    images = list(map(stamped, walk.images))
    assert without_overlays(of_arrays(images, walk.cameras)).warnings
    assert not without_overlays(of_arrays(images, cameras)).warnings


def framed(camera, left, top, width, height, scale):
    K = np.diag([scale, scale, 1]) @ (camera.K - [[0, 0, left], [0, 0, top], [0, 0, 0]])
    return replace(camera, K=K, width=round(width * scale), height=round(height * scale))


CALIBRATIONS = {
    "the middle square": (lambda camera: framed(camera, 25, 0, 110, 110, 518 / 110), "cropped"),
    "padded to a square": (lambda camera: framed(camera, 0, -25, 160, 160, 518 / 160), "padded"),
    "squeezed to a square": (lambda camera: camera.resized(518, 518), "stretched"),
    "K of twice the size": (lambda camera: replace(camera, K=np.diag([2, 2, 1]) @ camera.K), "of 2 times their size"),
    "K of a quarter": (lambda camera: replace(camera, K=np.diag([0.25, 0.25, 1]) @ camera.K), "of 0.25 times"),
    "K of the middle square": (lambda c: replace(c, K=framed(c, 25, 0, 110, 110, 518 / 110).K), "cropped about"),
    "K before a crop": (lambda camera: framed(camera, -60, 0, 160, 110, 1), "another extent"),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (index > 0)) for index, kind in enumerate(CALIBRATIONS)]
)
def test_intrinsics_of_another_framing_are_mended(kind, walk, tmp_path):
    calibrated, words = CALIBRATIONS[kind]
    field = lfopt.load(c.write_colmap_text(c.Capture(list(map(calibrated, walk.cameras)), walk.images), tmp_path))
    c.assert_same_cameras(field, walk.cameras)
    assert len(field.warnings) == 1 and c.warns(field, words)


def test_a_true_crop_of_a_corner_is_kept(walk):
    cameras = [framed(camera, 0, 0, 120, 82, 1) for camera in walk.cameras]
    field = field_for_fit(of_arrays([image[:82, :120] for image in walk.images], cameras), None)
    c.assert_same_cameras(field, cameras)
    assert not field.warnings


@pytest.mark.parametrize("fastest", [0.07, 0.25])
def test_a_rolling_shutter_is_named(fastest, walk):
    images = []
    for camera, pan in zip(
        walk.cameras, np.random.default_rng(0).permutation(np.linspace(-fastest, fastest, 8)), strict=True
    ):
        rays = (camera.pixel_centres() - camera.K[:2, 2]) / camera.focal
        images.append(c.cast(camera, rays + rays[..., 1:] * (pan, 0))[0])
    field = field_for_fit(of_arrays(images, walk.cameras, depth_range=(3, 7)), None)
    assert len(field.warnings) == 1 and c.warns(field, "do not explain the pictures") and c.warns(field, "rolling")


FAR = np.array([4e5, 5e6, 100])


@pytest.mark.parametrize("layout", ["arrays", "middlebury"])
def test_rounded_rotations_keep_their_centres_far_from_the_origin(layout, walk, tmp_path):
    cameras = [replace(each, R=each.R.round(6), t=-each.R.round(6) @ (each.centre + FAR)) for each in walk.cameras]
    if layout == "arrays":
        field = of_arrays(walk.images, cameras)
    else:
        field = read_field(c.write_middlebury(c.Capture(cameras, walk.images), tmp_path))
    for view, camera in zip(field.views, walk.cameras, strict=True):
        np.testing.assert_allclose(view.camera.centre - FAR, camera.centre, atol=1e-6)
        np.testing.assert_allclose(view.camera.R, camera.R, atol=2e-6)


def test_centres_that_rounding_has_lost_are_blamed_on_it(walk):
    cameras = [replace(each, R=each.R.round(6), t=-each.R @ (each.centre + FAR)) for each in walk.cameras]
    assert c.warns(field_for_fit(of_arrays(walk.images, cameras), None), "from the origin, where rounding")
