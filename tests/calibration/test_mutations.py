"""The files for calibration open or are refused by name, however they are damaged."""

from functools import partial

import numpy as np
import pytest

from lfopt.calibration.bundle.files import read_bundle, write_bundle
from lfopt.calibration.resection.files import read_matches
from lfopt.calibration.wand.files import read_wand
from tests.formats import capture as c
from tests.mutation import assert_robust

TINY = c.Capture.of(c.grid_cameras(1, 3, size=(16, 12)))


def rows(values, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


@pytest.mark.parametrize("separator", [",", ";", " "])
def test_tables_of_matches(separator, tmp_path):
    table = [["camera", *"XYZuv"], *(["left", *row] for row in np.random.default_rng(0).normal(size=(8, 5)).round(3))]
    (tmp_path / "a.csv").write_text(rows(table, separator))
    assert_robust(tmp_path / "a.csv", partial(read_matches, tmp_path / "a.csv"))


def test_tables_of_a_wand(tmp_path):
    table = [["image", "position (mm)", "u", "v"], *([a, 10 * b, 1.5 * a, 2.5 * b] for a in range(4) for b in range(3))]
    (tmp_path / "a.csv").write_text(rows(table, ","))
    assert_robust(tmp_path / "a.csv", partial(read_wand, tmp_path / "a.csv"), 60)


@pytest.mark.parametrize("name", ["a.p3d", "a.nview-corners", "a.0.corners"])
def test_vgg_folders(name, tmp_path):
    (tmp_path / "a.p3d").write_text(rows(np.eye(3)))
    (tmp_path / "a.nview-corners").write_text("0 1\n1 *\n2 0\n")
    for view in range(2):
        (tmp_path / f"a.{view}.corners").write_text(rows(np.eye(3, 2)))
    assert_robust(tmp_path / name, partial(read_matches, tmp_path), 20)


@pytest.mark.parametrize("name", ["problem.txt", "problem.txt.gz", "problem.txt.bz2"])
def test_bal_files(name, tmp_path):
    c.write_colmap_text(TINY, tmp_path, lens=("SIMPLE_PINHOLE", [17.6, 8, 6]))
    write_bundle(read_bundle(tmp_path), tmp_path / name, "bal")
    assert_robust(tmp_path / name, partial(read_bundle, tmp_path / name), 60 if name.endswith("txt") else 15)


@pytest.mark.parametrize("name", ["cameras.txt", "images.txt", "points3D.txt"])
def test_a_colmap_model_as_a_bundle(name, tmp_path):
    c.write_colmap_text(TINY, tmp_path)
    assert_robust(tmp_path / "sparse/0" / name, partial(read_bundle, tmp_path), 20, [str(tmp_path)])
