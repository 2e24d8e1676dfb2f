"""The mesh and the textured model in the report, in a browser."""

import pytest

import lfopt
from lfopt.api.result import report_html
from lfopt.api.settings import Settings
from lfopt.metrics.image import psnr
from tests.report.browsing import camera_of, canvas_rgba, resize, set_camera, settle, viewer
from tests.report.made_runs import made_result

SCENE = {"scene": "relief", "size": 54, "height": 96, "views": 4}


@pytest.fixture(scope="module")
def result():
    return made_result(lfopt.synthetic_field(**SCENE), stride=1, settings=Settings(synthetic=SCENE))


def model_score(page, result, moved=True):
    """The PSNR of the textured model against the reference view, whose camera the viewer is `moved` to."""
    page.wait_for_selector("[value=texture][aria-pressed=true]")
    view = result.field.view(result.fit.reference)
    resize(page, view.camera.width, view.camera.height)
    if moved:
        set_camera(page, view.camera)
    rgba = canvas_rgba(page)
    assert rgba[..., 3].mean() > 150
    return psnr(rgba[..., :3], view.read(), rgba[..., 3] == 255)


@pytest.mark.slow
def test_every_picture_of_a_portrait_capture_fits_a_laptops_screen_and_the_mesh_comes_second(visit, result):
    page = visit(report_html(result), java_script_enabled=False)
    page.set_viewport_size({"width": 1366, "height": 650})
    assert max(image.bounding_box()["height"] for image in page.locator("img:visible").all()) < 550
    assert page.locator("section").nth(1).locator("figcaption b").all_inner_texts() == ["Mesh before", "Mesh after"]


@pytest.mark.slow
def test_a_report_lays_its_runs_model_in_any_frame_under_the_one_camera(visit, result, tmp_path):
    page = visit(report_html(result))
    settle(page)
    assert page.is_hidden("[value=texture]")
    for index, options in enumerate([{"coordinates": "dataset"}, {"height": 80}, {"max_size": "200kB"}]):
        viewer(page, "it => { it.mode = 'mesh'; }")
        page.set_input_files("#model input", lfopt.write_model(result, tmp_path / f"{index}.glb", **options))
        assert model_score(page, result) > 26
    page.press("lfopt-viewer .surface", "+")
    zoomed = camera_of(page)
    assert model_score(page, result, moved=False) < 22
    page.keyboard.press("m")
    assert viewer(page, "it => it.mode") == "mesh"
    assert camera_of(page).matrix == pytest.approx(zoomed.matrix)


@pytest.mark.slow
def test_a_report_says_when_a_file_is_no_model_or_of_another_scene(visit, result, tmp_path):
    page = visit(report_html(result))
    settle(page)
    other = made_result(lfopt.synthetic_field(**SCENE | {"scene": "spheres"}))
    lfopt.write_model(other, tmp_path / "other.glb")
    lfopt.write_mesh(result.mesh, tmp_path / "plain.glb")
    (tmp_path / "text.glb").write_text("Only some words about a model.")
    for name, message in (("other", "of another scene"), ("plain", "not a textured GLB"), ("text", "not a GLB file")):
        page.set_input_files("#model input", tmp_path / f"{name}.glb")
        page.locator("#model-notice", has_text=message).wait_for()
        assert viewer(page, "it => it.mode") == "render"


@pytest.mark.slow
@pytest.mark.parametrize("report", [True, False])
def test_a_page_holds_the_model_and_the_report_if_the_run_has_one(visit, result, tmp_path, report):
    (path,) = lfopt.write_model(result.save(tmp_path / "run", report=report), tmp_path / "a.html")
    page = visit(path.read_text(encoding="utf-8"))
    assert model_score(page, result) > 26
    assert page.locator(".verdict").count() == report
    with page.expect_download() as download:
        page.get_by_text("Save the GLB").click()
    assert download.value.path().read_bytes().startswith(b"glTF")
