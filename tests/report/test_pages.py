"""The report and the comparison: what they hold, and how they behave in a browser."""

import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lfopt.api.compare import compare_runs
from lfopt.api.result import report_html
from lfopt.api.settings import Settings
from lfopt.export.asset.extension import read_lumigraph
from lfopt.lumigraph import Blend
from lfopt.metrics.image import psnr
from lfopt.report import run_page, viewer
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field
from tests.report.browsing import NO_WEBGL
from tests.report.made_runs import HISTORY, made_result

AWKWARD = "<b id=\"x\">'a' & <!-- {{ 7 * 7 }} <script>"


@pytest.fixture(scope="module")
def result():
    return made_result(synthetic_field(size=96, height=72, views=9), holdout=4)


def viewer_text(html):
    return re.search(r'id="viewer-data">(.*?)</script>', html)[1]


def viewer_scene(html):
    return read_lumigraph(base64.b64decode(viewer_text(html)))


def shown(page, selector):
    """What an element looks like, at the size of the test's views."""
    picture = Image.open(io.BytesIO(page.locator(selector).screenshot())).convert("RGB")
    return np.asarray(picture.resize((96, 72), Image.Resampling.LANCZOS))


def test_the_first_screen_has_the_slider_and_the_held_out_scores_of_all_stages(visit, result):
    page = visit(report_html(result), before=NO_WEBGL)
    verdict = page.inner_text(".verdict")
    assert "3 held-out views" in verdict
    for key, value in result.metrics["held_out"].items():
        assert "_y_" in key or f"{value:.{2 if key.startswith('psnr') else 3}f}" in verdict
    for selector in (".verdict", ".slider:visible"):
        box = page.locator(selector).bounding_box()
        assert box["y"] + box["height"] < 800


@pytest.mark.slow
def test_without_webgl_the_slider_still_shows_each_stage_of_each_view(visit, result):
    page = visit(report_html(result), before=NO_WEBGL)
    page.get_by_text("no WebGL 2").wait_for()
    assert not page.is_visible("canvas")
    page.click("[data-pick='1']")
    view = next(view for view in result.scored_views if view.name == page.inner_text(".about:visible .name"))
    candidates = view.pictures | {"original": view.original[..., :3]}

    def likeliest():
        picture = shown(page, ".slider:visible")
        return max(candidates, key=lambda stage: psnr(picture[12:], candidates[stage][12:]))

    box = page.locator(".slider:visible").bounding_box()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(0, box["y"] + 100)
    page.mouse.up()
    assert likeliest() == "after"
    first, second = page.locator(".divider:visible").all()
    second.press("End")
    assert likeliest() == "before"
    first.press("End")
    assert likeliest() == "flat"
    page.check("[name=slide][value=photograph]")
    assert likeliest() == "original"
    page.check("[name=slide][value=difference]")
    first.press("Home")
    difference = shown(page, "#differences .difference:visible >> nth=0")
    assert psnr(shown(page, ".slider:visible")[12:], difference[12:]) > 22
    assert page.locator(".picker .legend:visible").inner_text().endswith("mean colour error, of 255")
    page.check("[name=slide][value=change]")
    assert psnr(shown(page, ".slider:visible")[12:], shown(page, "#differences .change:visible")[12:]) > 22
    assert "helped by" in page.locator(".picker .legend:visible").inner_text()


def test_a_phone_needs_no_sideways_scrolling_and_no_script_to_read_it(visit, result):
    wordy = replace(result, fit=replace(result.fit, warnings=("x" * 300,)))
    page = visit(report_html(wordy), width=360, java_script_enabled=False)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".slider:visible .pane:visible").count() == 3


def test_names_stay_text(visit, result, tmp_path):
    views = [replace(view, name=f"</script>{AWKWARD}{index}\udcff") for index, view in enumerate(result.field.views)]
    truth = {new.name: result.field.true_depth[old.name] for new, old in zip(views, result.field.views, strict=True)}
    field = replace(result.field, views=views, true_depth=truth, path=tmp_path / AWKWARD)
    settings = Settings(data=field.path, images=f"</script>{AWKWARD}")
    page = visit(report_html(made_result(field, 4, settings=settings, warnings=(AWKWARD,), stop=AWKWARD)))
    page.wait_for_selector("#viewer[data-state=ready]")
    assert page.locator("#x").count() == 0
    assert page.inner_text("h1") == page.inner_text("#warnings .notice") == AWKWARD
    assert page.eval_on_selector("lfopt-viewer", "it => it.views.some(({ name }) => name === it.without)")
    for selector in ("#scores", "#settings", "[name=view]", ".about:visible"):
        assert f"</script>{AWKWARD}" in page.text_content(selector)


@pytest.mark.slow
def test_the_comparison_slides_between_runs_whose_names_stay_text(visit, result, tmp_path):
    worse = replace(result, fit=replace(result.fit, mesh=result.fit.flat))
    folders = [run.save(tmp_path / name, report=False) for run, name in ((result, "good"), (worse, "a <i> & 'b'"))]
    compare_runs(folders, tmp_path / "both.html")
    page = visit((tmp_path / "both.html").read_text(encoding="utf-8"), width=360)
    assert page.inner_text("h1") == "good against a <i> & 'b'"
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".chart").first.locator("path").count() == 2
    best = page.locator("tr", has_text="Held-out PSNR, dB").locator(".good")
    assert best.inner_text() == f"{result.metrics['held_out']['psnr_after']:.2f}"
    index = [view.name for view in result.scored_views].index(page.inner_text(".about:visible .name"))
    for key, near, far in (("End", result, worse), ("Home", worse, result)):
        page.locator(".divider:visible").press(key)
        picture = shown(page, ".slider:visible")[20:]
        assert psnr(picture, near.scored_views[index].pictures["after"][20:]) > psnr(
            picture, far.scored_views[index].pictures["after"][20:]
        )


def test_held_out_photographs_are_not_among_the_viewers_sources(result):
    scene = viewer_scene(report_html(result))
    assert list(scene.cameras) == list(result.held_out)
    assert [view.name for view in scene.views] == [view.name for view in result.fitted_views]


def test_a_flat_start_is_shown_once_and_named(result):
    html = report_html(replace(result, fit=replace(result.fit, initial=result.fit.flat)))
    assert set(viewer_scene(html).meshes) == {"before"}
    assert "a flat plane, which LM started from" in html


def test_uncertainty_is_mapped_where_the_mesh_has_it(result):
    assert "Uncertainty" not in report_html(result)
    left = result.field.view(result.fit.reference).camera.project(result.mesh.vertices)[0][:, 0] < 48
    mesh = replace(result.mesh, depth_sigma=np.where(left, 0.5, 0.005))
    html = report_html(replace(result, fit=replace(result.fit, mesh=mesh)))
    encoded = re.search(r'base64,([^"]*)" alt="Uncertainty"', html)[1]
    picture = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))
    assert picture[5:65, 5:40].mean() > 200 > 30 > picture[5:65, 56:90].mean()
    assert "<span>0.005</span><span>0.05</span><span>0.5</span>" in html


def test_a_tight_budget_shrinks_the_photographs_and_says_so(result, monkeypatch):
    whole = report_html(result)
    asset, pictures = len(viewer_text(whole)), sum(map(len, re.findall(r"data:image/[^\"]*", whole)))
    monkeypatch.setattr(run_page, "PAGE_BUDGET", pictures + 1)
    least = len(viewer_text(report_html(result)))
    monkeypatch.setattr(run_page, "PAGE_BUDGET", pictures + least + (asset - least) // 12)
    html = report_html(result)
    assert least <= len(viewer_text(html)) <= least + (asset - least) // 12
    assert viewer_scene(html).views[0].camera.width < 96
    assert "photographs are reduced to" in html
    assert "cut down" not in whole


@pytest.mark.slow
def test_too_many_views_and_faces_are_cut_down_but_the_start_keeps_its_sources(result, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_PHOTOS", 4)
    monkeypatch.setattr(viewer, "MOST_FACES", 500)
    few = replace(result, fit=replace(result.fit, blend=Blend(2)))
    html = report_html(few)
    scene = viewer_scene(html)
    kept = {view.name for view in scene.views}
    assert len(kept) == 4
    assert kept > {view.name for view in few.renderers["after"].sources(scene.start)}
    assert "4 of the 6 fitted photographs" in html
    assert "simplified to 500 triangles" in html


@pytest.mark.slow
def test_a_run_without_steps_whose_mesh_nobody_sees_still_gets_a_page(visit, result):
    behind = Mesh(result.mesh.vertices * 0.01 + [0, 0, 50], result.mesh.faces, np.zeros(len(result.mesh.vertices)))
    page = visit(report_html(replace(result, fit=replace(result.fit, mesh=behind, history=HISTORY[:1]))))
    page.wait_for_selector("#viewer[data-state=ready]")
    assert page.locator(".gains .bad").count() == 2
    assert page.locator(".chart").count() == 0
