"""From a video to a run, and back to its frames."""

import csv
import shutil
import sys
import tomllib

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import procrustes

import lfopt
from lfopt.api.checkup import check_up
from lfopt.scene.notes import Note
from tests.formats.video.films import ffmpeg, film, pattern
from tests.runs.helpers import QUICK

pycolmap = pytest.importorskip("pycolmap")
TRUTH = lfopt.synthetic_field("still-life", "forward", 256, 6, height=192, spread=1.6)
SMALL = QUICK | {"downscale": 4, "report": False}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A phone held upright, which rests at each view. Its data set is in the cache beside it."""
    folder = tmp_path_factory.mktemp("video")
    film(folder / "stored.mp4", [np.rot90(view.read()[..., :3]) for view in TRUTH.views for _ in range(3)])
    ffmpeg("-display_rotation", -90, "-i", folder / "stored.mp4", "-c", "copy", folder / "walk.mp4")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LFOPT_CACHE", str(folder / "cache"))
        stages = []
        lfopt.optimize(folder / "walk.mp4", progress=lambda state: stages.append(state.stage), **SMALL)
    return folder, list(dict.fromkeys(stages))


@pytest.fixture
def walk(made, tmp_path, monkeypatch):
    shutil.copytree(made[0] / "cache", tmp_path / "cache")
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "pycolmap", None)  # nothing may find the poses again
    (tmp_path / "videos").mkdir()
    return shutil.copy(made[0] / "walk.mp4", tmp_path / "videos" / "walk.MOV")


def test_a_video_gives_upright_posed_views(made, walk):
    field = lfopt.load(walk)
    assert made[1][:5] == [
        "Choosing frames",
        "Saving frames",
        "Finding features",
        "Matching features",
        "Placing the frames",
    ]
    assert field.warnings[0] == "Chose 6 of the video's 18 frames, and COLMAP placed 6 of them."
    assert isinstance(field.warnings[0], Note)
    assert [int(view.name[-6:]) // 3 for view in field.views] == list(range(6))
    saved, seen = Image.open(field.views[0].read.photo.path), Image.fromarray(TRUTH.views[0].read())
    assert np.abs(np.subtract(saved.convert("L"), seen.convert("L"), dtype=int)).mean() < 3
    assert np.sqrt(procrustes(*([view.camera.centre for view in each.views] for each in (field, TRUTH)))[2]) < 0.05
    facts = check_up(walk)
    assert (facts["poses"], facts["video"]["turn"], facts["problems"]) == ("recovered", 270, [])


def test_a_run_needs_neither_the_cache_nor_the_video_again(walk, tmp_path):
    def interrupt(state):
        if (run / "checkpoint.npz").exists():
            raise KeyboardInterrupt

    run, unbroken = tmp_path / "run", lfopt.optimize(walk, **SMALL)
    with pytest.raises(KeyboardInterrupt):
        lfopt.optimize(walk, out=run, progress=interrupt, **SMALL)
    warnings = unbroken.metrics["warnings"]
    shutil.rmtree(tmp_path / "cache")
    resumed = lfopt.optimize(walk, out=run, resume=True, **SMALL)
    np.testing.assert_array_equal(resumed.mesh.vertices, unbroken.mesh.vertices)
    assert resumed.metrics["warnings"] == warnings

    walk.unlink()
    run = run.rename(tmp_path / "moved")
    again = lfopt.optimize(run / "settings.toml", out=run, overwrite=True, report=False)
    np.testing.assert_array_equal(again.mesh.vertices, unbroken.mesh.vertices)
    assert tomllib.loads((run / "settings.toml").read_text())["data"] == "dataset"
    assert lfopt.open_run(run).field.views[5].read().shape[:2] == (48, 64)
    names = sorted(image.name for image in pycolmap.Reconstruction(run / "dataset/sparse/0").images.values())
    assert names == sorted(path.name for path in (run / "dataset/images").iterdir()) and len(names) == 6

    lfopt.optimize(TRUTH, out=run, overwrite=True, report=False, **QUICK)
    assert not (run / "dataset").exists()


def test_a_saved_result_keeps_the_frames_but_replaces_none_of_yours(walk, tmp_path):
    result = lfopt.optimize(lfopt.load(walk, downscale=4), **QUICK)
    assert len(lfopt.load(result.save(tmp_path / "run") / "dataset").views) == 6
    assert "<title>walk" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    shutil.copytree(tmp_path / "run/dataset", tmp_path / "mine/dataset")
    with pytest.raises(lfopt.InputError, match="is in the way"):
        result.save(tmp_path / "mine")


@pytest.mark.slow
def test_a_batch_finds_videos(walk, tmp_path):
    walk.with_name("cut.mp4").write_bytes(walk.read_bytes()[:5000])
    lfopt.batch(walk.parent, tmp_path / "runs", **SMALL)
    with (tmp_path / "runs/summary.csv").open(encoding="utf-8-sig") as file:
        cut, whole = csv.DictReader(file)
    assert (cut["status"], whole["status"]) == ("failed", "done") and "cut off" in cut["error"]
    assert (tmp_path / "runs/walk/dataset/video.json").is_file()
    with pytest.raises(lfopt.InputError, match=r"Pass a video itself: cut\.mp4, walk\.MOV"):
        lfopt.load(walk.parent)


@pytest.mark.parametrize("module", ["pycolmap", "imageio_ffmpeg"])
def test_a_missing_extra_is_named_first(module, tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "walk.mp4").write_bytes(b"never opened")
    with pytest.raises(lfopt.InputError, match=r"pip install 'lfopt\[phone\]'"):
        lfopt.optimize(tmp_path / "walk.mp4", out=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["walk.mp4"]


def test_a_missing_backend_is_named_before_the_video_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nvdiffrast", None)
    (tmp_path / "walk.mp4").write_bytes(b"never opened")
    with pytest.raises(lfopt.LfoptError, match="nvdiffrast"):
        lfopt.optimize(tmp_path / "walk.mp4", backend="nvdiffrast")


def turned(picture, angle):
    """What a camera sees of a distant `picture` after it has turned about its vertical axis."""
    K, wide = np.array([[200, 0, 96], [0, 200, 72], [0, 0, 1]]), np.array([[200, 0, 200], [0, 200, 120], [0, 0, 1]])
    R = np.array([[np.cos(angle), 0, np.sin(angle)], [0, 1, 0], [-np.sin(angle), 0, np.cos(angle)]])
    H = wide @ R @ np.linalg.inv(K)
    seen = Image.fromarray(picture).transform((192, 144), Image.Transform.PERSPECTIVE, (H / H[2, 2]).ravel()[:8], 3)
    return np.asarray(seen.convert("RGB"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contrast", "step", "cause"), [(0, 0, "blank"), (1, 0, "hardly moves"), (1, 0.08, "only turns")]
)
def test_a_video_without_depth_is_told_why(contrast, step, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    frames = [turned(contrast * pattern(240, 400), step * index) for index in range(-2, 3)]
    with pytest.raises(lfopt.InputError, match=cause):
        lfopt.load(film(tmp_path / "a.mp4", frames))
    assert not [path for path in (tmp_path / "cache/videos").iterdir() if path.is_dir()]


@pytest.mark.slow
def test_photographs_that_colmap_cannot_read_get_poses(tmp_path, monkeypatch):
    from pillow_heif import from_pillow

    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    tags = Image.Exif()
    tags[0x8769] = {0x920A: 5.0, 0xA405: 50}  # a focal length, and its equivalent on film
    for view, name in zip(TRUTH.views, ["a é.webp", "b.HEIC", "c.avif", "d.png"], strict=False):
        picture = Image.fromarray(view.read()[..., :3])
        picture = from_pillow(picture) if name.endswith("HEIC") else picture
        picture.save(tmp_path / name, quality=90, exif=tags.tobytes())
    field = lfopt.load(tmp_path)
    assert [view.name for view in field.views] == ["a é", "b", "c", "d"]
    centres = ([view.camera.centre for view in each.views[:4]] for each in (field, TRUTH))
    assert np.sqrt(procrustes(*centres)[2]) < 0.1


@pytest.mark.slow
def test_a_walk_along_a_flat_wall_is_not_taken_for_a_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    frames = [np.dstack(3 * [pattern(144, 400)[:, start : start + 192]]) for start in range(0, 125, 25)]
    centres = np.array([view.camera.centre for view in lfopt.load(film(tmp_path / "a.mp4", frames)).views])
    assert np.sqrt(procrustes(np.outer(range(5), (1, 0, 0)), centres)[2]) < 0.1
