import csv
import shutil
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from typer.testing import CliRunner

import lfopt
from lfopt.api.compare import compare_runs
from lfopt.cli import app
from lfopt.formats import pfm_bytes
from lfopt.runs.contents import _camera_files
from lfopt.runs.provenance import known_views_bytes
from tests.metrics.benchmark import BASELINE, FOCAL, FOCUS, WALL, hci_errors, hci_scene, kept_mesh

HELD_OUT = ["input_Cam000", "input_Cam004", "input_Cam008"]
NEAR = 3.9
NEAR_WALL = lfopt.Mesh(WALL.vertices * [1, 1, NEAR / FOCUS], WALL.faces)
NEAR_DISPARITY = FOCAL * BASELINE * (1 / NEAR - 1 / FOCUS)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Two scenes, and a run of each at half the size."""
    home = tmp_path_factory.mktemp("evaluate")
    for seed, name in enumerate(["dino", "boxes"]):
        hci_scene(home / f"my-{name}", name, seed)
        kept_mesh(home / f"my-{name}", NEAR_WALL, holdout=4, downscale=2, out=home / "runs" / name)
    return home


@pytest.fixture
def run(home):
    return home / "runs" / "dino"


@pytest.fixture
def truth(home):
    return cv2.imread(str(home / "my-dino" / "gt_disp_lowres.pfm"), cv2.IMREAD_UNCHANGED)


def noisy_pictures(run, folder, names=HELD_OUT):
    folder.mkdir()
    pairs = []
    for seed, (view, name) in enumerate(zip(HELD_OUT, names, strict=False)):
        photo = np.asarray(Image.open(run / "views" / view / "original.png"))
        picture = (photo + np.random.default_rng(seed).normal(0, 5 + 5 * seed, photo.shape)).clip(0, 255)
        pairs.append((photo, picture.astype(np.uint8)))
        Image.fromarray(pairs[-1][1]).save(folder / f"{name}.png")
    return pairs


def scikit_scores(pairs):
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    lumas = [[rgb2ycbcr(picture)[..., 0] for picture in pair] for pair in pairs]
    return {
        "psnr": np.mean([peak_signal_noise_ratio(*pair) for pair in pairs]),
        "ssim": np.mean([structural_similarity(*pair, channel_axis=2, **options) for pair in pairs]),
        "psnr_y": np.mean([peak_signal_noise_ratio(*pair, data_range=255) for pair in lumas]),
        "ssim_y": np.mean([structural_similarity(*pair, **options) for pair in lumas]),
    }


def assert_scores(row, expected, rel=1e-4):
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=rel)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_and_its_mesh_as_a_rival_score_as_the_run_did(run, truth):
    before = contents(run)
    own, rival = lfopt.evaluate([run, run / "mesh.ply"])
    saved = [[np.asarray(Image.open(run / "views" / v / f"{k}.png")) for k in ("original", "after")] for v in HELD_OUT]
    for row in (own, rival):
        assert_scores(row, scikit_scores(saved))
        assert_scores(row, hci_errors(NEAR_DISPARITY, truth), rel=1e-3)
    assert (own["name"], own["scene"], rival["name"], rival["seconds"]) == ("dino", "my-dino", "mesh.ply", None)
    assert contents(run) == before


@pytest.mark.parametrize("names", [HELD_OUT, ["00000", "00001", "00002"]])
def test_pictures_score_as_scikit_image_has_it(run, tmp_path, names):
    pairs = noisy_pictures(run, tmp_path / "renders", names)
    floats = {name: picture / 255 for name, (_, picture) in zip(HELD_OUT, pairs, strict=True)}
    _, from_files, from_memory = lfopt.evaluate([run, tmp_path / "renders", floats])
    assert_scores(from_files, scikit_scores(pairs))
    assert_scores(from_memory, scikit_scores(pairs))
    assert from_files["mse100"] is None and bool(from_files["warnings"]) == (names != HELD_OUT)


def test_cutouts_are_laid_on_the_background_as_in_the_nerf_papers():
    field = lfopt.synthetic_field("spheres", "orbit", 40, 4, cutouts=True)
    photo = field.views[0].read()
    on_white = np.rint(255 + (photo[..., :3] - 255.0) * photo[..., 3:] / 255).astype(np.uint8)
    picture = np.minimum(on_white, 240)
    white, weighted = (
        lfopt.evaluate({"view000": picture}, data=field, holdout=4, background=colour)[0] for colour in ("white", None)
    )
    assert_scores(white, scikit_scores([(on_white, picture)]))
    assert [(row["background"], row["weighting"]) for row in (white, weighted)] == [
        ("white", "uniform"),
        (None, "alpha"),
    ]


def test_disparity_scores_as_the_benchmark_defines(home, truth, tmp_path):
    disparity = truth + np.random.default_rng(1).normal(0, 0.04, truth.shape).astype(np.float32)
    disparity[30, 30] = -3  # beyond infinity
    (tmp_path / "a.pfm").write_bytes(pfm_bytes(disparity))
    np.save(tmp_path / "a.npy", disparity[None])
    for row in lfopt.evaluate([tmp_path / "a.pfm", tmp_path / "a.npy", disparity], data=home / "my-dino", downscale=2):
        assert_scores(row, hci_errors(disparity, truth))
        assert row["psnr"] is None and not row["warnings"]


def test_holes_and_a_small_map_do_not_flatter(home, truth):
    holed, small = np.where(np.arange(truth.shape[1]) < 30, np.nan, truth), truth[::2, ::2] / 2
    first, second = lfopt.evaluate([holed, small], data=home / "my-dino")
    at_infinity = np.nan_to_num(holed, nan=-FOCAL * BASELINE / FOCUS)
    assert first["mse100"] == pytest.approx(hci_errors(at_infinity, truth)["mse100"], rel=1e-4)
    assert second["mse100"] == pytest.approx(hci_errors(np.kron(2 * small, np.ones((2, 2))), truth)["mse100"], rel=1e-4)
    assert "no finite disparity" in first["warnings"][0] and "its own pixels" in second["warnings"][0]


def test_depth_maps_score_by_their_closed_forms(tmp_path):
    field = lfopt.synthetic_field("plane", "forward", 32, 3)
    field = replace(field, true_depth={"view000": lambda: np.full((32, 32), 4.0), "view001": lambda: np.ones((32, 32))})
    np.save(tmp_path / "view000.npy", np.full((16, 16), 4.12))
    Image.fromarray(np.full((32, 32), 700, np.uint16)).save(tmp_path / "view001.png")
    whole, part = lfopt.evaluate([tmp_path, {"view001": np.ones((32, 32))}], data=field)
    expected = {"abs_rel": (0.03 + 0.3) / 2, "rmse": np.sqrt((0.12**2 + 0.3**2) / 2), "delta1": 50}
    assert_scores(whole, expected | {"within1": 0, "within5": 50, "phantoms": 50, "uncovered": 0})
    assert part["within1"] == 100 and "only 1 of the 2" in part["warnings"][0]


def test_a_submission_has_full_maps_and_run_times_and_scores_as_its_runs(home, tmp_path):
    rows = lfopt.evaluate(home / "runs", submission=tmp_path)
    for row in rows:
        disparity = cv2.imread(str(tmp_path / "disp_maps" / f"{row['name']}.pfm"), cv2.IMREAD_UNCHANGED)
        np.testing.assert_allclose(disparity, np.full((64, 80), NEAR_DISPARITY), atol=1e-5)
        seconds = lfopt.open_run(home / "runs" / row["name"]).metrics["seconds"]
        assert float((tmp_path / "runtimes" / f"{row['name']}.txt").read_text()) == pytest.approx(seconds, abs=1e-3)
    for own, submitted in zip(rows, lfopt.evaluate([home / "runs", tmp_path])[2:], strict=True):
        assert_scores(submitted, {"mse100": own["mse100"], "seconds": round(own["seconds"], 3)})
    with pytest.raises(lfopt.InputError, match="exists"):
        lfopt.evaluate(home / "runs", submission=tmp_path)


def test_the_table_has_means_over_scenes_and_names_the_unfinished(home, tmp_path):
    runs = shutil.copytree(home / "runs", tmp_path / "runs")
    (shutil.copytree(runs / "dino", runs / "stopped") / "metrics.json").unlink()
    printed = CliRunner().invoke(app, ["evaluate", str(runs), "--out", str(tmp_path / "table.csv")]).stdout
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        *rows, mean = csv.DictReader(file)
    assert float(mean["q25"]) == pytest.approx(np.mean([float(row["q25"]) for row in rows]))
    assert [row["picture_size"] for row in rows] == ["40x32"] * 2 and "stopped" in mean["protocol"]
    assert "mean of 2 scenes" in printed and "in no mean: stopped" in printed and "holdout 4" in printed
    assert "**" not in printed  # scenes do not compete


@pytest.mark.slow
def test_rivals_share_the_table_and_the_comparison(run, truth, tmp_path):
    noisy_pictures(run, tmp_path / "renders")
    out, names = tmp_path / "out", ["ours", "=wall", "blurry", "truth"]
    rows = lfopt.evaluate([run, WALL, tmp_path / "renders", truth], names=names, out=out)
    assert f"**{rows[1]['psnr']:.2f}**" in (out / "scores.md").read_text(encoding="utf-8")
    assert r"\textbf{0.000}" in (out / "scores.tex").read_text(encoding="utf-8")
    assert "'=wall" in (out / "scores.csv").read_text(encoding="utf-8")
    for number, folders in enumerate([[run, *(out / name for name in names[1:])], [out / "truth", out / "blurry"]]):
        compare_runs(folders, tmp_path / f"{number}.html")
        page = (tmp_path / f"{number}.html").read_text(encoding="utf-8")
        assert f">{rows[2]['psnr']:.2f}</td>" in page and "do not compare" not in page and "truth of input" in page

    with pytest.raises(lfopt.InputError, match="holds scores"):
        lfopt.evaluate(run, out=out)
    (out / "notes.txt").write_text("mine")
    lfopt.evaluate(run, out=out, overwrite=True)
    assert {path.name for path in out.iterdir()} == {
        ".lfopt",
        "dino",
        "notes.txt",
        "scores.csv",
        "scores.md",
        "scores.tex",
    }


@pytest.mark.parametrize("name", ["7a03d65/finished", "270dede/finished"])
def test_runs_of_the_releases_are_scored_again(name):
    folder = Path(__file__).parents[1] / "released" / name
    (row,) = lfopt.evaluate(folder)
    assert row["psnr"] == pytest.approx(lfopt.open_run(folder).metrics["held_out"]["psnr_after"], abs=0.1)
    assert row["psnr_y"] > row["psnr"] and row["picture_size"] == "32x32"


def test_bad_input_is_named_and_nothing_is_written(home, run, truth, tmp_path):
    noisy_pictures(run, tmp_path / "few", HELD_OUT[:2])
    noisy_pictures(run, tmp_path / "cut")
    cut = tmp_path / "cut" / f"{HELD_OUT[1]}.png"
    cut.write_bytes(cut.read_bytes()[:200])
    (tmp_path / "cut.pfm").write_bytes(pfm_bytes(truth)[:99])
    (tmp_path / "empty").mkdir()
    data, before = home / "my-dino", contents(run)
    for given, options, words in [
        ([run, tmp_path / "few"], {}, "few: There is no picture of 1 of the 3"),
        ([run, tmp_path / "cut"], {}, "Cam004.png"),
        ([run, tmp_path / "cut.pfm"], {}, "cut.pfm: the file ends"),
        ([run, tmp_path / "empty"], {}, "no pictures or depth maps"),
        ([run, truth[:40]], {}, "not the shape of input_Cam004"),
        ([run, run / "settings.toml"], {}, "neither a mesh"),
        ([run, run], {}, "given twice"),
        ([run, 3], {}, "not int"),
        ([], {}, "nothing to score"),
        (run / "views" / "nowhere", {}, "no such file"),
        (run, {"holdout": 3}, "fitted with holdout = 4"),
        (run, {"out": tmp_path / "table.xlsx"}, "a table ends in .csv"),
        (run, {"effort": "quick"}, "no setting of evaluate"),
        (run, {"data": home / "my-boxes"}, "is not the data set"),
        (run, {"out": run, "overwrite": True}, "holds a run"),
        ([run, WALL], {"submission": tmp_path / "out"}, "wants a run time"),
        ([home / "runs", WALL], {}, "one scene at a time"),
        (WALL, {}, "Name its data set"),
        (tmp_path / "few", {"data": data}, "none is held out"),
        ({name: np.zeros((32, 40, 3)) for name in HELD_OUT}, {"data": data, "holdout": 4}, "scored at 80 × 64"),
    ]:
        with pytest.raises(lfopt.InputError, match=words):
            lfopt.evaluate(given, **{"out": tmp_path / "out", **options})
    assert not (tmp_path / "out").exists() and contents(run) == before


def test_a_rival_keeps_the_cameras_that_a_run_refined(home, tmp_path):
    run = lfopt.open_run(home / "runs" / "dino")
    folder = shutil.copytree(run.folder, tmp_path / "refined")
    moved = {view.name: replace(view.camera, t=view.camera.t * 3) for view in run.field.views}
    for name, content in _camera_files(run.field.with_cameras(moved)).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content())
    (folder / ".lfopt" / "views.json").write_bytes(known_views_bytes(run.field.with_cameras(moved)))
    settings = (folder / "settings.toml").read_text(encoding="utf-8")
    (folder / "settings.toml").write_text(settings.replace("refine_cameras = false", "refine_cameras = true"))
    (plain,), (refined, rival) = lfopt.evaluate(run), lfopt.evaluate([folder, NEAR_WALL])
    assert rival["psnr"] == pytest.approx(plain["psnr"], abs=0.01) and refined["psnr"] < plain["psnr"] - 1
    assert not any("No camera sees" in warning for warning in rival["warnings"])  # its vertices are all out of sight


def test_a_zipped_scene_has_its_own_name(home, tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    archive = shutil.make_archive(tmp_path / "download", "zip", home, "my-dino")
    (row,) = lfopt.evaluate(home / "runs" / "dino", data=archive, submission=tmp_path / "out")
    assert row["scene"] == "download" and (tmp_path / "out" / "disp_maps" / "dino.pfm").is_file()


@pytest.mark.slow
def test_files_of_all_views_are_scenes_of_their_own(tmp_path):
    views = lfopt.view_array(lfopt.synthetic_field("relief", "grid", 32, 9))
    np.save(tmp_path / "array.npy", views)
    Image.fromarray(np.vstack([np.hstack(row) for row in views])).save(tmp_path / "tiles.png")
    for name, how in [("array.npy", {"axes": "uvyxc"}), ("tiles.png", {"mosaic": "3x3", "camera_moves": "right"})]:
        lfopt.optimize(tmp_path / name, out=tmp_path / "runs" / name, preset="paper", iterations=0, report=False, **how)
    rows = lfopt.evaluate(tmp_path / "runs", out=tmp_path / "table.md")
    assert [(row["scene"], row["method"]) for row in rows] == [("array", "lfopt"), ("tiles", "lfopt")]
    assert "mean of 2 scenes" in (tmp_path / "table.md").read_text(encoding="utf-8")
    with pytest.raises(lfopt.InputError, match="calibrated camera grid"):
        lfopt.evaluate(tmp_path / "runs", submission=tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "split"), [("grid", {"inputs": "cross"}), ("forward", {"holdout": 4})])
def test_a_mesh_scores_as_its_run_without_the_run(rig, split):
    field = lfopt.synthetic_field("relief", rig, 48, 9)
    result = lfopt.optimize(field, effort="quick", iterations=0, **split)
    (row,) = lfopt.evaluate(result.mesh, data=field, **split)
    assert row["psnr"] == pytest.approx(result.metrics["held_out"]["psnr_after"], abs=1e-6)


def test_holes_are_still_holes_in_a_map_of_single_precision(home, truth):
    scores = []
    for hole in (np.nan, -FOCAL * BASELINE / FOCUS * (1 - 1e-7)):
        disparity = truth.copy()
        disparity[20:30] = hole
        (row,) = lfopt.evaluate(disparity, data=home / "my-dino")
        scores.append((row["rmse"], row["uncovered"]))
    assert scores[1] == pytest.approx(scores[0]) and scores[0][1] > 10


@pytest.mark.slow
def test_two_arrays_of_one_file_are_two_scenes(tmp_path):
    views = lfopt.view_array(lfopt.synthetic_field("relief", "grid", 32, 9))
    np.savez(tmp_path / "both.npz", a=views, b=255 - views)
    runs = [lfopt.optimize(tmp_path / "both.npz", images=name, preset="paper", iterations=0) for name in "ab"]
    assert [row["scene"] for row in lfopt.evaluate(runs)] == ["both-a", "both-b"]
