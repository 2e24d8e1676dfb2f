"""Bad truth is named before the work, and nothing that fails after the fit loses it."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.api import result as results
from lfopt.formats import pfm_bytes, read_field
from lfopt.proxy import rounds
from lfopt.synthetic import synthetic_field
from tests.formats import capture as c
from tests.runs.helpers import QUICK, metrics, write_data_set, write_scene


@pytest.fixture
def truth(tmp_path):
    """The true disparity of an HCI scene, in that scene's folder."""
    capture = c.Capture.of(c.grid_cameras(3, 3, focus=4.5))
    (tmp_path / "scene").mkdir()
    c.write_hci(capture, tmp_path / "scene", 3, 3, focus=4.5)
    path, camera = tmp_path / "scene/gt_disp_lowres.pfm", capture.cameras[4]
    path.write_bytes(pfm_bytes(camera.focal * 0.1 * (1 / c.cast(camera)[1] - 1 / 4.5)))
    return path


def failing(error):
    def fail(*arguments):
        raise error

    return fail


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.read_bytes()[:-9], "ends before"),
        (lambda path: b"", "not a PFM"),
        (lambda path: pfm_bytes(lfopt.formats.read_pfm(path)[::2, ::2]), "parameters.cfg says"),
        (lambda path: pfm_bytes(lfopt.formats.read_pfm(path).T), "parameters.cfg says"),
        (lambda path: pfm_bytes(lfopt.formats.read_pfm(path) * np.nan), "none of its values"),
        (lambda path: pfm_bytes(np.dstack([lfopt.formats.read_pfm(path)] * 3)), "one channel"),
    ],
)
def test_a_bad_map_is_named_when_the_data_set_is_opened(truth, spoil, words):
    assert read_field(truth.parent).true_depth
    truth.write_bytes(spoil(truth))
    field = read_field(truth.parent)
    assert not field.true_depth and any(truth.name in text and words in text for text in field.warnings)


def test_so_is_a_png_that_is_damaged_in_the_middle(tmp_path):
    (write_data_set(tmp_path) / "true_depth").mkdir()
    for name in ("view000", "view001"):
        path = tmp_path / f"true_depth/{name}.png"
        Image.fromarray(np.random.default_rng(0).integers(1000, 5000, (48, 48), np.uint16)).save(path)
    path.write_bytes(path.read_bytes()[:500] + bytes(50) + path.read_bytes()[550:])
    field = read_field(tmp_path)
    assert list(field.true_depth) == ["view000"] and "view001.png" in field.warnings[-1]


@pytest.mark.parametrize("read", [lambda: np.ones((3, 3)), failing(OSError("gone"))])
def test_a_scripts_bad_truth_is_named_before_the_fit(read, caplog):
    field = synthetic_field("relief", "forward", 32, 5)
    field, known = replace(field, true_depth=field.true_depth | {"view002": read}), []
    result = lfopt.optimize(field, callback=lambda mesh, step: known.append("view002" in caplog.text), **QUICK)
    assert known[0] and result.metrics["true_depth"]["views"] == 4


def test_truth_that_goes_bad_during_the_fit_costs_only_its_scores(truth, tmp_path):
    out = tmp_path / "run"
    result = lfopt.optimize(truth.parent, out=out, callback=lambda mesh, step: truth.write_bytes(b"Pf"), **QUICK)
    assert metrics(out) == result.metrics and result.metrics["ground_truth"] is None and result.metrics["fitted"]
    assert truth.name in "".join(result.metrics["warnings"]) and (out / "report.html").is_file()


def test_when_scoring_fails_the_finished_mesh_stays_and_a_resume_takes_no_step(tmp_path, monkeypatch, caplog):
    scene, out, steps = write_scene(tmp_path / "scene.toml"), tmp_path / "run", []
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(results, "mesh_health", failing(MemoryError()))
        lfopt.optimize(scene, out=out)
    kept = (out / "mesh.ply").read_bytes()
    assert "The fit is done" in caplog.text
    result = lfopt.optimize(scene, out=out, resume=True, report=False, callback=lambda mesh, step: steps.append(step))
    assert not steps and (out / "mesh.ply").read_bytes() == kept
    assert result.timing["optimising"] > result.fit.history[-1].seconds  # the first part's time is counted


def test_a_run_is_whole_without_its_report_and_its_uncertainty(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(results, "report_html", failing(MemoryError()))
    monkeypatch.setattr(rounds, "depth_sigma", failing(np.linalg.LinAlgError("not positive definite")))
    lfopt.optimize(write_scene(tmp_path / "scene.toml"), out=tmp_path / "run")
    assert lfopt.open_run(tmp_path / "run").mesh.depth_sigma is None
    assert "no report.html" in caplog.text and "no depth_sigma" in metrics(tmp_path / "run")["warnings"][0]
