"""A data set's own split, scores on white, true depth and health, from the files to every output."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.formats import transforms_json
from lfopt.synthetic import synthetic_field
from tests.runs.helpers import QUICK, QUICK_FLAGS, metrics, run, summary, write_data_set

SPLITS = {"train": [0, 1, 2, 3], "val": [4], "test": [5, 6]}
PROTOCOL = QUICK | {"holdout": "split", "background": "white"}


def write_split(folder, splits=SPLITS):
    """Cut-outs whose hidden colours are not black, with the true depth of the test views."""
    field = synthetic_field("spheres", "forward", 48, 7)
    inside = np.pad(np.full((28, 28), 255, np.uint8), 10)
    inside[10] = 100
    for name in ("images", "true_depth"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for split, indices in splits.items():
        views = [field.views[index] for index in indices]
        poses = transforms_json({f"images/{view.name}.png": view.camera for view in views})
        (folder / f"transforms_{split}.json").write_text(poses)
        for view in views:
            Image.fromarray(np.dstack([view.read(), inside])).save(folder / "images" / f"{view.name}.png")
            if split == "test":
                depth = np.rint(1000 * field.true_depth[view.name]()).astype(np.uint16)
                Image.fromarray(depth).save(folder / "true_depth" / f"{view.name}.png")
    return folder


@pytest.fixture(scope="module")
def data_set(tmp_path_factory):
    return write_split(tmp_path_factory.mktemp("data") / "spheres")


@pytest.fixture(scope="module")
def result(data_set):
    return lfopt.optimize(data_set, out=data_set.with_name("run"), **PROTOCOL)


def test_only_the_training_views_shape_the_mesh_and_the_pictures(result, data_set, tmp_path):
    assert result.held_out == ("view005", "view006") and len(result.fitted_views) == 4
    spoiled = shutil.copytree(data_set, tmp_path / "spoiled")
    shutil.rmtree(spoiled / "true_depth")
    for index in SPLITS["val"] + SPLITS["test"]:
        noise = np.random.default_rng(index).integers(0, 256, (48, 48, 4), np.uint8)
        Image.fromarray(noise).save(spoiled / "images" / f"view{index:03}.png")
    other = lfopt.optimize(spoiled, **PROTOCOL)
    assert np.array_equal(other.mesh.vertices, result.mesh.vertices)
    assert np.array_equal(other.scored_views[0].pictures["after"], result.scored_views[0].pictures["after"])
    assert other.metrics["true_depth"] is None


def test_a_saved_run_blends_the_same_views(result, data_set):
    for data in (None, lfopt.load(data_set)):
        saved = lfopt.open_run(data_set.with_name("run"), data)
        assert saved.settings.holdout == "split" and saved.held_out == result.held_out
        assert [view.name for view in saved.fitted_views] == ["view000", "view001", "view002", "view003"]


def test_scores_on_white_count_every_pixel(result, data_set):
    photo = Image.open(data_set / "images" / "view005.png")
    on_white = np.asarray(Image.alpha_composite(Image.new("RGBA", photo.size, "white"), photo), float)[..., :3]
    picture = np.asarray(Image.open(data_set.with_name("run") / "views" / "view005" / "after.png"))
    expected = 10 * np.log10(255**2 / np.mean((picture - on_white) ** 2))
    assert result.metrics["views"][0]["psnr_after"] == pytest.approx(expected, abs=0.01)
    assert (picture[:3] == 255).all() and picture[20:28, 20:28].mean() < 200


def test_the_background_shows_where_the_mesh_is_missed(result):
    camera = result.field.view("view005").camera
    speck = lfopt.Mesh(camera.unproject(np.array([[20, 20], [20, 28], [28, 20]]), 4.0), [[0, 1, 2]])
    picture = result.renderers["after"].with_mesh(speck).render(camera)
    assert (picture[29:] == 255).all() and picture[21:23, 21:23].mean() < 200


def test_the_background_changes_no_mesh_and_nothing_but_cut_outs(result, data_set, tmp_path):
    assert np.array_equal(lfopt.optimize(data_set, holdout="split", **QUICK).mesh.vertices, result.mesh.vertices)
    opaque = write_data_set(tmp_path)
    plain, on_white = (lfopt.optimize(opaque, background=colour, **QUICK) for colour in (None, "white"))
    assert plain.metrics["views"] == on_white.metrics["views"]
    assert any("background has no effect" in warning for warning in on_white.warnings)


def test_geometry_reaches_the_metrics_and_the_report(result, data_set):
    stored, page = metrics(data_set.with_name("run")), (data_set.with_name("run") / "report.html").read_text("utf-8")
    assert stored["true_depth"]["views"] == 2 and stored["ground_truth"] is None
    assert stored["health"]["pieces_after"] == 1 and stored["health"]["crumbs_percent_after"] == 100
    assert f">{stored['true_depth']['within5_after']:.2f}</td>" in page
    assert "Non-manifold edges" in page and "Error after" in page and "2 held-out views, on white" in page


@pytest.mark.slow
def test_the_command_line_and_a_batch(result, data_set, tmp_path):
    flags = [*QUICK_FLAGS, "--holdout", "split", "--background", "white", "--no-report"]
    done = run("optimize", data_set, "--out", tmp_path / "spheres", *flags)
    assert metrics(tmp_path / "spheres")["views"] == result.metrics["views"], done.stderr
    lines = {line[:24].strip(): line[24:].split() for line in done.stdout.splitlines()}
    assert lines["Pieces"] == ["1", "1"]
    assert lines["Depth within 5 % (%)"][-1] == f"{result.metrics['true_depth']['within5_after']:.1f}"

    lfopt.batch([data_set], tmp_path / "batch", report=False, **PROTOCOL)
    row = summary(tmp_path / "batch")["spheres"]
    assert float(row["within5"]) == pytest.approx(result.metrics["true_depth"]["within5_after"])
    assert (row["scored_on"], row["pieces"]) == ("held_out", "1")

    # A run from before these scores is still finished.
    older = {key: value for key, value in result.metrics.items() if key not in ("health", "true_depth")}
    (tmp_path / "batch" / "spheres" / "metrics.json").write_text(json.dumps(older))
    (again,) = lfopt.batch([data_set], tmp_path / "batch", report=False, **PROTOCOL)
    assert (again.action, again.pieces, again.within5) == ("skipped", None, None)


def test_another_split_is_another_run(result, data_set, tmp_path):
    changed = write_split(tmp_path, {"train": [0, 1, 2, 3], "val": [5], "test": [4, 6]})
    with pytest.raises(lfopt.InputError, match=r"changed: the list of test views\."):
        lfopt.optimize(changed, out=data_set.with_name("run"), resume=True, **PROTOCOL)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"holdout": "test"}, "whole number from 2, or 'split'"),
        ({"background": "grey"}, "white or black"),
        ({"holdout": "split"}, "no test views of its own"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, words, tmp_path):
    with pytest.raises(lfopt.InputError, match=words):
        lfopt.optimize(write_data_set(tmp_path), **settings)
