import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from lfopt.errors import InputError
from lfopt.formats import is_data_set, read_field
from tests.formats import capture as c
from tests.formats.capture import Capture, warns


def views_of(rows, columns):
    return np.reshape(Capture.of(c.grid_cameras(rows, columns, 0.08, 4.5)).images, (rows, columns, 36, 48, 3))


def save(tiles, path, gap=0):
    padded = np.pad(tiles, [(0, 0), (0, 0), (0, gap), (0, gap), (0, 0)])
    Image.fromarray(np.pad(np.vstack([np.hstack(row) for row in padded]), [(gap, 0), (gap, 0), (0, 0)])).save(path)
    return path


def pixels(field):
    return np.array([view.read() for view in field.views])


@pytest.mark.parametrize(("rows", "columns", "gap"), [(5, 5, 0), (2, 2, 0), (3, 4, 0), (1, 6, 0), (4, 6, 2), (9, 9, 0)])
def test_the_tiles_are_found(rows, columns, gap, tmp_path):
    views = views_of(rows, columns)
    save(views, tmp_path / "a.png", gap)
    field = read_field(tmp_path)
    assert (field.grid.rows, field.grid.columns) == (rows, columns) and is_data_set(tmp_path) == (rows > 1)
    assert np.array_equal(pixels(field), views.reshape(-1, 36, 48, 3))


@pytest.mark.parametrize(
    ("name", "rows"),
    [("a_qs4x3a1.33.png", slice(None, None, -1)), ("a.png", slice(None, None, -1)), ("a.png", slice(None))],
)
def test_a_quilt_is_one_row_of_views(name, rows, tmp_path):
    (views,) = views_of(1, 12)
    field = read_field(save(views.reshape(3, 4, 36, 48, 3)[rows], tmp_path / name))
    assert (field.grid.rows, field.grid.columns) == (1, 12) and np.array_equal(pixels(field), views)
    assert field.camera_moves == ("right" if "qs" in name else None)


@pytest.mark.parametrize("rows", [4, 1])
def test_a_quilt_whose_rows_lie_far_apart_is_found_by_where_they_join(rows, tmp_path):
    wall = gaussian_filter(np.random.default_rng(0).normal(size=(48, 100, 3)), (1.5, 1.5, 0))
    views = np.array([(128 + 200 * wall[:, n : n + 64]).clip(0, 255) for n in range(6 * rows)], np.uint8)
    field = read_field(save(views.reshape(rows, 6, 48, 64, 3)[::-1], tmp_path / "a.png"))
    assert np.array_equal(pixels(field), views)


def test_black_corners_hide_no_tiles_and_are_left_out(tmp_path):
    views = views_of(5, 5)
    views[::4, ::4] = 0
    field = read_field(save(views, tmp_path / "a.png"))
    assert len(field.views) == 21 and warns(field, "view_00_00, view_00_04, view_04_00, view_04_04")


def test_tiles_that_do_not_repeat_can_be_named(tmp_path):
    views = np.random.default_rng(0).integers(0, 256, (2, 3, 30, 40, 3), np.uint8)
    path = save(views, tmp_path / "a.png")
    assert np.array_equal(pixels(read_field(path, mosaic="3x2")), views.reshape(-1, 30, 40, 3))
    for mosaic, cause in ((None, "no tiles"), ("3 by 2", "columns and rows"), ("100x2", "cannot hold")):
        with pytest.raises(InputError, match=cause):
            read_field(path, mosaic=mosaic)
