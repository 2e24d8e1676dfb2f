"""Fits to the views that `inputs` names."""

import shutil

import numpy as np
import pytest

import lfopt
from lfopt.api.load import field_for_fit
from lfopt.formats import png_bytes, read_field
from lfopt.synthetic import synthetic_field
from tests.runs.helpers import QUICK, QUICK_FLAGS, metrics, run, write_data_set, write_scene

CORNERS = ["view_1_1", "view_1_3", "view_3_1", "view_3_3"]


@pytest.fixture(scope="module")
def plain_grid(tmp_path_factory):
    """With no calibration, so that the survey has the most to estimate."""
    folder = tmp_path_factory.mktemp("grid")
    for index, view in enumerate(synthetic_field("spheres", "grid", 48, 25).views):
        (folder / f"view_{index // 5}_{index % 5}.png").write_bytes(png_bytes(view.read()))
    return folder


@pytest.mark.slow
def test_the_other_views_influence_nothing(plain_grid, tmp_path):
    spoilt = shutil.copytree(plain_grid, tmp_path / "spoilt")
    for path in spoilt.iterdir():
        if path.stem not in CORNERS:
            path.write_bytes(png_bytes(np.random.default_rng(0).integers(0, 256, (48, 48, 3), np.uint8)))
    ours, theirs = (lfopt.optimize(data, inputs="2x2:3x3", effort="quick") for data in (plain_grid, spoilt))
    assert [view.name for view in ours.fitted_views] == CORNERS and len(ours.held_out) == 5
    assert np.array_equal(ours.mesh.vertices, theirs.mesh.vertices)
    camera = ours.field.view("view_2_2").camera
    assert np.array_equal(ours.render(camera), theirs.render(camera))


@pytest.mark.slow
@pytest.mark.parametrize("inputs", ["2x2:3x3", tuple(CORNERS)])
def test_saved_settings_repeat_the_run(plain_grid, inputs, tmp_path):
    first = lfopt.optimize(plain_grid, inputs=inputs, out=tmp_path, report=False, **QUICK)
    again = lfopt.optimize(tmp_path / "settings.toml")
    assert again.held_out == first.held_out and np.array_equal(again.mesh.vertices, first.mesh.vertices)
    for saved in lfopt.open_run(tmp_path), lfopt.open_run(tmp_path, data=lfopt.load(plain_grid)):
        assert [view.name for view in saved.fitted_views] == CORNERS
    with pytest.raises(lfopt.InputError, match="already finished"):
        lfopt.optimize(plain_grid, inputs=inputs, out=tmp_path, resume=True, **QUICK)
    with pytest.raises(lfopt.InputError, match=r"inputs \(was"):
        lfopt.optimize(plain_grid, inputs="corners", out=tmp_path, resume=True, **QUICK)


def test_corners_far_apart_are_surveyed_as_the_whole_grid_is(data):
    as_read = read_field(data / "stanford-lego", camera_moves="left")

    def disparities(inputs):
        field = field_for_fit(as_read, None, inputs)
        assert "times as far" not in field.warnings[-1]  # the gantry's rows and columns are evenly spaced
        return field.grid.disparity(1 / np.array(field.depth_range), field.views[0].camera.focal)

    assert disparities("corners") == pytest.approx(disparities(None), abs=1)


def test_the_stages_add_up_to_the_seconds(tmp_path):
    result = lfopt.optimize(write_scene(tmp_path / "scene.toml"), out=tmp_path / "run", report=False)
    timing = metrics(tmp_path / "run")["timing"]
    assert timing == result.timing and timing["scoring"] > 0 and timing["optimising"] > 0 and timing["cameras"] == 0
    assert sum(timing.values()) - timing["scoring"] - timing["compiling"] == pytest.approx(result.seconds)


def test_one_input_is_too_few(tmp_path):
    with pytest.raises(lfopt.InputError, match="Name more inputs"):
        lfopt.optimize(write_scene(tmp_path / "scene.toml", inputs=["view001"]))


@pytest.mark.slow
def test_the_flag_of_a_batch(tmp_path):
    data = write_data_set(tmp_path / "data")
    ended = run("batch", data, "--out", tmp_path / "runs", "--inputs", "view000,view002,view003", *QUICK_FLAGS)
    assert ended.returncode == 0, ended.stderr
    views = metrics(tmp_path / "runs/data")["views"]
    assert [view["name"] for view in views if view["held_out"]] == ["view001", "view004"]
