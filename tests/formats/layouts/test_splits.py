"""The test views that a data set names itself."""

import json

import numpy as np
import pytest
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c


def parts(field, holdout="split"):
    fitted, held_out = field.split(holdout)
    return [[int(view.name[-1]) for view in views] for views in (fitted.views, held_out)]


def write_files(capture, root, **splits):
    document = c.transforms_document(capture)
    capture.save_images(root / "images")
    for split, indices in splits.items():
        frames = [document["frames"][index] for index in indices]
        (root / f"transforms_{split}.json").write_text(json.dumps(document | {"frames": frames}))
    return root


def write_lists(capture, root, **splits):
    lists = {f"{split}_filenames": [f"./images/{capture.names[i]}" for i in each] for split, each in splits.items()}
    return c.write_transforms(capture, root, c.transforms_document(capture) | lists)


def write_both(capture, root, **splits):
    return c.write_transforms(capture, write_files(capture, root, **splits))


@pytest.mark.parametrize("write", [write_files, write_lists, write_both])
@pytest.mark.parametrize(
    ("splits", "expected"),
    [
        ({"train": [0, 2, 3], "val": [5], "test": [1, 4]}, [[0, 2, 3], [1, 4]]),
        ({"train": [0, 1, 2, 3], "val": [4, 5]}, [[0, 1, 2, 3], [4, 5]]),
        ({"train": range(6), "val": [2], "test": [2]}, [[0, 1, 3, 4, 5], [2]]),
    ],
)
def test_only_training_views_are_fitted(write, splits, expected, hand_held, tmp_path):
    field = read_field(write(hand_held, tmp_path, **splits))
    assert parts(field) == expected
    assert parts(field, None) == [[0, 1, 2, 3, 4, 5], []] and parts(field, 3) == [[1, 2, 4, 5], [0, 3]]


@pytest.mark.parametrize("splits", [{"train": [0, 1, 2, 4]}, {"test": [3, 5]}, {"val": [3, 5]}])
def test_one_list_implies_the_other(splits, hand_held, tmp_path):
    assert parts(read_field(write_lists(hand_held, tmp_path, **splits))) == [[0, 1, 2, 4], [3, 5]]


def test_a_data_set_without_test_views_says_so(hand_held, tmp_path):
    write_files(hand_held, tmp_path, train=[0, 1, 2], test=[3, 4])
    with pytest.raises(InputError, match="no test views of its own"):
        read_field(tmp_path / "transforms_train.json").split("split")


@pytest.mark.parametrize(("listed", "words"), [("a.png", "must be a list"), (["a.png"], "lacks: a.png")])
def test_a_faulty_list_only_warns(listed, words, hand_held, tmp_path):
    document = c.transforms_document(hand_held) | {"test_filenames": listed}
    field = read_field(c.write_transforms(hand_held, tmp_path, document))
    assert c.warns(field, words) and len(field.views) == 6 and not field.test_views


def test_a_test_view_has_no_say_in_whether_views_are_cut_out(hand_held, tmp_path):
    alpha = np.pad(np.full((16, 28), 255, np.uint8), 10)
    cut_out = c.Capture(hand_held.cameras, [np.dstack([image, alpha]) for image in hand_held.images])
    write_lists(cut_out, tmp_path, test=[1])
    Image.fromarray(hand_held.images[1]).save(tmp_path / "images" / hand_held.names[1])
    assert read_field(tmp_path).cutouts
