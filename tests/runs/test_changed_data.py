"""A finished run whose data set has been moved or changed, or lies at an awkward path."""

import json
import os
import shutil

import numpy as np
import pytest
from PIL import Image

import lfopt
from tests.runs.helpers import QUICK, write_data_set


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    home = tmp_path_factory.mktemp("original")
    write_data_set(home / "project" / "data")
    result = lfopt.optimize(home / "project" / "data", out=home / "project" / "runs" / "a", report=False, **QUICK)
    camera = result.field.central_view().camera
    camera = lfopt.Camera(camera.K, camera.R, camera.t + 0.01, camera.width, camera.height)
    picture = lfopt.open_run(home / "project" / "runs" / "a").render(camera)
    return (home / "project").rename(home / "elsewhere"), camera, picture


@pytest.fixture
def moved(original, tmp_path):
    """The run's folder and its data set's, moved together, and a function that says how far a rendering is off."""
    project, camera, picture = original
    shutil.copytree(project, tmp_path / "moved")
    run, data = tmp_path / "moved" / "runs" / "a", tmp_path / "moved" / "data"
    return run, data, lambda **options: np.abs(lfopt.open_run(run, **options).render(camera) - picture).max()


def photographs(data):
    return sorted((data / "images").iterdir())


def edit_poses(data, edit):
    document = json.loads((data / "transforms.json").read_text())
    edit(document["frames"])
    (data / "transforms.json").write_text(json.dumps(document))


def test_a_run_that_moves_with_its_data_renders_and_repeats(moved, tmp_path, caplog):
    run, _, error = moved
    assert error() == 0 and not caplog.records
    again = lfopt.optimize(run / "settings.toml")
    assert np.allclose(again.mesh.vertices, lfopt.open_run(run).mesh.vertices, atol=1e-5)


def test_a_run_that_moves_alone_asks_for_its_data(moved, tmp_path):
    _, data, error = moved
    data.rename(tmp_path / "apart")
    with pytest.raises(lfopt.InputError, match="has moved"):
        error()
    assert error(data=tmp_path / "apart") == 0


@pytest.mark.parametrize("change", ["mirrored", "brighter", "its neighbour"])
def test_a_changed_photograph_is_named(moved, caplog, change):
    _, data, error = moved
    file, neighbour, *_ = photographs(data)
    pixels = np.asarray(Image.open(neighbour if change == "its neighbour" else file))
    pixels = {"mirrored": pixels[:, ::-1], "brighter": pixels.clip(0, 245) + 10}.get(change, pixels)
    Image.fromarray(pixels).save(file)
    with pytest.raises(lfopt.InputError, match=f"masks of {file.stem} have changed"):
        error()
    assert error(data=data) > 0 and f"{file.stem} have changed" in caplog.text


def test_a_photograph_that_was_only_saved_again_is_the_same(moved, caplog):
    _, data, error = moved
    for file in photographs(data):
        before = file.read_bytes()
        Image.open(file).copy().save(file, compress_level=0, dpi=(300, 300))
        assert file.read_bytes() != before
    assert error() == 0 and not caplog.records


def test_poses_in_another_frame_give_way_to_the_runs_own(moved, caplog):
    def shift(frames):
        for frame in frames:
            frame["transform_matrix"][0][3] += 1

    _, data, error = moved
    edit_poses(data, shift)
    assert error() < 0.01 and "The run's own are used" in caplog.text


def test_a_view_that_was_added_is_left_out(moved, caplog):
    _, data, error = moved
    Image.new("RGB", Image.open(photographs(data)[0]).size, "red").save(data / "images" / "new.png")
    edit_poses(data, lambda frames: frames.append(frames[0] | {"file_path": "images/new.png"}))
    assert error() == 0 and "new have appeared" in caplog.text


def test_a_run_without_a_record_warns_by_the_pictures_that_it_keeps(moved, caplog):
    run, data, error = moved
    (run / ".lfopt" / "views.json").unlink()
    assert error() == 0 and not caplog.records
    for file in photographs(data):
        Image.fromarray(255 - np.asarray(Image.open(file))).save(file)
    assert error() > 0 and "have changed" in caplog.text


@pytest.mark.parametrize("damage", [b"", b"[{}]", b"[1]", b"[" * 100_000], ids=["empty", "keys", "kind", "deep"])
def test_a_damaged_record_is_named(moved, damage):
    run, _, error = moved
    (run / ".lfopt" / "views.json").write_bytes(damage)
    with pytest.raises(lfopt.InputError, match=r"views\.json"):
        error()


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
@pytest.mark.parametrize("name", ['say "cheese"', "back\\slash", "new\nline", "tab\tand\\n", "'#[]=", "ends\\"])
def test_any_path_makes_a_run_that_opens_and_repeats(tmp_path, name):
    data = write_data_set(tmp_path / name)
    lfopt.optimize(data, out=tmp_path / "run", report=False, **QUICK | {"iterations": 0})
    assert lfopt.open_run(tmp_path / "run").field.path.is_relative_to(data)
    assert lfopt.load(tmp_path / "run" / "settings.toml").path.is_relative_to(data)
    data.rename(tmp_path / "plain")
    assert len(lfopt.open_run(tmp_path / "run", data=tmp_path / "plain").field.views) == 5
