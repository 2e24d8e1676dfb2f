from dataclasses import replace

import numpy as np
import pytest

from lfopt.formats import read_field
from lfopt.stereo.survey import survey
from tests.formats import capture as c
from tests.formats.capture import Capture, warns

CELLS = list(np.ndindex(5, 5))
NAMINGS = [(flip_rows, flip_columns, swap) for flip_rows in (0, 1) for flip_columns in (0, 1) for swap in (0, 1)]


@pytest.fixture(scope="module")
def capture():
    return Capture.of(c.grid_cameras(5, 5, 0.12, 4.5, (128, 96)))


def names_for(flip_rows, flip_columns, swap):
    cells = [(4 - row if flip_rows else row, 4 - column if flip_columns else column) for row, column in CELLS]
    return ["v_{}_{}.png".format(*(cell[::-1] if swap else cell)) for cell in cells]


def positions(field, names):
    return np.array([field.view(name.removesuffix(".png")).camera.centre for name in names]) / field.grid.baseline


def disparities(field):
    return field.grid.disparity(1 / np.array(field.depth_range[::-1]), field.views[0].camera.K[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("naming", NAMINGS)
def test_all_eight_orientations_give_the_true_cameras(naming, capture, tmp_path):
    names = names_for(*naming)
    field = survey(read_field(capture.save_images(tmp_path, names)))
    np.testing.assert_allclose(positions(field, names), [camera.centre / 0.12 for camera in capture.cameras], atol=1e-9)
    assert warns(field, "Occlusions show")

    truth = capture.cameras[0].focal * 0.12 * (1 / np.array([c.WALL, c.CARD]) - 1 / 4.5)
    least, most = disparities(field)
    assert least < truth[0] and most > truth[1] and most - least < 1.5 * np.ptp(truth)
    # The depths are arbitrary, but a point of the card must land where the true cameras see it.
    centre, corner, pixel = field.view("v_2_2").camera, field.view(names[4][:-4]).camera, np.array([60.0, 50.0])
    depth = 1 / (truth[1] / (centre.focal * field.grid.baseline) + 1 / field.grid.focus)
    expected = capture.cameras[4].project(capture.cameras[12].unproject(pixel, c.CARD))[0]
    np.testing.assert_allclose(corner.project(centre.unproject(pixel, depth))[0], expected, atol=1e-6)


def test_rows_twice_as_far_apart_as_columns(capture, tmp_path):
    kept = [index for index, (row, _) in enumerate(CELLS) if row % 2 == 0]
    names = [names_for(0, 0, 0)[index] for index in kept]
    Capture([], [capture.images[index] for index in kept]).save_images(tmp_path, names)
    expected = [capture.cameras[index].centre / 0.12 for index in kept]
    np.testing.assert_allclose(positions(survey(read_field(tmp_path)), names), expected, atol=0.1)


def test_sensors_that_are_not_shifted_and_a_grid_of_four(tmp_path):
    capture = Capture.of(c.grid_cameras(2, 2, 0.2, size=(128, 96)))
    names = ["0_1.png", "0_0.png", "1_1.png", "1_0.png"]
    field = survey(read_field(capture.save_images(tmp_path, names)))
    least, most = np.sort(np.abs(disparities(field))) / (capture.cameras[0].focal * 0.2)
    assert 0.7 / c.WALL < least < 1 / c.WALL and 1 / c.CARD < most < 1.3 / c.CARD
    np.testing.assert_allclose(positions(field, names), [camera.centre / 0.2 for camera in capture.cameras], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("flip_rows", "flip_columns"), [(0, 0), (0, 1), (1, 0)])
def test_without_occlusions_the_usual_order_or_else_the_floor_decides(flip_rows, flip_columns, tmp_path):
    y, x = np.mgrid[:96, :128]
    disparity = (y - 48) / 60
    floor = [np.dstack([x + (column - 2) * disparity, y + (row - 2) * disparity, 0 * x]) / 25 for row, column in CELLS]
    names = names_for(flip_rows, flip_columns, 0)
    Capture([], [c.texture(points).astype(np.uint8) for points in floor]).save_images(tmp_path, names)
    field = survey(read_field(tmp_path))
    np.testing.assert_allclose(positions(field, names)[4], [2, -2, 0])
    assert warns(field, "No occlusion shows")


@pytest.mark.parametrize("noise", [0, 60])
def test_views_that_never_agree(noise, tmp_path):
    images = np.random.default_rng(0).integers(100 - noise, 101 + noise, (25, 48, 64, 3), np.uint8)
    field = survey(read_field(Capture([], images).save_images(tmp_path, names_for(0, 0, 0)), layout="grid"))
    assert warns(field, "no disparity makes its views agree") and 0 < field.depth_range[0] < field.depth_range[1] < 2


@pytest.mark.slow
def test_held_out_views_get_cameras_but_no_say(capture, tmp_path):
    fresh = read_field(capture.save_images(tmp_path, names_for(1, 0, 1)))
    fitted, held_out = fresh.split(4)  # the centre is among them
    blind = replace(fresh, views=[replace(view, read=None) if view in held_out else view for view in fresh.views])
    names = [view.name for view in held_out]
    expected = survey(blind, names)
    for field in (survey(survey(fresh), names), survey(fitted), survey(survey(fresh).split(4)[0])):
        assert (field.depth_range, field.grid, field.warnings) == (
            expected.depth_range,
            expected.grid,
            expected.warnings,
        )
        assert all(np.array_equal(view.camera.matrix, expected.view(view.name).camera.matrix) for view in field.views)


@pytest.mark.parametrize(
    ("name", "near", "far"),
    [("stanford-lego", (250, 128), (60, 128)), ("lytro-2067", (215, 70), (60, 100))],
)
def test_public_grids_put_the_foreground_in_front(name, near, far, data):
    field = survey(read_field(data / name))
    centre = field.central_view()
    depths = 1 / np.linspace(*(1 / np.array(field.depth_range)), 25)
    images = {view: view.read().astype(float) for view in field.views[::4]}

    def depth_at(row, column):
        pixels = centre.camera.pixel_centres()[row - 12 : row + 12, column - 20 : column + 20]
        spread = []
        for depth in depths:
            seen = []
            for view, image in images.items():
                x, y = np.moveaxis(view.camera.project(centre.camera.unproject(pixels, depth))[0].astype(int), -1, 0)
                seen.append(image[y.clip(0, len(image) - 1), x])
            spread.append(np.std(seen, axis=0).mean())
        return depths[np.argmin(spread)]

    assert depths[0] < depth_at(*near) < depth_at(*far) < depths[-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alpha", [0, 255])
def test_tiny_views_of_different_sizes_and_hidden_ones(alpha, tmp_path):
    images = [np.full((2 + index % 3, 2 + index % 3, 4), (9 * index, 0, 0, alpha), np.uint8) for index in range(25)]
    near, far = survey(read_field(Capture([], images).save_images(tmp_path, names_for(0, 0, 0)))).depth_range
    assert 0 < near < far < 2
