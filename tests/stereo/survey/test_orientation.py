"""Pictures that lie turned against their poses, and portrait photographs."""

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps

import lfopt
from lfopt.formats import read_field
from lfopt.scene import Camera
from lfopt.scene.camera import turned_camera
from lfopt.stereo.survey import upright
from tests.formats import capture as c
from tests.formats.capture import Capture, assert_same_cameras, warns

STORED_FOR_TAG = {1: lambda a: a, 2: np.fliplr, 3: lambda a: np.rot90(a, 2), 6: np.rot90, 8: lambda a: np.rot90(a, -1)}


@pytest.fixture(scope="module")
def capture():
    return Capture.of(c.hand_held_cameras(7, (96, 72)))


def store(path, image, tag):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = tag
    Image.fromarray(image).save(path, exif=exif)


def assert_as_captured(field, capture):
    assert_same_cameras(field, capture.cameras)
    assert all(np.array_equal(view.read(), image) for view, image in zip(field.views, capture.images, strict=True))


@pytest.mark.parametrize("turns", range(4))
def test_a_turned_camera_sees_each_point_in_the_turned_pixel(turns):
    camera = Camera([[50, 3, 20], [0, 60, 17], [0, 0, 1]], c.hand_held_cameras()[0].R, [1, 2, 3], 48, 36)
    turned = turned_camera(camera, turns)
    points = camera.unproject(camera.pixel_centres(), 2.0)
    np.testing.assert_allclose(turned.project(np.rot90(points, turns))[0], turned.pixel_centres(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("turned", "turn", "tag"),
    [
        ([2], 3, 3), ([0, 3, 6], 3, 3), (range(7), 3, 3), ([4], 2, 2), ([1, 2], 6, 6),
        ([3], 3, 1), ([1, 5], 3, 1), ([3], 6, 1), ([3], 8, 1), ([3], 8, 6),
    ],
)  # fmt: skip
@pytest.mark.parametrize("write", [c.write_colmap_text, c.write_middlebury])
def test_pictures_are_turned_back_to_their_poses(write, turned, turn, tag, capture, tmp_path):
    paths = sorted(write(capture, tmp_path).rglob("*.png"))
    for index in turned:
        store(paths[index], STORED_FOR_TAG[turn](capture.images[index]), tag)
    field = upright(read_field(tmp_path))
    assert_as_captured(field, capture)
    assert any(paths[turned[0]].stem in warning for warning in field.warnings)


@pytest.mark.parametrize("tag", [3, 6, 8])
def test_poses_of_the_stored_pixels_give_upright_views_in_the_same_world(tag, capture, tmp_path):
    paths = sorted(c.write_colmap_text(capture, tmp_path).rglob("*.png"))
    depths = [c.cast(camera)[1] for camera in capture.cameras]
    Capture([], [np.uint16(1000 * each) for each in depths]).save_images(tmp_path / "true_depth", capture.names)
    for path, image in zip(paths, capture.images, strict=True):
        store(path, image, tag)
    field = lfopt.load(tmp_path)
    for view, path in zip(field.views, paths, strict=True):
        image, depth = c.cast(view.camera)
        assert np.array_equal(view.read(), ImageOps.exif_transpose(Image.open(path)))
        np.testing.assert_allclose(view.read(), image, atol=1)
        np.testing.assert_allclose(field.true_depth[view.name](), depth, atol=2e-3)
    assert_same_cameras(upright(field), [view.camera for view in field.views])


def test_a_mask_made_on_the_upright_picture_fits_the_stored_one(capture, tmp_path):
    path = c.write_colmap_text(capture, tmp_path) / "images" / capture.names[0]
    store(path, capture.images[0], 6)
    mask = np.tri(96, 72, 30, bool)
    Capture([], [mask]).save_images(tmp_path / "masks", capture.names[:1])
    assert np.array_equal(lfopt.load(tmp_path).views[0].read()[..., 3], 255 * mask)


def test_the_user_settles_what_blank_pictures_cannot(capture, tmp_path):
    image = np.full((72, 96, 3), 100, np.uint8)
    for path in c.write_colmap_text(capture, tmp_path).rglob("*.png"):
        store(path, image, 3)
    assert warns(lfopt.load(tmp_path), "`orientation='upright'`")
    assert_same_cameras(lfopt.load(tmp_path, orientation="upright"), capture.cameras)
    assert_same_cameras(lfopt.load(tmp_path, orientation="stored"), [turned_camera(a, 2) for a in capture.cameras])


def test_a_held_out_view_is_turned_back_but_turns_no_other(capture, tmp_path):
    paths = sorted(c.write_colmap_text(capture, tmp_path).rglob("*.png"))
    for path, image in list(zip(paths, capture.images, strict=True))[::2]:
        store(path, np.rot90(image, 2), 1)
    assert_as_captured(upright(read_field(tmp_path), {path.stem for path in paths[::2]}), capture)


@pytest.mark.parametrize(("turn", "tag"), [(3, 3), (3, 1), (1, 3), (6, 6)])
def test_one_view_of_a_plain_grid(turn, tag, tmp_path):
    grid = Capture.of(c.grid_cameras(focus=4.5, size=(96, 72)))
    grid.save_images(tmp_path, [f"r{row}c{column}.png" for row, column in np.ndindex(3, 3)])
    store(tmp_path / "r0c0.png", STORED_FOR_TAG[turn](grid.images[0]), tag)
    assert np.array_equal([view.read() for view in upright(read_field(tmp_path)).views], grid.images)
