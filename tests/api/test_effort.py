"""`effort` trades time for accuracy, and is a setting like any other."""

from unittest import mock

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.api.job import requested_job
from lfopt.api.load import read_source
from lfopt.api.settings import Settings
from lfopt.formats import transforms_json
from lfopt.scene import Camera
from tests.accuracy.captures import capture
from tests.accuracy.test_accuracy import faults
from tests.meshing.shapes import assert_oriented_manifold
from tests.runs.helpers import write_data_set


@pytest.mark.slow
def test_more_effort_gives_a_truer_surface():
    field = lfopt.synthetic_field("relief", "forward", 340, 4, height=255)  # `quick` halves no smaller pictures
    meshes = (lfopt.optimize(field, effort=each, max_vertices=4000, backend="cpu").mesh for each in ("quick", "best"))
    quick, best = (faults(field, mesh) for mesh in meshes)
    assert best.off_by_1 < quick.off_by_1


@pytest.mark.slow
def test_every_effort_is_enough_for_a_plain_edge():
    field = capture("edge", None)
    meshes = [lfopt.optimize(field, effort=effort, backend="cpu").mesh for effort in ("quick", "best")]
    quick, best = (faults(field, mesh) for mesh in meshes)
    assert max(best.median_error, quick.median_error) < 0.1
    assert quick.off_by_5 < 2 and quick.crossing_faces == best.crossing_faces == 0
    for mesh in meshes:
        assert_oriented_manifold(mesh)


def test_a_quick_grid_is_still_true():
    field = capture("edge-grid", None)
    assert faults(field, lfopt.optimize(field, effort="quick", backend="cpu").mesh).off_by_5 < 1


@pytest.mark.slow
@pytest.mark.parametrize(("max_vertices", "least", "most"), [(None, 7_000, 15_000), (40_000, 15_001, 40_000)])
def test_a_quick_grid_keeps_its_budget_unless_told_another(max_vertices, least, most):
    """The pictures are large enough for the even lattice of a larger budget alone to have more vertices."""
    field = lfopt.synthetic_field("relief", "grid", 520, 9, height=520)
    result = lfopt.optimize(field, effort="quick", max_vertices=max_vertices, iterations=0, backend="cpu")
    assert least <= len(result.mesh.vertices) <= most


def write_large_pictures(folder):
    K, cameras = np.array([[3000.0, 0, 1500], [0, 3000, 1000], [0, 0, 1]]), {}
    for view in range(2):
        Image.new("RGB", (3000, 2000), "grey").save(folder / f"{view}.jpg")
        cameras[f"{view}.jpg"] = Camera(K, np.eye(3), np.array([view, 0.0, 0]), 3000, 2000)
    (folder / "transforms.json").write_text(transforms_json(cameras))


def test_the_best_effort_reads_pictures_whole_unless_told_otherwise(tmp_path):
    write_large_pictures(tmp_path)

    def width(**table):
        return read_source(Settings.from_table({"data": str(tmp_path), **table})).views[0].camera.width

    assert width() < 3000
    assert (width(effort="best"), width(effort="best", downscale=2)) == (3000, 1500)


def test_a_run_records_its_effort_and_normal_is_none(tmp_path):
    data = write_data_set(tmp_path / "data")
    lfopt.optimize(data, out=tmp_path / "run", effort="quick", report=False)
    assert lfopt.open_run(tmp_path / "run").settings.fit.effort == "quick"
    assert Settings.from_table({"effort": "normal"}) == Settings.from_table({})


@pytest.mark.parametrize(
    ("table", "message"), [({"effort": "fast"}, "quick"), ({"effort": "best", "preset": "paper"}, "default preset")]
)
def test_an_effort_that_means_nothing_is_refused(table, message):
    with pytest.raises(lfopt.InputError, match=message):
        Settings.from_table(table)


@pytest.mark.parametrize(
    ("loaded_with", "effort", "width"), [(None, "best", 3000), ("best", None, 3000), (None, None, 0)]
)
def test_the_saved_settings_of_a_loaded_field_read_the_pictures_that_were_fitted(tmp_path, loaded_with, effort, width):
    write_large_pictures(tmp_path)
    (tmp_path / "scene.toml").write_text('data = "."\n' + (f'effort = "{loaded_with}"' if loaded_with else ""))
    with mock.patch("lfopt.api.load.field_for_fit", lambda field, holdout: field):  # grey pictures cannot be surveyed
        job = requested_job(lfopt.load(tmp_path / "scene.toml"), None, {"effort": effort})()
    repeated = read_source(Settings.from_table(job.settings.table()))
    fitted = job.field.views[0].camera.width
    assert fitted == repeated.views[0].camera.width
    assert fitted == width if width else fitted < 3000
