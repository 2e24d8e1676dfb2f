import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.errors import InputError
from lfopt.formats import is_data_set, read_field
from tests.formats import capture as c
from tests.formats.capture import Capture, warns


def interleaved(side, gains=1):
    """The picture and its views, [side, side, height, width, 3]."""
    images = Capture.of(c.grid_cameras(side, side, baseline=0.3 / side, focus=4.5)).images
    views = np.rint(np.reshape(images, (side, side, 36, 48, 3)) * gains).astype(np.uint8)
    picture = np.zeros((36 * side, 48 * side, 3), np.uint8)
    for row, column in np.ndindex(side, side):
        picture[row::side, column::side] = views[row, column]
    return Image.fromarray(picture), views


@pytest.mark.parametrize("side", [3, 4, 6, 9])
def test_the_side_is_found_and_the_views_come_apart(side, tmp_path):
    picture, views = interleaved(side)
    picture.save(tmp_path / "card_eslf.png")
    for given in (tmp_path, tmp_path / "card_eslf.png"):
        field = read_field(given)
        assert is_data_set(given) and (field.grid.rows, field.grid.columns) == (side, side)
        assert np.array_equal([view.read() for view in field.views], views.reshape(-1, 36, 48, 3))


@pytest.mark.parametrize("seed", range(8))
def test_any_views_come_apart_with_a_ragged_last_lenslet(seed, tmp_path):
    random = np.random.default_rng(seed)
    side, height, width = random.integers(2, 12, 3).tolist()
    views = random.integers(150, 256, (side, side, height, width, 3), np.uint8)
    picture = views.transpose(2, 0, 3, 1, 4).reshape(height * side, width * side, 3)
    ragged = np.pad(picture, [(0, random.integers(side)), (0, random.integers(side)), (0, 0)])
    Image.fromarray(ragged).save(tmp_path / "a.png")
    field = read_field(tmp_path, lenslet=side)
    assert np.array_equal([view.read() for view in field.views], views.reshape(-1, height, width, 3))


def test_the_dark_views_of_round_lenslets_are_left_out(tmp_path):
    radius = np.hypot(*np.mgrid[:14, :14] - 6.5)
    picture, views = interleaved(14, (1.2 - (radius / 6.5) ** 4).clip(0.02, 1)[..., None, None, None])
    picture.save(tmp_path / "a.png")
    field = lfopt.load(tmp_path / "a.png")
    assert warns(field, "inner 8 × 8 of the 14 × 14") and warns(field, "moves right from column to column")
    assert np.array_equal(field.view("view_03_10").read(), views[3, 10])


def test_a_plain_photograph_names_the_setting(tmp_path):
    Image.fromarray(c.cast(c.hand_held_cameras(1, (200, 150))[0])[0]).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=r"no lenslets show.*`mosaic=.*`lenslet=\.\.\.`"):
        read_field(tmp_path)
    assert len(read_field(tmp_path, lenslet=3).views) == 9
