"""The files of a run, and those that set one up, open or are refused by name, however they are damaged."""

import json
import shutil
from dataclasses import asdict
from functools import partial

import numpy as np
import pytest

import lfopt
from lfopt.api.compare import compare_runs
from lfopt.api.evaluation.entries import _failed_in
from lfopt.api.export_options import read_cameras
from lfopt.api.scene_files import variants
from lfopt.batching.row import figures_of
from lfopt.formats.video.data_set import RECORD, VideoRecord, with_video_note
from lfopt.lumigraph import SoftBlend
from lfopt.lumigraph.fitting import FARTHEST, RIM, UNKNOWNS
from lfopt.proxy.pins import spelled
from lfopt.runs import files
from lfopt.runs.checkpoints import read_checkpoint
from lfopt.runs.folder import LEDGER, claim
from lfopt.runs.metrics_check import check_metrics
from lfopt.runs.provenance import known_views_bytes, read_known_views
from tests.formats import capture as c
from tests.mutation import assert_robust
from tests.released.test_stored_runs import STORED, copied, resumed

SCENE = """data = "walk"
mesh = "start.ply"
fixed = "0-7, 9"
holdout = 8
delta = 0.01
max_vertices = "20,000"

[sweep]
memory = [4, 8]
"""


@pytest.mark.parametrize("name", ["7a03d65/unfinished-default", "270dede/unfinished-refined"])
def test_checkpoints(name, tmp_path):
    path = shutil.copyfile(STORED / name / "checkpoint.npz", tmp_path / "checkpoint.npz")
    assert_robust(path, partial(read_checkpoint, path), 40)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["7a03d65/unfinished-grid", "270dede/unfinished-refined", "270dede/unfinished-paper"])
def test_a_checkpoint_that_opens_can_be_resumed(name, tmp_path):
    class Enough(BaseException):
        pass

    def two_steps(progress):
        steps.append(progress.cost)
        if len(set(steps) - {None}) > 1:
            raise Enough

    def resume():
        steps.clear()
        shutil.rmtree(trial, ignore_errors=True)
        try:
            resumed(shutil.copytree(folder, trial), two_steps)
        except Enough:
            return

    folder, trial, steps = copied(name, tmp_path), tmp_path / "trial", []
    assert_robust(folder / "checkpoint.npz", resume, 20)


def test_metrics(tmp_path):
    def read():
        run = lfopt.open_run(folder)
        return run.reference, run.held_out, run.blend

    folder = copied("270dede/finished", tmp_path)
    assert_robust(folder / files.METRICS, read, 80)


@pytest.mark.slow
def test_metrics_that_open_can_be_compared_and_rendered(tmp_path):
    def use():
        compare_runs([folder, STORED / "270dede/finished"], tmp_path / "page.html", overwrite=True)
        run = lfopt.open_run(folder)
        run.render(run.field.views[0].camera)

    folder = copied("270dede/finished", tmp_path)
    assert_robust(folder / files.METRICS, use, 40, [str(folder)])


@pytest.mark.slow
@pytest.mark.parametrize("name", [f"run/{files.METRICS}", f"scores/a/{files.SCORES}"])
def test_todays_metrics_and_scores(name, tmp_path):
    def use():
        figures_of(lfopt.open_run(tmp_path / "run").metrics)
        compare_runs([tmp_path / "run", tmp_path / "scores/a"], tmp_path / "page.html", overwrite=True)

    field = lfopt.synthetic_field("plane", "forward", 24, 3)
    result = lfopt.optimize(field, preset="paper", iterations=1, holdout=3, out=tmp_path / "run", report=False)
    lfopt.evaluate([result], names=["a"], out=tmp_path / "scores")
    assert_robust(tmp_path / name, use, 40, [str(tmp_path)])


def test_a_fitted_blend_may_have_negative_settings(tmp_path):
    folder = copied("270dede/finished", tmp_path)
    c.edit(folder / files.METRICS, '"sharpen": 0.427', '"sharpen": -0.1')
    assert lfopt.open_run(folder).blend.sharpen == -0.1


def test_settings(tmp_path):
    folder = copied("270dede/finished", tmp_path)
    assert_robust(folder / files.SETTINGS, partial(lfopt.open_run, folder))


def test_the_ledger(tmp_path):
    def read():
        with claim(folder) as claimed:
            claimed.has(files.METRICS)

    folder = copied("270dede/finished", tmp_path)
    assert_robust(folder / LEDGER, read, 40, [str(folder)])


def test_the_record_of_views(tmp_path):
    (tmp_path / files.KNOWN_VIEWS).parent.mkdir()
    (tmp_path / files.KNOWN_VIEWS).write_bytes(known_views_bytes(lfopt.open_run(STORED / "270dede/finished").field))
    assert_robust(tmp_path / files.KNOWN_VIEWS, partial(read_known_views, tmp_path))


@pytest.mark.parametrize(
    "text", [SCENE, '[synthetic]\nscene = "plane"\nsize = 32\nviews = 4\nspread = 0.5\n'], ids=["data", "synthetic"]
)
def test_scene_files(text, tmp_path):
    (tmp_path / "scene.toml").write_text(text)
    assert_robust(tmp_path / "scene.toml", partial(variants, tmp_path / "scene.toml", {}), 80)


def test_a_list_of_fixed_vertices(tmp_path):
    (tmp_path / "fixed.txt").write_text("# the rim\n0, 1, 2\n7.0\n12 13\n")
    assert_robust(tmp_path / "fixed.txt", partial(spelled, tmp_path / "fixed.txt"))


def test_cameras_to_render_from(tmp_path):
    camera = c.hand_held_cameras(1)[0]
    entry = {key: np.asarray(value).tolist() for key, value in asdict(camera).items()}
    (tmp_path / "path.json").write_text(json.dumps([entry]))
    assert_robust(tmp_path / "path.json", partial(read_cameras, tmp_path / "path.json", camera), 60)


@pytest.mark.parametrize("steps", [-FARTHEST, FARTHEST])
def test_every_blend_that_a_fit_can_reach_is_sound(steps):
    blend = asdict(SoftBlend()) | {each.name: each.moved(SoftBlend(), steps) for each in (*UNKNOWNS, RIM)}
    assert (blend["favour"] < 0) == (steps < 0)
    check_metrics({"blend": blend, "views": [{"name": "a", "held_out": False, "psnr_after": 30.0}]})


def test_the_summary_of_a_batch(tmp_path):
    with claim(tmp_path) as folder:
        folder.restart({"batch": True})
        folder.write(files.SUMMARY, b"scene,status,vertices\r\ndoor,done,2000\r\n'=fox,failed,\r\n")
    assert _failed_in(tmp_path) == ["=fox"]
    assert_robust(tmp_path / files.SUMMARY, partial(_failed_in, tmp_path), always_opens=True)


def test_the_record_of_a_video(tmp_path):
    record = VideoRecord("walk.mp4", "0f", "h264", 90, None, 50, [0, 9, 20], [0, 20], [2, 1], 1.4)
    (tmp_path / RECORD).write_text(json.dumps(asdict(record)))
    note = partial(with_video_note, lfopt.LightField([]), tmp_path)
    assert "Chose 3 of the video's 50 frames" in note().warnings[0]
    assert_robust(tmp_path / RECORD, note, 120, always_opens=True)
