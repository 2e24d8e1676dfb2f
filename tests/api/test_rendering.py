"""The fitted blend in results and saved runs, and objects with alpha or on a colour."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import lfopt
from lfopt.api.settings import Settings
from lfopt.cli import app
from lfopt.lumigraph import Blend, Renderer, SoftBlend
from lfopt.metrics.image import psnr
from tests.released.test_stored_runs import STORED
from tests.report.made_runs import made_result

OBJECT = {"rig": "orbit", "views": 24, "size": 64, "height": 48, "cutouts": True}


@pytest.fixture(scope="module")
def result():
    settings = Settings(synthetic=OBJECT, holdout=5)
    return made_result(lfopt.synthetic_field(**OBJECT), 5, stride=1, settings=settings, blend=Blend(4, fill=False))


@pytest.fixture(scope="module")
def run(result, tmp_path_factory):
    return lfopt.open_run(result.save(tmp_path_factory.mktemp("rendering") / "run", report=False))


def test_a_saved_run_renders_with_the_blend_that_was_fitted(result, run):
    assert run.blend == result.renderers["after"].blend != SoftBlend(4, fill=False, cutouts=True)
    for name in run.held_out:
        picture = np.asarray(Image.open(run.picture(name, "after")).convert("RGB"))
        assert psnr(run.render(run.field.view(name).camera), picture) > 50


def test_held_out_photographs_do_not_reach_the_blend(result):
    def unreadable():
        raise AssertionError("a held-out photograph was read")

    views = [replace(view, read=unreadable) if view.name in result.held_out else view for view in result.field.views]
    blind = replace(result, field=replace(result.field, views=views))
    camera = result.field.view(result.held_out[1]).camera
    np.testing.assert_array_equal(blind.render(camera), result.render(camera))


def test_the_paper_preset_old_runs_and_old_arguments_blend_plainly(result):
    paper = lfopt.optimize(lfopt.synthetic_field(size=32, views=5), preset="paper", iterations=0)
    assert paper.metrics["blend"] == {"sources": 4, "occlusion": False, "fill": False}
    assert type(lfopt.open_run(STORED / "7a03d65" / "finished").blend) is Blend
    field, mesh, camera = result.field, result.mesh, result.field.views[1].camera
    plain = Renderer(field.views, mesh, Blend()).render(camera, "view001")
    np.testing.assert_array_equal(lfopt.render(field, mesh, camera, exclude="view001"), plain)


@pytest.mark.parametrize("in_one_call", [False, True])
def test_an_object_has_its_photographs_alpha_and_lies_on_any_colour(result, in_one_call):
    view = result.field.view(result.fit.reference)

    def render(**options):
        if in_one_call:
            return lfopt.render(result.field, result.mesh, view.camera, exclude=view.name, **options)
        return result.render(view.camera, view.name, **options)

    rgba = render(alpha=True)
    assert ((rgba[..., 3] > 127) == (view.rgba()[..., 3] > 127)).mean() > 0.95
    assert ((rgba[..., 3] > 20) & (rgba[..., 3] < 235)).sum() > 20, "its outline is soft"
    alpha = rgba[..., 3:] / 255
    for colour in ("#204060", (32, 64, 96)):
        np.testing.assert_allclose(
            render(background=colour), rgba[..., :3] * alpha + (1 - alpha) * [32, 64, 96], atol=0.1
        )


def test_a_scene_without_alpha_is_transparent_where_the_mesh_ends():
    result = made_result(lfopt.synthetic_field(size=64, height=48, views=9))
    alpha = result.render(result.field.view(result.fit.reference).camera.widened(10), alpha=True)[..., 3]
    assert alpha[14:-14, 14:-14].min() > 254 and alpha[:8].max() < 1


@pytest.mark.parametrize(
    "options", [{"background": "bleu"}, {"background": (0, 0, 300)}, {"background": "red", "alpha": True}]
)
def test_a_bad_background_is_refused(result, options):
    with pytest.raises(lfopt.InputError, match="background"):
        result.render(result.field.views[0].camera, **options)


def test_the_command_writes_alpha_and_backgrounds(run, tmp_path):
    def command(name, *flags):
        return CliRunner().invoke(app, ["render", str(run.folder), "--out", str(tmp_path / name), *flags])

    assert command("a.png", "--alpha").exit_code == command("b.png", "--background", "teal").exit_code == 0
    cut_out, laid = Image.open(tmp_path / "a.png"), np.asarray(Image.open(tmp_path / "b.png"))
    expected = Image.alpha_composite(Image.new("RGBA", cut_out.size, "teal"), cut_out).convert("RGB")
    assert psnr(laid, np.asarray(expected)) > 48 and tuple(laid[0, 0]) == (0, 128, 128)
    for arguments in (["c.gif", "--alpha"], ["c.pfm", "--alpha"], ["c.png", "--alpha", "--show", "depth"]):
        assert command(*arguments).exit_code != 0
    assert not list(tmp_path.glob("c.*"))
