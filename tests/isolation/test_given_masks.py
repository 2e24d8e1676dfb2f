"""Masks that the user has edited, and those that the data set brought."""

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt import InputError
from lfopt.isolation.cut import Cut, Mask
from lfopt.runs.identity import differences, run_identity
from lfopt.runs.subject import read_given_masks
from lfopt.scene import LightField, View
from lfopt.synthetic.rigs import facing_camera
from tests.isolation.captures import walk
from tests.released import write_runs
from tests.runs.helpers import write_data_set

CAMERA = facing_camera(40, 40, 0)
SQUARE = np.pad(np.ones((20, 20), bool), 10)


def field_of(alpha=255, cutouts=False):
    rgba = np.dstack([np.full((40, 40, 3), 90), np.broadcast_to(alpha, (40, 40))]).astype(np.uint8)
    rgba[rgba[..., 3] == 0, 0] = 255
    return LightField(
        [View("a", CAMERA, rgba.copy), View("b", facing_camera(40, 40, 0, 30), rgba.copy)], cutouts=cutouts
    )


def painted(folder, mask):
    folder.mkdir(exist_ok=True)
    Image.fromarray(np.uint8(255 * mask)).save(folder / "a.png")
    return folder


def test_what_an_eraser_took_is_off_and_the_rest_of_the_mask_stays(tmp_path):
    kept = np.ones((40, 40), bool)
    kept[8:14, 8:14] = False
    masks = read_given_masks(painted(tmp_path, np.dstack([SQUARE] * 3 + [kept])), field_of().views)
    np.testing.assert_array_equal(masks["a"].pixels, (SQUARE & kept)[masks["a"].window])


def test_an_inverted_mask_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"a\.png is white all along its border"):
        read_given_masks(painted(tmp_path, ~SQUARE), field_of().views)


def test_repainted_masks_make_another_run_and_moved_ones_do_not(tmp_path):
    def identity(name, mask):
        return run_identity({"isolate": str(painted(tmp_path / name, mask))}, field_of(), None)

    first = identity("masks", SQUARE)
    assert first == identity("moved", SQUARE)
    assert differences(first, identity("masks", np.roll(SQUARE, 1))) == ["the object's masks"]


@pytest.mark.parametrize("given", [False, True])
def test_only_a_given_mask_restores_what_a_cut_out_lacks(given):
    scene = field_of(255 * (np.arange(40) > 20), cutouts=True)
    view = Cut(scene, {"a": Mask.of(SQUARE, CAMERA)}, False, given).close_up("a")
    assert view.read()[..., 3].sum() / 255 == pytest.approx(400 if given else 180, rel=0.15)


def test_what_the_data_set_ignores_lends_no_colour_and_makes_no_hole():
    cut = Cut(field_of(255 * (abs(np.arange(40) - 20) > 2)), {"a": Mask.of(SQUARE, CAMERA)}, False)
    assert (cut.close_up("a").read()[8:-8, 8:-8] == (90, 90, 90, 255)).all()


def test_masks_are_not_written_into_the_data_set_or_over_a_users_files(tmp_path):
    data = write_data_set(tmp_path / "data")
    with pytest.raises(InputError, match="holds the data set"):
        lfopt.optimize(data, out=data, isolate="auto")
    (tmp_path / "run" / "masks").mkdir(parents=True)
    (tmp_path / "run" / "masks" / "view001.png").write_bytes(b"mine")
    with pytest.raises(InputError, match=r"view001\.png is in the way"):
        lfopt.optimize(data, out=tmp_path / "run", isolate="auto")


@pytest.mark.slow
def test_a_can_that_a_rig_circles_is_no_logo(tmp_path):
    field = lfopt.load(write_runs.write_data_set(tmp_path / "data", walk("can", 224, 24), quality=80))
    assert not field.warnings
