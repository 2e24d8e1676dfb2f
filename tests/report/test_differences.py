"""What the pages and the run folder say of weighting, spill and gain, and how the wipe answers a finger."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import lfopt
from lfopt.api.compare import compare_runs
from lfopt.api.result import report_html
from lfopt.api.settings import Settings
from lfopt.formats.text import in_natural_order, some_of
from lfopt.report.evaluation_table import printed_table
from lfopt.report.shown_views import shown_views
from lfopt.synthetic import synthetic_field
from tests.report.made_runs import made_result

NO_WEBGL = "HTMLCanvasElement.prototype.getContext = () => null"
STORED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def result():
    """Its views are v1, v10, v11, ..., v2, ..., in the order of a field."""
    field = synthetic_field(size=64, height=48, views=16)
    views = sorted((replace(view, name=f"v{n}") for n, view in enumerate(field.views, 1)), key=lambda view: view.name)
    truth = {f"v{n}": field.true_depth[view.name] for n, view in enumerate(field.views, 1)}
    return made_result(replace(field, views=views, true_depth=truth), holdout=4)


@pytest.fixture(scope="module")
def html(result):
    return report_html(result)


@pytest.fixture(scope="module")
def cutouts():
    return synthetic_field("spheres", "orbit", size=64, height=48, views=12, cutouts=True)


@pytest.fixture(scope="module")
def spilling(cutouts):
    """LM has ended on a plane, which draws the object where it is not."""
    good = made_result(cutouts, holdout=4, soft=True)
    return replace(good, fit=replace(good.fit, mesh=good.fit.flat, initial=good.fit.mesh))


def embedded(html, role, index=0):
    encoded = re.findall(rf'<img class="{role}" src="[^,]*,([^"]*)" alt="[^"]', html)[index]
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded)))).astype(int)


def opening_view(html):
    return re.search(r'class="about" data-view="0" *>\s*<b class="name">([^<]*)', html)[1]


def compared(folders, out):
    compare_runs(folders, out)
    return out.read_text(encoding="utf-8")


def cells(html, label):
    row = re.search(rf"<th>{label}</th>(.*?)</tr>", html, re.DOTALL)[1]
    return re.findall(r">([^<]*)</td>", row)


def on_white(rgba):
    alpha = rgba[..., 3:] / 255
    return np.rint(rgba[..., :3] * alpha + 255 * (1 - alpha))


@pytest.mark.parametrize(
    "names",
    [
        ["a", "v01", "v1", "v2", "v10", "v10b", "w"],
        ["left/2", "left/10", "right/1"],
        ["test/r_2", "train/r_2", "test/r_16", "r_100"],
    ],
)
def test_names_are_ordered_as_people_count(names):
    assert in_natural_order(sorted(names)) == in_natural_order(names[::-1]) == names
    assert some_of(names[::-1], 2) == f"{names[0]}, {names[1]} and {len(names) - 2} more"


def test_a_page_lists_views_naturally_and_the_split_stays(result, html):
    assert result.held_out == ("v1", "v13", "v2", "v6")
    assert re.findall(r'"name">(v\d+)</span> <span class="badge">held', html) == ["v1", "v2", "v6", "v13"]
    picker = re.search(r'class="thumbnails".*?</div>', html, re.DOTALL)[0]
    numbers = list(map(int, re.findall(r'title="v(\d+)"', picker)))
    assert numbers == sorted(numbers) and len(numbers) == 6


def test_shown_views_begin_with_the_median_of_those_that_all_held_out():
    def metrics(held_out):
        scores = {"a": 50, "b": 30, "c": 10, "d": 20, "e": 5, "f": None}
        return {"views": [{"name": n, "held_out": n in held_out, "psnr_after": s} for n, s in scores.items()]}

    assert shown_views([metrics("bcdef"), metrics("bcdf")], 5) == ["d", "c", "b", "e", "a"]
    assert shown_views([metrics("")], 3) == ["d", "e", "a"]
    assert shown_views([metrics("a"), {"views": []}], 3) == []


def test_the_plane_does_not_set_the_scale_of_the_differences(result, html):
    shown = [view for view in result.scored_views if f'title="{view.name}"' in html]
    errors = {
        stage: np.concatenate([np.abs(v.pictures[stage] - v.original[..., :3].astype(int)).mean(2) for v in shown])
        for stage in ("flat", "before", "after")
    }
    ours = np.stack([errors["before"], errors["after"]])
    top = float(re.search(r'<span>([\d.]+)</span></div>\s*<div class="unit">mean colour error', html)[1])
    assert np.percentile(ours[ours > 0], 98) <= top <= 2 * np.percentile(ours[ours > 0], 98)
    far = replace(result.fit.flat, vertices=result.fit.flat.vertices + np.array([0, 0, 1000]))
    assert f"<span>{top:g}</span></div>" in report_html(replace(result, fit=replace(result.fit, flat=far)))


def test_the_change_is_blue_where_lm_helped_and_orange_where_it_harmed(result):
    def with_errors(view):
        photo = view.original[..., :3]
        before, after = photo.copy(), photo.copy()
        before[:, :20] ^= 32
        after[:, -20:] ^= 32
        return replace(view, pictures=view.pictures | {"before": before, "after": after})

    edited = replace(result)
    vars(edited).update(metrics=result.metrics, scored_views=[with_errors(view) for view in result.scored_views])
    change = embedded(report_html(edited), "change")
    blueness = change[..., 2] - change[..., 0]
    assert blueness[:, :16].min() > 90 and blueness[:, -16:].max() < -90 and change[:, 26:38].max() < 40


@pytest.mark.parametrize("soft", [True, False])
def test_the_whole_pictures_score_is_that_of_a_run_on_white(cutouts, soft):
    run = made_result(cutouts, holdout=4, soft=soft)
    (row,), (white,) = lfopt.evaluate(run), lfopt.evaluate(run, background="white")
    assert run.metrics["held_out"]["psnr_whole_after"] == pytest.approx(white["psnr"], abs=1e-3)
    assert row["psnr_whole"] == pytest.approx(white["psnr"], abs=1e-3) and white["psnr_whole"] is None


def test_another_methods_pictures_need_alpha_for_a_whole_score(cutouts):
    photos = {view.name: view.rgba() for view in cutouts.views[::4]}
    spilt = {name: photo.copy() for name, photo in photos.items()}
    for picture in spilt.values():
        picture[:4, :4] = 0, 0, 0, 255
    mixed = spilt | {name: photo[..., :3] for name, photo in list(photos.items())[1:]}
    rows = lfopt.evaluate([spilt, mixed], names=["spilt", "mixed"], data=cutouts, holdout=4)
    expected = [peak_signal_noise_ratio(on_white(photos[n]), on_white(spilt[n]), data_range=255) for n in photos]
    assert [row["psnr"] for row in rows] == [100, 100]
    assert [row["psnr_whole"] for row in rows] == [pytest.approx(np.mean(expected)), None]


def test_numbered_pictures_pair_with_views_that_have_a_folder_only_where_their_stems_collide(cutouts, tmp_path):
    names = {0: "test/r_0", 4: "test/r_50", 8: "r_100"}
    views = [replace(view, name=names.get(n, view.name)) for n, view in enumerate(cutouts.views)]
    field = replace(cutouts, views=views, true_depth={}, test_views=tuple(names.values()))
    for number, name in enumerate(names.values()):
        Image.fromarray(field.view(name).rgba()).save(tmp_path / f"{number:03}.png")
    assert lfopt.evaluate(tmp_path, data=field, holdout="split")[0]["psnr"] == 100


def test_the_headline_names_its_weighting_and_a_cutouts_has_the_whole_picture_beside_it(html, spilling):
    def verdict(page):
        return re.sub("<[^>]*>", "", re.search(r'class="card verdict">(.*?)</div>', page, re.DOTALL)[1])

    assert "All pixels count alike" in verdict(html) and "whole" not in verdict(html).lower()
    text, means = verdict(report_html(spilling)), spilling.metrics["held_out"]
    assert f"{means['psnr_after']:.2f} dB weighted by alpha" in " ".join(text.split())
    assert f"{means['psnr_whole_after']:.2f} dB for the whole picture" in text
    assert f"−{means['psnr_whole_before'] - means['psnr_whole_after']:.2f} dB from LM" in text


def test_spill_shows_in_the_report_the_comparison_and_the_run_folder(spilling, tmp_path):
    folders = [spilling.save(tmp_path / "new"), shutil.copytree(tmp_path / "new", tmp_path / "old")]
    metrics = json.loads((tmp_path / "old" / "metrics.json").read_text(encoding="utf-8"))
    del metrics["protocol"]
    (tmp_path / "old" / "metrics.json").write_text(json.dumps(metrics), encoding="utf-8")
    report = (tmp_path / "new" / "report.html").read_text(encoding="utf-8")
    view = next(view for view in spilling.scored_views if view.name == opening_view(report))
    empty, drawn = view.original[..., 3] == 0, view.pictures["after"].mean(2)
    spill, clean = empty & (drawn > 30), empty & (drawn == 0)
    assert spill.sum() > 10
    saved = np.asarray(Image.open(tmp_path / "new" / "views" / view.name / "difference_after.png"))
    np.testing.assert_allclose(saved[empty], (4 * drawn[empty]).clip(0, 255), atol=0.51)
    for page in (report, compared(folders, tmp_path / "both.html")):
        brightness = embedded(page, "difference", 1).mean(2)
        assert brightness[spill].mean() > 70 > 30 > brightness[clean].mean()


def test_the_comparison_gives_gains_and_opens_on_a_held_out_view(result, tmp_path):
    worse = replace(result, fit=replace(result.fit, mesh=result.fit.flat))
    folders = [run.save(tmp_path / name, report=False) for run, name in ((worse, "worse"), (result, "good"))]
    page = compared(folders, tmp_path / "both.html")
    means = [run.metrics["held_out"] for run in (worse, result)]
    gains = [float(cell.replace("−", "-")) for cell in cells(page, "gain from LM")]
    assert gains == pytest.approx([each["psnr_after"] - each["psnr_before"] for each in means], abs=0.005)
    assert cells(page, "gain over the first run") == ["–", f"+{means[1]['psnr_after'] - means[0]['psnr_after']:.2f}"]
    assert cells(page, "Pixels weighted") == ["alike", "alike"]
    assert opening_view(page) in result.held_out
    assert (embedded(page, "change") @ [-1, 0, 1]).mean() > 10


def test_runs_with_no_photograph_in_common_each_show_a_held_out_view(result, spilling, tmp_path):
    folders = [run.save(tmp_path / name, report=False) for run, name in ((result, "a"), (spilling, "b"))]
    page = compared(folders, tmp_path / "both.html")
    assert set(re.findall(r"dB · (held out|fitted)", page)) == {"held out"}
    assert "The scores of b are weighted by alpha" in page and "gain over" not in page


@pytest.fixture(scope="module")
def isolated(result):
    """The same scene, of which the left half is taken for the object."""

    def left_half(view):
        pixels = view.rgba().copy()
        pixels[:, 32:, 3] = 0
        return replace(view, read=lambda: pixels)

    field = replace(result.field, views=list(map(left_half, result.field.views)), cutouts=True)
    return made_result(field, holdout=4, settings=Settings(holdout=4, isolate="auto"))


def test_an_isolated_run_says_that_its_scores_are_of_the_object(isolated):
    page = report_html(isolated)
    verdict = re.search(r'class="card verdict">(.*?)</div>', page, re.DOTALL)[1]
    assert "of the object alone" in verdict and "whole scene. Weighted by alpha, only the object's own" in verdict


def test_an_isolated_run_and_a_whole_one_compare_only_on_the_objects_pixels(result, isolated, spilling, tmp_path):
    runs = {"whole": result, "cut": isolated, "other": spilling}
    whole, cut, other = (run.save(tmp_path / name, report=False) for name, run in runs.items())
    page = compared([whole, cut], tmp_path / "both.html")
    assert "Those of cut are of an isolated object alone" in page and "on white" not in page
    assert cells(page, "Scored on") == ["all that is shown", "the object alone"]
    assert "strong good" not in page.partition("Scored on")[2] and "gain over" not in page
    halves = [(v.original[:, :32, :3], v.pictures["after"][:, :32]) for v in result.scored_views if v.held_out]
    expected = np.mean([peak_signal_noise_ratio(*pair) for pair in halves]), isolated.metrics["held_out"]["psnr_after"]
    assert cells(page, "Held-out PSNR on the object&#39;s pixels, dB") == [f"{score:.2f}" for score in expected]
    inner = np.mean([peak_signal_noise_ratio(photo[:, :30], picture[:, :30]) for photo, picture in halves])
    assert cells(page, "without its outline")[0] == f"{inner:.2f}" and "do compare" in page
    assert "do compare" not in compared([other, cut], tmp_path / "apart.html")


def test_an_isolated_run_and_a_whole_one_are_no_rivals_in_a_table(result, isolated):
    whole, cut = (row | {"scene": "one"} for row in lfopt.evaluate([result, isolated], names=["whole", "cut"]))
    assert "**" not in printed_table([whole, cut], []).markdown()
    assert "**" in printed_table([whole, cut | {"isolated": False}], []).markdown()


def test_runs_of_earlier_releases_compare(tmp_path):
    page = compared([STORED / "7a03d65" / "finished", STORED / "270dede" / "finished"], tmp_path / "both.html")
    assert all(re.fullmatch(r"[+−]\d+\.\d\d", cell) for cell in cells(page, "gain from LM"))
    assert set(re.findall(r"dB · (held out|fitted)", page)) >= {"held out"}


def places(page):
    return [round(float(each.get_attribute("aria-valuenow"))) for each in page.locator(".divider:visible").all()]


def swipe(page, start, end):
    """One finger through Chromium's own input, which decides between scrolling and the page's events."""
    device = page.context.new_cdp_session(page)
    for step, (x, y) in enumerate(np.linspace(start, end, 8).tolist()):
        kind = "touchMove" if step else "touchStart"
        device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


@pytest.mark.slow
def test_a_finger_wipes_sideways_and_scrolls_upward_and_the_wipe_outlasts_a_change_of_view(visit, html):
    page = visit(html, width=360, before=NO_WEBGL, has_touch=True, is_mobile=True)
    box = page.locator(".slider:visible").bounding_box()

    def at(across, down):
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    page.touchscreen.tap(*at(0.1, 0.5))
    page.wait_for_function("() => [...document.querySelectorAll('.divider')].some((it) => it.ariaValueNow < 20)")
    assert places(page) == [10, 67]
    swipe(page, at(0.6, 0.6), at(0.9, 0.5))
    assert places(page) == [10, 90] and page.evaluate("scrollY") == 0
    page.tap("#result [data-pick='2']")
    assert places(page) == [10, 90]
    assert page.locator(".slider:visible .divider").last.bounding_box()["x"] == pytest.approx(at(0.9, 0)[0], abs=3)
    swipe(page, at(0.4, 0.9), at(0.5, 0.1))
    page.wait_for_function("() => scrollY > 50")
    assert places(page) == [10, 90]
