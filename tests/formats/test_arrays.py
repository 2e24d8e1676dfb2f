import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.formats import field_from_arrays
from tests.formats.capture import assert_same_cameras


@pytest.fixture
def arguments(hand_held):
    R, t = ([getattr(camera, name) for camera in hand_held.cameras] for name in "Rt")
    return {"images": np.array(hand_held.images), "K": hand_held.cameras[0].K, "R": R, "t": t}


@pytest.mark.parametrize("convert", [np.copy, lambda a: a / 255, lambda a: a.astype(np.uint16) * 257])
def test_images_of_any_depth_are_copied(convert, arguments, hand_held):
    images = convert(arguments["images"])
    field = field_from_arrays(**arguments | {"images": images})
    images[:] = 0
    assert_same_cameras(field, hand_held.cameras)
    assert np.array_equal(field.views[3].rgba()[..., :3], hand_held.images[3])


def test_grey_names_points_and_downscale(arguments, hand_held):
    points = np.random.default_rng(0).uniform((-1, -1, 4), (1, 1, 5), (50, 3))
    arguments["images"] = arguments["images"][..., 0]
    field = field_from_arrays(**arguments, names="abcdef", points=points, downscale=2)
    assert field.view("c").read().shape == (18, 24, 3) and 3.2 < field.depth_range[0] < 4
    assert_same_cameras(field, [camera.resized(24, 18) for camera in hand_held.cameras])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"images": np.full((6, 8, 8, 3), 200.0)}, "from 0 to 1"),
        ({"images": np.zeros((6, 3, 8, 8))}, "channels last"),
        ({"images": np.zeros((6, 8, 8, 3), np.int64)}, "int64"),
        ({"R": np.zeros((5, 3, 3))}, "For 6 images, R"),
        ({"R": 2 * np.eye(3)}, "View 0: R is not a rotation"),
        ({"t": np.zeros(3)}, "one place"),
        ({"t": np.full((6, 3), np.nan)}, "NaN"),
        ({"names": "aabbcc"}, "different names"),
        ({"names": ["..", *"abcde"]}, "plain name"),
        ({"depth_range": (3, 1)}, "near < far"),
    ],
)
def test_faults(change, words, arguments):
    with pytest.raises(InputError, match=words):
        field_from_arrays(**arguments | change)
