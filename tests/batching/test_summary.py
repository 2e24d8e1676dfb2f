"""A batch's tables and plot, from rows whose means can be worked out in the head."""

import csv
import io
from dataclasses import replace
from xml.etree import ElementTree

import pytest

import lfopt
from lfopt.batching.row import Row
from lfopt.batching.summary import summary_files
from tests.runs.helpers import metrics, write_scene

RELEASED = (
    "scene,status,action,scored_on,psnr_flat,psnr_before,psnr_after,ssim_flat,ssim_before,ssim_after,cost_before,"
    "cost_after,iterations,vertices,seconds,backend,error,source,crossing_percent,folded_percent,non_manifold_edges,"
    "pieces,crumbs_percent,within1,within5,phantoms,uncovered"
)
SVG = "{http://www.w3.org/2000/svg}"


def row(name, psnr, size="8x8", mse100=None, **swept):
    if psnr is None:
        return Row(name, "failed", error="broken", data_set=name, swept=swept)
    protocol = {"split": "holdout 8", "picture_size": size, "weighting": "uniform", "protocol": f"holdout 8; at {size}"}
    figures = {"psnr_before": 1.0, "psnr_after": psnr, "mse100": mse100, "vertices": 4, "seconds": 1.0}
    return Row(name, "done", "new", "held_out", data_set=name, swept=swept, **figures, **protocol)


def texts(rows, folder):
    return {name: content.decode() for name, content in summary_files(rows, folder).items()}


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def printed(markdown):
    head, _, *lines = ([cell.strip() for cell in line.split("|")] for line in markdown.split("\n\n")[0].splitlines())
    return [dict(zip(head, line, strict=True)) for line in lines]


def test_the_released_columns_come_first_and_then_the_swept_ones(tmp_path):
    files = texts([row("a", 30.0, background="white", iterations=3, inputs=["x", "y"])], tmp_path)
    assert files["summary.csv"].startswith(f"{RELEASED},background,swept_iterations,inputs,")
    (only,) = records(files["summary.csv"])
    assert (only["background"], only["swept_iterations"], only["inputs"]) == ("white", "3", "x,y")


def test_a_mean_names_the_scenes_that_it_lacks(tmp_path):
    files = texts([row("a", 30.0, mse100=2.0), row("b", 20.0, "4x4"), row("c_d", None), Row("e")], tmp_path)
    (mean,) = records(files["means.csv"])
    wanted = {"psnr": "25", "mse100": "2", "scenes": "2", "scenes_with_disparity": "1", "picture_size": "mixed"}
    assert mean.items() >= (wanted | {"failed": "c_d", "unfinished": "e"}).items()
    lines = printed(files["summary.md"])
    assert [line["PSNR ↑"] for line in lines] == ["**30.00**", "20.00", "–", "–", "25.00"]
    assert [line["Size"] for line in lines[:2]] == ["8x8", "4x4"]
    for name in ("summary.md", "summary.tex", "index.html"):
        text = files[name].replace("\\_", "_")
        assert "Mean of 2 (failed: c_d; unfinished: e)" in text and "have such scores: a." in text
        assert "holdout 8; means of held-out views; no background; pixels weighted alike" in text
    assert "sweep.svg" not in files


def test_isolated_objects_and_whole_scenes_are_no_rivals(tmp_path):
    alone = replace(row("a", 30.0, grid=8), isolated=True, psnr_whole=33.0, protocol="the object alone")
    files = texts([replace(row("a", 20.0, grid=4), isolated=False), alone], tmp_path)
    assert "**" not in files["summary.md"] + files["means.md"]
    assert [line["Isolated"] for line in printed(files["means.md"])] == ["False", "True"]
    assert "The means for whole pictures are over" in files["means.md"]


def test_in_a_sweep_a_setting_gains_nothing_by_failing_on_the_hard_scene(tmp_path):
    scores = {"easy": {16: 42.0, 4: 40.0, 8: 41.0}, "<hard>\x01": {16: None, 4: 20.0, 8: 19.5}}
    files = texts([row(name, psnr, grid=n) for name, each in scores.items() for n, psnr in each.items()], tmp_path)
    means = [(line["grid"], line["Scenes"], line["PSNR ↑"]) for line in printed(files["means.md"])]
    assert means == [("16", "1", "42.00"), ("4", "2", "30.00"), ("8", "2", "**30.25**")]
    runs = [line["PSNR ↑"] for line in printed(files["summary.md"])[:6]]
    assert runs == ["**42.00**", "40.00", "41.00", "–", "**20.00**", "19.50"]

    panel = ElementTree.fromstring(files["sweep.svg"]).find(f"{SVG}g")
    ticks = {each.text: float(each.get("y")) - 4 for each in panel.findall(f"{SVG}text[@x='-6']")}
    assert [each.text for each in panel.findall(f"{SVG}text[@transform]")] == ["4", "8", "16"]
    heights = [[float(at.split(",")[1]) for at in line.get("points").split()] for line in panel.iter(f"{SVG}polyline")]
    drawn = [[20 + 20 * (y - ticks["20"]) / (ticks["40"] - ticks["20"]) for y in line] for line in heights]
    assert drawn == [pytest.approx(line, abs=0.03) for line in ([40, 41, 42], [20, 19.5], [30, 30.25])]


def test_scenes_outside_a_sweep_stay_out_of_its_plot(tmp_path):
    files = texts([row("a", 30.0, grid=4), row("a", 31.0, grid=8), row("b", 20.0), row("c", 20.0)], tmp_path)
    panel = ElementTree.fromstring(files["sweep.svg"]).find(f"{SVG}g")
    assert [len(line.get("points").split()) for line in panel.iter(f"{SVG}polyline")] == [2]


def test_a_run_with_no_score_or_no_protocol_has_its_row(tmp_path):
    unscored = replace(row("masked", 1.0), psnr_before=None, psnr_after=None)
    older = replace(row("older", 20.0), split=None, protocol="not recorded")
    files = texts([row("a", 30.0), unscored, older], tmp_path)
    assert records(files["means.csv"])[0]["psnr"] == "25" and "An earlier lfopt scored older" in files["summary.md"]


@pytest.mark.slow
def test_a_sweep_over_scenes_and_inputs(tmp_path):
    for name in ("relief", "spheres"):
        write_scene(tmp_path / f"{name}.toml", {"scene": name, "rig": "grid", "views": 9})
    sweep, out = tmp_path / "sweep.toml", tmp_path / "out"
    sweep.write_text('[sweep]\ndata = ["relief.toml", "spheres.toml"]\ninputs = ["corners", "cross"]')
    out.mkdir()
    (out / "summary.md").write_text("My notes")
    rows = lfopt.batch(sweep, out, report=False)
    assert (out / "summary.md").read_text() == "My notes" and (out / "summary.new.md").is_file()
    table = records((out / "summary.csv").read_text(encoding="utf-8"))
    stored = [metrics(out / each.scene) for each in rows]
    for line, run in zip(table, stored, strict=True):
        assert float(line["badpix007"]) == pytest.approx(run["ground_truth"]["bad_percent_after"], rel=1e-5)
        assert float(line["psnr_y"]) == pytest.approx(run["held_out"]["psnr_y_after"], rel=1e-5)
        assert float(line["seconds_optimising"]) == pytest.approx(run["timing"]["optimising"], rel=1e-5)
    corners, cross = records((out / "means.csv").read_text(encoding="utf-8"))
    assert (corners["inputs"], corners["scenes"], cross["inputs"]) == ("corners", "2", "cross")
    mean = sum(run["ground_truth"]["mse100_after"] for run in stored[::2]) / 2
    assert float(corners["mse100"]) == pytest.approx(mean, rel=1e-5) and (out / "sweep.svg").is_file()
    lfopt.batch(sweep, out, report=False, inputs="corners")
    assert not (out / "sweep.svg").exists()
