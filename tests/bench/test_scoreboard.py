import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.formats import transforms_json
from lfopt.stereo.grid.sweep import is_planar_array
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.posed_image import PosedImage
from scripts.bench.scoreboard import command
from scripts.bench.scoreboard.command import Scoreboard, chosen_rows
from scripts.bench.scoreboard.depth_cache import cached
from scripts.bench.scoreboard.launcher import jittered
from scripts.bench.scoreboard.results import read_board, read_runs
from scripts.bench.scoreboard.rows import ROWS
from scripts.bench.scoreboard.table import HIGHER, LOWER, Column, cell
from scripts.bench.timing import TimedRun

BENCH = Path(__file__).resolve().parents[2] / "scripts" / "bench"


def write_data_set(folder):
    folder.mkdir(parents=True)
    field = lfopt.synthetic_field("relief", size=64, views=6)
    for view in field.views:
        Image.fromarray(view.read()).save(folder / f"{view.name}.png")
    (folder / "transforms.json").write_text(transforms_json({f"{view.name}.png": view.camera for view in field.views}))


def scoreboard(*arguments):
    return subprocess.run([sys.executable, BENCH, "scoreboard", *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_one_command_fits_scores_compares_and_draws_and_outlives_a_failure(tmp_path):
    data, out, earlier = tmp_path / "data", tmp_path / "out", tmp_path / "earlier.json"
    (data / "llff-fern").mkdir(parents=True)  # empty, so its run fails
    write_data_set(data / "llff-room")
    (data / "llff-room" / "true_sky").mkdir()
    Image.fromarray(np.tri(32, dtype=np.uint8) * 255).save(data / "llff-room" / "true_sky" / "view000.png")
    earlier.write_text(json.dumps({"sets": {"llff-room": {"psnr": 12.345, "vertices": 54321}}}))

    own = ["--sets", "fern", "llff-room", "--out", out, "--against", earlier, "--depth-cache", tmp_path / "cache"]
    done = scoreboard(data, *own, "--runs", "2", "--max-vertices", "200", "--no-report")

    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "Failed: llff-fern")
    ((entry, second),) = read_runs(out / "scoreboard.json").values()
    assert list(entry["psnr_by_view"]) == ["view000"]
    assert entry["psnr"] > 25
    assert entry["sky_meshed_percent"] > 90 and entry["rest_uncovered_percent"] < 10
    assert entry["vertices"] == len(lfopt.open_run(out / "llff-room").mesh.vertices) <= 200
    assert 50 < entry["megabytes"] < 5000
    assert 0 < abs(entry["psnr"] - second["psnr"]) < 2
    mean, spread = (entry["psnr"] + second["psnr"]) / 2, abs(entry["psnr"] - second["psnr"]) / np.sqrt(2)
    assert read_board(out / "scoreboard.json")["llff-room"]["psnr"] == pytest.approx(mean)
    assert f"{mean:.2f} ± {spread:.2f} (12.35, much better)" in done.stdout and "(54,321)" in done.stdout
    assert len(list((tmp_path / "cache").iterdir())) == 2
    with Image.open(out / "sheet.png") as sheet:
        photo, clay = (np.ptp(np.asarray(sheet)[100:300, left : left + 200], axis=2).mean() for left in (80, 440))
    assert photo > 25 > clay


@pytest.fixture
def checkout(tmp_path):
    """Another lfopt, whose command reads no data set. It prints its arguments and fails."""
    package = tmp_path / "checkout" / "lfopt"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "formats.py").write_text("read_field = None")
    (package / "__main__.py").write_text("import sys; print('the other lfopt', *sys.argv[1:]); sys.exit(7)")
    return package.parent


def test_another_checkout_does_the_fitting(checkout, tmp_path):
    (tmp_path / "fox").mkdir()
    done = scoreboard(tmp_path, "--sets", "fox", "--out", tmp_path / "out", "--checkout", checkout)
    assert f"the other lfopt optimize {tmp_path / 'fox'} --out {tmp_path / 'out' / 'fox'}" in done.stderr


def test_a_run_whose_cameras_could_not_be_moved_fails(checkout):
    (checkout / "lfopt" / "__main__.py").write_text("")
    launch = [sys.executable, "-m", "scripts.bench.scoreboard.launcher", checkout, "1", "lfopt"]
    done = subprocess.run(launch, capture_output=True, text=True, cwd=BENCH.parents[1])
    assert done.returncode == 1 and "No camera was moved" in done.stderr


def test_all_sets_run_once_before_any_runs_twice_and_a_stopped_command_goes_on(checkout, tmp_path, monkeypatch):
    fitted, rows, result = [], ROWS[:2], tmp_path / "scoreboard.json"

    def fit(data, folder, flags, variables, program):
        fitted.append((data.name, program[2]))
        if len(fitted) == 4:
            raise KeyboardInterrupt
        return TimedRun(folder, 1, 1, 100)

    def complete(runs, count, flags=()):
        with ThreadPoolExecutor(1) as scorer:
            return Scoreboard(tmp_path, tmp_path, runs, checkout, None, flags).complete(rows, count, scorer)

    monkeypatch.setattr(command, "timed_run", fit)
    monkeypatch.setattr(command, "score_run", lambda *_: {"psnr": len(fitted), "vertices": 3})
    with pytest.raises(KeyboardInterrupt):
        complete({}, 2)
    assert complete(read_runs(result), 2) == []
    fern, flower = (row.name for row in rows)
    assert fitted == [(fern, "0"), (flower, "0"), (fern, "1"), (flower, "1"), (flower, "1")]
    assert [[run["psnr"] for run in runs] for runs in read_runs(result).values()] == [[1, 3], [2, 5]]

    with pytest.raises(SystemExit, match="other code or with other flags"):
        complete(read_runs(result), 2, ["--effort", "quick"])
    (checkout / "lfopt" / "formats.py").write_text("edited = True")
    with pytest.raises(SystemExit, match="other code or with other flags"):
        complete(read_runs(result), 3)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_cameras_move_by_a_millionth_of_their_spread_and_a_grid_stays_one(scale):
    field = lfopt.synthetic_field("plane", "grid", 16, 81)
    field = field.with_cameras({view.name: replace(view.camera, t=scale * view.camera.t) for view in field.views})
    fields = field, jittered(field, 1), jittered(field, 1), jittered(field, 2)
    given, moved, again, other = (np.array([view.camera.centre for view in each.views]) for each in fields)
    spread = np.sqrt(np.mean(np.sum((given - given.mean(axis=0)) ** 2, axis=1)))
    assert np.std(moved - given, axis=0) / spread == pytest.approx([1e-6] * 3, rel=0.25)
    assert np.array_equal(moved, again) and not np.any(moved == other)
    assert is_planar_array([view.camera for view in fields[1].views], 0.1 / scale)


@pytest.mark.parametrize(
    ("better", "now", "before", "text"),
    [
        (HIGHER, [1, 2, 3], [], "2.0 ± 1.0"),
        (HIGHER, [2], [2.01], "2.0"),
        (HIGHER, [2], [9], "2.0 (9.0)"),
        (HIGHER, [2, 2], [1.5, 2.5, 3.5], "2.0 ± 0.0 (2.5 ± 1.0)"),
        (HIGHER, [2], [3, 4, 5], "2.0 (4.0 ± 1.0, worse)"),
        (LOWER, [1, 2, 3], [4], "2.0 ± 1.0 (4.0, better)"),
        (LOWER, [1, 1], [0, 0], "1.0 ± 0.0 (0.0 ± 0.0, much worse)"),
        (0, [1, 1], [0, 0], "1.0 ± 0.0 (0.0 ± 0.0)"),
    ],
)
def test_a_change_is_named_only_if_it_exceeds_the_spread(better, now, before, text):
    runs, earlier = ([{"x": value} for value in values] for values in (now, before))
    assert cell(Column("x", "X", ".1f", better), runs, earlier) == text


def test_depth_maps_are_kept_until_a_pixel_a_pose_or_an_option_changes(tmp_path):
    calls = []

    def stage(images, options, announce):
        calls.append(options)
        return np.full(3, len(calls))

    image, measure = PosedImage.of(lfopt.synthetic_field(size=16, views=2).views[0]), cached(stage, tmp_path)
    same, painted = replace(image, rgba=image.rgba.copy()), replace(image, rgba=image.rgba.copy())
    painted.rgba[8, 8, 0] ^= 1
    moved = replace(image, camera=replace(image.camera, t=image.camera.t + 1e-12))
    outputs = [measure([each], StereoOptions(), lambda: None) for each in (image, painted, moved, same)]
    outputs.append(measure([image], StereoOptions(confirmations=0), print))
    assert [output[0] for output in outputs] == [1, 2, 3, 1, 4]


@pytest.mark.parametrize(("part", "message"), [("teapot", "They are llff-fern"), ("hci", "lacks hci-cotton")])
def test_sets_that_cannot_run_are_named_before_any_does(part, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        chosen_rows([part], tmp_path)


def test_the_benchmarks_import_nothing_from_the_tests_and_patch_nothing():
    sources = {file.name: file.read_text(encoding="utf-8") for file in BENCH.rglob("*.py")}
    assert "ingredients.py" in sources
    assert not [name for name, text in sources.items() if "from tests" in text or "unittest.mock" in text]
