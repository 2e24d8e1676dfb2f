"""Polycam's and Record3D's exports."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats import is_data_set, read_field
from lfopt.formats.layouts import record3d
from lfopt.formats.sensor_maps import SensorFiles
from lfopt.scene.sensor_depth import MEDIUM
from tests.formats import capture as c
from tests.formats.capture import assert_same_cameras, warns


def assert_same_depth(field, cameras):
    for view, camera in zip(field.views, cameras, strict=True):
        (depth, confidence), sensed = c.lidar_maps(camera), view.sensor_depth()
        np.testing.assert_array_equal(sensed.confidence, confidence)
        np.testing.assert_allclose(sensed.depth, depth * (confidence > 0), atol=5.1e-4)
        np.testing.assert_allclose(sensed.K, camera.resized(24, 18).K)


@pytest.mark.parametrize("given", [".", "keyframes", "keyframes/images"])
@pytest.mark.parametrize("kinds", [("", "corrected_"), ("",)])
def test_polycam_gives_its_cameras_in_metres_and_its_depth(given, kinds, hand_held, tmp_path):
    field = read_field(c.write_polycam(hand_held, tmp_path, kinds) / given)
    assert field.format == "polycam" and not field.warnings and is_data_set(tmp_path)
    assert_same_cameras(field, hand_held.cameras)
    assert_same_depth(field, hand_held.cameras)


def test_corrected_poses_go_with_corrected_pictures(hand_held, tmp_path):
    field = read_field(c.write_polycam(hand_held, tmp_path, drift=0.5))
    assert_same_cameras(field, hand_held.cameras)
    assert field.views[0].read.photo.path.parent.name == "corrected_images"
    plain = read_field(tmp_path, images="images").views[0]
    assert plain.read.photo.path.parent.name == "images"
    np.testing.assert_allclose(plain.camera.centre, hand_held.cameras[0].centre + 0.5)


def test_depth_that_is_damaged_missing_or_out_of_reach_costs_only_itself(hand_held, tmp_path):
    maps = sorted((c.write_polycam(hand_held, tmp_path) / "keyframes/depth").iterdir())
    maps[0].write_bytes(maps[0].read_bytes()[:60])
    maps[1].unlink()
    Image.new("I;16", (18, 24), 2000).save(maps[2])
    Image.new("I;16", (24, 18), 18000).save(maps[3])
    field = read_field(tmp_path)
    assert warns(field, f"Ignored the sensor depth of 2 of the views. {maps[0]}")
    assert [view.sensor_depth is None for view in field.views] == [True] * 3 + [False] * 3
    assert not field.views[3].sensor_depth().depth.any()


@pytest.mark.parametrize("given", ["folder", "metadata", "r3d"])
def test_an_r3d_gives_its_cameras_in_metres_and_its_depth(given, hand_held, tmp_path):
    root = c.write_record3d(hand_held, tmp_path / "walk")
    archive = Path(shutil.make_archive(tmp_path / "packed", "zip", root)).rename(tmp_path / "walk.r3d")
    field = read_field({"folder": root, "metadata": root / "metadata", "r3d": archive}[given])
    assert field.format == "record3d" and not field.warnings
    assert_same_cameras(field, hand_held.cameras)
    assert_same_depth(field, hand_held.cameras)


def test_the_export_as_exr_has_depth_in_red_and_no_confidence(hand_held, tmp_path):
    field = read_field(c.write_record3d(hand_held, tmp_path, packed=False))
    assert_same_cameras(field, hand_held.cameras)
    sensed = field.views[2].sensor_depth()
    assert np.array_equal(sensed.depth, c.lidar_maps(hand_held.cameras[2])[0]) and (sensed.confidence == MEDIUM).all()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_depth_of_a_phones_size_takes_several_blocks(noise, hand_held, tmp_path):
    import lzfse

    depth = np.random.default_rng(0).normal(2, noise, (480, 640)).astype(np.float32)
    (tmp_path / "0.depth").write_bytes(lzfse.compress(depth.tobytes()))
    assert np.array_equal(SensorFiles(hand_held.cameras[0], tmp_path / "0.depth", None, (640, 480))().depth, depth)
    with pytest.raises(InputError, match="not the size"):
        SensorFiles(hand_held.cameras[0], tmp_path / "0.depth", None, (632, 474))()


def test_without_its_extra_the_poses_still_serve(hand_held, tmp_path, monkeypatch):
    c.write_record3d(hand_held, tmp_path)
    monkeypatch.setitem(sys.modules, "lzfse", None)
    field = read_field(tmp_path)
    assert warns(field, "lfopt[r3d]") and len(field.views) == 6


def test_each_frame_has_its_own_focus_and_is_paired_by_its_number(tmp_path):
    capture = c.Capture.of(c.hand_held_cameras(12))
    lenses = [[50 + frame, 51 + frame, 24.5, 17.5] for frame in range(12)]
    (c.write_record3d(capture, tmp_path, perFrameIntrinsicCoeffs=lenses) / "rgbd/3.jpg").unlink()
    field = read_field(tmp_path)
    assert warns(field, "3.jpg") and len(field.views) == 11
    for view in field.views:
        frame = int(view.name)
        assert view.camera.K[:2].tolist() == [[50 + frame, 0, 24.5], [0, 51 + frame, 17.5]]
        np.testing.assert_allclose(view.camera.centre, capture.cameras[frame].centre)


def test_a_long_recording_is_thinned_by_the_way_and_not_by_the_time(tmp_path, monkeypatch):
    monkeypatch.setattr(record3d, "MOST_FRAMES", 5)
    walk = c.grid_cameras(1, 9)
    field = read_field(c.write_record3d(c.Capture.of([walk[0]] * 20 + walk), tmp_path))
    assert warns(field, "Used 5 of the 29 frames")
    np.testing.assert_allclose([view.camera.centre[0] for view in field.views], np.linspace(-0.4, 0.4, 5), atol=0.11)


def test_a_recording_with_no_poses_names_the_way_out(hand_held, tmp_path):
    with pytest.raises(InputError, match=r"no movement.*rgbd"):
        read_field(c.write_record3d(hand_held, tmp_path, poses=[[0, 0, 0, 1, 0, 0, 0]] * 6))


def test_metadata_that_is_cut_short_is_not_passed_over(hand_held, tmp_path):
    (c.write_record3d(hand_held, tmp_path) / "metadata").write_text('{"w": 4')
    with pytest.raises(InputError, match="metadata, line 1"):
        read_field(tmp_path)


def test_another_programs_metadata_is_no_recording(hand_held, tmp_path):
    hand_held.save_images(tmp_path / "rgb")
    (tmp_path / "metadata.json").write_text('{"author": "K"}')
    assert not record3d.metadata_files(tmp_path)
