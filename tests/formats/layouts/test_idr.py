import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c


@pytest.fixture
def masks(hand_held):
    return [c.cast(camera)[1] < (c.CARD + c.WALL) / 2 for camera in hand_held.cameras]


def test_masks_of_other_names_cut_the_object_out(hand_held, masks, tmp_path):
    field = read_field(c.write_idr(hand_held, tmp_path, masks))
    assert field.cutouts and field.warnings == ()
    for view, mask, image in zip(field.views, masks, hand_held.images, strict=True):
        assert np.array_equal(view.rgba(), np.dstack([image, 255 * mask]))
    assert read_field(tmp_path / "image").cutouts


@pytest.mark.parametrize("names", [["f0", "e1", "d2", "c3", "b4", "a5"], "abcdef"])
def test_masks_follow_their_numbers_or_else_their_order(names, hand_held, masks, tmp_path):
    for path, name in zip(sorted((c.write_idr(hand_held, tmp_path, masks) / "mask").iterdir()), names, strict=True):
        path.rename(path.with_stem(name))
    assert np.array_equal([view.rgba()[..., 3] > 0 for view in read_field(tmp_path).views], masks)


def test_the_sphere_bounds_the_depth_and_leaves_the_frame(on_a_grid, tmp_path):
    sphere = np.array([[2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 2, 5], [0, 0, 0, 1]])
    assert read_field(c.write_idr(on_a_grid, tmp_path, scale_mat_0=sphere)).depth_range is None
    field = read_field(c.write_idr(on_a_grid, tmp_path, np.ones((9, 36, 48), bool), scale_mat_0=sphere))
    assert field.depth_range == pytest.approx((3, 7))
    c.assert_same_cameras(field, on_a_grid.cameras)


def test_a_projection_may_have_any_scale_and_three_rows(hand_held, tmp_path):
    matrices = dict(np.load(c.write_idr(hand_held, tmp_path) / "cameras.npz"))
    (tmp_path / "cameras.npz").unlink()
    np.savez_compressed(tmp_path / "cameras_sphere.npz", **{key: -0.01 * P[:3] for key, P in matrices.items()})
    c.assert_same_cameras(read_field(tmp_path), hand_held.cameras)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"world_mat_7": np.eye(4)}, "no world_mat_6"),
        ({"world_mat_6": np.eye(4)}, "7 cameras but .* 6 images"),
        ({"world_mat_2": np.eye(3)}, "world_mat_2: it must hold 4 × 4"),
        ({"world_mat_2": np.full((4, 4), None)}, "world_mat_2: .* object"),
        ({"world_mat_2": np.zeros((4, 4))}, "world_mat_2 .* singular"),
        ({"world_mat_2": np.full((4, 4), np.nan)}, "world_mat_2 .* NaN"),
        ({"masks": np.ones((5, 36, 48), bool)}, "5 masks for 6 images"),
    ],
)
def test_faults_are_named(more, words, hand_held, tmp_path):
    with pytest.raises(InputError, match=words):
        read_field(c.write_idr(hand_held, tmp_path, **more))


def test_numbers_that_sort_out_of_order_get_a_warning(hand_held, tmp_path):
    for number, path in enumerate(sorted((c.write_idr(hand_held, tmp_path) / "image").iterdir()), 7):
        path.rename(path.with_stem(str(number)))
    assert c.warns(read_field(tmp_path), "pad them with zeros")
