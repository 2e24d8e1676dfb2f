"""nerfstudio's `depth_file_path`."""

import numpy as np
import pytest
from PIL import Image

from lfopt.formats import read_field
from lfopt.scene.sensor_depth import MEDIUM
from tests.formats import capture as c
from tests.formats.capture import warns


def write(capture, root, depth_of=lambda camera: c.lidar_maps(camera)[0], folder="depths", **keys):
    document = c.transforms_document(capture) | keys
    (root / folder).mkdir()
    for index, (frame, camera) in enumerate(zip(document["frames"], capture.cameras, strict=True)):
        frame["depth_file_path"] = f"{folder}/{index}.png"
        steps = depth_of(camera) / keys.get("depth_unit_scale_factor", 0.001)
        Image.fromarray(np.abs(steps).round().astype(np.uint16)).save(root / frame["depth_file_path"])
    return c.write_transforms(capture, root, document)


@pytest.mark.parametrize("keys", [{}, {"depth_unit_scale_factor": 0.0002}])
def test_the_maps_are_sensor_depth_but_not_for_runs_of_a_release(keys, hand_held, tmp_path):
    field = read_field(write(hand_held, tmp_path, **keys))
    assert not field.warnings and not field.true_depth
    for view, camera in zip(field.views, hand_held.cameras, strict=True):
        sensed = view.sensor_depth()
        np.testing.assert_allclose(sensed.depth, c.lidar_maps(camera)[0], atol=5.1e-4)
        np.testing.assert_allclose(sensed.K, camera.resized(24, 18).K)
        assert (sensed.confidence == MEDIUM).all()
    assert not any(view.sensor_depth for view in read_field(tmp_path, reading=2).views)


@pytest.mark.parametrize("is_link", [False, True])
def test_ground_truth_is_never_sensor_depth(is_link, hand_held, tmp_path):
    write(hand_held, tmp_path, folder="depths" if is_link else "true_depth")
    if is_link:
        (tmp_path / "true_depth").symlink_to(tmp_path / "depths")
    field = read_field(tmp_path)
    assert warns(field, "is ground truth") and not any(view.sensor_depth for view in field.views)


def test_a_missing_or_damaged_map_costs_only_itself(hand_held, tmp_path):
    (write(hand_held, tmp_path) / "depths/0.png").unlink()
    (tmp_path / "depths/1.png").write_bytes(b"no picture")
    field = read_field(tmp_path)
    assert warns(field, "sensor depth of 2 of the views") and warns(field, "depths/0.png is missing")
    assert [view.sensor_depth is None for view in field.views] == [True] * 2 + [False] * 4


def test_a_negative_unit_is_named(hand_held, tmp_path):
    assert warns(read_field(write(hand_held, tmp_path, depth_unit_scale_factor=-0.001)), "must be positive")


def test_a_large_map_is_thinned_and_undistorted(hand_held, tmp_path):
    def across(camera):
        pixels = camera.pixel_centres()
        return (pixels[..., 0] - camera.K[0, 2]) / camera.K[0, 0], (pixels[..., 1] - camera.K[1, 2]) / camera.K[1, 1]

    write(hand_held, tmp_path, lambda camera: 2 + across(camera.resized(720, 540))[0], k1=0.2)
    view = read_field(tmp_path).views[0]
    sensed = view.sensor_depth()
    x, y = across(sensed.camera(view.camera))
    known = sensed.depth > 0
    assert sensed.depth.shape == (270, 360) and 0.8 < known.mean() < 1
    np.testing.assert_allclose(sensed.depth[known], (2 + x * (1 + 0.2 * (x**2 + y**2)))[known], atol=0.002)
