import numpy as np
import pytest

import lfopt
from lfopt.errors import InputError
from tests.formats import capture as c
from tests.formats.capture import Capture

# One plane, which moves by two pixels from view to view.
PLANE = np.rint(c.texture(np.dstack([*np.mgrid[:60, :72], np.zeros((60, 72))]) / 15)).astype(np.uint8)
VIEWS = np.array([[PLANE[2 * row :][:48, 2 * column :][:, :64] for column in range(5)] for row in range(3)])


@pytest.fixture(scope="module")
def field():
    return lfopt.load(VIEWS, camera_moves="right")


@pytest.mark.parametrize("stored", [VIEWS, VIEWS[::-1], VIEWS.swapaxes(0, 1), VIEWS.swapaxes(0, 1)[:, ::-1]])
def test_the_array_runs_down_and_right_however_it_was_stored(stored):
    assert np.array_equal(lfopt.view_array(lfopt.load(stored, camera_moves="right")), VIEWS)


def test_a_calibrated_grid_with_missing_views(data):
    field = lfopt.load(data / "hci-pens", downscale=8)
    array = lfopt.view_array(field, alpha=True)
    assert np.array_equal(array[4, 7], field.view("input_Cam043").rgba())
    assert array.shape[:2] == (9, 9) and array[..., 3].any(axis=(2, 3)).sum() == 33


@pytest.mark.parametrize(("disparity", "misses"), [(2, 0), (3, 1), (-40, -42)])
def test_refocusing_is_shifting_and_adding(disparity, misses, field):
    picture = lfopt.refocus(field, disparity=disparity)
    if abs(misses) > 1:  # beyond infinity; only the view itself reaches its middle
        assert np.abs(picture - VIEWS[1, 2])[20:28, 28:36].max() < 1
        return
    moved = [
        np.roll(VIEWS[1, 2], (misses * (row - 1), misses * (column - 2)), (0, 1)) for row, column in np.ndindex(3, 5)
    ]
    assert np.abs(picture - np.mean(moved, axis=0))[8:-8, 8:-8].max() < 1.01


def test_epipolar_images_are_slices(field):
    assert np.array_equal(lfopt.epipolar_image(field, y=np.int64(7)), VIEWS[1, :, 7])
    assert np.array_equal(lfopt.epipolar_image(field, x=50, column=4), VIEWS[:, 4, :, 50])
    for arguments, cause in (({}, "Give y"), ({"y": 48}, "from 0 to 47"), ({"y": 1, "row": 3}, "row must")):
        with pytest.raises(InputError, match=cause):
            lfopt.epipolar_image(field, **arguments)


def test_photographs_can_be_refocused_but_have_no_rows():
    capture = Capture.of(c.hand_held_cameras(size=(96, 72)))
    K, R, t = ([getattr(camera, name) for camera in capture.cameras] for name in "KRt")
    field = lfopt.field_from_arrays(capture.images, K, R, t)
    assert np.abs(lfopt.refocus(field, depth=3, view="view002", aperture=1) - capture.images[2]).mean() < 0.5
    with pytest.raises(InputError, match="not a camera grid"):
        lfopt.view_array(field)
