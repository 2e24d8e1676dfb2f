import pytest

from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c
from tests.formats.capture import edit, warns


def test_middlebury_skips_absent_images_and_names_a_short_line(hand_held, tmp_path):
    (c.write_middlebury(hand_held, tmp_path) / "input_Cam000.png").unlink()
    assert warns(read_field(tmp_path), "Skipped 1 of the 6")
    edit(tmp_path / "card_par.txt", " 0.0", "")
    with pytest.raises(InputError, match=r"card_par.txt, line 2"):
        read_field(tmp_path)
