"""The live viewer in a real browser, against the Python renderer."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.api import result as result_module
from lfopt.api.result import report_html
from lfopt.api.settings import Settings
from lfopt.export.asset import photographs
from lfopt.lumigraph import Blend, Renderer, SoftBlend, blends, soft, source_choice
from lfopt.metrics.image import psnr
from lfopt.proxy import FitSettings
from lfopt.report import pictures
from lfopt.report.colours import depth_scale
from lfopt.scene import Camera, Mesh
from lfopt.synthetic import synthetic_field
from tests.lumigraph import bars
from tests.report.browsing import camera_of, canvas, drag, resize, settle, still
from tests.report.made_runs import bars_result, made_result
from tests.stereo.yard import hits, yard

PAPER = FitSettings(preset="paper")


@pytest.fixture(scope="module")
def result():
    return made_result(synthetic_field(size=160, height=120, views=9), holdout=4)


@pytest.fixture
def exact_photos(monkeypatch):
    """Takes the encoder's loss out of a comparison, so that a small difference in the blend shows."""
    monkeypatch.setattr(photographs, "FINE", 100)
    monkeypatch.setattr(photographs, "QUICK_WEBP", {"lossless": True})


def start_of(page, result):
    return result.field.view(json.loads(page.input_value("[name=view]")))


def choose(page, name):
    settle(page)
    page.select_option("[name=view]", json.dumps(name))


def shown(page, result, background=0):
    return canvas(page, start_of(page, result).camera, background)


def test_it_starts_at_a_held_out_view_and_agrees_with_the_renderer_at_every_stage(visit, result):
    page = visit(report_html(result))
    start = start_of(page, result)
    assert start.name in result.held_out
    for stage in ("after", "before", "flat"):
        page.check(f"[name=proxy][value={stage}]")
        assert psnr(shown(page, result), result.renderers[stage].render(start.camera)) > 35
    assert psnr(shown(page, result), result.render(start.camera)) < 25


@pytest.mark.slow
def test_a_fitted_view_is_rendered_without_its_own_photograph_until_asked(visit, result):
    page = visit(report_html(result))
    for view in result.fitted_views[::2]:
        choose(page, view.name)
        assert psnr(shown(page, result), result.render(view.camera, view.name)) > 35
    page.check("[name=own]")
    assert psnr(shown(page, result), view.read()) > 33 > psnr(result.render(view.camera, view.name), view.read())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "blend", "settings"),
    [
        ({"rig": "grid", "views": 25}, Blend(8), {}),
        ({"rig": "forward", "views": 8}, Blend(5, occlusion=False), {}),
        ({"rig": "orbit", "views": 16}, Blend(3), {}),
        ({"rig": "orbit", "views": 16, "cutouts": True}, Blend(4, fill=False), {}),
        ({"rig": "orbit", "views": 16, "cutouts": True}, Blend(4, fill=False), {"background": "white"}),
        ({"rig": "forward", "views": 8}, Blend(5, occlusion=False, fill=False), {"fit": PAPER}),
        ({"rig": "orbit", "views": 16}, Blend(3), {"fit": PAPER}),
    ],
)
def test_rigs_and_blends_agree_with_the_renderer(visit, exact_photos, scene, blend, settings):
    field = synthetic_field(size=96, height=72, **scene)
    result = made_result(field, holdout=7, blend=blend, settings=Settings(holdout=7, **settings))
    page = visit(report_html(result))
    background = result.settings.background_level(field) or 0
    for view in result.field.views[::3]:  # more views than there are layers, so that some are reused
        choose(page, view.name)
        # WebGL snaps corners to a sixteenth of a pixel, which moves a few pixels of each outline to its other side.
        expected = result.render(view.camera, view.name, background=(background,) * 3 if field.cutouts else None)
        error = np.abs(shown(page, result, background) - expected).max(2)
        assert np.median(error) < 2
        assert (error > 8).mean() < 0.05


@pytest.mark.slow
def test_it_takes_the_fitted_numbers_and_the_constants_from_the_library(visit, exact_photos, result, monkeypatch):
    usual = result.renderers["after"]
    odd = SoftBlend(4, hidden_by=30, sharpen=2, favour=1.5)
    monkeypatch.setattr(result_module, "fitted_blend", lambda *_: odd)
    monkeypatch.setattr(source_choice, "FADE", 20.0)
    changed = replace(result)
    page = visit(report_html(changed))
    camera = start_of(page, result).camera
    assert psnr(shown(page, result), changed.render(camera)) > 40 > 33 > psnr(shown(page, result), usual.render(camera))


@pytest.mark.slow
def test_it_draws_the_margin_round_contours_as_the_renderer_does(visit, exact_photos, result, monkeypatch):
    monkeypatch.setattr(result_module, "with_own_depths", lambda renderer, *_: renderer)
    result, camera = replace(result), result.field.view(result.held_out[0]).camera
    narrow = result.render(camera)
    monkeypatch.setattr(result_module, "fitted_blend", lambda *_: result.renderers["after"].blend)
    for module in (blends, soft):
        monkeypatch.setattr(module, "HALO", 0.03)
    changed = replace(result)
    page = visit(report_html(changed))
    choose(page, result.held_out[0])
    assert psnr(shown(page, result), changed.render(camera)) > psnr(shown(page, result), narrow) + 3


@pytest.mark.slow
def test_it_draws_thin_bars_from_their_own_depths_as_the_renderer_does(visit, exact_photos):
    result = bars_result()
    drawn, camera = shown(visit(report_html(result)), result), result.field.views[0].camera
    bare = Renderer(result.fitted_views, bars.PROXY, result.renderers["after"].blend)
    assert psnr(drawn, result.render(camera)) > 35 > 28 > psnr(drawn, bare.render(camera))


@pytest.mark.slow
def test_it_draws_the_sky_as_the_renderer_does(visit, exact_photos):
    field = yard("clouds")

    def depth(camera):
        rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
        lengths = np.linalg.norm(rays, axis=-1)
        return hits(camera.centre, rays / lengths[..., None]) / lengths

    field = replace(field, true_depth={view.name: partial(depth, view.camera) for view in field.views})
    result = made_result(field, holdout=7, zenith=(0, 0, 1))
    page = visit(report_html(result))
    choose(page, "7")
    camera, without = field.view("7").camera, replace(result, fit=replace(result.fit, zenith=None))
    assert (
        psnr(shown(page, result), result.render(camera)) > 35 > 28 > psnr(shown(page, result), without.render(camera))
    )


@pytest.mark.slow
def test_it_evens_exposures_as_the_renderer_does(visit, exact_photos, result):
    gains = np.random.default_rng(0).uniform(0.6, 1, (9, 3))
    views = [
        replace(view, read=np.rint(view.read() * gain).astype(np.uint8).copy)
        for view, gain in zip(result.field.views, gains, strict=True)
    ]
    uneven = replace(result, field=replace(result.field, views=views))
    page = visit(report_html(uneven))
    assert psnr(shown(page, result), uneven.render(start_of(page, uneven).camera)) > 42


@pytest.mark.slow
def test_views_of_different_sizes_in_a_far_and_tilted_world(visit, exact_photos, result):
    turn, scale, shift = Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), 300, np.array([4e6, -7e6, 1e5])

    def moved_view(view, cut):
        camera, R = view.camera, view.camera.R @ turn.T
        centre = scale * turn @ camera.centre + shift
        moved = Camera(camera.K, R, -R @ centre, camera.width - 3 * cut, camera.height - cut)
        return replace(view, camera=moved, read=lambda: view.read()[: moved.height, : moved.width])

    meshes = {name: getattr(result.fit, name) for name in ("mesh", "initial", "flat")}
    meshes = {name: Mesh(scale * mesh.vertices @ turn.T + shift, mesh.faces) for name, mesh in meshes.items()}
    field = replace(result.field, views=list(map(moved_view, result.field.views, range(9))), true_depth={})
    moved = replace(result, field=field, fit=replace(result.fit, **meshes))
    page = visit(report_html(moved))
    assert psnr(shown(page, moved), moved.render(start_of(page, moved).camera)) > 40


@pytest.mark.slow
def test_the_mesh_looks_as_it_does_in_the_stills(visit, result):
    page = visit(report_html(result))
    camera = start_of(page, result).camera.resized(480, 360)
    page.get_by_role("button", name="Mesh").click()
    shaded = still(page, camera)
    assert psnr(shaded, pictures.shaded_picture(result.mesh, camera)) > 28

    page.get_by_role("button", name="Wireframe").click()
    assert (still(page, camera)[..., 0] < shaded[..., 0] - 5).mean() > 0.2

    page.get_by_role("button", name="Depth").click()
    scale = depth_scale(result.depths["after"], result.true_depth)
    assert psnr(still(page, camera), pictures.depth_picture(result.renderers["after"].depth(camera), scale)) > 30
    assert page.is_visible("#viewer-legend")


@pytest.mark.slow
def test_a_moved_camera_still_agrees_with_the_renderer(visit, exact_photos, result):
    page = visit(report_html(result))
    settle(page)
    resize(page, 160, 120)
    page.add_style_tag(content="::part(toolbar) { display: none }")  # it would cover so small a picture
    drag(page, 20, 10)
    page.keyboard.press("+")
    drawn, start = canvas(page), start_of(page, result)
    assert psnr(drawn, result.render(camera_of(page))) > 38 > 28 > psnr(drawn, result.render(start.camera))
