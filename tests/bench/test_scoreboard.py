import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.formats import transforms_json
from lfopt.stereo.depth_maps import StereoOptions
from lfopt.stereo.posed_image import PosedImage
from scripts.bench.scoreboard.command import chosen_rows, read_board
from scripts.bench.scoreboard.depth_cache import cached

BENCH = Path(__file__).resolve().parents[2] / "scripts" / "bench"


def test_one_command_fits_scores_compares_and_draws_and_outlives_a_failure(tmp_path):
    data, out, earlier = tmp_path / "data", tmp_path / "out", tmp_path / "earlier.json"
    (data / "llff-fern").mkdir(parents=True)  # empty, so its run fails
    (data / "llff-room").mkdir()
    field = lfopt.synthetic_field("relief", size=64, views=6)
    for view in field.views:
        Image.fromarray(view.read()).save(data / "llff-room" / f"{view.name}.png")
    cameras = {f"{view.name}.png": view.camera for view in field.views}
    (data / "llff-room" / "transforms.json").write_text(transforms_json(cameras))
    earlier.write_text(json.dumps({"sets": {"llff-room": {"psnr": 12.345, "vertices": 54321}}}))

    own = ["--sets", "fern", "llff-room", "--out", out, "--against", earlier, "--depth-cache", tmp_path / "cache"]
    command = [sys.executable, BENCH, "scoreboard", data, *own, "--max-vertices", "200", "--no-report"]
    done = subprocess.run(command, capture_output=True, text=True)

    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "Failed: llff-fern")
    (entry,) = read_board(out / "scoreboard.json").values()
    assert list(entry["psnr_by_view"]) == ["view000"]
    assert entry["psnr"] > 25
    assert entry["vertices"] == len(lfopt.open_run(out / "llff-room").mesh.vertices) <= 200
    assert 50 < entry["megabytes"] < 5000
    assert f"{entry['psnr']:.2f} (12.35)" in done.stdout and "(54,321)" in done.stdout
    assert len(list((tmp_path / "cache").iterdir())) == 1
    with Image.open(out / "sheet.png") as sheet:
        photo, clay = (np.ptp(np.asarray(sheet)[100:300, left : left + 200], axis=2).mean() for left in (80, 440))
    assert photo > 25 > clay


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
