"""True depth is read at the working size, and agrees with a ray cast through the view's own camera."""

import pickle

import numpy as np
import pytest
from PIL import Image

from lfopt.formats import read_field
from tests.formats import capture as c

NAME = "input_Cam002"


def save_depth(root, depth, name=NAME, dtype=np.uint16):
    (root / "true_depth").mkdir(exist_ok=True)
    Image.fromarray(np.rint(1000 * depth).astype(dtype)).save(root / "true_depth" / f"{name}.png")


def assert_matches_a_ray_cast(field, tolerance, share):
    depth = field.true_depth[NAME]()
    known = depth > 0
    assert (np.abs(depth - c.cast(field.view(NAME).camera)[1])[known] < tolerance).mean() >= share
    assert not ((depth > c.CARD + 0.7) & (depth < c.WALL - 0.7)).any()  # nothing floats between card and wall
    return known


@pytest.mark.parametrize("write", [c.write_colmap_text, c.write_llff, c.write_middlebury, c.write_idr])
@pytest.mark.parametrize(("downscale", "map_size"), [(1, (48, 36)), (2, (48, 36)), (3, (96, 72))])
def test_measured_depth(write, downscale, map_size, hand_held, tmp_path):
    depth = c.cast(hand_held.cameras[2].resized(*map_size))[1]
    depth[: map_size[1] // 6] = 0
    save_depth(write(hand_held, tmp_path), depth)
    field = pickle.loads(pickle.dumps(read_field(tmp_path, downscale=downscale)))
    assert list(field.true_depth) == [NAME] and not field.split(None)[0].true_depth
    known = assert_matches_a_ray_cast(field, 0.001, 1 if downscale == 1 else 0.9)
    assert not known[: 6 // downscale].any() and known[6 // downscale :].all()


def test_depth_is_undistorted_with_its_photograph(hand_held, tmp_path):
    camera, k = hand_held.cameras[2], -0.4
    rays = distorted = (camera.pixel_centres() - camera.K[:2, 2]) / camera.focal
    for _ in range(50):
        rays = distorted / (1 + k * (rays**2).sum(-1, keepdims=True))
    c.write_colmap_text(hand_held, tmp_path, lens=("SIMPLE_RADIAL", [camera.focal, 24, 18, k]))
    save_depth(tmp_path, c.cast(camera, rays)[1])
    assert assert_matches_a_ray_cast(read_field(tmp_path / "sparse/0"), 0.002, 0.93).all()


@pytest.mark.parametrize("downscale", [1, 2])
def test_nerf_codes_the_distance_along_the_ray(downscale, hand_held, tmp_path):
    camera, alpha = hand_held.cameras[2], np.pad(np.full((28, 40), 255, np.uint8), 4, constant_values=254)
    c.write_transforms(c.Capture(hand_held.cameras, [np.dstack([one, alpha]) for one in hand_held.images]), tmp_path)
    distance = np.linalg.norm(camera.unproject(camera.pixel_centres(), c.cast(camera)[1]) - camera.centre, axis=-1)
    coded = Image.fromarray(np.rint(255 * (1 - distance / 8)).astype(np.uint8))
    coded.convert("RGBA").save(tmp_path / "images" / f"{NAME}_depth_0001.png")
    known = assert_matches_a_ray_cast(read_field(tmp_path, downscale=downscale), 0.016, 1 if downscale == 1 else 0.9)
    assert np.array_equal(known, alpha[::downscale, ::downscale] == 255)


@pytest.mark.parametrize(
    ("shape", "more", "words"),
    [
        ((36, 48), {"dtype": np.uint8}, "must be 16-bit grey"),
        ((48, 36), {}, "not the shape of its photograph"),
        ((36, 48), {"name": "other"}, "named after a view"),
    ],
)
def test_an_unusable_map_only_warns(shape, more, words, hand_held, tmp_path):
    save_depth(c.write_llff(hand_held, tmp_path), np.full(shape, 0.1), **more)
    field = read_field(tmp_path)
    assert c.warns(field, words) and not field.true_depth
