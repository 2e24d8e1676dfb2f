"""The forms of `isolate`, and what cannot go with it."""

from pathlib import Path

import numpy as np
import pytest

import lfopt
from lfopt import InputError
from lfopt.api.settings import Settings
from lfopt.isolation.hints import Pick, hint_of, spelled
from lfopt.synthetic import synthetic_field


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        (" Auto ", None),
        (True, None),
        ("IMG_1.JPG:10, 20.5", Pick("IMG_1.JPG", (10, 20.5))),
        (("left/a:b", np.int64(3), 4), Pick("left/a:b", (3, 4))),
        (["7", (30, 5), (10, 25)], Pick("7", (10, 5, 30, 25))),
    ],
)
def test_text_and_python_say_the_same(given, hint):
    assert hint_of(spelled(given)) == hint


def test_a_box_takes_any_two_opposite_corners():
    for given in "1,-2,3e0,-1,2,-3", np.array([[1, -2, 3], [-1, 2, -3]]):
        np.testing.assert_array_equal(hint_of(spelled(given)).corners, [[-1, -2, -3], [1, 2, 3]])


def test_a_folder_is_kept_by_its_whole_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert hint_of(spelled("masks")) == hint_of(spelled(Path("masks"))) == tmp_path.resolve() / "masks"


@pytest.mark.parametrize(
    "given", ["", "10,20", "a:1,2,3", "a:1,2,1,5", "0,0,0,1,0,1", "a:1,1e999", 3, [], ("a", None, 2)]
)
def test_other_values_are_refused(given):
    with pytest.raises(InputError, match="isolate"):
        Settings.from_table({"isolate": given})


@pytest.mark.parametrize("other", [{"preset": "paper"}, {"keep_topology": True}, {"grid": 8}])
def test_settings_that_keep_faces_are_refused_by_name(other):
    with pytest.raises(InputError, match=next(iter(other))):
        Settings.from_table({"isolate": "auto", **other})


def test_a_camera_grid_and_a_missing_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="one side only"):
        lfopt.optimize(synthetic_field("spheres", "grid", 32, 9), isolate="auto")
    with pytest.raises(InputError, match=r"VIEW:X,Y.*no folder"):
        lfopt.optimize(synthetic_field("spheres", "orbit", 32, 6), isolate=tmp_path / "atuo")
