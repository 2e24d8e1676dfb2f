import io

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c
from tests.formats.capture import assert_same_cameras


def test_llff_prefers_the_largest_images_and_pairs_by_code_point(hand_held, tmp_path):
    c.write_llff(hand_held, tmp_path, "images_8")
    (tmp_path / "images").mkdir()
    names = ["B.png", "a1.png", "a10.png", "a2.png", "b.png", "é.png"]
    hand_held.save_images(tmp_path / "images_4", names)
    field = read_field(tmp_path)
    assert [view.name + ".png" for view in field.views] == names and field.depth_range == (3, 7)
    assert_same_cameras(field, hand_held.cameras)
    assert read_field(tmp_path, images="images_8").views[0].name == "input_Cam000"


def test_llff_gives_both_counts(hand_held, tmp_path):
    (c.write_llff(hand_held, tmp_path) / "images/input_Cam002.png").unlink()
    with pytest.raises(InputError, match=r"6 poses.*5 images"):
        read_field(tmp_path)


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (3.0, "not a rotation")])
def test_llff_names_the_bad_row(value, words, hand_held, tmp_path):
    path = c.write_llff(hand_held, tmp_path) / "poses_bounds.npy"
    rows = np.load(path)
    rows[4, 1] = value
    np.save(path, rows)
    with pytest.raises(InputError, match=rf"poses_bounds.npy, row 4 \(input_Cam004.png\).*{words}"):
        read_field(tmp_path)


def test_llff_never_unpickles_nor_believes_a_header(hand_held, tmp_path):
    path = c.write_llff(hand_held, tmp_path) / "poses_bounds.npy"
    np.save(path, np.load(path).astype(object), allow_pickle=True)
    with pytest.raises(InputError, match="array of object"):
        read_field(tmp_path)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 17)})
    path.write_bytes(header.getvalue())
    with pytest.raises(InputError, match="limit"):
        read_field(tmp_path)
