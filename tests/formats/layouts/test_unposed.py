"""Folders with images alone: plain grids, and photographs whose poses COLMAP recovers."""

import shutil
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import procrustes

from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.formats.folders import photo_files
from lfopt.formats.layouts.grid_check import moves_like_a_grid
from lfopt.formats.layouts.plain_grid import find_cells
from lfopt.scene import Camera
from tests.formats import capture as c
from tests.formats.capture import Capture, warns


@pytest.mark.parametrize(
    ("rows", "columns", "name"),
    [
        (3, 4, lambda r, c, i: f"out_{2 * r:02}_{2 * c:02}_{-381.9 - 17 * r:f}_{1103.3 - 17 * c:f}_.png"),
        (3, 4, lambda r, c, i: f"2067_{r + 9}_{c + 8}.png"),
        (2, 2, lambda r, c, i: f"r{r}c{c}.png"),
        (3, 4, lambda r, c, i: f"{i:03}_y{r}_x{c}.png"),
        (4, 4, lambda r, c, i: f"view{i + 1}.png"),
        (3, 3, lambda r, c, i: f"lf{r + 1}{c + 1}.png"),
        (3, 5, lambda r, c, i: f"{i}.png"),
    ],
)
def test_rows_and_columns_from_names_or_count(rows, columns, name, tmp_path):
    cells = list(np.ndindex(rows, columns))
    names = [name(*cell, index) for index, cell in enumerate(cells)]
    Capture.of(c.grid_cameras(rows, columns, focus=4.5)).save_images(tmp_path, names)
    shutil.copy(tmp_path / names[0], tmp_path / "preview.png")
    field = read_field(tmp_path)
    assert (field.format, field.grid.rows, field.grid.columns) == ("grid", rows, columns)
    for file, (row, column) in zip(names, cells, strict=True):
        assert field.grid_steps[file.removesuffix(".png")] == (column - (columns - 1) / 2, row - (rows - 1) / 2)
    assert warns(field, "preview.png")


def test_numbered_views_with_gaps(data):
    cells = find_cells(photo_files(data / "hci-pens"))
    assert len(cells) == 33 and all(divmod(int(path.stem[-3:]), 9) == cell for path, cell in cells.items())


@pytest.mark.parametrize("count", [4, 9, 12, 16])
def test_video_frames_and_dated_photographs_are_no_grid(count, tmp_path):
    video = Capture.of(c.grid_cameras(1, count, baseline=0.02))
    assert find_cells(photo_files(video.save_images(tmp_path / "video"))) is None
    names = [f"IMG_2024010{1 + index % 2}_{101500 + 7 * index}.png" for index in range(count)]
    assert find_cells(photo_files(Capture.of(c.hand_held_cameras(count)).save_images(tmp_path, names))) is None


@pytest.mark.parametrize("folder", ["colmap-lund-door/images", "llff-fern/images_4", "middlebury-templeRing"])
def test_public_photographs_are_no_grid(folder, data):
    assert find_cells(photo_files(data / folder)[:9]) is None


@pytest.mark.parametrize("motion", [(0.05, 0, 0), (0.15, 0.15, 0), (0, 0, 0.3)])
def test_the_frames_of_a_stereo_rig_are_no_grid(motion, tmp_path):
    places = [np.multiply(motion, frame) + np.array([0.2 * eye, 0, 0]) for eye in range(2) for frame in range(5)]
    capture = Capture.of([Camera(c.pinhole(128, 96), np.eye(3), -place, 128, 96) for place in places])
    capture.save_images(tmp_path, [f"cam{eye}_frame{frame}.png" for eye in range(2) for frame in range(5)])
    assert not moves_like_a_grid(find_cells(photo_files(tmp_path)))
    assert read_field(tmp_path, layout="grid").format == read_field(tmp_path, reading=1).format == "grid"


def test_without_pycolmap_the_message_says_what_to_install(hand_held, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    with pytest.raises(InputError, match=r"pip install 'lfopt\[sfm\]'"):
        read_field(hand_held.save_images(tmp_path))


def test_photographs_that_match_nothing(tmp_path):
    pytest.importorskip("pycolmap")
    for name in "abc":
        Image.new("RGB", (64, 64), "grey").save(tmp_path / f"{name}.png")
    with pytest.raises(InputError, match="COLMAP found no poses"):
        read_field(tmp_path)


@pytest.mark.slow
def test_poses_are_recovered_once_and_outside_the_folder(data, tmp_path, monkeypatch):
    pytest.importorskip("pycolmap")
    paths = photo_files(data / "colmap-lund-door/images")[::3]
    for path in paths:
        Image.open(path).reduce(4).save(tmp_path / path.name, quality=95)
    field, truth = read_field(tmp_path), read_field(data / "colmap-lund-door")
    assert field.format == "photos" and len(field.views) == len(list(tmp_path.iterdir())) == 4
    centres = [[one.view(path.stem).camera.centre for path in paths] for one in (field, truth)]
    assert np.sqrt(procrustes(*centres)[2]) < 0.05
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    c.assert_same_cameras(read_field(tmp_path), [view.camera for view in field.views])
