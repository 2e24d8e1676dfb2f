"""`lfopt render` and `lfopt compare` on saved runs."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import lfopt
from lfopt.api.settings import Settings
from lfopt.cli import app
from lfopt.formats import png_bytes, read_pfm, transforms_json
from lfopt.lumigraph import Renderer
from lfopt.metrics.image import psnr
from tests.report.made_runs import made_result

SCENE = {"scene": "spheres", "size": 64, "height": 48, "views": 9}


def command(*arguments):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output


def pixels(path):
    return np.asarray(Image.open(path).convert("RGB"))


def saved(folder, holdout=4, **scene):
    settings = Settings(synthetic=SCENE | scene, holdout=holdout)
    return made_result(lfopt.synthetic_field(**settings.synthetic), holdout, settings=settings).save(
        folder, report=False
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lfopt.open_run(saved(tmp_path_factory.mktemp("runs") / "run"))


@pytest.fixture
def render(run, tmp_path):
    def write(name, *flags):
        command("render", run.folder, "--out", tmp_path / name, *flags)
        return tmp_path / name

    return write


def test_captured_views_come_out_as_the_run_scored_them(run, render):
    assert psnr(pixels(render("a.png")), pixels(run.picture(run.reference, "after"))) > 50
    before = render("b.png", "--view", "view004", "--before")
    assert psnr(pixels(before), pixels(run.picture("view004", "before"))) > 50
    np.testing.assert_allclose(read_pfm(render("d.pfm")), read_pfm(run.folder / "depth.pfm"), rtol=1e-3)


def test_own_photo_blends_a_fitted_photograph_but_never_a_held_out_one(run, render):
    assert psnr(pixels(render("a.png", "--own-photo")), pixels(run.picture(run.reference, "original"))) > 50
    held_out = render("b.png", "--view", "view004", "--own-photo")
    assert psnr(pixels(held_out), pixels(run.picture("view004", "after"))) > 50


def test_cameras_from_a_file(run, render, tmp_path):
    cameras = [run.field.view(name).camera for name in run.held_out]
    poses = [{"R": camera.R.tolist(), "t": camera.t.tolist()} for camera in cameras]
    (tmp_path / "list.json").write_text(json.dumps(poses), encoding="utf-16")
    frames = sorted(render("frames", "--camera", tmp_path / "list.json").glob("*.png"))
    for frame, name in zip(frames, run.held_out, strict=True):
        assert psnr(pixels(frame), pixels(run.picture(name, "after"))) > 50
    glide = render("glide", "--camera", tmp_path / "list.json", "--path", "views", "--frames", 7)
    assert psnr(pixels(glide / "0006.png"), pixels(frames[-1])) > 50

    (tmp_path / "one.json").write_text(json.dumps(poses[0] | {"K": cameras[0].K.tolist(), "width": 30, "height": 20}))
    assert pixels(render("one.jpg", "--camera", tmp_path / "one.json")).shape == (20, 30, 3)


@pytest.mark.parametrize(
    "flags",
    [(), ("--path", "orbit", "--show", "shaded"), ("--path", "views", "--show", "depth"), ("--path", "focus")],
)
def test_paths_move(render, flags):
    gif = Image.open(render("path.gif", "--frames", 4, "--width", 40, *flags))
    assert gif.size == (40, 30)
    assert gif.n_frames == 4


def test_focusing_on_a_pixel_is_focusing_at_its_depth(run, render):
    depth = read_pfm(run.folder / "depth.pfm")[5, 50]
    picked = pixels(render("a.png", "--focus-at", 50, 5))
    assert psnr(picked, pixels(render("b.png", "--focus", depth))) > 50
    assert psnr(picked, pixels(render("c.png", "--focus", depth / 2))) < 30


def test_a_model_is_what_python_writes(run, render, tmp_path):
    lfopt.write_model(run.folder, tmp_path / "a.glb", coordinates="dataset", texture_size=128, before=True)
    written = render("b.glb", "--coordinates", "dataset", "--texture-size", 128, "--before")
    assert written.read_bytes() == (tmp_path / "a.glb").read_bytes()
    assert len(lfopt.read_mesh(written).faces) == len(run.initial.faces)


def seen_from(run, right, focus):
    """The reference view with its camera moved to the right and its sensor shifted, by hand."""
    camera = run.field.view(run.reference).camera
    K = camera.K.copy()
    K[0, 2] += camera.focal * right / focus
    camera = replace(camera, K=K, t=camera.t - np.array([right, 0, 0]))
    return run.render(camera)


def test_a_stereo_pair_has_the_left_eye_on_the_left(run, render):
    left, right = np.hsplit(pixels(render("pair.png", "--stereo", "--baseline", 0.4, "--focus", 3)), 2)
    assert psnr(left, seen_from(run, -0.2, 3)) > 45 and psnr(right, seen_from(run, 0.2, 3)) > 45
    assert psnr(left, right) < 25
    assert Image.open(render("pairs.gif", "--stereo", "--frames", 2)).size == (128, 48)


def test_a_quilt_follows_its_name_and_runs_from_the_bottom_left_to_the_top_right(run, render):
    quilt = pixels(render("a_qs3x2a0.75.png", "--width", 36, "--baseline", 0.1, "--focus", 3))
    tiles = [tile for row in np.vsplit(quilt, 2)[::-1] for tile in np.hsplit(row, 3)]
    for index, tile in enumerate(tiles):
        assert (
            psnr(tile, seen_from(run, 0.1 * (index - 2.5), 3)[:, 14:50]) > 42
        )  # a narrower view weighs its own sources
    assert pixels(render("b.png", "--quilt", "--width", 12)).shape == (6 * 16, 8 * 12, 3)


@pytest.mark.parametrize(("size", "columns", "rows"), [("3", 3, 3), ("4x2", 4, 2)])
def test_a_grid_opens_again_with_cameras_and_depths_that_agree(run, render, size, columns, rows):
    field = lfopt.load(render("grid", "--grid", size))
    assert (field.grid.columns, field.grid.rows, field.warnings) == (columns, rows, ())
    middle = run.field.view(run.reference).camera
    mesh = lfopt.Mesh(run.mesh.vertices @ middle.R.T + middle.t, run.mesh.faces)
    others = Renderer(field.views, mesh)
    for view in field.views:
        depth, known = others.depth(view.camera), field.true_depth[view.name]() > 0
        assert np.mean(np.isclose(np.nan_to_num(field.true_depth[view.name]()), depth, rtol=1e-3)) > 0.995
        assert field.depth_range[0] <= depth[known].min() and depth.max() <= field.depth_range[1]
        assert psnr(others.render(view.camera, view.name), view.read(), known) > 28


def test_a_missing_video_extra_is_named_before_anything_is_drawn(render, monkeypatch):
    monkeypatch.setattr("lfopt.export.movies.find_spec", lambda name: None)
    monkeypatch.setattr("lfopt.api.export.FrameRenderer", pytest.fail)
    with pytest.raises(lfopt.InputError, match=r"lfopt\[video\]"):
        render("a.mp4")


def test_nothing_is_replaced_unasked_and_other_files_stay(run, render, tmp_path):
    (tmp_path / "mine.png").write_text("mine")
    with pytest.raises(lfopt.InputError, match="overwrite=True"):
        render("mine.png")
    assert (tmp_path / "mine.png").read_text() == "mine"

    frames = render("frames", "--frames", 4)
    (frames / "notes.txt").write_text("mine")
    with pytest.raises(lfopt.InputError, match="--overwrite"):
        render("frames", "--frames", 2)
    with pytest.raises(lfopt.InputError, match="outside"):
        render("frames", "--focus-at", 900, 0, "--overwrite")
    assert len(list(frames.glob("*.png"))) == 4
    render("frames", "--frames", 2, "--overwrite")
    assert sorted(path.name for path in frames.glob("[!.]*")) == ["0000.png", "0001.png", "notes.txt"]

    with pytest.raises(lfopt.InputError, match="holds a run"):
        command("render", run.folder, "--out", run.folder, "--overwrite")
    assert (run.folder / "mesh.ply").is_file()


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("a.tiff", (), "end the name in"),
        ("a.png", ("--view", "view04"), "Try view004"),
        ("a.png", ("--path", "spiral"), "holds one picture"),
        ("a.png", ("--frames", 9), "Add --path"),
        ("a.gif", ("--path", "loop"), "spiral, orbit"),
        ("a.gif", ("--frames", 0), "--frames must be"),
        ("a.gif", ("--fps", "nan"), "--fps must be"),
        ("a.gif", ("--width", 8000), "too large for a GIF"),
        ("a.png", ("--focus", -1), "above 0"),
        ("a.png", ("--focus", 3, "--show", "depth"), "Only colours"),
        ("a.png", ("--aperture", 3), "needs a depth"),
        ("a.pfm", ("--show", "shaded"), "depths only"),
        ("a.glb", ("--path", "orbit"), "is a model"),
        ("a.glb", ("--stereo",), "is a model"),
        ("a.png", ("--texture-size", 512), "for a model"),
        ("a.png", ("--baseline", 1), "Add --stereo"),
        ("a.png", ("--stereo", "--baseline", 0), "above 0"),
        ("a.png", ("--stereo", "--quilt"), "Keep one"),
        ("a.png", ("--quilt", "--width", 2000), "over the limit"),
        ("a_qs0x6.png", (), "must have 2 to"),
        ("a_qs8x6a0.png", (), "aspect must be"),
        ("a.png", ("--grid", 3), "Give --out a folder"),
        ("grid", ("--grid", "nine"), "such as 9x9"),
        ("grid", ("--grid", 3, "--path", "orbit"), "about one camera"),
        ("a.png", ("--camera", "absent.json"), "absent.json"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(render, tmp_path, name, flags, message):
    with pytest.raises(lfopt.InputError, match=message):
        render(name, *flags)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "looks like"),
        ('{"R": [[2,0,0],[0,1,0],[0,0,1]], "t": [0,0,0]}', "not a rotation"),
        ('{"R": [[1,0,0],[0,1,0],[0,0,1]], "t": [0,[0],0]}', "t must"),
        ('{"R": 1, "t": 1, "widht": 3}', "Did you mean width"),
        ('{"R": 1, "t": 1, "width": "big"}', "width and height"),
    ],
)
def test_a_bad_camera_file_is_named(render, tmp_path, text, message):
    (tmp_path / "camera.json").write_text(text)
    with pytest.raises(lfopt.InputError, match=f"camera.json.*{message}"):
        render("a.png", "--camera", tmp_path / "camera.json")


def test_a_moved_data_set_is_reported_and_can_be_given(run, tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    for view in run.field.views:
        (data / f"{view.name}.png").write_bytes(png_bytes(view.read()))
    (data / "transforms.json").write_text(transforms_json({f"{v.name}.png": v.camera for v in run.field.views}))
    result = made_result(run.field, 4, settings=Settings(data=data, holdout=4))
    folder = replace(result, field=replace(run.field, path=data)).save(tmp_path / "run", report=False)
    shutil.move(data, tmp_path / "elsewhere")
    with pytest.raises(lfopt.InputError, match=r"has moved.*`data="):
        command("render", folder, "--out", tmp_path / "a.png")
    command("render", folder, "--out", tmp_path / "a.png", "--data", tmp_path / "elsewhere")
    assert psnr(pixels(tmp_path / "a.png"), pixels(run.picture(run.reference, "after"))) > 50

    command("compare", folder, run.folder, "--out", tmp_path / "both.html")  # needs no data set
    assert f"{tmp_path.name}/run against" in (tmp_path / "both.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("other", [{"scene": "relief"}, {"size": 40}])
def test_runs_of_different_photographs_are_shown_but_not_ranked(run, tmp_path, other):
    command("compare", run.folder, saved(tmp_path / "other", **other), "--out", tmp_path / "both.html")
    page = (tmp_path / "both.html").read_text(encoding="utf-8")
    assert "no photograph in common" in page
    assert "strong good" not in page


def test_many_runs_get_a_column_each(run, tmp_path):
    folders = [shutil.copytree(run.folder, tmp_path / f"copy{index}") for index in range(4)]
    command("compare", *folders, saved(tmp_path / "other", holdout=2), "--out", tmp_path / "all.html")
    page = (tmp_path / "all.html").read_text(encoding="utf-8")
    assert page.count('<path class="series-4') == 3
    assert 'class="slider"' not in page


def test_compare_refuses_what_it_cannot_use(run, tmp_path):
    copy = shutil.copytree(run.folder, tmp_path / "copy")
    (copy / "views" / "view000" / "after.png").unlink()
    for folders, name, message in [
        ([run.folder], "a.html", "from 2 to"),
        ([run.folder, run.folder], "a.html", "twice"),
        ([run.folder, tmp_path], "a.html", "not a run"),
        ([run.folder, copy], "a.png", "ends in .html"),
        ([run.folder, copy], "a.html", "after.png is missing"),
    ]:
        with pytest.raises(lfopt.InputError, match=message):
            command("compare", *folders, "--out", tmp_path / name)
